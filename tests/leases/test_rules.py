"""The lease rules that need no ZooKeeper, each at its exact bounds."""

import asyncio
import json
from dataclasses import replace

import pytest

from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.rules.clock import ClockCheck, Clocks
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.evidence import cluster_went_back, slot_went_back
from snowflaked.leases.rules.fence import MAX_FENCED_ZNODES, slots_to_write
from snowflaked.leases.rules.marks import Marks, StandaloneSlot
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import FENCE_TOKEN, Found, SlotRecord, Terms, behind_fence, candidates
from snowflaked.leases.rules.state import MAX_MARKS, Lease, State, Written

T = 1_800_000_000_000
SLOT = Slot(0, 0)
EMPTY = State(Layout())


def run(work):
    """To its end, with no event loop."""
    while True:
        try:
            work.send(None)
        except StopIteration:
            return


class Disk:
    async def write(self, state):
        await asyncio.sleep(0)
        self.state = state


class TestSlots:
    def ranked(self, records, state=EMPTY, lead_ms=0):
        """The worker IDs that the server at `a` would try, with their floors."""
        slots = {worker: Found(record, 0) for worker, record in enumerate(records) if record}
        found = candidates(Terms("a", 0, range(len(records)), 1), slots, (), state, T, 1000, lead_ms)
        return [(slot.worker_id, floor_ms) for slot, floor_ms, *_ in found]

    def test_a_slot_is_held_through_the_last_millisecond_of_its_lease(self):
        assert self.ranked([SlotRecord("b", "token", 0, T), SlotRecord("b", "token", 0, T - 1)]) == [
            (1, T - 1)
        ]

    @pytest.mark.parametrize(("mark_ms", "until_ms"), [(T - 1, T - 9), (T - 9, T - 1)])
    def test_the_floor_is_the_later_of_the_record_and_our_own_mark(self, mark_ms, until_ms):
        assert self.ranked([SlotRecord("b", None, 0, until_ms)], EMPTY.with_mark(SLOT, mark_ms)) == [
            (0, T - 1)
        ]

    @pytest.mark.parametrize(("lead_ms", "order"), [(0, [4, 1, 2, 3, 0]), (1, [3, 4, 1, 2, 0])])
    def test_our_own_last_slot_comes_first_and_one_that_means_a_wait_last(self, lead_ms, order):
        ends = [("b", T + 1), None, ("b", T), ("a", T + 1), ("a", T)]
        records = [end and SlotRecord(end[0], None, 0, end[1]) for end in ends]
        assert [worker for worker, _ in self.ranked(records, lead_ms=lead_ms)] == order

    @pytest.mark.parametrize("last", [None, SlotRecord("its old address", None, 0, 0)])
    def test_the_slot_of_our_last_write_comes_first_at_any_address(self, last):
        state = replace(EMPTY, written=Written(Slot(0, 1), 0, 0, 0, 0))
        assert self.ranked([None, last], state) == [(1, 0), (0, 0)]

    @pytest.mark.parametrize(("fence_ms", "order"), [(T + 1, [1, 0]), (T, [0, 1])])
    def test_while_a_fence_runs_the_highest_worker_id_comes_first(self, fence_ms, order):
        assert [worker for worker, _ in self.ranked([SlotRecord("b", None, 0, 0, fence_ms)] * 2)] == order

    def test_a_floor_further_ahead_than_lead_skew_heartbeat_and_mark_is_never_claimed(self):
        limit_ms = T + 500 + 1000 + 3000 + 2000
        records = [SlotRecord("b", None, 0, limit_ms + extra) for extra in (0, 1)]
        assert self.ranked(records, lead_ms=500) == [(0, limit_ms)]

    def test_a_server_may_use_only_its_own_datacenter_and_worker_ids(self):
        slots = [Slot(1, 2), Slot(0, 2), Slot(1, 3)]
        assert list(filter(Terms("a", 1, [2], 1).allows, slots)) == slots[:1]

    def test_a_release_never_extends_a_lease_and_a_fence_never_shortens_one(self):
        record = SlotRecord("a", "token", 5, T)
        assert record.released(T + 1).leased_until_ms == T
        assert behind_fence(Found(record, 3), T - 1) == Found(SlotRecord("a", FENCE_TOKEN, 5, T, T - 1), 3)

    @pytest.mark.parametrize(("token", "fence_ms"), [(None, 0), ("token", 7)])
    def test_a_record_is_read_as_it_was_written_and_only_in_this_format(self, token, fence_ms):
        record = SlotRecord("a", token, 5, T, fence_ms)
        body = json.loads(record.to_json())
        assert SlotRecord.from_json(record.to_json()) == record and ("fence_ms" in body) == bool(fence_ms)
        for change in ({"format": 2}, {"fence_ms": "7"}, {"leased_until_ms": None}):
            assert SlotRecord.from_json(json.dumps(body | change).encode()) is None

    def test_a_fence_is_written_to_every_slot_or_to_the_known_datacenters_first(self):
        every = [slot for batch in slots_to_write(Layout(), [Slot(3, 4)]) for slot in batch]
        assert sorted(every) == [Slot(datacenter, worker) for datacenter in range(32) for worker in range(32)]
        wide = Layout(datacenter_bits=4, worker_bits=12)
        some = [slot for batch in slots_to_write(wide, [Slot(3, 4)]) for slot in batch]
        assert sorted(some) == [Slot(3, worker) for worker in range(MAX_FENCED_ZNODES)]


class TestEvidence:
    @pytest.mark.parametrize(
        ("known_length_ms", "fence_ms", "length_ms", "version", "created_ms", "went_back"),
        [
            (9, 4, 9, 8, 100, True),  # an older fence, however often the znode was written since
            (9, 6, 9, 0, 100, False),
            (9, 5, 9, 2, 100, True),
            (9, 5, 9, 0, 200, False),  # `restore --exact`
            (9, 5, 0, 0, 200, True),  # made again by version 1.0
            (0, 5, 0, 0, 200, False),
        ],
    )
    def test_cluster_records_are_ordered_by_the_fence_and_then_by_the_version(
        self, known_length_ms, fence_ms, length_ms, version, created_ms, went_back
    ):
        state = State(Layout(), cluster_id="id", fence=(5, known_length_ms), cluster_znode=(100, 3))
        found = FoundCluster(ClusterRecord("id", Layout(), fence_ms, length_ms), version, created_ms)
        assert cluster_went_back(state, found) == went_back

    @pytest.mark.parametrize(
        ("version", "length_ms", "lost"), [(3, 90, False), (3, 40, True), (4, 40, False)]
    )
    def test_another_record_with_the_version_that_was_read_shows_a_loss(self, version, length_ms, lost):
        state = State(Layout(), cluster_id="id", fence=(0, 90), cluster_znode=(100, 3))
        found = FoundCluster(ClusterRecord("id", Layout(), 0, length_ms), version, 100)
        assert cluster_went_back(state, found) == lost

    def test_a_state_that_knows_no_znode_or_no_cluster_shows_no_loss(self):
        found = FoundCluster(ClusterRecord("id", Layout()), 0, 100)
        assert not cluster_went_back(State(Layout(), cluster_id="id"), found)
        assert EMPTY.cluster is None and not cluster_went_back(EMPTY, found)

    def test_a_damaged_slot_is_judged_by_its_version(self):
        cluster, written = FoundCluster(ClusterRecord("id", Layout()), 0, 100), Written(SLOT, 0, 100, 3, T)
        assert [slot_went_back(written, cluster, Found(None, n)) for n in (2, 3, 4)] == [True, False, False]


class TestMarks:
    def test_a_floor_is_the_latest_of_the_last_use_the_past_and_not_before(self):
        floor = Marks(Disk(), replace(EMPTY, not_before_ms=50)).floor
        assert [floor(70, 60), floor(40, 60), floor(40, 30)] == [70, 59, 50]

    def test_a_mark_counts_once_it_is_on_disk_and_a_lower_one_never_follows_it(self):
        marks = Marks(Disk(), EMPTY)
        slow = marks.raise_mark(SLOT, 9)
        slow.send(None)
        assert marks.durable.mark(SLOT) == 0
        lower = marks.raise_mark(SLOT, 5)
        lower.send(None)
        run(slow)
        run(lower)
        assert marks.durable.mark(SLOT) == marks.disk.state.mark(SLOT) == 9

    @pytest.mark.parametrize(("last_ms", "mark_ms"), [(5, 5), (20, 9)])
    def test_closing_a_tenure_only_lowers_the_mark(self, last_ms, mark_ms):
        marks = Marks(Disk(), EMPTY.with_mark(SLOT, 9))
        run(marks.close_tenure(SLOT, last_ms))
        assert marks.disk.state.mark(SLOT) == mark_ms

    def test_marks_that_do_not_fit_are_still_covered(self):
        state = replace(EMPTY, marks={Slot(0, n): 100 + n for n in range(MAX_MARKS)})
        state = state.with_mark(Slot(1, 0), 1)
        assert (state.mark(SLOT), state.mark(Slot(1, 0)), len(state.marks)) == (100, 1, MAX_MARKS)
        state = state.with_mark(Slot(1, 1), 1)
        assert state.mark(SLOT) == state.mark(Slot(1, 0)) == 100

    @pytest.mark.parametrize("lease", [None, Lease(Slot(1, 2), "a", ("x", "y"), 1, 2, 3, 4, 5)])
    def test_a_state_is_read_as_it_was_written(self, lease):
        state = State(Layout(), {Slot(1, 2): 6}, 7, 8, "cluster", (9, 10), "zookeeper", lease, 11)
        state = replace(state, cluster_znode=(12, 13), on_ensemble=True, servers=("a:1",))
        state = replace(state, written=Written(Slot(1, 2), 14, 15, 16, 17))
        assert State.from_dict(json.loads(json.dumps(state.to_dict()))) == state

    @pytest.mark.parametrize(("until_ms", "written"), [(1, Written(SLOT, 4, None, 5, 1)), (0, None)])
    def test_only_a_confirmed_lease_of_version_1_1_counts_as_the_last_write(self, until_ms, written):
        body = State(Layout(), lease=Lease(SLOT, "a", ("x",), until_ms, 2, 3, 4, 5)).to_dict()
        assert State.from_dict(body).written is None
        del body["written"]
        assert State.from_dict(body).written == written

    def test_a_state_of_version_1_0_is_read_and_its_lease_keeps_its_keys(self):
        keys = "layout", "marks", "other_marks_ms", "not_before_ms", "cluster_id", "lease"
        assert State.from_dict({key: EMPTY.to_dict()[key] for key in keys}) == EMPTY
        lease = State(Layout(), lease=Lease(SLOT, "a", ("x",), 1, 2, 3, 4, 5)).to_dict()["lease"]
        assert set(lease) == {"slot", "address", "tokens", "until_ms", "held_ms", "home"}

    def test_the_servers_last_seen_come_first_and_are_bounded(self):
        state = EMPTY.with_servers(f"old:{n}" for n in range(99)).with_servers(["new:1", "x" * 999, "old:0"])
        assert state.servers == ("new:1", *(f"old:{n}" for n in range(31)))

    def test_a_standalone_server_stamps_above_the_old_mark_and_up_to_the_one_on_disk(self):
        marks, issuer = Marks(Disk(), EMPTY.with_mark(SLOT, T + 5)), Issuer(Generator(Layout()), 0)
        slot, take = StandaloneSlot(SLOT, marks, issuer, lambda: T), issuer.generator.take
        assert not take(1, T + 6)
        run(slot.raise_mark())
        assert marks.disk.state.mark(SLOT) == T + 2000
        assert [bool(take(1, T + ms)) for ms in (5, 6, 2001)] == [False, True, False]
        run(slot.release())
        assert marks.disk.state.mark(SLOT) == T + 6 and not take(1, T + 7)

    def test_a_clock_past_the_layouts_end_raises_no_standalone_mark(self):
        marks = Marks(Disk(), EMPTY)
        run(StandaloneSlot(SLOT, marks, Issuer(Generator(Layout()), 0), lambda: 2**50).raise_mark())
        assert marks.durable == EMPTY


class Clock(ClockCheck):
    """The true time is T, and this clock is off by `error`. It may be off by 100 ms, or 1,000 behind."""

    def __init__(self, error=0, others=(0,), zookeeper=None):
        self.error, self.others, self.zookeeper = error, others, zookeeper
        super().__init__(lambda: T + self.error, lambda: 5000, self.references, 100, 1000)

    async def references(self):
        zookeeper = None if self.zookeeper is None else T - 5000 + self.zookeeper
        return Clocks(zookeeper, [T - 5000 + error for error in self.others])

    def checked(self):
        run(self.check())
        return self


class TestClockCheck:
    @pytest.mark.parametrize(
        ("theirs", "peers", "trusted"),
        [
            (0, [-500], True),
            (0, [-500] * 2, True),
            (0, [-500] * 3, False),
            (-500, [0], False),
            (-500, [0, 0], True),
            (100, [-500] * 2, True),
            (5000, [0, 0], True),
            (5000, [0], False),
        ],
    )
    def test_our_clock_has_a_vote_only_with_zookeepers_which_breaks_a_tie(self, theirs, peers, trusted):
        assert bool(Clock(0, peers, theirs).checked().trusted_now()) == trusted

    @pytest.mark.parametrize(("step", "trusted"), [(100, True), (101, False)])
    def test_it_keeps_that_vote_through_a_step_within_the_skew(self, step, trusted):
        clock = Clock(0, [-500] * 2, 0).checked()
        clock.error = clock.zookeeper = step
        clock.distrust()
        assert bool(clock.checked().trusted_now()) == trusted

    def test_a_clock_that_is_put_right_is_trusted_again_without_a_check(self):
        clock = Clock().checked()
        clock.error = 500
        assert clock.checked().disagreement_ms == 500
        clock.error = 0
        assert (clock.trusted_now(), clock.disagreement_ms) == (T, None)

    @pytest.mark.parametrize("leap", [-5000, 5000])
    def test_a_clock_that_leaps_with_zookeepers_as_on_one_machine_has_no_vote(self, leap):
        clock = Clock(0, [0, 0], 0).checked()
        clock.error = clock.zookeeper = leap
        clock.doubt_a_leap_back()
        assert clock.checked().disagreement_ms == leap

    @pytest.mark.parametrize(
        ("error", "trusted"), [(100, True), (101, False), (-100, True), (-1000, True), (-1001, False)]
    )
    def test_a_clock_is_trusted_within_the_skew_and_behind_within_the_lead(self, error, trusted):
        clock = Clock(error, others=(-9999, 0, 9999)).checked()
        assert (clock.trusted_now(), clock.disagreement_ms) == (
            (T + error, None) if trusted else (None, error)
        )

    @pytest.mark.parametrize(("others", "now"), [([0], Clock.trusted_now), ([], Clock.unchallenged_now)])
    def test_a_leap_ahead_by_more_than_the_skew_ends_the_trust(self, others, now):
        clock = Clock(others=others).checked()
        clock.error = 100
        assert now(clock) == T + 100
        clock.error = 101
        assert now(clock) is None

    @pytest.mark.parametrize("start", [0, -500])
    def test_a_leap_back_by_more_than_the_skew_ends_it_when_doubted(self, start):
        clock = Clock(start).checked()
        for step, trusted in ((-100, True), (-101, False)):
            clock.error = start + step
            clock.doubt_a_leap_back()
            assert bool(clock.trusted_now()) == trusted

    def test_the_clusters_time_makes_up_for_a_slow_clock_as_far_as_the_lead_goes(self):
        assert Clock().cluster_time(T - 500) == T - 500
        clock = Clock(-500).checked()
        assert [clock.cluster_time(T + error) for error in (-1500, -500, 50)] == [T - 500, T, T + 50]

    def test_a_trusted_clock_is_not_checked_again_so_small_leaps_do_not_add_up(self):
        clock = Clock().checked()
        clock.error = 100
        clock.checked().error = 200
        assert clock.trusted_now() is None

    def test_a_clock_that_nobody_could_check_is_refused_once_somebody_can(self):
        clock = Clock(500, others=[]).checked()
        assert (clock.trusted_now(), clock.unchallenged_now()) == (None, T + 500)
        clock.others = [0]
        assert clock.checked().unchallenged_now() is None

    def test_going_unchecked_overrules_no_check_and_excuses_no_leap(self):
        unchecked = Clock()
        unchecked.go_unchecked()
        assert unchecked.unchallenged_now() == T
        for clock in (unchecked, Clock().checked(), Clock(500).checked()):
            clock.error = 500
            clock.go_unchecked()
            assert clock.unchallenged_now() is None
