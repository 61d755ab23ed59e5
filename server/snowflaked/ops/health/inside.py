"""Looks at the cluster from one of its servers, a little at a time, so that IDs never wait for it."""

import asyncio
import ssl
from collections.abc import Callable
from dataclasses import replace

from snowflaked.base.steps import in_slices
from snowflaked.base.times import wall_ms
from snowflaked.limits.exchange import Exchange
from snowflaked.limits.quotas import Quotas
from snowflaked.ops.health.contents import ContentReader
from snowflaked.ops.health.diagnosis import diagnose
from snowflaked.ops.health.members import Members, read_members
from snowflaked.ops.health.own import HealthHandlers, Parts
from snowflaked.ops.health.snapshot import Problem, Snapshot
from snowflaked.ops.health.survey import ask_all, read_reply
from snowflaked_client.errors import Unavailable

TIMEOUT_S = 2.0  # for each peer
LIST_TIMEOUT_S = 30.0  # to read every slot; a ZooKeeper that is down is noticed sooner
CALLS_AT_ONCE = 64
GAP_S = 0.004  # between two calls, since a TLS handshake holds the event loop for about a millisecond


class Inspector:
    """Takes snapshots. Each costs a read of the slots, and calls to every peer."""

    def __init__(
        self,
        parts: Parts,
        own: HealthHandlers,
        quotas: Quotas,
        exchange: Exchange,
        tls: Callable[[], ssl.SSLContext | None],
    ) -> None:
        self._parts = parts
        self._own = own
        self._quotas = quotas
        self._exchange = exchange
        self._tls = tls
        self._contents = ContentReader(parts.rings, parts.counters)
        self._last_members = Members()

    async def take_snapshot(self) -> Snapshot:
        """The whole cluster, with this server's rings, quotas and counters."""
        taken_ms, address = wall_ms(), str(self._parts.status.address)
        members, problems = await self._members()
        peers = [peer for peer in members.leases if peer != address]
        reports, use = await asyncio.gather(
            ask_all(peers, self._tls(), TIMEOUT_S, CALLS_AT_ONCE, GAP_S), self._exchange.use()
        )
        health = await self._own.read_health()
        reports.insert(0, read_reply(address, health.info, health))
        snapshot = await in_slices(diagnose(reports, members, taken_ms, problems))
        return replace(snapshot, contents=await in_slices(self._contents.read(self._quotas.in_force(), use)))

    async def _members(self) -> tuple[Members, list[Problem]]:
        """Without ZooKeeper, the servers that were last known. The server's own report names an outage."""
        if (cluster := self._parts.cluster) is None:
            return Members(), []
        problems = []
        if cluster.session.connected and (record := cluster.holder.membership.record):
            try:
                async with asyncio.timeout(LIST_TIMEOUT_S):
                    self._last_members = await read_members(cluster.session, record.fence_ms)
                return self._last_members, []
            except (Unavailable, TimeoutError):
                message = "ZooKeeper did not list the slots, so servers may be missing here."
                problems = [Problem("zookeeper", message, "Check its load and its log.")]
        return self._last_members.remembered(
            cluster.peers.live
        ), problems if cluster.session.connected else []
