"""Claims, renews, resumes and releases a slot. docs/uniqueness.md argues why no millisecond is stamped twice.

There is no I/O, thread or timer here: the disk, the registry and the clock are handed in, so the simulation
runs this very code and can crash it at every `await`. `step` and `raise_mark` run side by side, since a
ZooKeeper that hangs must not hold up the mark.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from random import Random
from typing import Protocol

from snowflaked.ids.layout import Slot
from snowflaked.leases.clock import ClockCheck
from snowflaked.leases.marks import MARK_AHEAD_MS, Marks, Stamper
from snowflaked.leases.slots import RESTORED_TOKEN, Found, SlotRecord, Terms, candidates, why_none_is_free
from snowflaked.leases.state import Lease
from snowflaked_client.errors import Unavailable

CLAIMS_A_STEP = 8


class Registry(Protocol):
    """Every call may raise Unavailable, after which a write may or may not have happened."""

    async def join(self, cluster_id: str | None) -> str:
        """The cluster's ID. Raises UserError if it is not the one given, or has another layout."""

    async def read(self, slot: Slot) -> Found | None: ...

    async def read_all(self, datacenter_id: int, worker_ids: Collection[int]) -> dict[int, Found]: ...

    async def write(self, slot: Slot, record: SlotRecord, version: int | None) -> bool:
        """Compare-and-set; with no version, only if the slot is new."""

    async def reserved_by_others(self) -> set[int]:
        """The worker IDs that other servers hold in the 2010 registry."""

    async def reserve(self, slot: Slot) -> bool:
        """Holds the worker ID in the 2010 registry, unless another server does."""


@dataclass
class Turn:
    """One process's time at one slot."""

    slot: Slot
    floor_ms: int
    token: str
    started_ms: int  # on the monotonic clock, less the time that earlier runs held the slot
    inherited_tokens: tuple[str, ...] = ()
    until_ms: int = 0  # confirmed by ZooKeeper
    heartbeat_ms: int = 0  # the latest that ZooKeeper may have seen
    token_on_disk: bool = False
    stamping: bool = False


class SlotHolder:
    def __init__(
        self,
        terms: Terms,
        marks: Marks,
        registry: Registry,
        clock: ClockCheck,
        stamper: Stamper,
        random: Random,
        report: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.terms = terms
        self.no_free_slot: str | None = None
        self._marks = marks
        self._registry = registry
        self._clock = clock
        self._stamper = stamper
        self._random = random
        self._report = report
        self._turn = self._inherited_turn()

    @property
    def slot(self) -> Slot | None:
        return self._turn.slot if self._turn and self._turn.stamping else None

    @property
    def lease_until_ms(self) -> int | None:
        return self._turn.until_ms if self._turn and self._turn.stamping else None

    async def step(self) -> bool:
        """One round with ZooKeeper; True if it confirmed a lease.

        Raises Unavailable for ZooKeeper, OSError for the disk, and UserError for the wrong cluster.
        """
        try:
            cluster_id = await self._registry.join(self._marks.wanted.cluster_id)
            if self._marks.durable.cluster_id is None:
                await self._marks.save(replace(self._marks.wanted, cluster_id=cluster_id))
            await self._clock.check()
            if self._turn and not self.terms.allows(self._turn.slot):
                await self.release()
            renewed = self._turn is not None and await self._renew(self._turn)
            return renewed or (self._turn is None and await self._claim())
        except Unavailable:
            await self._clock.check()
            self._resume_alone()
            raise
        finally:
            self._set_ceiling()

    async def raise_mark(self) -> None:
        turn, now_ms = self._turn, self._clock.unchallenged_now()
        if turn and turn.stamping and now_ms is not None and now_ms <= turn.until_ms:
            await self._marks.raise_mark(turn.slot, min(now_ms + MARK_AHEAD_MS, turn.until_ms))
        self._set_ceiling()

    def stop_stamping(self) -> None:
        """Leaves the lease on disk, for the next start."""
        self._turn = None
        self._stamper.revoke()

    async def release(self) -> None:
        """Frees the slot at once. No `step` may be under way."""
        turn = self._turn
        self.stop_stamping()
        if turn is None:
            return
        last_ms = max(turn.floor_ms, self._stamper.last_ms if turn.stamping else self._clock.wall_ms())
        # The disk first: a lease that outlived its slot there would let the next start stamp without asking.
        await self._marks.close_turn(turn.slot, last_ms)
        for _ in range(3):  # a renewal that timed out may still land
            found = await self._registry.read(turn.slot)
            if not (found and found.record and self._owns(turn, found.record)):
                return
            if await self._registry.write(turn.slot, found.record.released(last_ms), found.version):
                return

    def _inherited_turn(self) -> Turn | None:
        state = self._marks.durable
        lease = state.lease
        if not lease or lease.address != self.terms.address or lease.home != self._marks.disk.home:
            return None
        started_ms = self._clock.monotonic_ms() - lease.held_ms
        return Turn(
            lease.slot, state.mark(lease.slot), self._token(), started_ms, lease.tokens, lease.until_ms
        )

    def _owns(self, turn: Turn, record: SlotRecord) -> bool:
        # A heartbeat beyond the mark that we started with was written by a later state than ours.
        inherited = record.token in turn.inherited_tokens and record.heartbeat_ms <= turn.floor_ms
        return record.address == self.terms.address and (record.token == turn.token or inherited)

    def _resume_alone(self) -> None:
        turn, now_ms = self._turn, self._clock.unchallenged_now()
        waiting = turn and turn.inherited_tokens and not turn.stamping and self.terms.allows(turn.slot)
        if turn and waiting and now_ms is not None and now_ms < turn.until_ms:
            self._start_stamping(turn, now_ms)

    async def _renew(self, turn: Turn) -> bool:
        found = await self._registry.read(turn.slot)
        if (found.record and self._owns(turn, found.record)) if found else turn.until_ms:
            return await self._write(turn, found)  # this also recreates a znode that someone deleted
        if turn.until_ms and found and found.record and found.record.token == RESTORED_TOKEN:
            self._clock.doubt_a_leap_back()
            if (now_ms := self._clock.trusted_now()) is None:
                return False
            # The fence hides whether another server took over. None did, if the lease has not ended by any
            # trusted clock: each may be one skew off when it is checked, and step by another unnoticed.
            if now_ms + 4 * self._clock.max_skew_ms < turn.until_ms:
                return await self._write(turn, found)
        if turn.until_ms:
            self._report(f"Slot {turn.slot} is no longer ours; claiming anew")
        self.stop_stamping()
        await self._marks.save_lease(None)
        return False

    async def _claim(self) -> bool:
        terms = self.terms
        passed_over = await self._registry.reserved_by_others()
        slots = await self._registry.read_all(terms.datacenter_id, terms.worker_ids)
        if (now_ms := self._trusted_now()) is None:
            return False
        free = candidates(terms, slots, passed_over, self._marks.wanted, now_ms, self._clock.max_skew_ms)
        self.no_free_slot = (
            None if free else why_none_is_free(terms, slots, passed_over, self._marks.wanted, now_ms)
        )
        # Servers that start together all want the first. The losers scatter.
        for slot, floor_ms, found in free[:1] + self._random.sample(
            free[1:], min(len(free[1:]), CLAIMS_A_STEP)
        ):
            self._turn = Turn(slot, floor_ms, self._token(), self._clock.monotonic_ms())
            if await self._write(self._turn, found):
                return True
            self._turn = None
        return False

    async def _write(self, turn: Turn, found: Found | None) -> bool:
        if (now_ms := self._trusted_now()) is None:
            return False
        before = found.record if found else None
        ours = before if before and self._owns(turn, before) else None
        if not turn.token_on_disk:
            # Whether or not the write below lands, the next start must find its token and its floor here.
            tokens = (ours.token, turn.token) if ours and ours.token else (turn.token,)
            mark_ms = max(self._marks.wanted.mark(turn.slot), turn.floor_ms, now_ms)
            state = self._marks.wanted.with_mark(turn.slot, mark_ms)
            await self._marks.save(replace(state, lease=self._lease(turn, tokens)))
            turn.token_on_disk = True
        length_ms = self.terms.lease_length_ms(self._clock.monotonic_ms() - turn.started_ms)
        turn.heartbeat_ms = max(
            turn.heartbeat_ms,
            ours.heartbeat_ms if ours else 0,
            min(now_ms, self._marks.durable.mark(turn.slot)),
        )
        record = SlotRecord(
            self.terms.address,
            turn.token,
            turn.heartbeat_ms,
            max(before.leased_until_ms if before else 0, turn.until_ms, turn.floor_ms, now_ms + length_ms),
        )
        if not await self._registry.write(turn.slot, record, found.version if found else None):
            return False
        turn.until_ms = record.leased_until_ms
        if not await self._registry.reserve(turn.slot):
            self._report(f"Another server holds worker ID {turn.slot.worker_id} in the 2010 registry")
            await self.release()
            return False
        if not turn.stamping:
            self._start_stamping(turn, now_ms)
        self._set_ceiling()
        await self._marks.save_lease(self._lease(turn, (turn.token,)))
        return True

    def _trusted_now(self) -> int | None:
        # A holder has its last stamp to keep it from the past. A slot that ZooKeeper does not know, such as
        # one that a 2010 server has just left, has only the clock for a floor.
        if self.slot is None:
            self._clock.doubt_a_leap_back()
        return self._clock.trusted_now()

    def _start_stamping(self, turn: Turn, now_ms: int) -> None:
        turn.stamping = True
        self._stamper.grant(turn.slot, self._marks.floor(turn.floor_ms, now_ms))

    def _set_ceiling(self) -> None:
        if (turn := self._turn) and turn.stamping:
            ceiling_ms = min(self._marks.durable.mark(turn.slot), turn.until_ms)
            self._stamper.limit(ceiling_ms if self._clock.disagreement_ms is None else 0)

    def _lease(self, turn: Turn, tokens: tuple[str, ...]) -> Lease:
        held_ms = self._clock.monotonic_ms() - turn.started_ms
        return Lease(turn.slot, self.terms.address, tokens, turn.until_ms, held_ms, self._marks.disk.home)

    def _token(self) -> str:
        return f"{self._random.getrandbits(128):032x}"
