"""The slots and the cluster's record in the real ZooKeeper."""

import asyncio
from collections.abc import Callable, Collection

from snowflaked.base.times import wall_ms
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.discovery import Announcer, read_live_servers
from snowflaked.leases.cluster.peers import Peers
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import Found, SlotRecord
from snowflaked.zookeeper.session import Session, Unreachable, Znode


class ZooKeeperRegistry:
    """The Registry on a real ZooKeeper. It calls `on_change` when the cluster's record changes."""

    def __init__(self, session: Session) -> None:
        self.name = session.config.hosts
        self.cluster_path = f"{session.root}/cluster"
        self.connection = -1
        self.znode_ids: dict[Slot, int] = {}
        self.on_change: Callable[[], None] = lambda: None
        self.skew_ms: int | None = None  # our clock minus ZooKeeper's, at the last renewal
        self._session = session
        self._cluster: FoundCluster | None = None
        self._changes = self._read_after = 0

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
            self._cluster = znode and FoundCluster(
                ClusterRecord.from_json(znode.data, self.cluster_path), znode.version
            )
            self._read_after, self.connection = changes, connection
        return self._cluster

    async def write_cluster(self, record: ClusterRecord, version: int | None) -> bool:
        """Writes the cluster's record by compare-and-set; with no version, only if there is none."""
        self._changes += 1
        return await self._put(self.cluster_path, record.to_json(), version)

    async def read(self, slot: Slot) -> Found | None:
        """Reads a slot's record, or returns None if it has no znode."""
        znode = await self._get(self._path(slot))
        self._check_connection()
        if znode:
            self.znode_ids[slot] = znode.created_zxid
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

    async def write(self, slot: Slot, record: SlotRecord, version: int | None) -> bool:
        """Writes a slot's record by compare-and-set; with no version, only if the slot is new."""
        return await self._put(self._path(slot), record.to_json(), version, slot)

    async def _get(self, path: str, watch: Callable[[], None] | None = None) -> Znode | None:
        # ZooKeeper answers a session's calls in order, so the read need not wait for the sync's reply.
        return (await asyncio.gather(self._session.sync(), self._session.get(path, watch)))[1]

    async def _put(self, path: str, data: bytes, version: int | None, slot: Slot | None = None) -> bool:
        self._check_connection()
        if version is None:
            return await self._session.create(path, data)
        sent_ms = wall_ms()
        if znode := await self._session.set(path, data, version):
            self.skew_ms = (sent_ms + wall_ms()) // 2 - znode.modified_ms
            if slot:
                self.znode_ids[slot] = znode.created_zxid
        return znode is not None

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

    def __init__(self, session: Session, announcer: Announcer, peers: Peers) -> None:
        super().__init__(session)
        self.reserve = announcer.reserve
        self.reserved_by_others = announcer.reserved_by_others
        self.is_in_use = peers.issues_from


def _found(znode: Znode) -> Found:
    return Found(SlotRecord.from_json(znode.data), znode.version)
