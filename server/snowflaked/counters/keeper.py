"""Changes counters in a store by the rules, and keeps this server's copy of each.

The store and the disk are passed in, so a simulation can run this too.
"""

import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from snowflaked.counters import rules
from snowflaked.counters.record import Record
from snowflaked_client.errors import SnowflakedError, Unavailable

MAX_TRIES = 100
RETRY_AFTER_MS = 250
# A change that has lost this many races, or for this long, asks the other servers for a turn.
PATIENT_TRIES, PATIENT_MS = 20, 500

Change = Callable[[Record | None, int], Record | None]  # from the stored record and the time, the new record

log = logging.getLogger(__name__)


class Found(NamedTuple):
    """What a read found, and all that a compare-and-set must find unchanged."""

    record: Record | None
    version: int = 0
    fence_ms: int = 0
    connection: int = 0
    turns: int = 0  # changes when a server asks for a turn; not compared


class Store(Protocol):
    """Where the counters are. Every method may raise Unavailable."""

    shared: bool  # with other servers; otherwise this server's copies are the only state

    @property
    def connection(self) -> int:
        """Changes with each new connection to the store."""

    def now_ms(self) -> int:
        """The time, by a clock that is trusted."""

    async def read(self, name: str, *, fresh: bool) -> Found:
        """Reads a counter. Unless `fresh`, the answer may come from a replica that lags."""

    async def write(self, name: str, record: Record, found: Found) -> bool:
        """Compare-and-set. If it raises, the write may have happened."""

    async def ask_for_turn(self, name: str) -> None:
        """Makes other servers pause. Otherwise those nearer to the store could win every race."""

    async def count(self) -> int:
        """How many records there are."""

    async def report_loss(self, evidence: str, fence_ms: int) -> None:
        """Raises the fence above `fence_ms`, unless it is there already."""


class Copies:
    """The latest state of each counter that this server has seen. All were current at `known_ms`.

    `cluster_id` says whose counters they are; it is None for a standalone server's own. This class keeps
    them in memory, and `Journal` on disk too.
    """

    def __init__(self, cluster_id: str | None = None) -> None:
        self.cluster_id = cluster_id
        self.records: dict[str, Record] = {}
        self.known_ms = 0
        self.was_copied = False  # whether they come from a copy of a state directory

    def put(self, name: str, record: Record) -> None:
        """Replaces a copy in memory."""
        self.records[name] = record

    def change_owner(self, cluster_id: str | None, records: Mapping[str, Record], known_ms: int) -> None:
        """Replaces everything in memory."""
        self.cluster_id, self.known_ms, self.was_copied = cluster_id, known_ms, False
        self.records.clear()
        self.records.update(records)

    async def save(self, *, sync: bool = True) -> None:
        """Writes what is new to the disk. Without `sync`, it survives a crash but not a power cut."""


class Keeper:
    """Makes every read and write of a counter. `on_change` hears of each new state."""

    def __init__(self, store: Store, copies: Copies, skew_ms: int) -> None:
        self.store = store
        self.copies = copies
        self.skew_ms = skew_ms
        self.jumps = 0
        self.on_change: Callable[[str, Record | None, Record], None] = lambda name, known, record: None

    async def read(self, name: str, *, fresh: bool = False) -> Record | None:
        """Reads a counter, and repairs it first if the store has lost data."""
        return (await self._read(name, fresh)).record

    async def update(self, name: str, change: Change, *, fresh: bool = False) -> Record | None:
        """Stores and returns what `change` makes of a counter. It is called again after a lost race.

        An error that it raises is passed on only if the record that it was given is known to be current.
        """
        started_ms = 0
        for tries in range(MAX_TRIES):
            found, now_ms = await self._read(name, fresh), self.store.now_ms()
            started_ms = started_ms or now_ms
            try:
                record = change(found.record, now_ms)
            except SnowflakedError:
                if fresh:
                    raise
                fresh = True
                continue
            if record is None or record == found.record:
                return record
            record = record._replace(fence_ms=found.fence_ms, skew_ms=max(record.skew_ms, self.skew_ms))
            if await self.store.write(name, record, found):
                self._note(name, record)
                # Before any number is used, so that after a crash we still notice a store that is behind.
                is_batch = record.ordered and found.record and record.changed_ms == found.record.changed_ms
                await self.copies.save(sync=not (is_batch and self.store.shared))
                return record
            if tries >= PATIENT_TRIES or now_ms > started_ms + PATIENT_MS:
                await self.store.ask_for_turn(name)
        raise _contended(name)

    async def _read(self, name: str, fresh: bool) -> Found:
        for _ in range(MAX_TRIES):
            # Noted first: while we wait for the store, another task may learn of a later state.
            known, known_ms = self.copies.records.get(name), self.copies.known_ms
            found = await self.store.read(name, fresh=fresh)
            if rules.shows_loss(found.record, known, found.fence_ms):
                if fresh:
                    fence_ms = max(record.fence_ms for record in (found.record, known) if record)
                    await self.store.report_loss(f"counter {name} is older than it was", fence_ms)
                fresh = True
                continue
            now_ms = self.store.now_ms()
            record = rules.recover(found.record, known, known_ms, found.fence_ms, now_ms, self.skew_ms)
            if record is None or record == found.record:
                if record:
                    self._note(name, record)
                return found
            if await self.store.write(name, record, found):
                self._note(name, record)
                self._log_jump(name, record, "ZooKeeper has lost data or was restored")
        raise _contended(name)

    def jump_copies(self, why: str) -> dict[str, Record]:
        """Every copy after a jump, for when the copies may be old and no store knows better."""
        known_ms, now_ms, jumped = self.copies.known_ms, self.store.now_ms(), {}
        for name, record in self.copies.records.items():
            jumped[name] = rules.jump_alone(record, known_ms, now_ms, self.skew_ms)
            self._log_jump(name, jumped[name], why)
        return jumped

    def _log_jump(self, name: str, record: Record, why: str) -> None:
        self.jumps += 1
        size = record.next - record.jumped_from
        log.warning("Counter %s jumped by %d to %d, because %s", name, size, record.next, why)

    def _note(self, name: str, record: Record) -> None:
        known = self.copies.records.get(name)
        # The position stays the same when only the bucket's time is corrected.
        if known is None or (record.position >= known.position and record != known):
            self.copies.put(name, record)
            self.on_change(name, known, record)


class LocalStore:
    """The store of a standalone server: its copies themselves, which the keeper saves before any use."""

    shared = False
    connection = 0

    def __init__(self, copies: Copies, wall_ms: Callable[[], int]) -> None:
        self._copies = copies
        self._wall_ms = wall_ms

    def now_ms(self) -> int:
        """The wall clock."""
        return self._wall_ms()

    async def read(self, name: str, *, fresh: bool) -> Found:
        """The copy."""
        return Found(self._copies.records.get(name))

    async def write(self, name: str, record: Record, found: Found) -> bool:
        """Only compares. The keeper replaces the copy before any other task runs."""
        return self._copies.records.get(name) is found.record

    async def ask_for_turn(self, name: str) -> None:
        """There is no other server."""

    async def count(self) -> int:
        """How many copies there are."""
        return len(self._copies.records)

    async def report_loss(self, evidence: str, fence_ms: int) -> None:
        """Copies cannot be behind themselves."""
        raise AssertionError(evidence)


def _contended(name: str) -> Unavailable:
    return Unavailable(f"Others keep changing the counter {name}. Try again.", RETRY_AFTER_MS)
