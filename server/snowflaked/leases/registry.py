"""The slots and the cluster's record in ZooKeeper."""

import secrets
from collections.abc import Collection

from snowflaked.errors import UserError
from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.cluster_record import ClusterRecord
from snowflaked.leases.presence import Presence, read_live_servers
from snowflaked.leases.slots import Found, SlotRecord
from snowflaked.times import wall_ms
from snowflaked.zookeeper import Session, Unreachable, Znode


class ZooKeeperRegistry:
    def __init__(self, session: Session, layout: Layout, presence: Presence) -> None:
        self.skew_ms: int | None = None  # our clock less ZooKeeper's, at the last renewal
        self.reserve = presence.reserve
        self.reserved_by_others = presence.reserved_by_others
        self._session = session
        self._layout = layout
        self._joined: str | None = None
        self._changes = self._checked_after = 0
        session.on_connect(self._check_again)

    async def join(self, cluster_id: str | None) -> str:
        changes = self._changes  # kazoo can fire a watch before the read that set it returns
        if self._joined and self._checked_after == changes:
            return self._joined
        session, path = self._session, f"{self._session.root}/cluster"
        await session.sync()
        znode = await session.get(path, self._check_again)
        if znode is None:
            if cluster_id and not self._joined:
                raise UserError(
                    f"The state directory belongs to cluster {cluster_id}, but {session.config.hosts} holds"
                    " no cluster. Check --zookeeper and its chroot. If ZooKeeper lost its data, run"
                    " `snowflaked restore`; to start a new cluster, `snowflaked state leave-cluster`."
                )
            await session.create(
                path, ClusterRecord(self._joined or secrets.token_hex(8), self._layout).to_json()
            )
            if (znode := await session.get(path, self._check_again)) is None:
                raise Unreachable(f"Someone deleted {path} as soon as it was made.")
        record = ClusterRecord.from_json(znode.data, path)
        if cluster_id not in (None, record.cluster_id):
            raise UserError(
                f"The state directory belongs to cluster {cluster_id}, but {session.config.hosts} holds"
                f" cluster {record.cluster_id}. Check --zookeeper and its chroot. To move this server on"
                " purpose, run `snowflaked state leave-cluster` first."
            )
        if record.layout != self._layout:
            raise UserError(
                f"The cluster's layout is {record.layout}, but this server's is {self._layout}. Two layouts"
                " could repeat each other's IDs. Start with the cluster's."
            )
        self._joined, self._checked_after = record.cluster_id, changes
        return record.cluster_id

    async def read(self, slot: Slot) -> Found | None:
        await self._session.sync()
        znode = await self._session.get(self._path(slot))
        return znode and _found(znode)

    async def read_all(self, datacenter_id: int, worker_ids: Collection[int]) -> dict[int, Found]:
        await self._session.sync()
        wanted = {str(Slot(datacenter_id, worker)): worker for worker in worker_ids}
        znodes = await self._session.get_children(f"{self._session.root}/slots", only=wanted)
        slots = {wanted[name]: _found(znode) for name, znode in znodes.items()}
        for server in await read_live_servers(self._session):
            # If someone deleted a live holder's znode, the slot is not new: the holder will recreate it.
            if server.datacenter_id == datacenter_id and server.worker_id in worker_ids:
                slots.setdefault(server.worker_id, Found(None, 0))
        return slots

    async def write(self, slot: Slot, record: SlotRecord, version: int | None) -> bool:
        if version is None:
            return await self._session.create(self._path(slot), record.to_json())
        sent_ms = wall_ms()
        znode = await self._session.set(self._path(slot), record.to_json(), version)
        if znode:
            self.skew_ms = (sent_ms + wall_ms()) // 2 - znode.modified_ms
        return znode is not None

    def _path(self, slot: Slot) -> str:
        return f"{self._session.root}/slots/{slot}"

    def _check_again(self) -> None:
        self._changes += 1


def _found(znode: Znode) -> Found:
    return Found(SlotRecord.from_json(znode.data), znode.version)
