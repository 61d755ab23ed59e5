"""Makes a ZooKeeper that has lost data safe to use. `snowflaked restore` and running servers share this.

What was lost may have included a claim or a renewal of any slot, but no lease that outlasts the longest
lease from now. The fence is that time. One write puts it into the cluster's record, and from then on every
slot counts as leased until the fence unless its record was written under it (`slots.behind_fence`).
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import islice

from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.registry import FoundCluster, Registry
from snowflaked.leases.rules.slots import SlotRecord, behind_fence

MAX_FENCED_ZNODES = 4096
BATCH = 64


async def raise_fence(
    registry: Registry, found: FoundCluster | None, known: ClusterRecord, now_ms: int
) -> ClusterRecord | None:
    """Writes `known` with a new fence in place of `found`. Returns it, or None if it lost a race."""
    there = found.record if found else known
    length_ms = max(known.fence_length_ms, there.fence_length_ms)
    fence_ms = max(now_ms + length_ms, known.fence_ms + 1, there.fence_ms + 1)
    record = replace(known, fence_ms=fence_ms, fence_length_ms=length_ms, next_fence_length_ms=0)
    return record if await registry.write_cluster(record, found.version if found else None) else None


async def shorten(registry: Registry, found: FoundCluster, own_length_ms: int, now_ms: int) -> int:
    """Takes one step towards the shortest length that all running leases allow. Returns the slots read.

    A long lease may be granted just after the slots were read. So the first step only proposes the length,
    and the second reads them again. A server that needs more removes the proposal before it writes a slot.
    """
    cluster = found.record
    if cluster.fence_length_ms <= own_length_ms or cluster.fence_ms >= now_ms:
        return 0
    slots = await registry.read_every()
    lengths = [
        (record and record.fence_length_ms) or cluster.fence_length_ms
        for record, _ in slots
        if not (record and record.leased_until_ms < now_ms)  # a released one may be ahead, too
    ]
    length_ms = max([own_length_ms, *lengths])
    if length_ms == cluster.next_fence_length_ms:
        shorter = replace(cluster, fence_length_ms=length_ms, next_fence_length_ms=0)
        await registry.write_cluster(shorter, found.version)
    elif length_ms < cluster.fence_length_ms:
        await registry.write_cluster(replace(cluster, next_fence_length_ms=length_ms), found.version)
    return len(slots)


async def fence_znode(
    registry: Registry,
    slot: Slot,
    fence_ms: int,
    saved: SlotRecord | None = None,
    free_from_ms: int | None = None,
) -> bool:
    """Writes the fence into one slot's znode, for servers that do not read it from the cluster's record.

    `saved` is the slot's record in a backup. With `free_from_ms`, no server runs, and the slot is released.
    Returns False if the znode is unreadable, or has a holder again.
    """
    for attempt in range(4):
        stored = await registry.read(slot) if attempt else None  # most have no znode
        found = behind_fence(stored, fence_ms)
        if found == stored or not (found and found.record):
            return False
        record = found.record
        if saved:
            until_ms = max(record.leased_until_ms, saved.leased_until_ms)
            record = replace(record, address=saved.address, leased_until_ms=until_ms)
        if free_from_ms is not None:
            used = [known.last_stamp_ms for known in (saved, stored and stored.record) if known]
            record = record.released(max([free_from_ms, *used]))
        if await registry.write(slot, record, found.version):
            return True
    return False


def slots_to_write(layout: Layout, known: Collection[Slot]) -> list[list[Slot]]:
    """The known slots, and up to MAX_FENCED_ZNODES others, from the known datacenters first, in batches."""
    used = {slot.datacenter_id for slot in known}
    datacenters = sorted(range(1 << layout.datacenter_bits), key=lambda number: number not in used)
    others = (Slot(number, worker) for number in datacenters for worker in range(1 << layout.worker_bits))
    slots = list(dict.fromkeys([*known, *islice(others, MAX_FENCED_ZNODES)]))
    return [slots[at : at + BATCH] for at in range(0, len(slots), BATCH)]
