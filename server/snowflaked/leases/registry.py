"""The slots and the cluster's record in ZooKeeper."""

import asyncio
import secrets
from collections.abc import Collection

from snowflaked.errors import UserError
from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.cluster_record import ClusterRecord
from snowflaked.leases.presence import Presence, read_live_servers
from snowflaked.leases.slots import Found, SlotRecord
from snowflaked.times import wall_ms
from snowflaked.zookeeper import Session, Unreachable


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
        return await self._read(slot)

    async def read_all(self, datacenter_id: int, worker_ids: Collection[int]) -> dict[int, Found]:
        await self._session.sync()
        names = set(await self._session.children(f"{self._session.root}/slots"))
        known = [slot for worker in worker_ids if str(slot := Slot(datacenter_id, worker)) in names]
        slots: dict[int, Found] = {}
        for at in range(0, len(known), 64):  # in steps, so that a large pool does not hold the loop
            step = known[at : at + 64]
            for slot, found in zip(step, await asyncio.gather(*map(self._read, step)), strict=True):
                if found:
                    slots[slot.worker_id] = found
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

    async def _read(self, slot: Slot) -> Found | None:
        znode = await self._session.get(self._path(slot))
        return znode and Found(SlotRecord.from_json(znode.data), znode.version)

    def _path(self, slot: Slot) -> str:
        return f"{self._session.root}/slots/{slot}"

    def _check_again(self) -> None:
        self._changes += 1
