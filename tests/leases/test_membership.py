"""Joining a cluster, and what follows a loss of data, as timelines with no random faults."""

from dataclasses import replace

import pytest

from leases.timelines import HOUR, MINUTE, SLOT, Server
from simulation.disk import Directory
from simulation.ensemble import Data
from simulation.registry import Link
from simulation.world import LAYOUT
from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.rules.fence import fence_znode, raise_fence, shorten
from snowflaked.leases.rules.holder import PAUSE_FOR_EACH_SLOT_MS
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import FENCE_TOKEN, Found, SlotRecord
from snowflaked.leases.rules.state import State
from snowflaked_client.errors import Unavailable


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
        assert server.reports[-1] == "Took slot 0-0 back from behind the fence"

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

    def test_a_new_fence_passes_the_latest_one_under_which_a_feature_lost_a_write(self, cluster):
        server = Server(cluster)
        for fence_ms in cluster.now + 90 * MINUTE, 0:
            server.holder.membership.report_loss("a test", fence_ms)
        assert server.step() and cluster.ensemble.fence_ms == cluster.now + 90 * MINUTE + 1

    def test_other_features_hear_of_the_cluster_only_after_each_repair(self, cluster):
        server, heard = Server(cluster), []
        server.holder.on_checked = heard.append
        for repairs in 1, 2:
            del cluster.ensemble.slots[SLOT]
            server.round()
            assert heard[-1] == cluster.ensemble.cluster.record
            assert len(heard) == server.holder.membership.repairs == repairs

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
    @pytest.mark.parametrize("meanwhile", ["nothing", "a new connection", "a takeover", "a deletion"])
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
        if meanwhile == "a deletion":  # the heartbeat that would show a takeover is gone
            cluster.edit_slot(heartbeat_ms=0) if in_znode else cluster.ensemble.slots.clear()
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

    def test_a_fence_outlasts_the_longer_lease_that_its_server_has_just_restarted_with(self, cluster):
        directory = Server(cluster, lease_ms=2 * MINUTE).directory
        cluster.go_back_to(Data(None, {}))
        Server(cluster, directory=directory)
        assert cluster.ensemble.fence_ms == cluster.now + HOUR + 40_000

    def test_a_repair_lands_at_once_though_no_watch_has_told_of_the_last_change(self, cluster):
        server, cluster.watches_fire = Server(cluster), False
        cluster.edit(next_fence_length_ms=5)
        cluster.run(server.holder.membership.repair("a test"))
        assert cluster.ensemble.fence_ms and not cluster.ensemble.cluster.record.next_fence_length_ms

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

    @pytest.mark.parametrize(
        ("stored", "saved", "free_from"),
        [
            (None, None, 100),
            (SlotRecord("b", "crashed", 200, 9000), SlotRecord("b", None, 0, 300), 5200),
            (SlotRecord("b", None, 0, 300), SlotRecord("b", "crashed", 200, 9000), 5200),
            (SlotRecord("b", None, 200, 300), None, 300),
        ],
    )
    def test_with_all_stopped_a_slot_is_free_from_the_last_time_that_it_may_have_stamped(
        self, cluster, stored, saved, free_from
    ):
        link = Server(cluster).link
        cluster.ensemble.slots = {SLOT: Found(stored, 3)} if stored else {}
        assert cluster.run(fence_znode(link, SLOT, 50_000, saved, free_from_ms=100))
        assert (cluster.record.token, cluster.record.leased_until_ms) == (None, free_from)

    def test_a_znode_that_keeps_changing_is_not_said_to_be_fenced(self, cluster):
        link = Server(cluster).link
        write = link.write
        link.write = lambda *arguments: cluster.edit_slot() or write(*arguments)
        assert not cluster.run(fence_znode(link, SLOT, 500))

    @pytest.mark.parametrize("record", [None, SlotRecord("b", "holder", 0, 900, 500)])
    def test_a_znode_that_is_damaged_or_has_a_holder_again_is_not_fenced(self, cluster, record):
        link = Server(cluster).link
        cluster.ensemble.slots[SLOT] = Found(record, 3)
        assert not cluster.run(fence_znode(link, SLOT, 500))
        assert cluster.ensemble.slots[SLOT] == Found(record, 3)

    def test_a_rollback_is_noticed_though_the_lost_renewal_changed_nothing_but_the_version(self, cluster):
        server = Server(cluster)
        copy = cluster.ensemble.copy()
        server.clock_error = -5000
        server.round()
        assert cluster.record == copy.slots[SLOT].record
        cluster.ensemble.go_back_to(copy)
        server.round()
        assert cluster.record.fence_ms == cluster.ensemble.fence_ms > 0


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
        version = cluster.ensemble.cluster.version
        assert self.after_some_rounds(cluster, server) == self.LONG
        assert cluster.ensemble.cluster.version == version  # each write would fail the others' renewals
        long.release() if ends == "stop" else cluster.wait(MINUTE)
        assert self.after_some_rounds(cluster, server) == self.SHORT and cluster.ensemble.fence_ms == 0

    @pytest.mark.parametrize("damaged", [False, True], ids=["released server", "damaged record"])
    def test_it_stays_while_a_slot_does_not_say_what_it_needs(self, cluster, damaged):
        cluster.edit(fence_length_ms=self.LONG)
        record = SlotRecord("b", "token", 0, cluster.now + MINUTE)
        cluster.ensemble.slots[Slot(3, 3)] = Found(None if damaged else record, 0)
        assert self.after_some_rounds(cluster, Server(cluster, lease_ms=2 * MINUTE)) == self.LONG

    def test_it_is_proposed_in_one_step_and_falls_in_the_next(self, cluster):
        cluster.edit(fence_length_ms=self.LONG)
        link = Server(cluster, waits=True).link
        for lengths in (self.LONG, self.SHORT), (self.SHORT, 0):
            cluster.run(shorten(link, cluster.run(link.read_cluster()), self.SHORT, cluster.now))
            record = cluster.ensemble.cluster.record
            assert (record.fence_length_ms, record.next_fence_length_ms) == lengths

    def test_it_stays_through_the_last_millisecond_of_a_fence_or_a_lease(self, cluster):
        for fence_ms, until_ms in (0, cluster.now), (cluster.now, 0):
            cluster.edit(fence_ms=fence_ms, fence_length_ms=self.LONG)
            cluster.ensemble.slots[SLOT] = Found(SlotRecord("b", "token", 0, until_ms), 0)
            link, before = Server(cluster, waits=True).link, cluster.ensemble.cluster
            cluster.run(shorten(link, cluster.run(link.read_cluster()), self.SHORT, cluster.now))
            assert cluster.ensemble.cluster == before

    def test_a_server_that_needs_more_than_is_proposed_does_not_lower_it_to_its_own(self, cluster):
        cluster.edit(fence_length_ms=self.LONG, next_fence_length_ms=self.SHORT)
        membership = Server(cluster, lease_ms=10 * MINUTE, waits=True).holder.membership
        record = cluster.run(membership.join()).record
        assert (record.fence_length_ms, record.next_fence_length_ms) == (self.LONG, 0)

    def test_all_slots_are_read_only_where_it_could_fall_and_seldom_in_a_large_cluster(self, cluster):
        long = Server(cluster, "b", pool=(1,))
        cluster.ensemble.slots |= {Slot(1, n): Found(SlotRecord("c", None, 0, 0), 0) for n in range(30)}
        short = Server(cluster, lease_ms=2 * MINUTE, waits=True)
        by_long, by_short = long.calls("read_every"), short.calls("read_every")
        for _ in range(8):
            long.round(), short.round(), cluster.wait(8 * PAUSE_FOR_EACH_SLOT_MS)
        assert (len(by_long), len(by_short)) == (0, 2)

    def test_a_clock_that_leaps_after_a_renewal_shortens_nothing(self, cluster):
        Server(cluster, "b", pool=(1,))
        server, before = Server(cluster, lease_ms=2 * MINUTE, waits=True), cluster.ensemble.cluster
        server.round()
        server.before("reserve", lambda: setattr(server, "clock_error", HOUR))
        assert server.step() and cluster.ensemble.cluster == before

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
            assert str(server.holder.too_early).startswith("Waiting to ")
            cluster.wait(max(server.holder.too_early.left_ms - 1, 1))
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

    @pytest.mark.parametrize("act", ["step", "release"])
    @pytest.mark.parametrize("lead_ms", [0, MINUTE])
    @pytest.mark.parametrize("doubted", [False, True])
    def test_a_clock_that_leapt_back_does_not_make_an_ended_lease_run(self, cluster, act, lead_ms, doubted):
        """The write would hide that ZooKeeper has lost another server's takeover."""
        server = Server(cluster, claim_wait_ms=2000, lead_ms=lead_ms, waits=True)
        self.waited(cluster, server)
        cluster.wait(2 * HOUR)
        server.clock_error, before = -100 * HOUR, cluster.ensemble.copy()
        server.link.cut(0)
        cluster.run(server.holder.membership.join())
        if doubted:
            server.clock.doubt_a_leap_back()
        getattr(server, act)()
        assert cluster.ensemble.copy() == before

    @pytest.mark.parametrize("act", ["step", "release"])
    @pytest.mark.parametrize("lead_ms", [0, 3 * HOUR])
    def test_nor_does_a_suspended_machine_whose_clocks_both_stood_still(self, cluster, act, lead_ms):
        server = Server(cluster, claim_wait_ms=2000, lead_ms=lead_ms, waits=True)
        self.waited(cluster, server)
        server.suspend(2 * HOUR)
        before = cluster.ensemble.copy()
        server.link.cut(0)
        cluster.run(server.holder.membership.join())
        getattr(server, act)()
        assert cluster.ensemble.copy() == before

    def test_a_server_that_restarts_with_another_worker_id_releases_its_slot_during_it(self, cluster):
        Server(cluster, directory=Server(cluster).directory, pool=(1,), claim_wait_ms=2000)
        assert cluster.record.token is None

    def test_a_stop_that_cannot_check_the_clock_keeps_its_slot_for_the_next_start(self, cluster):
        server = Server(cluster, directory=Server(cluster).directory, claim_wait_ms=2000)
        server.tells_time = False
        server.release()
        assert not server.stamps()
        assert Server(cluster, directory=server.directory).holder.slot == SLOT

    @pytest.mark.parametrize("gives_way", [False, True], ids=["a stop", "giving way to a 2010 server"])
    def test_the_next_start_must_then_ask_zookeeper(self, cluster, gives_way):
        server = Server(cluster, directory=Server(cluster).directory, claim_wait_ms=2000)
        if gives_way:
            cluster.world.uses_2010_registry = True
            cluster.ensemble.reserved[SLOT.worker_id] = "2010", None
            server.before("reserve", lambda: setattr(server, "tells_time", False))
            assert not server.step()
        else:
            server.tells_time = False
            server.release()
        assert Server(cluster, directory=server.directory, connected=False).holder.slot is None

    def test_other_features_are_told_how_much_of_it_is_left(self, cluster):
        membership, left = Server(cluster, claim_wait_ms=2000).holder.membership, []
        for waited_ms in 0, 1500, 600:
            cluster.wait(waited_ms)
            left.append(membership.wait_left_ms())
        assert left == [2000, 500, 0]

    @pytest.mark.parametrize("worse", ["no ZooKeeper", "a wrong clock"])
    def test_it_does_not_hide_a_worse_problem(self, cluster, worse):
        server = Server(cluster, claim_wait_ms=2000)
        assert server.holder.too_early
        if worse == "no ZooKeeper":
            server.link.cut(cluster.now + HOUR)
        else:
            server.clock_error = HOUR
        server.round()
        assert server.holder.too_early is None

    @pytest.mark.parametrize("holds", [False, True])
    def test_a_wrong_clock_on_a_new_connection_stops_a_claim_and_only_delays_a_renewal(self, cluster, holds):
        server = Server(cluster, claim_wait_ms=2000)
        if holds:
            self.waited(cluster, server)
        server.link.cut(0)
        server.others_error = HOUR
        assert not server.step() and holds == (server.clock.disagreement_ms is None)
        cluster.wait(2000)
        server.raise_mark()
        assert server.stamps() == holds == server.step()

    def test_after_it_a_server_with_no_slot_does_not_ask_for_the_time_in_every_round(self, cluster):
        Server(cluster, "b")
        server, checks = Server(cluster, claim_wait_ms=2000), []
        cluster.wait(2000)
        server.during_clock_check = lambda: checks.append(cluster.now)
        assert not server.step() and not checks

    def test_it_starts_again_for_a_server_whose_last_slot_is_fenced_too(self, cluster):
        (before := Server(cluster)).release()
        cluster.edit(fence_ms=cluster.now + 1)
        server = Server(cluster, directory=before.directory, claim_wait_ms=2000, clock_error=HOUR)
        cluster.wait(5000)
        server.round()
        server.clock_error = 0
        assert self.waited(cluster, server) == 2000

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

    @pytest.mark.parametrize(
        ("age_ms", "waited_ms", "released"), [(MINUTE, 1999, False), (MINUTE, 2000, True), (0, 0, True)]
    )
    def test_only_a_lease_that_may_have_ended_is_not_released_during_it(
        self, cluster, age_ms, waited_ms, released
    ):
        directory, before = Server(cluster).directory, cluster.ensemble.copy()
        cluster.wait(age_ms)
        server = Server(cluster, directory=directory, claim_wait_ms=2000)
        cluster.wait(waited_ms)
        server.release()
        assert (directory.state.lease is None) == released
        assert cluster.record.token is None if released else cluster.ensemble.copy() == before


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
            assert server.step() and not directory.state.on_ensemble and server.step()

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

    @pytest.mark.parametrize("has", ["joined", "resumed alone"])
    def test_a_server_that_has_got_going_waits_for_its_cluster_and_does_not_exit(self, cluster, has):
        holder = Server(cluster)
        if has == "joined":
            server = Server(cluster, "b")
        else:
            directory = holder.copy(state=replace(holder.directory.state, zookeeper="its old name"))
            server = Server(cluster, directory=directory, connected=False)
            server.connect(True)
        cluster.edit(cluster_id="another")
        assert not server.step() and "holds cluster another" in server.holder.wrong_cluster

    def test_no_cluster_is_founded_with_an_epoch_in_seconds(self, cluster):
        cluster.go_back_to(Data(None, {}))
        with pytest.raises(UserError, match="seems to be in seconds"):
            Server(cluster, directory=Directory(1, State(Layout(epoch_ms=1_401_277_473))))
        assert cluster.ensemble.cluster is None

    def test_nor_on_a_clock_that_fails_the_check_on_a_new_connection(self, cluster):
        cluster.go_back_to(Data(None, {}))
        server = Server(cluster, claim_wait_ms=2000)
        cluster.wait(8000)
        server.link.cut(0)
        server.others_error = HOUR
        with pytest.raises(Unavailable, match="not created until the clock check passes"):
            server.step()

    def test_a_round_ends_though_the_clusters_record_keeps_changing(self, cluster):
        server = Server(cluster, waits=True)
        write = server.link.write_cluster
        server.link.write_cluster = lambda *arguments: cluster.edit() or write(*arguments)
        with pytest.raises(Unavailable, match="keeps changing"):
            server.step()
