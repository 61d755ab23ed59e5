"""The slot: a fixed one for a standalone server, or a lease from ZooKeeper."""

import logging
import ssl
from collections.abc import Callable
from typing import TYPE_CHECKING

from snowflaked.base.times import wall_ms
from snowflaked.config.secrets import zookeeper_config
from snowflaked.config.settings import Settings
from snowflaked.features.feature import Feature, Process
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Slot
from snowflaked.ids.status import ServerStatus
from snowflaked.leases.disk.state_directory import open_marks
from snowflaked.leases.neighbours import processes_with_slot
from snowflaked.leases.renewer import Renewer
from snowflaked.leases.rules.marks import Marks, StandaloneSlot
from snowflaked.leases.rules.slots import Terms
from snowflaked.ops.metrics.leases import LeaseCollector, MarkCollector
from snowflaked.rpc.handlers.leases import LeaseHandlers
from snowflaked.store.documents import DocumentStore
from snowflaked.store.local import LocalStore

if TYPE_CHECKING:
    from snowflaked.leases.cluster.renewer import ClusterRenewer

FIRST_CONNECTION_WAIT_S = 1.0  # then a lease on disk is resumed without ZooKeeper

log = logging.getLogger(__name__)


def open_state(settings: Settings) -> Marks:
    """Locks the state directory and reads the state file. Nothing else may use the directory before."""
    return open_marks(
        settings.state_dir,
        settings.id_layout,
        clustered=bool(settings.zookeeper),
        cluster_id=settings.cluster_id,
        not_before_ms=settings.not_before_ms,
    )


class LeaseFeature(Feature):
    """Gets and keeps a slot. `cluster` is None on a standalone server."""

    def __init__(
        self,
        process: Process,
        marks: Marks,
        status: ServerStatus,
        peer_tls: Callable[[], ssl.SSLContext | None],
        *,
        loopback: bool,
    ) -> None:
        self._process, self._settings = process, process.settings
        self._address = status.address
        self.on_servers: list[Callable[[list[str]], None]] = []  # each gets the live servers' addresses
        status.issuer.not_before_ms = marks.durable.not_before_ms
        self.cluster = self._join_cluster(marks, status, peer_tls) if self._settings.zookeeper else None
        self.renewer = self.cluster or self._stand_alone(marks, status.issuer)
        self.handlers = [LeaseHandlers(self.cluster.read_cluster_id if self.cluster else None)]
        self.collectors = [MarkCollector(self.renewer)]
        if self.cluster:
            self.collectors = [LeaseCollector(self.cluster), *self.collectors]
        elif self._settings.worker_id is None and not loopback:
            status.warning = (
                f"This server was given no slot, so it uses {Slot(self._settings.datacenter_id, 0)}. A second"
                " server that is started the same way issues DUPLICATE IDs. Give each its own --worker-id, or"
                " give --zookeeper"
            )
            log.warning("%s", status.warning)

    def new_store(self, collection: str) -> DocumentStore:
        """A store of documents: in ZooKeeper for a cluster, and otherwise in the state directory."""
        if (cluster := self.cluster) is None:
            return LocalStore(self._settings.state_dir / collection)
        from snowflaked.store.zookeeper import ZooKeeperStore

        cache = self._settings.state_dir / "cache" / collection
        store = ZooKeeperStore(cluster.session, collection, cache, cluster.checked_cluster)
        cluster.on_new_fence.append(store.read_again)
        return store

    async def start(self) -> None:
        """Connects to ZooKeeper, takes a slot if it can, and keeps renewing."""
        process = self._process
        if cluster := self.cluster:
            cluster.peers.on_change.append(lambda live: self._tell_servers({str(s.address) for s in live}))
            await cluster.session.start(FIRST_CONNECTION_WAIT_S)
            process.run_in_background(cluster.session.keep_protected())
        else:
            self._tell_servers({str(self._address)})
        await self.renewer.start()
        process.on_exit.push_async_callback(self.renewer.stop)
        process.run_in_background(self.renewer.run())

    def health(self) -> list[str]:
        """The state of the slot and its lease."""
        return self.renewer.details()

    async def drain(self) -> None:
        """Leaves discovery, so that clients move to other servers."""
        await self.renewer.leave_discovery()

    def _tell_servers(self, addresses: set[str]) -> None:
        for listener in self.on_servers:
            listener(sorted(addresses))

    def _stand_alone(self, marks: Marks, issuer: Issuer) -> Renewer:
        settings = self._settings
        slot = Slot(settings.datacenter_id, settings.worker_id or 0)
        if others := self._process.on_exit.enter_context(processes_with_slot(settings.id_layout, slot)):
            log.warning(
                "Another snowflaked on this machine (process %s) has slot %s and this layout, so the two"
                " issue DUPLICATE IDs. Give each its own --worker-id",
                others[0],
                slot,
            )
        issuer.clock_hint = "If the clock is right now, restart with a --worker-id that has never been used."
        return Renewer(StandaloneSlot(slot, marks, issuer, wall_ms), issuer, settings.max_clock_skew_ms)

    def _join_cluster(
        self, marks: Marks, status: ServerStatus, peer_tls: Callable[[], ssl.SSLContext | None]
    ) -> "ClusterRenewer":
        from snowflaked.leases.cluster.renewer import ClusterRenewer  # only a cluster loads kazoo
        from snowflaked.zookeeper.session import Session

        settings = self._settings
        files = settings.zookeeper_tls_ca, settings.zookeeper_tls_cert, settings.zookeeper_tls_key
        session = Session(zookeeper_config(settings.zookeeper or "", settings.zookeeper_auth_file, *files))
        self._process.on_exit.push_async_callback(session.close)
        if settings.lease_s * 1000 <= 5 * settings.max_clock_skew_ms:
            log.warning(
                "--lease-s is not over five times --max-clock-skew-ms. If ZooKeeper loses data, this server"
                " will have to wait for the fence to end"
            )
        place = str(status.address), settings.datacenter_id, settings.pool
        return ClusterRenewer(
            session,
            Terms(
                *place,
                int(settings.lease_s * 1000),
                cluster_id=settings.cluster_id,
                claim_wait_ms=settings.claim_wait_ms,
            ),
            marks,
            status.issuer,
            max_skew_ms=settings.max_clock_skew_ms,
            snowflake_registry=settings.snowflake_registry,
            peer_tls=peer_tls,
        )
