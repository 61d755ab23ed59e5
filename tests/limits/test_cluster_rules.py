"""The rules of cluster quotas, on a fake clock. The test carries the reports between the servers."""

import heapq
import itertools
import random

import pytest

from snowflaked.limits import grants as bounds
from snowflaked.limits.grants import TICK_S, Grants, Report
from snowflaked.limits.quota import Quota
from snowflaked.limits.quotas import Quotas
from snowflaked.store.local import LocalStore
from snowflaked_client.errors import RateLimited

RATE = 1000


class Cluster:
    """Servers that tick at their own moments, and whose replies take up to 100 ms."""

    def __init__(self, directory, size, quota, seed=0, name="job"):
        self.now, self.random = 3e6, random.Random(seed)
        self.cut = set()  # servers that neither ask nor answer
        self.granted = self.refused = 0
        self._new = lambda: Quotas({name: quota}, LocalStore(directory), clock=lambda: self.now)
        self._events, self._order = [], itertools.count()
        self.servers = [None] * size
        for at in range(size):
            self.restart(at)
            self._later(self.random.uniform(0, TICK_S), self._tick, at)

    def restart(self, at):
        self.servers[at] = self._new()
        self.servers[at].grants._turn = self.random.randrange(1000)
        self.servers[at].grants.set_peers([peer for peer in range(len(self.servers)) if peer != at])

    def offer(self, seconds, per_s, choose, count=20):
        """Asks for `per_s` IDs a second from the servers that `choose` picks. Returns the share of RATE."""
        before, step_s = self.granted, count / per_s
        for _ in range(round(seconds / step_s)):
            self.wait(step_s)
            admitted = self.servers[choose()].admit("job", count)
            self.granted += count * admitted
            self.refused += not admitted
        return (self.granted - before) / seconds / RATE

    def anywhere(self):
        return self.random.randrange(len(self.servers))

    def wait(self, seconds):
        until = self.now + seconds
        while self._events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = until

    def drain(self, at, useragent="job"):
        return next(n for n in itertools.count() if not self.servers[at].admit(useragent, 1))

    def _later(self, delay_s, action, *arguments):
        heapq.heappush(self._events, (self.now + delay_s, next(self._order), action, arguments))

    def _tick(self, at):
        server = self.servers[at]
        for peer in server.grants.tick(self.now):
            if not {at, peer} & self.cut:
                report = self.servers[peer].grants.report(*server.grants.position(peer), self.now)
                delay_s = self.random.uniform(0, 0.1)
                self._later(delay_s, self._receive, server, peer, report, delay_s)
        self._later(TICK_S, self._tick, at)

    def _receive(self, server, peer, report, delay_s):
        if server.grants.accept(peer, report):
            server.debit(report, delay_s)


@pytest.fixture
def cluster(tmp_path):
    def make(size, rate=RATE, burst_s=1, scope="cluster", **options):
        return Cluster(tmp_path, size, Quota(rate, burst_s, scope=scope), **options)

    return make


LOADS = {
    "spread": lambda c: c.anywhere(),
    "at one": lambda c: 0,
    "uneven": lambda c: 0 if c.random.random() < 0.9 else c.anywhere(),
    "moving": lambda c: int(c.now / 2) % len(c.servers),
}


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize(("size", "times", "burst_s"), [(3, 1.5, 1), (3, 10, 1), (3, 10, 0.1), (8, 5, 1)])
def test_the_cluster_stays_within_a_tenth_of_the_rate(cluster, load, size, times, burst_s):
    c = cluster(size, burst_s=burst_s, seed=size)
    c.offer(10, times * RATE, lambda: LOADS[load](c))  # the first burst
    assert 0.9 <= c.offer(60, times * RATE, lambda: LOADS[load](c)) <= 1.1


def test_so_does_a_cluster_whose_servers_are_asked_in_turns(cluster):
    c = cluster(24)
    c.offer(10, 3 * RATE, c.anywhere)
    assert 0.9 <= c.offer(50, 3 * RATE, c.anywhere) <= 1.1


def test_the_scope_server_gives_each_server_the_rate_and_reports_nothing(cluster):
    c = cluster(3, scope="server")
    assert 2.9 <= c.offer(30, 10 * RATE, c.anywhere) <= 3.1
    assert not c.servers[0].any_for_cluster and c.servers[0].grants.report(0, 0, c.now).counts == {}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("burst_s", [0.02, 1])
def test_ids_within_the_quota_are_never_refused_whatever_happens_to_peers(cluster, seed, burst_s):
    c = cluster(4, burst_s=burst_s, seed=seed)
    for _ in range(20):
        c.cut = set(c.random.sample(range(4), c.random.choice([0, 0, 1, 4])))
        if c.random.random() < 0.3:
            c.restart(c.anywhere())
        load = c.random.choice(list(LOADS.values()))
        c.offer(c.random.uniform(0.1, 6), RATE, lambda load=load: load(c))
    assert c.granted > 30 * RATE and c.refused == 0


def test_each_side_of_a_partition_gets_the_rate_until_it_heals(cluster):
    c = cluster(3)
    c.cut = {2}
    c.offer(5, 10 * RATE, c.anywhere)
    assert 1.9 <= c.offer(30, 10 * RATE, c.anywhere) <= 2.1
    c.cut = set()
    c.offer(5, 10 * RATE, c.anywhere)
    assert 0.9 <= c.offer(30, 10 * RATE, c.anywhere) <= 1.1


def test_a_restart_neither_refills_the_cluster_nor_debits_twice(cluster):
    c = cluster(3, rate=0.001, burst_s=100_000)
    assert c.servers[0].admit("job", 30) and c.servers[1].admit("job", 20)
    c.wait(1)
    c.restart(1)
    c.wait(1)
    assert c.servers[1].admit("job", 5)
    c.wait(1)
    assert c.drain(1) == 100 - 30 - 5  # it has forgotten only its own 20
    assert c.drain(2) == 100 - 30 - 20 - 5


def test_a_refund_reaches_the_peers_even_after_the_debit(cluster):
    c = cluster(2, rate=0.001, burst_s=100_000)
    assert c.servers[0].admit("job", 60)
    c.wait(1)
    c.servers[0].refund("job", 50)
    c.wait(1)
    assert c.drain(0) == c.drain(1) == 90


@pytest.mark.parametrize(("name", "left"), [("team-*", 0), ("*", 100)])
def test_a_prefix_has_one_bucket_in_the_cluster_and_the_star_one_each(cluster, name, left):
    c = cluster(2, rate=0.001, burst_s=100_000, name=name)
    assert c.drain(0, "team-a") == 100
    c.wait(1)
    assert c.drain(1, "team-b") == left
    with pytest.raises(RateLimited, match="across the cluster"):
        c.servers[1].reserve("team-a", 1)


def test_a_server_under_two_addresses_is_debited_once_and_never_by_itself():
    us, peer = Grants(0), Grants(0)
    for grants in (us, peer):
        grants.add("job", 5)
        grants.tick(1)
    answers = {"name": peer, "alias": peer, "our alias": us}
    accepted = [us.accept(at, grants.report(*us.position(at), 1)) for at, grants in answers.items()]
    assert accepted == [True, False, False]
    assert peer.report(*us.position("alias"), 1).counts == {}


def test_a_restarted_peer_is_read_from_its_first_tick():
    us = Grants(0)
    for count in 5, 7:
        peer = Grants(0)
        peer.add("job", count)
        peer.tick(1)
        report = peer.report(*us.position("peer"), 1)
        assert us.accept("peer", report) and report.counts == {"job": count}


def test_only_the_peers_that_answered_longest_ago_are_forgotten(monkeypatch):
    monkeypatch.setattr(bounds, "MAX_REMEMBERED", 3)
    us, runs = Grants(0), {"steady": 1, "a": 2, "b": 3, "c": 4}
    for peer in "steady", "a", "b", "steady", "c":
        after = us.position(peer)[1]
        assert us.accept(peer, Report(runs[peer], after, after + 5, 0, {}))
    assert [us.position(peer) for peer in runs] == [(1, 10), (0, 0), (3, 5), (4, 5)]


def test_the_traffic_is_bounded_in_the_largest_cluster():
    grants, peers, asked = Grants(0), [f"host-{n}:7609" for n in range(1023)], []
    grants.set_peers(peers)
    for tick in range(64):
        for n in range(1500):
            grants.add(f"job-{n}", n + 1)
        asked.append(grants.tick(tick * TICK_S))
    assert {len(turn) for turn in asked} == {16} and set(itertools.chain(*asked)) == set(peers)
    report = grants.report(0, 0, 16)
    assert report.counts.keys() == {f"job-{n}" for n in range(500, 1500)}
    assert report.counts["job-1499"] == 1500 * bounds.MAX_MERGED // bounds.MAX_REPORTED
