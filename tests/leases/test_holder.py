"""The slot rules as timelines, on the simulation's disk and registry with no random faults."""

from dataclasses import replace

import pytest

from simulation.disk import Directory, SimulatedDisk
from simulation.ensemble import Data, Ensemble
from simulation.registry import Link
from simulation.world import LAYOUT, Fault, World
from snowflaked.base.errors import UserError
from snowflaked.ids.generator import Generator
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ids.lead import Lead
from snowflaked.leases.rules.clock import ClockCheck, Clocks
from snowflaked.leases.rules.fence import fence_znode, raise_fence
from snowflaked.leases.rules.holder import SlotHolder
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import FENCE_TOKEN, Found, SlotRecord, Terms
from snowflaked.leases.rules.state import State
from snowflaked.ops.backup import Backup
from snowflaked_client.errors import Unavailable

SLOT = Slot(0, 0)
MINUTE = 60_000
HOUR = 60 * MINUTE


class Cluster:
    def __init__(self):
        self.world = World(0, None)
        self.world.faults = [Fault.SESSION_EXPIRY]
        self.world.latency_ms = lambda: 0
        self.watches_fire = True
        self.world.random.random = lambda: 0.5 if self.watches_fire else 0.99  # Link draws on it for that
        self.ensemble = Ensemble()
        self.wait = self.world.scheduler.run_for

    @property
    def now(self):
        return self.world.scheduler.now_ms

    @property
    def record(self):
        return self.ensemble.record(SLOT)

    def restore(self):
        """Into an empty ZooKeeper. Returns the fence."""
        backup = Backup(0, self.ensemble.cluster.record, {}, {})
        self.ensemble.go_back_to(Data(None, {}))
        link = Link(self.world, self.ensemble, "", "", Directory(0), 0)
        return self.run(backup.fence(link, HOUR, self.now))

    def go_back_to(self, data):
        self.ensemble.go_back_to(data)
        self.ensemble.unnoticed = False  # or the simulation would hold back writes

    def edit(self, **changes):
        """Someone else writes the cluster's record."""
        record, version, created_ms = self.ensemble.cluster
        self.ensemble.cluster = FoundCluster(replace(record, **changes), version + 1, created_ms)

    def edit_slot(self, writes=1, **changes):
        record, version = self.ensemble.slots[SLOT]
        self.ensemble.slots[SLOT] = Found(replace(record, **changes), version + writes)

    def run(self, work):
        while True:
            try:
                self.wait(work.send(None))
            except StopIteration as done:
                return done.value


class Server:
    """Starts, and has one round with ZooKeeper unless `waits`."""

    def __init__(
        self,
        cluster,
        address="a",
        directory=None,
        *,
        clock_error=0,
        connected=True,
        pool=(0,),
        lead_ms=0,
        cluster_id=None,
        lease_ms=HOUR,
        claim_wait_ms=0,
        waits=False,
    ):
        self.cluster, self.clock_error = cluster, clock_error
        self.reaches_peers, self.suspended_ms, self.others_error = False, 0, 0
        self.tells_time = True
        self.directory = directory or Directory(inode=1)
        self.link = Link(cluster.world, cluster.ensemble, address, address, self.directory, 0)
        self.connect(connected)
        self.generator = Generator(LAYOUT)
        self.lead = Lead(self.generator, lambda: cluster.now, lead_ms, 500)
        self.grant, self.limit, self.revoke = (
            self.generator.grant,
            self.generator.limit,
            self.generator.revoke,
        )
        self.clock = ClockCheck(self.wall, self.monotonic, self.other_clocks, 10_000, lead_ms)
        marks = Marks(SimulatedDisk(cluster.world, address, self.directory), self.directory.state)
        terms = Terms(address, 0, pool, lease_ms, cluster_id=cluster_id, claim_wait_ms=claim_wait_ms)
        self.holder = SlotHolder(terms, marks, self.link, self.clock, self, cluster.world.random)
        if not waits:
            self.round()

    @property
    def last_ms(self):
        return self.generator.last_ms

    def wall(self):
        return self.monotonic() + self.clock_error

    def monotonic(self):
        return self.cluster.now - self.suspended_ms

    def suspend(self, ms):
        """As a virtual machine whose two clocks both stop."""
        self.cluster.wait(ms)
        self.suspended_ms += ms

    async def other_clocks(self):
        answers = self.tells_time and (self.link.connected or self.reaches_peers)
        return Clocks(self.suspended_ms + self.others_error if answers else None, [])

    def connect(self, connected):
        self.link.down_until_ms = 0 if connected else 2**62

    def round(self):
        if self.link.connected:
            self.step()
        else:
            with pytest.raises(Unavailable):
                self.step()
        self.raise_mark()

    def step(self):
        return self.cluster.run(self.holder.step())

    def release(self):
        self.cluster.run(self.holder.release())

    def before(self, call, action):
        """Lets something happen just before the next such call to ZooKeeper."""

        def interrupted(*arguments, **options):
            delattr(self.link, call)
            action()
            return getattr(self.link, call)(*arguments, **options)

        setattr(self.link, call, interrupted)

    def crash_before(self, call):
        """Has a round that ends at this call to ZooKeeper, and returns the directory."""

        def crash():
            raise InterruptedError

        self.before(call, crash)
        with pytest.raises(InterruptedError):
            self.step()
        return self.directory

    def raise_mark(self):
        self.cluster.run(self.holder.raise_mark())

    def stamps(self):
        return bool(self.generator.take(1, self.lead.timestamp(self.wall())))

    def copy(self, **changes):
        return replace(self.directory, **changes)


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr("simulation.checks.POISON_MS", 2 * HOUR)  # leases have their real length here
    return Cluster()


def test_the_next_holder_starts_above_the_lease_though_its_clock_is_ahead(cluster):
    first = Server(cluster)
    until = cluster.record.leased_until_ms
    cluster.wait(MINUTE - 5000)
    first.raise_mark()
    second = Server(cluster, "b", clock_error=5001)
    assert first.stamps() and second.stamps()
    assert first.generator.ceiling_ms <= until == second.generator.floor_ms
    first.round()
    assert not first.stamps() and first.directory.state.lease is None


def test_a_lease_grows_with_the_time_held_up_to_the_setting(cluster):
    server, lengths = Server(cluster), []
    for held in (0, 3000, 27_000, 4 * MINUTE, 5 * MINUTE):
        cluster.wait(held)
        server.round()
        lengths.append(cluster.record.leased_until_ms - cluster.now)
    assert lengths == [MINUTE, MINUTE, 5 * MINUTE, 45 * MINUTE, HOUR]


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
    server.round()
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
    server.round()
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
        [("crash", "a", 1, HOUR), ("stop", "a", 1, HOUR), ("stop", "b", 1, HOUR), ("expiry", "b", 1, MINUTE)],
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
        assert server.step() and server.holder.slot == Slot(0, 1)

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

    def test_a_renewal_that_lands_late_does_not_keep_the_slot_held(self, cluster):
        server = Server(cluster)
        server.before("write", cluster.edit_slot)
        server.release()
        assert cluster.record.token is None


class TestLossOfData:
    @pytest.mark.parametrize("renewals", [0, 1, 2])
    @pytest.mark.parametrize("restarts", [False, True])
    def test_one_lost_renewal_raises_a_fence(self, cluster, renewals, restarts):
        server = Server(cluster)
        for _ in range(renewals + 1):
            older = cluster.ensemble.copy()
            cluster.wait(3000)
            server.round()
        cluster.go_back_to(older)
        if restarts:
            server = Server(cluster, directory=server.directory)
        assert server.step() and server.holder.slot == SLOT
        assert (
            cluster.ensemble.fence_ms == server.holder.membership.own_fence_ms == cluster.now + HOUR + 40_000
        )
        assert server.holder.membership.repairs == 1

    @pytest.mark.parametrize("shorter_ms", [0, 1])
    def test_an_exact_restore_resets_versions_so_only_an_older_lease_is_evidence(self, cluster, shorter_ms):
        server = Server(cluster)
        server.round()
        cluster.ensemble.cluster = FoundCluster(cluster.ensemble.cluster.record, 0, cluster.now)
        cluster.edit_slot(writes=-1, leased_until_ms=cluster.record.leased_until_ms - shorter_ms)
        assert Server(cluster, directory=server.directory).holder.slot == SLOT
        assert bool(cluster.ensemble.fence_ms) == bool(shorter_ms)

    def test_a_record_that_version_1_0_made_again_is_evidence(self, cluster):
        Server(cluster, "b")
        server = Server(cluster)
        record = replace(cluster.ensemble.cluster.record, fence_length_ms=0)
        cluster.ensemble.cluster = FoundCluster(record, 0, cluster.now)
        server.round()
        assert cluster.ensemble.fence_ms

    def test_another_write_in_the_place_of_ours_is_evidence(self, cluster):
        server = Server(cluster)
        cluster.edit_slot(writes=0, token=None, leased_until_ms=0)
        server.round()
        assert cluster.ensemble.fence_ms

    def test_a_loss_that_another_feature_reports_raises_one_fence(self, cluster):
        server = Server(cluster)
        server.holder.membership.report_loss("a test", 0)
        for _ in range(2):
            assert server.step() and cluster.ensemble.fence_ms == cluster.now + HOUR + 40_000

    def test_a_restart_raises_a_fence_if_an_earlier_holders_record_is_back_with_a_longer_lease(self, cluster):
        server = Server(cluster)
        server.round()
        cluster.edit_slot(writes=-1, token="another", leased_until_ms=cluster.now + HOUR)
        Server(cluster, directory=server.directory)
        assert cluster.ensemble.fence_ms

    @pytest.mark.parametrize("lost", ["its release", "its claim"])
    def test_a_server_that_stopped_cleanly_long_ago_still_notices_a_lost_write(self, cluster, lost):
        Server(cluster, "b", pool=(1,))
        copies = {"its claim": cluster.ensemble.copy()}
        server = Server(cluster)
        copies["its release"] = cluster.ensemble.copy()
        server.release()
        cluster.wait(2 * HOUR)
        cluster.go_back_to(copies[lost])
        assert Server(cluster, directory=server.directory).holder.slot is None and cluster.ensemble.fence_ms

    def test_nothing_is_renewed_until_the_repair_has_landed(self, cluster):
        server = Server(cluster)
        del cluster.ensemble.slots[SLOT]
        server.before("write_cluster", cluster.edit)
        with pytest.raises(Unavailable, match="not repaired yet"):
            server.step()
        assert cluster.record is None and server.holder.membership.own_fence_ms == 0

    @pytest.mark.parametrize("in_znode", [False, True])
    @pytest.mark.parametrize("meanwhile", ["nothing", "a new connection", "a takeover"])
    def test_an_ended_lease_lifts_a_fence_only_if_it_saw_that_nobody_took_over(
        self, cluster, meanwhile, in_znode
    ):
        server = Server(cluster)
        cluster.wait(2 * MINUTE)
        if meanwhile == "a takeover":
            Server(cluster, "b")
        elif meanwhile == "a new connection":
            server.link.cut(0)
        cluster.edit(fence_ms=cluster.now + HOUR)
        if in_znode:
            cluster.edit_slot(token=FENCE_TOKEN, fence_ms=(end := cluster.now + HOUR), leased_until_ms=end)
        server.round()
        assert server.stamps() == (meanwhile == "nothing")

    @pytest.mark.parametrize("wakes", ["in a renewal", "after a restore"])
    def test_a_stalled_holder_does_not_take_a_recreated_znode_for_its_own(self, cluster, wakes):
        stalled, cluster.watches_fire = Server(cluster), False

        def lose_the_slot():
            cluster.wait(HOUR)
            holder = Server(cluster, "b", Directory(inode=2))
            del cluster.ensemble.slots[SLOT]
            holder.round()
            assert holder.stamps() and cluster.ensemble.slots[SLOT].version == 0  # as `stalled` left it

        if wakes == "in a renewal":
            stalled.before("write", lose_the_slot)
            assert not stalled.step()
        else:
            lose_the_slot()
            cluster.edit(fence_ms=(fence_ms := cluster.ensemble.fence_ms + 1))
            cluster.edit_slot(token=FENCE_TOKEN, fence_ms=fence_ms)
            cluster.watches_fire = True
        stalled.round()
        assert not stalled.stamps()

    def test_a_holder_that_was_suspended_past_its_lease_does_not_lift_a_fence(self, cluster):
        server = Server(cluster)
        server.suspend(2 * MINUTE)
        cluster.restore()
        lease_ms = server.holder.lease_until_ms
        with pytest.raises(Unavailable, match="2 min behind"):
            server.step()
        assert server.holder.lease_until_ms == lease_ms and SLOT not in cluster.ensemble.slots

    def test_a_server_that_was_suspended_raises_no_fence_by_its_late_clock(self, cluster):
        server = Server(cluster)
        server.suspend(2 * MINUTE)
        cluster.go_back_to(Data(None, {}))
        with pytest.raises(Unavailable, match="2 min behind"):
            server.step()
        assert cluster.ensemble.cluster is None

    @pytest.mark.parametrize(("error", "words"), [(MINUTE, "behind"), (-MINUTE, "ahead of")])
    def test_a_wrong_clock_on_zookeeper_delays_the_repair_and_stops_no_ids(self, cluster, error, words):
        server = Server(cluster)
        server.others_error = error
        cluster.go_back_to(Data(None, {}))
        with pytest.raises(Unavailable, match=f"{words} the cluster's"):
            server.step()
        assert cluster.ensemble.cluster is None and server.stamps()
        server.others_error = 0
        assert server.step() and server.stamps()

    def test_a_late_clock_that_leaps_and_comes_back_is_not_trusted_with_a_fence(self, cluster):
        server = Server(cluster)
        server.suspend(2 * MINUTE)
        server.clock_error = HOUR
        server.before("read_cluster", lambda: setattr(server, "clock_error", 0))
        with pytest.raises(Unavailable, match="waits for the clock check"):
            cluster.run(server.holder.membership.repair("a test"))
        assert cluster.ensemble.cluster.record.fence_ms == 0

    def test_no_fence_is_raised_while_nobody_tells_the_time(self, cluster):
        server = Server(cluster)
        server.tells_time = False
        cluster.go_back_to(Data(None, {}))
        with pytest.raises(Unavailable, match="waits for the clock check"):
            server.step()
        assert cluster.ensemble.cluster is None and server.stamps()

    @pytest.mark.parametrize("fenced_again", [False, True])
    def test_a_fence_is_lifted_twice_only_where_it_was_written_into_the_znode(self, cluster, fenced_again):
        server = Server(cluster)
        cluster.restore()
        server.round()
        cluster.edit_slot(**({"token": FENCE_TOKEN} if fenced_again else {"token": "another", "fence_ms": 0}))
        assert server.step() == fenced_again

    @pytest.mark.parametrize(
        ("waited", "name", "repairs"),
        [(MINUTE - 1, Link.name, True), (MINUTE, Link.name, False), (0, "another ZooKeeper", False)],
    )
    def test_a_new_process_repairs_only_with_a_running_lease_from_the_same_zookeeper(
        self, cluster, waited, name, repairs
    ):
        crashed = Server(cluster)
        directory = crashed.copy(state=replace(crashed.directory.state, zookeeper=name))
        cluster.wait(waited)
        cluster.go_back_to(Data(None, {}))
        if repairs:
            Server(cluster, directory=directory)
            assert cluster.ensemble.fence_ms == cluster.now + HOUR + 40_000
        else:
            with pytest.raises(UserError, match="holds no cluster"):
                Server(cluster, directory=directory)
            assert cluster.ensemble.cluster is None

    @pytest.mark.parametrize("field", ["fence_ms", "fence_length_ms"])
    def test_a_server_with_no_slot_also_repairs_an_older_cluster_record(self, cluster, field):
        Server(cluster, "b")
        server, older = Server(cluster), cluster.ensemble.copy()
        cluster.edit(**{field: cluster.now + 90 * MINUTE if field == "fence_ms" else 90 * MINUTE})
        server.round()
        cluster.go_back_to(older)
        server.round()
        assert cluster.ensemble.fence_ms == cluster.now + 90 * MINUTE + (field == "fence_ms")

    def test_a_new_fence_is_later_than_the_one_that_the_lease_was_written_under(self, cluster):
        server, older = Server(cluster), cluster.ensemble.cluster
        cluster.edit(fence_ms=(fence := cluster.now + 90 * MINUTE))
        server.round()
        cluster.go_back_to(Data(older, cluster.ensemble.slots))
        directory = server.copy(state=replace(server.directory.state, zookeeper="its old name"))
        Server(cluster, directory=directory)
        assert cluster.ensemble.fence_ms == fence + 1

    def test_a_fence_outlasts_the_longest_lease_and_lead_of_any_server(self, cluster):
        server = Server(cluster)
        Server(cluster, "b", lead_ms=10 * MINUTE, pool=(1,))
        server.round()
        cluster.go_back_to(Data(None, {}))
        server.round()
        assert cluster.ensemble.fence_ms == cluster.now + HOUR + 40_000 + 10 * MINUTE

    @pytest.mark.parametrize("change", [{"fence_ms": 1}, {"cluster_id": "another"}])
    def test_a_repair_leaves_a_newer_fence_or_another_cluster_alone(self, cluster, change):
        server, cluster.watches_fire = Server(cluster), False
        cluster.edit(**change)
        there = cluster.ensemble.cluster
        cluster.run(server.holder.membership.repair("a test"))
        assert cluster.ensemble.cluster == there

    @pytest.mark.parametrize("late", [False, True], ids=["before the repair", "during it"])
    @pytest.mark.parametrize("leap", [-HOUR, HOUR])
    def test_a_clock_that_has_leapt_sets_no_fence(self, cluster, leap, late):
        server = Server(cluster)
        if late:
            server.before("read_cluster", lambda: setattr(server, "clock_error", leap))
        else:
            server.clock_error = leap
        with pytest.raises(Unavailable, match="waits for the clock check"):
            cluster.run(server.holder.membership.repair("a test"))
        assert cluster.ensemble.fence_ms == 0

    @pytest.mark.parametrize("longer", [0, 1], ids=["ours", "ZooKeeper's"])
    def test_a_fence_has_the_greater_length_and_passes_both_earlier_fences(self, cluster, longer):
        link = Server(cluster).link

        def fence(**greater):
            records = [replace(cluster.ensemble.cluster.record, fence_ms=0, fence_length_ms=0)] * 2
            records[longer] = replace(records[longer], **greater)
            found = FoundCluster(records[1], cluster.ensemble.cluster.version)
            return cluster.run(raise_fence(link, found, records[0], 100)).fence_ms

        assert (fence(fence_length_ms=50), fence(fence_ms=900)) == (150, 901)

    @pytest.mark.parametrize(
        ("stored", "saved_until", "until"),
        [(None, 0, 500), (None, 700, 700), (900, 700, 900), (1, None, 500)],
    )
    def test_a_fenced_znode_keeps_the_latest_of_fence_lease_and_backup(
        self, cluster, stored, saved_until, until
    ):
        link, saved = Server(cluster).link, SlotRecord("b", "saved", 0, saved_until)
        cluster.ensemble.slots = {SLOT: Found(SlotRecord("b", "stored", 0, stored), 3)} if stored else {}
        assert cluster.run(fence_znode(link, SLOT, 500, None if saved_until is None else saved))
        assert cluster.record == SlotRecord("b", FENCE_TOKEN, 0, until, 500)

    @pytest.mark.parametrize("record", [None, SlotRecord("b", "holder", 0, 900, 500)])
    def test_a_znode_that_is_damaged_or_has_a_holder_again_is_not_fenced(self, cluster, record):
        link = Server(cluster).link
        cluster.ensemble.slots[SLOT] = Found(record, 3)
        assert not cluster.run(fence_znode(link, SLOT, 500))
        assert cluster.ensemble.slots[SLOT] == Found(record, 3)


class TestFenceLength:
    SHORT, LONG = 2 * MINUTE + 40_000, HOUR + 40_000

    def after_some_rounds(self, cluster, server):
        for _ in range(3):
            cluster.wait(3000)
            server.round()
        return cluster.ensemble.cluster.record.fence_length_ms

    @pytest.mark.parametrize("ends", ["stop", "expiry"])
    def test_it_falls_when_the_longest_lease_has_ended(self, cluster, ends):
        server, long = Server(cluster, lease_ms=2 * MINUTE), Server(cluster, "b", pool=(1,))
        assert self.after_some_rounds(cluster, server) == self.LONG
        long.release() if ends == "stop" else cluster.wait(MINUTE)
        assert self.after_some_rounds(cluster, server) == self.SHORT and cluster.ensemble.fence_ms == 0

    def test_it_stays_while_a_released_server_holds_a_slot(self, cluster):
        cluster.edit(fence_length_ms=self.LONG)
        cluster.ensemble.slots[Slot(3, 3)] = Found(SlotRecord("b", "token", 0, cluster.now + MINUTE), 0)
        assert self.after_some_rounds(cluster, Server(cluster, lease_ms=2 * MINUTE)) == self.LONG

    def test_it_stays_while_a_lease_from_before_a_restart_runs(self, cluster):
        directory = Server(cluster, directory=Server(cluster).directory).directory
        server = Server(cluster, directory=directory, lease_ms=2 * MINUTE)
        assert self.after_some_rounds(cluster, server) == self.LONG
        cluster.wait(HOUR - MINUTE)
        assert self.after_some_rounds(cluster, server) == self.SHORT

    @pytest.mark.parametrize("proposed", [False, True])
    def test_it_stays_if_a_long_lease_is_granted_just_after_the_slots_were_read(self, cluster, proposed):
        cluster.edit(fence_length_ms=self.LONG)
        server = Server(cluster, lease_ms=2 * MINUTE)
        if proposed:
            server.round()
            cluster.wait(3000)
        server.before("write_cluster", lambda: Server(cluster, "b", pool=(1,)))
        server.round()
        assert cluster.ensemble.record(Slot(0, 1))
        assert cluster.ensemble.cluster.record.fence_length_ms == self.LONG
        assert self.after_some_rounds(cluster, server) == self.LONG


class TestTheWait:
    def waited(self, cluster, server):
        """How long it takes until a lease is confirmed."""
        started = cluster.now
        while not server.step():
            cluster.wait(server.holder.too_early.left_ms)
        return cluster.now - started

    @pytest.mark.parametrize(("empty", "wait_ms"), [(False, 2000), (True, 8000)])
    def test_a_claim_waits_once_and_a_new_cluster_four_times(self, cluster, empty, wait_ms):
        if empty:
            cluster.go_back_to(Data(None, {}))
        assert self.waited(cluster, Server(cluster, claim_wait_ms=2000, waits=True)) == wait_ms

    @pytest.mark.parametrize(("left_ms", "wait_ms"), [(40_001, 0), (40_000, 2000)])
    def test_after_a_reconnection_only_a_lease_that_may_have_ended_waits(self, cluster, left_ms, wait_ms):
        server = Server(cluster, claim_wait_ms=2000, waits=True)
        self.waited(cluster, server)
        cluster.wait(MINUTE - left_ms)
        server.link.cut(0)
        assert self.waited(cluster, server) == wait_ms

    def test_a_claim_waits_again_once_zookeepers_clock_lets_the_others_repair(self, cluster):
        Server(cluster).release()
        older, holder = cluster.ensemble.copy(), Server(cluster, "b")
        newcomer = Server(cluster, "c", claim_wait_ms=2000)
        cluster.go_back_to(older)
        holder.others_error = newcomer.others_error = -2 * HOUR
        for _ in range(3):
            with pytest.raises(Unavailable, match="cannot raise"):
                holder.step()
            assert not newcomer.step()
            cluster.wait(1500)
        holder.others_error = newcomer.others_error = 0
        assert not newcomer.step() and holder.step()
        cluster.wait(2000)
        assert not newcomer.step() and cluster.record.address == "b"

    def test_such_a_lease_is_not_released_during_the_wait(self, cluster):
        directory, before = Server(cluster).directory, cluster.ensemble.copy()
        cluster.wait(MINUTE)
        Server(cluster, directory=directory, claim_wait_ms=2000).release()
        assert cluster.ensemble.copy() == before and directory.state.lease is None


class TestMembership:
    @pytest.mark.parametrize(("name", "leaves"), [(Link.name, True), ("its old name", False)])
    def test_a_standalone_node_is_left_if_this_zookeeper_was_an_ensemble(self, cluster, name, leaves):
        directory = Server(cluster).directory
        directory.state = replace(directory.state, zookeeper=name)
        server = Server(cluster, directory=directory, waits=True)
        server.link.on_ensemble = False
        if leaves:
            with pytest.raises(Unavailable, match="is standalone"):
                server.step()
        else:
            assert server.step() and not directory.state.on_ensemble

    def test_the_first_server_founds_the_cluster_unless_it_is_told_which_to_join(self, cluster):
        cluster.go_back_to(Data(None, {}))
        waiting = Server(cluster, cluster_id="wanted")
        assert cluster.ensemble.cluster is None and "holds no cluster" in waiting.holder.wrong_cluster
        founder = Server(cluster, "b")
        assert founder.stamps() and founder.directory.state.cluster == cluster.ensemble.cluster.record
        assert cluster.ensemble.fence_ms == 0

    @pytest.mark.parametrize(
        ("state", "words"),
        [(State(Layout(sequence_bits=11)), "layout"), (State(LAYOUT, cluster_id="another"), "belongs to")],
    )
    def test_a_server_of_another_layout_or_cluster_exits_with_no_slot(self, cluster, state, words):
        with pytest.raises(UserError, match=words):
            Server(cluster, directory=Directory(1, state))
        assert cluster.record is None

    def test_a_holder_stamps_nothing_while_zookeeper_holds_another_cluster(self, cluster):
        server, ours = Server(cluster), cluster.ensemble.cluster.record.cluster_id
        cluster.edit(cluster_id="another")
        assert not server.step() and not server.stamps()
        cluster.edit(cluster_id=ours)
        assert server.step() and server.stamps()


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


def test_a_rollback_is_noticed_though_the_lost_renewal_changed_nothing_but_the_version(cluster):
    server = Server(cluster)
    copy = cluster.ensemble.copy()
    server.clock_error = -5000
    server.round()
    assert cluster.record == copy.slots[SLOT].record
    cluster.ensemble.go_back_to(copy)
    server.round()
    assert cluster.record.fence_ms == cluster.ensemble.fence_ms > 0
