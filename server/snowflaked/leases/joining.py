"""Puts together the parts that hold a slot in a cluster."""

import logging
import ssl
from collections.abc import Callable
from random import SystemRandom

from snowflaked.ids.issuer import Issuer
from snowflaked.leases.clock import ClockCheck
from snowflaked.leases.cluster_keeper import ClusterKeeper
from snowflaked.leases.holder import SlotHolder
from snowflaked.leases.marks import Marks
from snowflaked.leases.peers import Peers
from snowflaked.leases.presence import Presence
from snowflaked.leases.registry import ZooKeeperRegistry
from snowflaked.leases.slots import Terms
from snowflaked.times import monotonic_ms, wall_ms
from snowflaked.zookeeper import Session
from snowflaked_client._address import parse_address
from snowflaked_client._zookeeper import LiveServer

log = logging.getLogger(__name__)


def join_cluster(
    session: Session,
    terms: Terms,
    marks: Marks,
    issuer: Issuer,
    *,
    max_skew_ms: int,
    snowflake_registry: str | None = None,
    peer_tls: Callable[[], ssl.SSLContext | None] = lambda: None,
    on_servers: Callable[[list[LiveServer]], None] = lambda _: None,
) -> ClusterKeeper:
    """Nothing happens until the session is started and the keeper runs."""
    address = parse_address(terms.address)
    presence = Presence(session, address, snowflake_registry)
    registry = ZooKeeperRegistry(session, issuer.generator.layout, presence)
    peers = Peers(session, address, peer_tls, on_servers)
    clock = ClockCheck(wall_ms, monotonic_ms, peers.clock_offsets, max_skew_ms)
    holder = SlotHolder(terms, marks, registry, clock, issuer, SystemRandom(), log.warning)
    return ClusterKeeper(holder, issuer, clock, session, registry, presence, peers)
