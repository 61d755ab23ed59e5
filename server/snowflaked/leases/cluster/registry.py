"""The slots and the cluster's record in the real ZooKeeper."""

import asyncio
import logging
from collections.abc import Callable, Collection

from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.base.times import monotonic_ms, wall_ms
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.discovery import Announcer, read_live_servers
from snowflaked.leases.cluster.peers import Peers
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import Found, SlotRecord
from snowflaked.zookeeper.clock import NAME_PREFIX
from snowflaked.zookeeper.nodes import ask_each_host, is_on_ensemble
from snowflaked.zookeeper.session import Session, Unreachable, Znode

NODE_CHECK_EVERY_MS = 2000  # between two questions to the other hosts, and between two moves

log = logging.getLogger(__name__)


class ZooKeeperRegistry:
    """The Registry on a real ZooKeeper. It calls `on_change` when the cluster's record changes."""

    def __init__(self, session: Session) -> None:
        self.name = session.config.hosts
        self.cluster_path = f"{session.root}/cluster"
        self.connection = -1
        self.on_ensemble: bool | None = None
        self.on_change: Callable[[], None] = lambda: None
        self.skew_ms: int | None = None  # our clock minus ZooKeeper's, at the last renewal
        self._session = session
        self._log = ThrottledLog(log)
        self._cluster: FoundCluster | None = None
        self._changes = self._read_after = 0
        self._ask_at_ms = self._leave_at_ms = monotonic_ms()
        self._odd_node: tuple[int, str] | None = None  # the connection, and what is wrong with its node

    @property
    def is_current(self) -> bool:
        """Whether the cluster's record and the connection are as they were at the last read."""
        return (self._read_after, self.connection) == (self._changes, self._session.connection)

    async def read_cluster(self, *, fresh: bool = False) -> FoundCluster | None:
        """Reads the cluster's record. Unless `fresh`, it uses the last copy while that `is_current`."""
        if fresh or not (self._cluster and self.is_current):
            # Noted first: kazoo can fire a watch before the read that set it returns.
            changes, connection = self._changes, self._session.connection
            znode = await self._get(self.cluster_path, self._note_change)
            if new := connection != self.connection:
                self.on_ensemble = await is_on_ensemble(self._session)
            due = new or monotonic_ms() >= self._ask_at_ms
            if (new and self.on_ensemble is False) or (due and not znode):
                await self._compare_with_other_hosts(connection, has_cluster=znode is not None)
            if self._odd_node and self._odd_node[0] == connection:
                raise self.leave_node(self._odd_node[1])
            self._cluster = znode and FoundCluster(
                ClusterRecord.from_json(znode.data, self.cluster_path), znode.version, znode.created_ms
            )
            self._read_after, self.connection = changes, connection
        return self._cluster

    def leave_node(self, fault: str) -> Unreachable:
        """Starts moving to another ZooKeeper node. Returns an error that names this one and its fault."""
        message = (
            f"ZooKeeper's node {self._session.node} {fault}, so it is not used. Make it a member of the"
            " ensemble again. If it stands alone on purpose, restart with a different --zookeeper."
        )
        if monotonic_ms() >= self._leave_at_ms:  # it may be the only node in reach
            self._leave_at_ms = monotonic_ms() + NODE_CHECK_EVERY_MS
            self._log.warning("%s", message)
            self._session.leave_node()
        return Unreachable(message)

    async def write_cluster(self, record: ClusterRecord, version: int | None) -> bool:
        """Writes the cluster's record by compare-and-set; with no version, only if there is none."""
        self._changes += 1
        return await self._put(self.cluster_path, record.to_json(), version)

    async def read(self, slot: Slot) -> Found | None:
        """Reads a slot's record, or returns None if it has no znode."""
        znode = await self._get(self._path(slot))
        self._check_connection()
        return znode and _found(znode)

    async def read_all(self, datacenter_id: int, worker_ids: Collection[int]) -> dict[int, Found]:
        """Reads the records of these slots, by worker ID."""
        session = self._session
        wanted = {str(Slot(datacenter_id, worker)): worker for worker in worker_ids}
        _, znodes, live = await asyncio.gather(
            session.sync(), session.get_children(f"{session.root}/slots", wanted), read_live_servers(session)
        )
        self._check_connection()
        slots = {wanted[name]: _found(znode) for name, znode in znodes.items()}
        for server in live:
            # If someone deleted a live holder's znode, the slot is not new: the holder will recreate it.
            if server.datacenter_id == datacenter_id and server.worker_id in worker_ids:
                slots.setdefault(server.worker_id, Found(None, None))
        return slots

    async def read_every(self) -> list[Found]:
        """Reads the records of all slots, in all datacenters.

        A server of version 1.1 takes a shorter fence for a loss of data, even while it has no slot. So it
        counts as an unreadable record, which keeps the length as it is.
        """
        session = self._session
        await session.sync()
        znodes = await session.get_children(f"{session.root}/slots")
        clocks = await session.children(f"{session.root}/clock")
        self._check_connection()
        older = [Found(None, None) for name in clocks if not name.startswith(NAME_PREFIX)]
        return [*map(_found, znodes.values()), *older]

    async def write(
        self, slot: Slot, record: SlotRecord, version: int | None, cluster_version: int | None = None
    ) -> bool:
        """Writes a slot's record by compare-and-set, and only if the cluster's has any version given."""
        path, data = self._path(slot), record.to_json()
        if cluster_version is None:
            return await self._put(path, data, version)
        self._check_connection()
        if not self.is_current:  # a record that was deleted and made again may have the same version
            return False
        sent_ms = wall_ms()
        their_ms = await self._session.write_if(self.cluster_path, cluster_version, path, data, version)
        if their_ms:
            self.skew_ms = (sent_ms + wall_ms()) // 2 - their_ms
        return their_ms is not None

    async def _compare_with_other_hosts(self, connection: int, *, has_cluster: bool) -> None:
        """A node that was rebuilt wrongly looks like a loss of data, or like the place for a new cluster."""
        for other in await ask_each_host(self._session.config, self.cluster_path):
            if self.on_ensemble is False and other.on_ensemble:
                self._odd_node = connection, f"is standalone, while {other.host} is in an ensemble"
            elif other.has_znode and not (has_cluster or await self._get(self.cluster_path)):
                self._odd_node = connection, f"holds no cluster, while {other.host} does"
        self._ask_at_ms = monotonic_ms() + NODE_CHECK_EVERY_MS

    async def _get(self, path: str, watch: Callable[[], None] | None = None) -> Znode | None:
        # ZooKeeper answers a session's calls in order, so the read need not wait for the sync's reply.
        return (await asyncio.gather(self._session.sync(), self._session.get(path, watch)))[1]

    async def _put(self, path: str, data: bytes, version: int | None) -> bool:
        self._check_connection()
        if version is None:
            return await self._session.create(path, data)
        return await self._session.set(path, data, version) is not None

    def _check_connection(self) -> None:
        if self._session.connection != self.connection:
            raise Unreachable(f"The connection to ZooKeeper at {self.name} was lost.")

    def _path(self, slot: Slot) -> str:
        return f"{self._session.root}/slots/{slot}"

    def _note_change(self) -> None:
        self._changes += 1
        self.on_change()


class ServerRegistry(ZooKeeperRegistry):
    """The HolderRegistry of a running server: adds the peers and the 2010 registry."""

    def __init__(self, session: Session, announcer: Announcer, peers: Peers, marks: Marks) -> None:
        super().__init__(session)
        self._peers, self._marks = peers, marks
        self.reserve = announcer.reserve
        self.reserved_by_others = announcer.reserved_by_others
        self.is_in_use = peers.issues_from

    async def _compare_with_other_hosts(self, connection: int, *, has_cluster: bool) -> None:
        """Also asks the last peers, which can tell where one address leads to several nodes."""
        state = self._marks.wanted
        addresses = () if has_cluster or state.zookeeper != self.name else state.servers
        _, peer = await asyncio.gather(
            super()._compare_with_other_hosts(connection, has_cluster=has_cluster),
            self._peers.one_that_finds(state.cluster_id, addresses),
        )
        if peer and not await self._get(self.cluster_path):  # the peer may just have repaired it
            self._odd_node = connection, f"holds no cluster, while the server at {peer} still finds it"


def _found(znode: Znode) -> Found:
    return Found(SlotRecord.from_json(znode.data), znode.version)
