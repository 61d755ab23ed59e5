"""A slot's record in ZooKeeper, and the decisions that are taken on it."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from snowflaked.ids.layout import Slot
from snowflaked.leases.marks import MARK_AHEAD_MS
from snowflaked.leases.state import State
from snowflaked.times import format_duration

FORMAT = 1
HEARTBEAT_MS = 3000
SHORTEST_LEASE_MS = 60_000
RESTORED_TOKEN = "restored"  # fences a slot whose holder ZooKeeper has forgotten, until any lease has ended


@dataclass(frozen=True)
class SlotRecord:
    address: str  # of the holder, or of the last one
    token: str | None  # None once the slot is released
    heartbeat_ms: int
    leased_until_ms: int  # no ID of this slot is stamped later; the next holder's floor

    def to_json(self) -> bytes:
        return json.dumps({"format": FORMAT, **asdict(self)}).encode()

    @classmethod
    def from_json(cls, data: bytes) -> "SlotRecord | None":
        """None where it is damaged or of a newer format. Such a slot is never claimed."""
        try:
            match json.loads(data):
                case {
                    "format": 1,
                    "address": str(address),
                    "token": str() | None as token,
                    "heartbeat_ms": int(heartbeat_ms),
                    "leased_until_ms": int(leased_until_ms),
                }:
                    return cls(address, token, heartbeat_ms, leased_until_ms)
        except (ValueError, RecursionError):
            pass
        return None

    def is_free(self, now_ms: int) -> bool:
        return self.token is None or self.leased_until_ms < now_ms

    def released(self, last_stamp_ms: int) -> "SlotRecord":
        return replace(self, token=None, leased_until_ms=min(self.leased_until_ms, last_stamp_ms))


class Found(NamedTuple):
    record: SlotRecord | None  # None where it cannot be read
    version: int


@dataclass(frozen=True)
class Terms:
    """What a server asks of the cluster."""

    address: str
    datacenter_id: int
    worker_ids: Collection[int]
    lease_ms: int
    shortest_lease_ms: int = SHORTEST_LEASE_MS

    def allows(self, slot: Slot) -> bool:
        return slot.datacenter_id == self.datacenter_id and slot.worker_id in self.worker_ids

    def lease_length_ms(self, held_ms: int) -> int:
        """Short while it is young, or a crash loop with no volume would use up the slots for an hour."""
        return min(self.lease_ms, max(self.shortest_lease_ms, 10 * held_ms))


class Candidate(NamedTuple):
    slot: Slot
    floor_ms: int
    found: Found | None


def candidates(
    terms: Terms,
    slots: Mapping[int, Found],
    passed_over: Collection[int],
    state: State,
    now_ms: int,
    skew_ms: int,
) -> list[Candidate]:
    """The slots that may be claimed, best first.

    A slot's floor is the later of its `leased_until` and our own mark for it.

    | The slot is                                    | It comes                    |
    |------------------------------------------------|-----------------------------|
    | released or expired, and last at our address   | first                       |
    | new, released or expired                       | next, by worker ID          |
    | one of those, with its floor still ahead       | last, since it means a wait |
    | that, and further ahead than clocks may differ | never                       |
    | held, unreadable, or in the 2010 registry      | never                       |
    """
    ranked = []
    for worker_id in terms.worker_ids:
        slot, found = Slot(terms.datacenter_id, worker_id), slots.get(worker_id)
        record = found.record if found else None
        if worker_id in passed_over or (found and not (record and record.is_free(now_ms))):
            continue
        floor_ms = max(state.mark(slot), record.leased_until_ms if record else 0)
        if floor_ms <= now_ms + skew_ms + HEARTBEAT_MS + MARK_AHEAD_MS:
            ours = record is not None and record.address == terms.address
            ranked.append((floor_ms > now_ms, not ours, worker_id, Candidate(slot, floor_ms, found)))
    return [entry[-1] for entry in sorted(ranked)]


def why_none_is_free(
    terms: Terms, slots: Mapping[int, Found], passed_over: Collection[int], state: State, now_ms: int
) -> str:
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
        cure = "Stop a server, widen --worker-ids, or use another --datacenter-id."
    else:
        (worker_id,) = terms.worker_ids
        what = f"Slot {Slot(terms.datacenter_id, worker_id)} "
        if worker_id in passed_over:
            what += "is held by another server in the 2010 registry."
        elif (found := slots.get(worker_id)) and found.record and not found.record.is_free(now_ms):
            what += f"is held by {found.record.address or 'the fence of a restore'}."
        elif ends:
            what += "was used up to a time that is ahead of the clock."
        elif worker_id in slots:
            what += "has a record that is missing, damaged, or written by a newer snowflaked."
        else:
            what += "has a mark in this state directory that is ahead of the clock."
        cure = "Stop its holder, or ask for another --worker-id."
    when = ""
    if ends:
        when = f" The next lease ends in {format_duration(max(min(ends) - now_ms, 0))}, unless it is renewed."
    return f"{what}{when} {cure} `snowflaked workers` shows the holders."
