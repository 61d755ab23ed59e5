"""A slot's record in ZooKeeper, and the decisions that are taken on it."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from snowflaked.base.times import format_duration
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.marks import MARK_AHEAD_MS
from snowflaked.leases.rules.state import State

FORMAT = 1
HEARTBEAT_MS = 3000
SHORTEST_LEASE_MS = 60_000
FENCE_TOKEN = "restored"  # stands in for a holder that ZooKeeper may have forgotten
_OPTIONAL = "fence_ms", "fence_length_ms"


@dataclass(frozen=True)
class SlotRecord:
    """The body of a slot's znode."""

    address: str  # of the holder, or of the last one
    token: str | None  # None once the slot is released
    heartbeat_ms: int
    leased_until_ms: int  # no ID of this slot is stamped later; the next holder's floor
    fence_ms: int = 0  # the cluster's fence when this was written
    fence_length_ms: int = 0  # what the holder needs of a new fence; released servers do not say

    def to_json(self) -> bytes:
        """The znode's body."""
        body = {"format": FORMAT, **asdict(self)}
        return json.dumps({key: body[key] for key in body if body[key] or key not in _OPTIONAL}).encode()

    @classmethod
    def from_json(cls, data: bytes) -> "SlotRecord | None":
        """Parses the znode's body. None if it is damaged or of a newer format: that slot is never claimed."""
        try:
            match body := json.loads(data):
                case {
                    "format": 1,
                    "address": str(address),
                    "token": str() | None as token,
                    "heartbeat_ms": int(heartbeat_ms),
                    "leased_until_ms": int(leased_until_ms),
                } if all(type(body.get(key, 0)) is int for key in _OPTIONAL):
                    optional = (body.get(key, 0) for key in _OPTIONAL)
                    return cls(address, token, heartbeat_ms, leased_until_ms, *optional)
        except (ValueError, RecursionError):
            pass
        return None

    def is_free(self, now_ms: int) -> bool:
        """Whether the slot was released, or its lease has ended."""
        return self.token is None or self.leased_until_ms < now_ms

    @property
    def last_stamp_ms(self) -> int:
        """The latest time that the holder has stamped, if it stopped right after this write."""
        return self.heartbeat_ms + HEARTBEAT_MS + MARK_AHEAD_MS if self.token else self.leased_until_ms

    def released(self, last_stamp_ms: int) -> "SlotRecord":
        """The record of the same slot, free from that time on."""
        return replace(self, token=None, leased_until_ms=min(self.leased_until_ms, last_stamp_ms))


class Found(NamedTuple):
    """A slot's record, and its znode's version."""

    record: SlotRecord | None  # None where it cannot be read
    version: int | None  # None where there is no znode


def behind_fence(stored: Found | None, fence_ms: int) -> Found | None:
    """Applies the fence to a slot: a record from before the fence counts as leased until it ends."""
    record, version = stored or (SlotRecord("", None, 0, 0), None)
    if record is None or record.fence_ms >= fence_ms:
        return stored
    until_ms = max(record.leased_until_ms, fence_ms)
    return Found(SlotRecord(record.address, FENCE_TOKEN, record.heartbeat_ms, until_ms, fence_ms), version)


def all_behind_fence(
    stored: Mapping[int, Found], worker_ids: Collection[int], fence_ms: int
) -> dict[int, Found]:
    """Applies the fence to several slots, by worker ID."""
    return {worker: found for worker in worker_ids if (found := behind_fence(stored.get(worker), fence_ms))}


@dataclass(frozen=True)
class Terms:
    """What a server asks of the cluster."""

    address: str
    datacenter_id: int
    worker_ids: Collection[int]
    lease_ms: int
    shortest_lease_ms: int = SHORTEST_LEASE_MS
    cluster_id: str | None = None  # the only cluster that it may join
    claim_wait_ms: int = 0

    def allows(self, slot: Slot) -> bool:
        """Whether the slot is one that the server may use."""
        return slot.datacenter_id == self.datacenter_id and slot.worker_id in self.worker_ids

    def lease_length_ms(self, held_ms: int) -> int:
        """The length of the next lease, which grows with the time that the slot has been held.

        Leases start short, or a crash loop with no persistent volume would use up the slots for an hour.
        """
        return min(self.lease_ms, max(self.shortest_lease_ms, 10 * held_ms))


class Candidate(NamedTuple):
    """A slot that may be claimed."""

    slot: Slot
    floor_ms: int
    found: Found | None
    returning: bool  # this state directory was the last to hold it


def candidates(
    terms: Terms,
    slots: Mapping[int, Found],
    passed_over: Collection[int],
    state: State,
    now_ms: int,
    skew_ms: int,
    lead_ms: int,
) -> list[Candidate]:
    """The slots that may be claimed, best first.

    A slot's floor is the later of its `leased_until` and our own mark for it.

    | The slot is                                    | It comes                    |
    |------------------------------------------------|-----------------------------|
    | released or expired, and last held by us       | first                       |
    | new, released or expired                       | next, by worker ID          |
    | one of those, with its floor still ahead       | last, since it means a wait |
    | that, and further ahead than clocks may differ | never                       |
    | held, unreadable, or in the 2010 registry      | never                       |

    A floor within the lead means no wait. For our own last slot that counts, so that our IDs keep rising.
    While a fence runs, the highest worker ID comes first: a forgotten holder most likely has a low one.
    """
    ranked = []
    for worker_id in terms.worker_ids:
        slot, found = Slot(terms.datacenter_id, worker_id), slots.get(worker_id)
        record = found.record if found else None
        if worker_id in passed_over or (found and not (record and record.is_free(now_ms))):
            continue
        floor_ms = max(state.mark(slot), record.leased_until_ms if record else 0)
        if floor_ms <= now_ms + lead_ms + skew_ms + HEARTBEAT_MS + MARK_AHEAD_MS:
            here = record is not None and record.address == terms.address
            wrote_last = state.written is not None and state.written.slot == slot
            returning = slot in state.marks if here else wrote_last and not (record and record.token)
            ours = here or returning
            waits = floor_ms > now_ms + (lead_ms if ours else 0)
            order = -worker_id if record and record.fence_ms > now_ms else worker_id
            ranked.append((waits, not ours, order, Candidate(slot, floor_ms, found, returning)))
    return [entry[-1] for entry in sorted(ranked)]


def why_none_is_free(
    terms: Terms, slots: Mapping[int, Found], passed_over: Collection[int], state: State, now_ms: int
) -> str:
    """The message for a server that can claim no slot: the reason, the wait and the fix."""
    if fences := [
        record.leased_until_ms
        for record, _ in slots.values()
        if record and record.token == FENCE_TOKEN and not record.is_free(now_ms)
    ]:
        return (
            f"No free slot: ZooKeeper lost data, so slots are fenced for another"
            f" {format_duration(min(fences) - now_ms)}, in case a server still holds one. If you are sure"
            " that a slot has no holder, `snowflaked workers release SLOT --force` frees it. To free all,"
            " stop every server and run `snowflaked restore --all-stopped`."
        )
    if (lease := state.lease) and lease.address != terms.address and len(terms.worker_ids) == 1:
        record, _ = slots.get(lease.slot.worker_id) or (None, None)
        if record and record.token in lease.tokens and not record.is_free(now_ms):
            left = format_duration(record.leased_until_ms - now_ms)
            return (
                f"Slot {lease.slot} is still leased to {lease.address}, where this server last ran and did"
                f" not stop cleanly. The lease ends in {left}. To go on at once, restart with --advertise"
                f" {lease.address}; a clean stop there frees the slot for any address. Or, if no copy of this"
                f" state directory can still run, use `snowflaked workers release {lease.slot} --force`."
            )
    ends = [
        max(record.leased_until_ms, state.mark(Slot(terms.datacenter_id, worker_id)))
        for worker_id, (record, _) in slots.items()
        if record and worker_id not in passed_over
    ]
    if len(terms.worker_ids) > 1:
        what = (
            f"No free slot: all {len(terms.worker_ids)} worker IDs that this server may use in datacenter"
            f" {terms.datacenter_id} are taken."
        )
        fix = "Stop a server, widen --worker-ids, or use another --datacenter-id."
    else:
        (worker_id,) = terms.worker_ids
        what = f"Slot {Slot(terms.datacenter_id, worker_id)} "
        if worker_id in passed_over:
            what += "is held by another server in the 2010 registry."
        elif (found := slots.get(worker_id)) and found.record and not found.record.is_free(now_ms):
            what += f"is held by {found.record.address}."
        elif ends:
            what += "was used up to a time that is ahead of the clock."
        elif worker_id in slots:
            what += "has a record that is missing, damaged, or written by a newer snowflaked."
        else:
            what += "has a mark in this state directory that is ahead of the clock."
        fix = "Stop its holder if that runs, or ask for another --worker-id."
    when = ""
    if ends:
        when = f" The next lease ends in {format_duration(max(min(ends) - now_ms, 0))}, unless it is renewed."
    return f"{what}{when} {fix} `snowflaked workers` shows the holders."
