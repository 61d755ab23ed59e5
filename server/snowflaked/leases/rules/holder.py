"""Claims, renews, resumes and releases a slot. docs/uniqueness.md argues why no millisecond is stamped twice.

There is no I/O, thread or timer here: the disk, the registry and the clock are handed in, so the simulation
runs this very code and can crash it at every `await`. `step` and `raise_mark` run side by side, since a
ZooKeeper that hangs must not hold up the mark.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from random import Random

from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.clock import ClockCheck, describe_skew
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.evidence import slot_went_back
from snowflaked.leases.rules.marks import MARK_AHEAD_MS, Marks, Stamper
from snowflaked.leases.rules.membership import Membership, TooEarly, WrongCluster
from snowflaked.leases.rules.registry import FoundCluster, HolderRegistry
from snowflaked.leases.rules.slots import (
    FENCE_TOKEN,
    Candidate,
    Found,
    SlotRecord,
    Terms,
    all_behind_fence,
    behind_fence,
    candidates,
    why_none_is_free,
)
from snowflaked.leases.rules.state import Lease, Written
from snowflaked_client.errors import Unavailable

CLAIMS_A_STEP = 8
PAUSE_FOR_EACH_SLOT_MS = 500  # after a read of all slots, since every server makes them


class Phase(Enum):
    """Where a holder is in its life cycle. IDs are stamped only while it is HOLDING."""

    IDLE = auto()  # it has no slot
    CLAIMING = auto()  # it has chosen a free slot, and ZooKeeper has not confirmed the claim
    RECOVERING = auto()  # it has found a lease on disk, left by an earlier process
    HOLDING = auto()


TRANSITIONS = {
    (Phase.IDLE, Phase.CLAIMING),  # a slot is free
    (Phase.IDLE, Phase.RECOVERING),  # at the start, the disk has a lease for this address and directory
    (Phase.CLAIMING, Phase.HOLDING),  # the compare-and-set won
    (Phase.CLAIMING, Phase.IDLE),  # it lost, or the server stops
    (Phase.RECOVERING, Phase.HOLDING),  # ZooKeeper confirmed the lease, or gave no answer while it runs
    (Phase.RECOVERING, Phase.IDLE),  # the slot has had another holder, or the server stops
    (Phase.HOLDING, Phase.IDLE),  # the same
}


@dataclass
class Tenure:
    """The period for which one process holds one slot."""

    slot: Slot
    floor_ms: int
    token: str
    started_ms: int  # on the monotonic clock; a full lease earlier for a server that returns to its slot
    inherited_tokens: tuple[str, ...] = ()
    # What ZooKeeper last confirmed: the lease's end, under which fence, the znode's version, and where.
    until_ms: int = 0
    fence_ms: int = 0
    version: int = 0
    connection: int | None = None
    heartbeat_ms: int = 0  # the latest that ZooKeeper may have seen
    first_ms: int = 0  # the first millisecond that it was allowed to stamp


class SlotHolder:
    """Holds at most one slot, and sets the stamper's floor and ceiling.

    `on_checked` is called in each step once ZooKeeper is known to hold our cluster, with no loss of data
    that is left to repair.
    """

    def __init__(
        self,
        terms: Terms,
        marks: Marks,
        registry: HolderRegistry,
        clock: ClockCheck,
        stamper: Stamper,
        random: Random,
        report: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.terms = terms
        self.phase = Phase.IDLE
        self.membership = Membership(terms, marks, registry, clock, random, report)
        self.on_checked: Callable[[ClusterRecord], None] = lambda _: None
        self.no_free_slot: str | None = None
        self.wrong_cluster: str | None = None
        self.too_early: TooEarly | None = None  # what the last step waited for
        self._marks = marks
        self._registry = registry
        self._clock = clock
        self._stamper = stamper
        self._random = random
        self._report = report
        self._tenure: Tenure | None = None
        self._shorten_at_ms = clock.monotonic_ms()
        if inherited := self._inherited_tenure():
            self._enter(Phase.RECOVERING, inherited)

    @property
    def slot(self) -> Slot | None:
        """The slot that is held."""
        return self._held.slot if self._held else None

    @property
    def lease_until_ms(self) -> int | None:
        """When the lease on that slot ends."""
        return self._held.until_ms if self._held else None

    async def step(self) -> bool:
        """Does one round with ZooKeeper: joins, then renews or claims. True if a lease was confirmed.

        Raises Unavailable for ZooKeeper, OSError for the disk, and UserError if the server must exit.
        """
        try:
            confirmed, self.too_early = await self._step(), None
            return confirmed
        except TooEarly as early:
            self.too_early = early
            return False
        except WrongCluster as error:
            # At a first contact that is a mistake in the settings, unless --cluster-id asks to wait.
            if not (self.membership.record or self._held or self.terms.cluster_id):
                raise UserError(str(error)) from None
            self.wrong_cluster, self.too_early = str(error), None
            return False
        except Unavailable:
            self.too_early = None
            await self._clock.check()
            self.resume_alone()
            raise
        finally:
            self._set_ceiling()

    async def raise_mark(self) -> None:
        """Moves the mark ahead of the clock, as far as the lease allows."""
        tenure, now_ms = self._held, self._clock.unchallenged_now()
        if tenure and now_ms is not None and now_ms <= tenure.until_ms:
            mark_ms = self._stamper.lead.mark(now_ms, MARK_AHEAD_MS)
            await self._marks.raise_mark(tenure.slot, min(mark_ms, tenure.until_ms))
        self._set_ceiling()

    def resume_alone(self) -> None:
        """Starts on a lease from the disk that is still running, without waiting for ZooKeeper any longer."""
        tenure = self._tenure
        if tenure and self.phase is Phase.RECOVERING and self.terms.allows(tenure.slot):
            self._clock.go_unchecked()
            if (now_ms := self._clock.unchallenged_now()) is not None and now_ms < tenure.until_ms:
                self._enter(Phase.HOLDING, tenure, now_ms)
                self._set_ceiling()

    def stop_stamping(self) -> None:
        """Gives up the slot in memory alone. The lease stays on disk, for the next start."""
        if self.phase is not Phase.IDLE:
            self._enter(Phase.IDLE, None)

    async def release(self) -> None:
        """Frees the slot at once. No `step` may be under way."""
        tenure, stamped = self._tenure, self._held and self._stamper.last_ms >= self._held.first_ms
        self.stop_stamping()
        if tenure is None:
            return
        last_ms = self._stamper.last_ms if stamped else max(tenure.floor_ms, self._clock.wall_ms())
        # The disk first: a lease that outlived its slot there would let the next start stamp without asking.
        if self.membership.wait_left_ms():
            await self._marks.save(self._marks.wanted.with_lease_unconfirmed())
            if not await self._may_skip_wait(tenure):
                return  # the write could hide a rollback from a later holder; the next start has the token
        await self._marks.close_tenure(tenure.slot, last_ms)
        for _ in range(3):  # a renewal that timed out may still land
            found = await self._registry.read(tenure.slot)
            if not (found and found.record and self._owns(tenure, found.record)):
                return
            record = found.record.released(last_ms)
            if await self._registry.write(tenure.slot, record, found.version):
                self._note_written(tenure.slot, record, found.version)
                return await self._marks.save(self._marks.wanted)

    @property
    def _held(self) -> Tenure | None:
        return self._tenure if self.phase is Phase.HOLDING else None

    def _enter(self, phase: Phase, tenure: Tenure | None, now_ms: int = 0) -> None:
        """Every change of phase goes through here, and starts or stops the stamping."""
        assert (self.phase, phase) in TRANSITIONS, (self.phase, phase)
        if self.phase is Phase.HOLDING:
            self._stamper.revoke()
        self.phase, self._tenure = phase, tenure
        if phase is Phase.CLAIMING:
            self._stamper.lead.note_claim()
        if tenure and phase is Phase.HOLDING:
            self._stamper.grant(tenure.slot, self._marks.floor(tenure.floor_ms, now_ms))
            tenure.first_ms = self._stamper.last_ms + 1

    async def _step(self) -> bool:
        cluster, stored = await self._check_zookeeper()
        self.wrong_cluster = None
        self.on_checked(cluster.record)
        if self._tenure and not self.terms.allows(self._tenure.slot):
            await self.release()
        tenure = self._tenure
        record, _ = behind_fence(stored, cluster.record.fence_ms) or (None, None)
        fenced = tenure and record and record.token == FENCE_TOKEN
        if fenced:
            await self._clock.check_for_fence()
        else:
            await self.membership.check_clock(afresh=self.phase is Phase.IDLE)
        if tenure and self._tenure is not tenure:
            return False
        if tenure and await self._renew(tenure, cluster, stored):
            await self._shorten_fence(cluster)
            return self._tenure is tenure
        return self.phase is Phase.IDLE and await self._claim(cluster)

    async def _check_zookeeper(self) -> tuple[FoundCluster, Found | None]:
        """Reads the cluster's record and our slot's, after a repair if our last write is lost."""
        for repaired in (False, True):
            cluster, written = await self.membership.join(), self._marks.wanted.written
            stored = await self._registry.read(written.slot) if written else None
            if not (written and slot_went_back(written, cluster, stored)):
                if self._tenure and not (written and written.slot == self._tenure.slot):
                    stored = await self._registry.read(self._tenure.slot)
                return cluster, stored
            if not repaired:
                evidence = (
                    f"the record of slot {written.slot} is gone, or older than this server's last write"
                )
                await self.membership.repair(evidence)
        raise Unavailable("ZooKeeper has lost data, and is not repaired yet.")

    async def _shorten_fence(self, cluster: FoundCluster) -> None:
        if self._clock.monotonic_ms() >= self._shorten_at_ms:
            with contextlib.suppress(Unavailable):  # the renewal stands
                slots_read = await self.membership.shorten_fence(cluster)
                self._shorten_at_ms = self._clock.monotonic_ms() + slots_read * PAUSE_FOR_EACH_SLOT_MS

    def _inherited_tenure(self) -> Tenure | None:
        state = self._marks.durable
        lease = state.lease
        if not lease or lease.address != self.terms.address or lease.inode != self._marks.disk.inode:
            return None
        tenure = self._new_tenure(lease.slot, state.mark(lease.slot), returning=True)
        tenure.inherited_tokens = lease.tokens
        return replace(tenure, until_ms=lease.until_ms, fence_ms=lease.fence_ms, version=lease.version)

    def _new_tenure(self, slot: Slot, floor_ms: int, *, returning: bool) -> Tenure:
        started_ms = self._clock.monotonic_ms() - (self.terms.lease_ms if returning else 0)
        return Tenure(slot, floor_ms, self._token(), started_ms)

    def _owns(self, tenure: Tenure, record: SlotRecord) -> bool:
        # A heartbeat beyond the mark that we started with was written by a later state than ours.
        inherited = record.token in tenure.inherited_tokens and record.heartbeat_ms <= tenure.floor_ms
        return record.address == self.terms.address and (record.token == tenure.token or inherited)

    def _surely_runs(self, tenure: Tenure) -> bool:
        """Whether the lease has not ended by any trusted clock, so that nobody can have taken the slot."""
        return self._clock.is_surely_before(tenure.until_ms)

    async def _may_skip_wait(self, tenure: Tenure) -> bool:
        """Whether the lease surely runs. After a suspension, only the other clocks show that it does not."""
        if self.membership.wait_left_ms():
            try:
                await self._clock.check_for_fence()
            except Unavailable:
                return False
        return self._surely_runs(tenure)

    def _saw_no_takeover(self, tenure: Tenure, stored: Found | None) -> bool:
        """Whether the connection of our last renewal has lasted, so that no takeover can have been lost.

        One would show in the heartbeat, which a fence keeps: another holder's is later than our lease.
        """
        heartbeat_ms = stored.record.heartbeat_ms if stored and stored.record else 0
        return tenure.connection == self._registry.connection and 0 < heartbeat_ms <= tenure.heartbeat_ms

    async def _renew(self, tenure: Tenure, cluster: FoundCluster, stored: Found | None) -> bool:
        found = behind_fence(stored, cluster.record.fence_ms)
        record = found.record if found else None
        if record and self._owns(tenure, record):
            if not await self._may_skip_wait(tenure):
                self.membership.require_wait("renew a lease that may have ended")
            return await self._write(tenure, cluster, found)
        fenced_since = cluster.record.fence_ms > tenure.fence_ms or found == stored
        if tenure.until_ms and record and record.token == FENCE_TOKEN and fenced_since:
            self._clock.doubt_a_leap_back()
            if self._clock.trusted_now() is None:
                return False
            if self._surely_runs(tenure) or self._saw_no_takeover(tenure, stored):
                if taken := await self._write(tenure, cluster, found):
                    self._report(f"Took slot {tenure.slot} back from behind the fence")
                return taken
        if tenure.until_ms:
            self._report(f"Slot {tenure.slot} is no longer ours; claiming a slot again")
        self.stop_stamping()
        await self._marks.save_lease(None)
        return False

    async def _claim(self, cluster: FoundCluster) -> bool:
        if self._clock.trusted_now() is None:
            return False
        self.membership.require_wait("claim a slot")
        free = await self._free_slots(cluster.record)
        # Servers that start together all want the first. The losers scatter.
        others = self._random.sample(free[1:], min(len(free[1:]), CLAIMS_A_STEP))
        for slot, floor_ms, found, returning in free[:1] + others:
            address = found.record.address if found and found.record else ""
            if address not in ("", self.terms.address) and await self._registry.is_in_use(slot, address):
                self.no_free_slot = (
                    f"Skipped slot {slot}: ZooKeeper shows it as free, but {address} says that it still"
                    " holds it. Check that server's clock, and whether ZooKeeper has lost data."
                )
                self._report(self.no_free_slot)
                continue
            self._enter(Phase.CLAIMING, tenure := self._new_tenure(slot, floor_ms, returning=returning))
            if await self._write(tenure, cluster, found):
                self.no_free_slot = None
                return True
            self.stop_stamping()
        return False

    async def _free_slots(self, cluster: ClusterRecord) -> list[Candidate]:
        """The slots that may be claimed, best first. If there is none, `no_free_slot` says why."""
        terms, clock = self.terms, self._clock
        passed_over = await self._registry.reserved_by_others()
        stored = await self._registry.read_all(terms.datacenter_id, terms.worker_ids)
        slots, state = all_behind_fence(stored, terms.worker_ids, cluster.fence_ms), self._marks.wanted
        if (now_ms := self._trusted_now()) is None:
            return []
        free = candidates(terms, slots, passed_over, state, now_ms, clock.max_skew_ms, clock.max_lead_ms)
        self.no_free_slot = None if free else why_none_is_free(terms, slots, passed_over, state, now_ms)
        # With a lead, a slow clock passes the check. But another generator may have had a slot until the
        # others' present, and if theirs is the wrong time, a floor there would put our IDs in the future.
        if free and (skew_ms := now_ms - clock.cluster_time(now_ms)) < -clock.max_skew_ms:
            free = [candidate for candidate in free if candidate.returning]
            if not free:
                clock.distrust()  # so that the next step sees a correction of the others' clocks too
                self.no_free_slot = (
                    f"This server's clock is {describe_skew(skew_ms)}, so it claims no slot but its own."
                    " Correct its clock, or ZooKeeper's."
                )
        return free

    async def _write(self, tenure: Tenure, cluster: FoundCluster, found: Found | None) -> bool:
        """Claims or renews: the token goes to disk, the lease to ZooKeeper, and only then is it used."""
        if (now_ms := self._trusted_now()) is None:
            return False
        before, version = found or (None, None)
        ours = before if before and self._owns(tenure, before) else None
        await self._save_token(tenure, ours, now_ms)
        until_ms = self._next_lease_end(tenure, now_ms)
        self._raise_heartbeat(tenure, ours, now_ms)
        leased_until_ms = max(before.leased_until_ms if before else 0, until_ms)
        # While a lease from before a restart lasts, so does the length that the settings of that time need.
        kept = ours if until_ms == tenure.until_ms else None
        length_ms = kept.fence_length_ms if kept else self.membership.fence_length_ms
        fence = cluster.record.fence_ms, length_ms
        record = SlotRecord(self.terms.address, tenure.token, tenure.heartbeat_ms, leased_until_ms, *fence)
        # The check of the cluster's version keeps the write from slipping under a new fence.
        if not await self._registry.write(tenure.slot, record, version, cluster.version):
            return False
        tenure.until_ms, tenure.fence_ms = until_ms, record.fence_ms
        tenure.connection = self._registry.connection
        tenure.version = self._note_written(tenure.slot, record, version)
        return await self._use_lease(tenure, now_ms)

    def _next_lease_end(self, tenure: Tenure, now_ms: int) -> int:
        length_ms = self.terms.lease_length_ms(self._clock.monotonic_ms() - tenure.started_ms)
        # With a lead, the lease must outlast both the timestamps and the time on the others' clocks.
        stamp_ms = (
            self._stamper.lead.timestamp(now_ms) if self._held else self._marks.floor(tenure.floor_ms, now_ms)
        )
        from_ms = max(self._clock.cluster_time(now_ms), min(stamp_ms, now_ms + self._clock.max_lead_ms))
        return max(tenure.until_ms, tenure.floor_ms, from_ms + length_ms)

    def _raise_heartbeat(self, tenure: Tenure, ours: SlotRecord | None, now_ms: int) -> None:
        latest_ms = max(now_ms, self._stamper.lead.timestamp(now_ms)) if self._held else now_ms
        tenure.heartbeat_ms = max(
            tenure.heartbeat_ms,
            ours.heartbeat_ms if ours else 0,
            min(latest_ms, self._marks.durable.mark(tenure.slot)),
        )

    def _note_written(self, slot: Slot, record: SlotRecord, replaced: int | None) -> int:
        """Keeps a confirmed write as evidence, and returns the znode's new version."""
        state, version = self._marks.wanted, 0 if replaced is None else replaced + 1
        created_ms = state.cluster_znode[0] if state.cluster_znode else None
        written = Written(slot, record.fence_ms, created_ms, version, record.leased_until_ms)
        self._marks.note(replace(state, written=written))
        return version

    async def _use_lease(self, tenure: Tenure, now_ms: int) -> bool:
        if not await self._registry.reserve(tenure.slot):
            self._report(f"Another server holds worker ID {tenure.slot.worker_id} in the 2010 registry")
            await self.release()
            return False
        if not self._held:
            self._enter(Phase.HOLDING, tenure, now_ms)
        self._set_ceiling()
        await self._marks.save_lease(self._lease(tenure, (tenure.token,)))
        return True

    async def _save_token(self, tenure: Tenure, ours: SlotRecord | None, now_ms: int) -> None:
        """Whether or not the write to ZooKeeper lands, the next start must find its token and its floor."""
        lease = self._marks.durable.lease
        if not (lease and tenure.token in lease.tokens):
            tokens = (ours.token, tenure.token) if ours and ours.token else (tenure.token,)
            mark_ms = max(self._marks.wanted.mark(tenure.slot), tenure.floor_ms, now_ms)
            state = self._marks.wanted.with_mark(tenure.slot, mark_ms)
            await self._marks.save(replace(state, lease=self._lease(tenure, tokens)))

    def _trusted_now(self) -> int | None:
        # A holder has its last stamp to keep it from the past. A slot that ZooKeeper does not know, such as
        # one that a 2010 server has just left, has only the clock for a floor.
        if not self._held:
            self._clock.doubt_a_leap_back()
        return self._clock.trusted_now()

    def _set_ceiling(self) -> None:
        if tenure := self._held:
            allowed = self._clock.disagreement_ms is None and self.wrong_cluster is None
            ceiling_ms = min(self._marks.durable.mark(tenure.slot), tenure.until_ms)
            self._stamper.limit(ceiling_ms if allowed else 0)

    def _lease(self, tenure: Tenure, tokens: tuple[str, ...]) -> Lease:
        held_ms = self._clock.monotonic_ms() - tenure.started_ms
        place = tenure.slot, self.terms.address
        return Lease(
            *place, tokens, tenure.until_ms, held_ms, self._marks.disk.inode, tenure.fence_ms, tenure.version
        )

    def _token(self) -> str:
        return f"{self._random.getrandbits(128):032x}"
