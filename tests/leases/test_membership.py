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
from snowflaked.leases.rules.fence import fence_znode, raise_fence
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
