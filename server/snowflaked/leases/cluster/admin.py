"""The slots as an operator sees them, and the forced release."""

import contextlib
from typing import NamedTuple

from snowflaked.base.errors import UserError
from snowflaked.base.times import format_duration
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.discovery import read_live_servers
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.slots import FENCE_TOKEN, HEARTBEAT_MS, Found, SlotRecord, behind_fence
from snowflaked.zookeeper.session import Session, Znode

RELEASE_RISK = (
    "A holder that is cut off from ZooKeeper looks dead, but goes on issuing IDs until its lease ends, also"
    " after a restart. If this one is, it and the next holder will issue DUPLICATE IDs."
)


class Entry(NamedTuple):
    """One slot's record, and whether its holder is in discovery."""

    slot: Slot
    record: SlotRecord | None  # None where it cannot be read
    znode: Znode
    alive: bool

    def state(self, now_ms: int) -> str:
        """The slot's state: held, expired, released or unreadable."""
        if self.record is None:
            return "unreadable"
        if self.record.token is None:
            return "released"
        return "expired" if self.record.is_free(now_ms) else "held"

    @property
    def skew_ms(self) -> int | None:
        """The holder's clock minus ZooKeeper's, at its last heartbeat."""
        return (
            self.record.heartbeat_ms - self.znode.modified_ms
            if self.record and self.record.heartbeat_ms and self.alive
            else None
        )


async def read_slots(session: Session, fence_ms: int, only: set[str] | None = None) -> list[Entry]:
    """Reads every slot that has a znode, with the cluster's fence applied."""
    live = {(*server[1:], str(server.address)) for server in await read_live_servers(session)}
    entries = []
    for name, znode in (await session.get_children(f"{session.root}/slots", only)).items():
        with contextlib.suppress(ValueError):  # not a znode of ours
            slot, stored = Slot.parse(name), Found(SlotRecord.from_json(znode.data), znode.version)
            record = (behind_fence(stored, fence_ms) or stored).record
            entries.append(Entry(slot, record, znode, record is not None and (*slot, record.address) in live))
    return sorted(entries, key=lambda entry: entry.slot)


async def force_release(
    session: Session, cluster: ClusterRecord, slot: Slot, now_ms: int, *, confirmed: bool
) -> bool:
    """Frees a slot before its lease ends, as of ZooKeeper's `now_ms`. Returns False if it is free already.

    Raises UserError if the holder looks alive, or the release is not `confirmed`.
    """
    layout = cluster.layout
    if cluster.fence_ms and not (
        slot.datacenter_id >> layout.datacenter_bits or slot.worker_id >> layout.worker_bits
    ):
        await session.create(f"{session.root}/slots/{slot}", SlotRecord("", None, 0, 0).to_json())  # fenced
    entry = next(
        (entry for entry in await read_slots(session, cluster.fence_ms, {str(slot)}) if entry.slot == slot),
        None,
    )
    if entry is None:
        raise UserError(f"Slot {slot} has never been claimed. `snowflaked workers` lists the slots.")
    record, path = entry.record, f"{session.root}/slots/{slot}"
    if record is None:
        raise UserError(
            f"The znode {path} is damaged, or written by a newer snowflaked, and is left untouched. Upgrade;"
            " or, once any lease on it has surely ended, delete the znode."
        )
    if record.is_free(now_ms):
        return False
    if entry.alive or (record.token != FENCE_TOKEN and now_ms - entry.znode.modified_ms < 2 * HEARTBEAT_MS):
        raise UserError(
            f"Slot {slot} is held by {record.address}, which is alive. Stop that server, which frees the"
            " slot. One that has just crashed looks alive for about 10 s."
        )
    if not confirmed:
        raise UserError(
            f"Slot {slot} is leased to {record.address or 'an unknown holder'} for another"
            f" {format_duration(record.leased_until_ms - now_ms)}. {RELEASE_RISK} Make sure that it is gone"
            " for good, then add --force."
        )
    last_ms = max(now_ms, record.last_stamp_ms)
    if not await session.set(path, record.released(last_ms).to_json(), entry.znode.version):
        raise UserError(f"Slot {slot} changed just now, so its holder may be back. Nothing was released.")
    return True
