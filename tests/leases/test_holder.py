"""Claims, renewals, resumes and releases, as timelines with no random faults."""

from dataclasses import replace

import pytest

from leases.timelines import HOUR, MINUTE, SLOT, Server
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.holder import CLAIMS_A_STEP
from snowflaked.leases.rules.slots import Found, SlotRecord
from snowflaked_client.errors import Unavailable


def test_the_next_holder_starts_above_the_lease_though_its_clock_is_ahead(cluster):
    first = Server(cluster)
    until = cluster.record.leased_until_ms
    cluster.wait(MINUTE - 5000)
    first.raise_mark()
    second = Server(cluster, "b", clock_error=5001)
    assert first.stamps() and second.stamps()
    assert first.generator.ceiling_ms <= until == second.generator.floor_ms
    first.round()
    assert not first.stamps() and first.directory.state.lease is first.holder.lease_until_ms is None
    assert first.reports == ["Slot 0-0 is no longer ours; claiming a slot again"]


def test_a_lease_grows_with_the_time_held_up_to_the_setting(cluster):
    server, lengths = Server(cluster), []
    for held in (0, 3000, 27_000, 4 * MINUTE, 5 * MINUTE):
        cluster.wait(held)
        server.round()
        lengths.append(cluster.record.leased_until_ms - cluster.now)
    assert lengths == [MINUTE, MINUTE, 5 * MINUTE, 45 * MINUTE, HOUR]
    assert server.directory.state.lease.held_ms == 9.5 * MINUTE  # which released servers read


@pytest.mark.parametrize("connected", [True, False])
def test_a_crashed_server_resumes_above_its_mark(cluster, connected):
    crashed, token = Server(cluster), cluster.record.token
    server = Server(cluster, directory=crashed.directory, connected=connected)
    assert server.holder.slot == SLOT and not server.stamps()
    assert (cluster.record.token != token) == connected
    cluster.wait(2001)
    server.raise_mark()
    assert server.stamps()


@pytest.mark.parametrize("connected", [True, False])
@pytest.mark.parametrize(("address", "inode"), [("b", 1), ("a", 2)])
def test_a_copy_at_another_address_or_inode_does_not_resume(cluster, address, inode, connected):
    copy = Server(cluster).copy(inode=inode)
    assert Server(cluster, address, copy, connected=connected).holder.slot is None


def test_a_snapshot_older_than_the_heartbeat_does_not_resume(cluster):
    original = Server(cluster)
    snapshot = original.copy()
    cluster.wait(3000)
    original.raise_mark()
    original.round()
    assert Server(cluster, directory=snapshot).holder.slot is None


def test_a_clean_stop_frees_the_slot_from_its_last_stamp(cluster):
    server = Server(cluster)
    assert server.stamps()
    cluster.run(server.holder.release())
    assert (cluster.record.token, cluster.record.leased_until_ms) == (None, cluster.now)
    assert server.directory.state.lease is None
    successor = Server(cluster, "b")
    assert not successor.stamps()
    cluster.wait(1)
    assert successor.stamps() and not server.stamps()


def test_a_leap_ahead_raises_neither_the_mark_nor_the_lease(cluster):
    server = Server(cluster)
    state, record = server.directory.state, cluster.record
    server.clock_error = 30_000  # within the lease
    server.raise_mark()
    assert not server.step()
    server.raise_mark()
    assert (server.directory.state, cluster.record) == (state, record)
    assert server.clock.disagreement_ms == 30_000 and not server.stamps()
    server.clock_error = 0
    server.round()
    assert server.stamps()


def test_a_leap_that_nobody_could_check_does_not_excuse_the_next(cluster):
    server = Server(cluster)
    server.connect(False)
    server.clock_error = 24 * HOUR
    server.round()
    server.connect(True)
    server.clock_error = 0
    server.round()
    mark = server.directory.state.mark(SLOT)
    server.clock_error = 30_000
    server.raise_mark()
    assert server.directory.state.mark(SLOT) == mark and not server.stamps()


def test_a_clock_that_leapt_back_during_the_wait_for_a_2010_server_claims_nothing(cluster):
    cluster.world.uses_2010_registry = True
    cluster.ensemble.reserved[0] = "2010", None
    server = Server(cluster)
    server.clock_error = -HOUR
    cluster.ensemble.reserved.clear()
    server.round()
    server.round()
    assert cluster.record is None and not server.stamps()
    assert server.clock.disagreement_ms == -HOUR
    server.clock_error = 0
    server.round()
    assert server.stamps()


def test_a_holder_whose_clock_leapt_back_resumes_once_it_passes_the_last_stamp(cluster):
    server = Server(cluster)
    assert server.stamps()
    server.clock_error = -20_000
    cluster.wait(19_999)
    server.round()
    assert not server.stamps()
    cluster.wait(2)
    assert server.stamps()


def test_a_recreated_znode_is_fenced_and_keeps_its_heartbeat_though_the_clock_went_back(cluster):
    server = Server(cluster)
    before = cluster.record
    del cluster.ensemble.slots[SLOT]
    server.clock_error = -5000
    server.round()
    fence = cluster.ensemble.fence_ms
    assert cluster.record == replace(before, leased_until_ms=fence, fence_ms=fence)
    assert fence == server.wall() + HOUR + 40_000


@pytest.mark.parametrize("restarts", [False, True])
def test_a_running_lease_takes_its_slot_back_from_a_restored_zookeeper(cluster, restarts):
    server = Server(cluster)
    cluster.wait(10_000)
    fence = cluster.restore()
    assert Server(cluster, "b").holder.slot is None
    if restarts:
        server = Server(cluster, directory=server.directory)
    server.round()
    assert server.stamps()
    assert (cluster.record.address, cluster.record.leased_until_ms) == ("a", fence)


@pytest.mark.parametrize(("waited", "clock_error"), [(MINUTE - 40_000, 0), (2 * MINUTE, -2 * MINUTE)])
def test_a_lease_that_may_have_ended_by_another_clock_leaves_the_fence_alone(cluster, waited, clock_error):
    server = Server(cluster)
    cluster.wait(waited)
    cluster.restore()
    server.clock_error = clock_error
    assert not server.step()
    server.round()
    assert cluster.record is None and not server.stamps()


def test_with_a_lead_the_lease_stays_ahead_of_the_timestamps_and_of_the_others_clocks(cluster):
    server = Server(cluster, lead_ms=HOUR)
    assert server.stamps()
    server.clock_error = -30 * MINUTE
    for _ in range(100):
        cluster.wait(3000)
        server.round()
        assert server.stamps()
        assert (
            server.last_ms
            <= cluster.record.heartbeat_ms + 2000
            < cluster.now + MINUTE
            <= cluster.record.leased_until_ms + 2000
        )
    assert server.last_ms == cluster.now - 151_499


def test_a_lease_counts_from_timestamps_that_are_ahead_of_every_clock(cluster):
    cluster.ensemble.slots[SLOT] = Found(SlotRecord("b", None, 0, cluster.now + 20 * MINUTE), 0)
    server = Server(cluster, lead_ms=HOUR)
    cluster.wait(3000)
    server.round()
    assert server.stamps() and cluster.record.leased_until_ms == server.last_ms + MINUTE


def test_a_holder_whose_record_is_damaged_moves_to_another_slot_in_the_same_round(cluster):
    server = Server(cluster, pool=(0, 1))
    cluster.ensemble.slots[SLOT] = Found(None, 1)
    assert server.step() and server.holder.slot == Slot(0, 1) and cluster.ensemble.fence_ms == 0


def test_a_damaged_slot_is_never_claimed(cluster):
    cluster.ensemble.slots[SLOT] = Found(None, 0)
    assert Server(cluster, pool=(0, 1)).holder.slot == Slot(0, 1)
    assert "damaged" in Server(cluster, "b").holder.no_free_slot


class TestResuming:
    def test_a_holder_goes_on_without_zookeeper_and_neither_mark_nor_stamp_passes_its_lease(self, cluster):
        server, until = Server(cluster), cluster.record.leased_until_ms
        server.connect(False)
        cluster.wait(MINUTE)
        server.round()
        assert server.stamps() and server.directory.state.mark(SLOT) == until
        cluster.wait(1)
        server.round()
        assert not server.stamps()

    @pytest.mark.parametrize(("waited", "slot"), [(MINUTE - 1, SLOT), (MINUTE, None)])
    def test_only_a_running_lease_resumes_before_zookeeper_has_answered(self, cluster, waited, slot):
        directory = Server(cluster).directory
        cluster.wait(waited)
        server = Server(cluster, directory=directory, waits=True)
        assert server.generator.slot is None
        server.holder.resume_alone()
        assert server.holder.slot == slot and not server.stamps()
        server.raise_mark()
        assert server.stamps() == bool(slot)

    def test_a_clock_that_peers_contradict_resumes_nothing_without_zookeeper(self, cluster):
        directory = Server(cluster).directory
        server = Server(cluster, directory=directory, clock_error=30_000, waits=True)
        server.reaches_peers = True
        server.connect(False)
        server.round()
        assert server.holder.slot is None

    @pytest.mark.parametrize(("connected", "slot"), [(True, Slot(0, 1)), (False, None)])
    def test_a_slot_that_the_settings_no_longer_allow_is_not_resumed(self, cluster, connected, slot):
        server = Server(cluster, directory=Server(cluster).directory, pool=(1,), connected=connected)
        assert server.holder.slot == slot and (cluster.record.token is None) == connected

    @pytest.mark.parametrize("changes", [{"token": "another"}, {"address": "b"}])
    def test_a_record_with_another_token_or_address_is_not_resumed(self, cluster, changes):
        directory = Server(cluster).directory
        cluster.edit_slot(**changes)
        server = Server(cluster, directory=directory, waits=True)
        assert not server.step() and server.holder.slot is None

    @pytest.mark.parametrize("call", ["write", "reserve"], ids=["before its write", "after it"])
    def test_a_server_that_crashes_while_it_resumes_can_resume_again(self, cluster, call):
        directory = Server(cluster, directory=Server(cluster).directory, waits=True).crash_before(call)
        assert Server(cluster, directory=directory).holder.slot == SLOT

    @pytest.mark.parametrize("call", ["write", "reserve"], ids=["before its write", "after it"])
    def test_a_server_that_crashes_while_it_claims_another_slot_gets_that_slot(self, cluster, call):
        (before := Server(cluster, pool=(1,))).release()
        directory = Server(cluster, directory=before.directory, waits=True).crash_before(call)
        server = Server(cluster, directory=directory)
        assert server.holder.slot == SLOT and not server.reports

    def test_the_heartbeat_never_passes_the_mark_so_a_slow_disk_prevents_no_resume(self, cluster):
        server = Server(cluster)
        cluster.wait(10_000)
        assert server.step()
        assert Server(cluster, directory=server.directory).holder.slot == SLOT

    def test_a_resume_on_a_slow_clock_keeps_the_heartbeat_that_exposes_an_old_snapshot(self, cluster):
        directory, heartbeat = Server(cluster).directory, cluster.record.heartbeat_ms
        Server(cluster, directory=directory, clock_error=-5000)
        assert cluster.record.heartbeat_ms == heartbeat

    def test_the_lease_covers_the_mark_that_a_server_resumes_from(self, cluster):
        crashed, mark = Server(cluster), cluster.now + 65 * MINUTE
        Server(cluster, directory=crashed.copy(state=crashed.directory.state.with_mark(SLOT, mark)))
        assert cluster.record.leased_until_ms == mark

    def test_the_first_renewal_after_an_offline_resume_does_not_lower_the_mark(self, cluster):
        server = Server(cluster, directory=Server(cluster).directory, connected=False)
        cluster.wait(9000)
        server.raise_mark()
        assert server.stamps()
        server.clock_error = -5000
        server.connect(True)
        assert server.step() and server.directory.state.mark(SLOT) >= server.last_ms

    def test_a_mark_beyond_the_lease_lets_no_stamp_pass_the_lease(self, cluster):
        directory, until = Server(cluster).directory, cluster.record.leased_until_ms
        cluster.wait(MINUTE + 1000)
        server = Server(cluster, directory=directory, waits=True)
        server.before("write", lambda: (server.connect(False), setattr(server, "clock_error", -2000)))
        with pytest.raises(Unavailable):
            server.step()
        assert server.stamps() and server.directory.state.mark(SLOT) > until
        server.clock_error = 0
        assert not server.stamps()

    @pytest.mark.parametrize(
        ("ends", "address", "inode", "length"),
        [
            ("crash", "a", 1, HOUR),
            ("stop", "a", 1, HOUR),
            ("stop", "b", 1, HOUR),
            ("expiry", "a", 2, HOUR),
            ("expiry", "b", 1, MINUTE),
        ],
    )
    def test_a_directory_that_returns_to_its_slot_has_a_full_lease_unless_it_may_burn_slots(
        self, cluster, ends, address, inode, length
    ):
        server = Server(cluster)
        if ends == "stop":
            server.release()
        cluster.wait(2 * MINUTE if ends == "expiry" else 1000)
        Server(cluster, address, server.copy(inode=inode))
        assert cluster.record.leased_until_ms == cluster.now + length


class TestClaiming:
    def test_the_loser_of_a_race_stamps_nothing_there_and_takes_the_next_slot(self, cluster):
        loser = Server(cluster, waits=True)
        loser.before("write", lambda: Server(cluster, "b"))
        assert not loser.step() and loser.generator.slot is None and cluster.record.address == "b"
        third = Server(cluster, "c", pool=(1, 2), waits=True)
        third.before("write", lambda: Server(cluster, "d", pool=(1,)))
        assert third.step() and third.holder.slot == Slot(0, 2)

    def test_a_server_that_loses_every_race_tries_only_a_few_slots_in_a_round(self, cluster):
        async def lose(slot, *record_and_versions):
            tried.append(slot)

        server, tried = Server(cluster, pool=range(32), waits=True), []
        server.link.write = lose
        assert not server.step() and server.holder.no_free_slot is None
        assert len(tried) == len(set(tried)) == 1 + CLAIMS_A_STEP

    def test_a_renewal_that_loses_to_a_takeover_extends_nothing(self, cluster):
        server, until = Server(cluster, pool=(0, 1)), cluster.record.leased_until_ms
        cluster.wait(MINUTE + 1)
        server.before("write", lambda: Server(cluster, "b"))
        server.round()
        assert not server.stamps() and cluster.record.address == "b" and server.generator.ceiling_ms <= until

    def test_a_takeover_is_not_taken_for_a_loss_of_data(self, cluster):
        server = Server(cluster)
        server.round()
        cluster.wait(MINUTE + 1)
        Server(cluster, "b")
        server.round()
        assert server.holder.slot is None and cluster.ensemble.fence_ms == 0

    def test_the_floor_is_on_disk_before_a_claim_lands_and_the_last_holders_token_is_not(self, cluster):
        floor = cluster.now + 5000
        cluster.ensemble.slots[SLOT] = Found(SlotRecord("a", "earlier", 0, floor), 0)
        cluster.wait(5001)
        assert "earlier" not in Server(cluster, waits=True).crash_before("write").state.lease.tokens
        cluster.edit_slot(token=None)
        directory = Server(cluster, clock_error=-5000, waits=True).crash_before("reserve")
        assert Server(cluster, directory=directory, clock_error=-5000).generator.floor_ms == floor

    def test_a_claim_does_not_slip_under_a_fence_that_no_watch_has_told_of(self, cluster):
        server, cluster.watches_fire = Server(cluster, waits=True), False
        server.before("write", lambda: cluster.edit(fence_ms=cluster.now + HOUR))
        assert not server.step() and cluster.record is None and not server.stamps()

    def test_a_free_slot_is_passed_over_while_its_last_holder_says_that_it_has_it(self, cluster):
        async def is_in_use(slot, address):
            return True

        Server(cluster, "b").release()
        server = Server(cluster, pool=(0, 1), waits=True)
        server.link.is_in_use = is_in_use
        assert server.step() and server.holder.slot == Slot(0, 1) and server.holder.no_free_slot is None
        assert "b says that it still holds it" in server.reports[0]

    def test_a_claim_gives_way_to_a_2010_server_that_registers_meanwhile(self, cluster):
        cluster.world.uses_2010_registry = True
        server, old = Server(cluster, waits=True), Server(cluster, "2010", waits=True)
        server.before("reserve", lambda: cluster.run(old.link.reserve(SLOT)))
        assert not server.step() and server.generator.slot is None and cluster.record.token is None

    def test_a_clock_that_is_behind_the_others_claims_only_its_own_slot_until_they_agree(self, cluster):
        (before := Server(cluster, pool=(1,))).release()
        server = Server(cluster, "b", clock_error=-5 * MINUTE, lead_ms=HOUR)
        assert server.holder.slot is None and "5 min behind" in server.holder.no_free_slot
        own = Server(cluster, "a", before.directory, clock_error=-5 * MINUTE, lead_ms=HOUR, pool=(0, 1))
        assert own.holder.slot == Slot(0, 1)
        server.others_error = -5 * MINUTE
        assert server.step()

    def test_a_step_back_by_just_the_allowed_skew_prevents_no_claim(self, cluster):
        holder, server = Server(cluster, "b"), Server(cluster, lead_ms=HOUR)
        holder.release()
        server.clock_error = -10_000
        assert server.step()

    def test_a_slow_clock_is_not_blamed_where_no_slot_is_free(self, cluster):
        Server(cluster, "b")
        assert "held by b" in Server(cluster, clock_error=-MINUTE, lead_ms=HOUR).holder.no_free_slot

    @pytest.mark.parametrize(("lead_ms", "from_ms"), [(0, 0), (HOUR, 5000)])
    def test_a_lease_counts_from_a_floor_ahead_only_if_a_lead_can_start_there(
        self, cluster, lead_ms, from_ms
    ):
        cluster.ensemble.slots[SLOT] = Found(SlotRecord("b", None, 0, cluster.now + 5000), 0)
        Server(cluster, lead_ms=lead_ms)
        assert cluster.record.leased_until_ms == cluster.now + from_ms + MINUTE

    def test_a_server_that_waited_long_for_a_slot_does_not_add_to_its_lead(self, cluster):
        server = Server(cluster, lead_ms=HOUR, waits=True)
        cluster.wait(MINUTE)
        floor_ms, since_ms = cluster.now + 5000, cluster.now
        cluster.ensemble.slots[SLOT] = Found(SlotRecord("b", None, 0, floor_ms), 0)
        server.round()
        assert server.stamps()
        assert server.directory.state.mark(SLOT) <= floor_ms + 1 + cluster.now - since_ms

    def test_a_step_back_does_not_shorten_the_lease(self, cluster):
        server, until = Server(cluster), cluster.record.leased_until_ms
        server.clock_error = -5000
        server.round()
        assert server.holder.lease_until_ms == until


class TestReleasing:
    @pytest.mark.parametrize("clock_error", [-5000, 5000])
    def test_the_slot_is_free_from_the_last_stamp_whatever_the_clock_says(self, cluster, clock_error):
        server = Server(cluster)
        assert server.stamps()
        server.clock_error = clock_error
        server.release()
        assert cluster.record.leased_until_ms == server.directory.state.mark(SLOT) == cluster.now

    @pytest.mark.parametrize("waits", [False, True], ids=["resumed", "not yet resumed"])
    @pytest.mark.parametrize(("waited", "free_from"), [(0, 2000), (9000, 9000)])
    def test_with_no_stamp_it_is_free_from_the_later_of_floor_and_clock(
        self, cluster, waits, waited, free_from
    ):
        started = cluster.now
        server = Server(cluster, directory=Server(cluster).directory, waits=waits)
        cluster.run(server.link.read_cluster())
        cluster.wait(waited)
        server.release()
        assert (cluster.record.token, cluster.record.leased_until_ms) == (None, started + free_from)

    @pytest.mark.parametrize("found", [None, Found(None, 1), Found(SlotRecord("b", "other", 0, 2**50), 1)])
    def test_a_record_that_is_no_longer_ours_is_left_alone(self, cluster, found):
        server = Server(cluster)
        cluster.ensemble.slots = {SLOT: found} if found else {}
        server.release()
        server.release()
        assert cluster.ensemble.slots.get(SLOT) == found

    def test_a_round_that_is_under_way_does_not_take_back_a_slot_that_was_given_up(self, cluster):
        server = Server(cluster)
        server.before("read", server.holder.stop_stamping)
        assert not server.step() and not server.stamps()

    def test_nor_does_one_that_waits_for_the_clock_check(self, cluster):
        server = Server(cluster, directory=Server(cluster).directory, waits=True)
        server.during_clock_check, before = server.holder.stop_stamping, cluster.record
        assert not server.step() and not server.stamps() and cluster.record == before

    def test_a_renewal_that_lands_late_does_not_keep_the_slot_held(self, cluster):
        server = Server(cluster)
        server.before("write", cluster.edit_slot)
        server.release()
        assert cluster.record.token is None


class TestTheLimitsAreReal:
    """docs/uniqueness.md states these, and their cures."""

    def test_a_fresh_snapshot_at_the_same_address_and_inode_repeats_its_running_original(self, cluster):
        original = Server(cluster)
        clone = Server(cluster, directory=original.copy())
        cluster.wait(2500)
        original.raise_mark()
        clone.raise_mark()
        assert original.stamps() and clone.stamps()
        original.round()
        assert not original.stamps()

    def test_a_restored_lease_repeats_the_next_holder_offline_unless_it_is_forgotten(self, cluster):
        original = Server(cluster)
        restored = original.copy()
        cured = original.copy(state=replace(restored.state, lease=None))
        cluster.run(original.holder.release())
        cluster.wait(5000)
        assert Server(cluster, "b").stamps()
        assert Server(cluster, directory=restored, connected=False).stamps()
        assert not Server(cluster, directory=cured, connected=False).stamps()

    def test_a_claim_of_a_deleted_znode_repeats_its_holder(self, cluster):
        holder = Server(cluster)
        del cluster.ensemble.slots[SLOT]
        assert Server(cluster, "b").stamps() and holder.stamps()
