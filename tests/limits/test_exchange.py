"""What servers ask each other about quotas, and when. The clock and the network are simulated."""

import asyncio
import math
from types import SimpleNamespace

import pytest

from simulation.counters import VirtualLoop
from snowflaked.base.peer import OlderPeer, Peer
from snowflaked.limits import exchange
from snowflaked.limits.exchange import Exchange
from snowflaked.limits.quota import Quota
from snowflaked.limits.quotas import Quotas
from snowflaked.limits.use import Use
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.store.local import LocalStore

SLOW = Quota(0.002, burst_s=50_000, scope="cluster")  # 100 IDs, and nothing refills during a test


def now():
    return asyncio.get_running_loop().time()


class Server:
    """Its replies take `delay_s`, and pass through `fault`."""

    def __init__(self, directory, address, quotas):
        self.quotas = Quotas(quotas, LocalStore(directory), clock=now)
        self.status = SimpleNamespace(address=address, cluster_id=lambda: "ours")
        self.exchange = Exchange(self.quotas, self.status, lambda: None)
        self.delay_s, self.fault = 0.001, lambda reply: None
        self.asked_at, self.connections, self.connects = [], set(), 0

    def start(self, addresses):
        self.exchange.set_servers(list(addresses))
        self.task = asyncio.create_task(self.exchange.run())

    async def answer(self, connection, name, arguments):
        self.asked_at.append(now())
        self.connects += connection not in self.connections
        self.connections.add(connection)
        reply = getattr(QuotaHandlers(self.quotas, self.exchange), name)(*arguments)
        await asyncio.sleep(self.delay_s)
        self.fault(reply)
        return reply

    def drain(self):
        return next(n for n in range(10_000) if not self.quotas.admit("job", 1))


class Network(dict):
    """The servers by address."""

    def __init__(self, directory):
        self._directory = directory

    def add(self, addresses, **quotas):
        self.update({address: Server(self._directory, address, quotas) for address in addresses})
        return [self[address] for address in addresses]

    def start(self, addresses, **quotas):
        servers = self.add(addresses, **quotas)
        for server in servers:
            server.start(self)
        return servers


@pytest.fixture
def network(tmp_path, monkeypatch):
    network = Network(tmp_path)

    class SimulatedPeer(Peer):
        async def _call(self, name, tls, arguments):
            return await network[self._address].answer(self, name, arguments)

        def close(self):
            network[self._address].connections.discard(self)

    monkeypatch.setattr(exchange, "Peer", SimulatedPeer)
    monkeypatch.setattr(exchange, "time", SimpleNamespace(monotonic=now))
    return network


def run(story):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(story)


def test_peers_are_asked_at_every_tick_over_one_connection_and_debited_once(network):
    async def story():
        a, b = network.start("ab", job=SLOW)
        network["alias"] = b
        a.exchange.set_servers(["a", "b", "alias"])
        for _ in range(3):
            assert a.quotas.admit("job", 10) and b.quotas.admit("job", 5)
            await asyncio.sleep(0.7)
        assert a.asked_at == [n / 4 for n in range(1, 9)] and a.connects == 1
        assert a.drain() == b.drain() == 55

    run(story())


def test_no_peer_is_asked_without_a_cluster_quota(network):
    async def story():
        a, b = network.start("ab", job=Quota(5))
        await asyncio.sleep(2)
        assert a.asked_at == b.asked_at == []

    run(story())


@pytest.mark.parametrize("how", ["leaves", "stops"])
def test_no_connection_or_failure_is_kept_when_a_peer_leaves_or_the_server_stops(network, how):
    async def story():
        idle, frozen, stranger = network.add("bcd")
        frozen.delay_s, stranger.status.cluster_id = 60, lambda: None
        (a,) = network.start("a", job=SLOW)
        await asyncio.sleep(0.3)
        assert idle.connections and frozen.connections and a.exchange.peers_failing == 1
        a.exchange.set_servers(["a"]) if how == "leaves" else a.task.cancel()
        await asyncio.sleep(0.3)
        assert not idle.connections and not frozen.connections and a.exchange.peers_failing == 0

    run(story())


def test_a_frozen_peer_gets_one_call_at_a_time_and_is_counted_when_it_thaws(network, caplog):
    async def story():
        a, b = network.start("ab", job=SLOW)
        b.delay_s = 60
        assert b.quotas.admit("job", 30)
        await asyncio.sleep(4)
        assert b.asked_at == [0.25, 2.25] and a.exchange.peers_failing == 1
        assert "do not count the IDs of b: it did not answer in time" in caplog.text
        b.delay_s = 0.001
        await asyncio.sleep(1)
        assert a.drain() == 70 and a.exchange.peers_failing == 0

    run(story())


def older(reply):
    raise OlderPeer("it is of an older release")


@pytest.mark.parametrize(
    ("fault", "words", "calls"),
    [
        (older, "older release", 1),
        ({"last": None}, "incomplete", 4),
        ({"cluster_id": "theirs"}, "another cluster", 4),
        ({"names": ["job"], "values": []}, "makes no sense", 4),
        ({"names": ["job"], "values": [math.inf]}, "makes no sense", 4),
        ({"age_s": math.nan}, "makes no sense", 4),
    ],
)
def test_a_bad_reply_debits_nothing_and_the_peer_is_asked_less_often(network, caplog, fault, words, calls):
    async def story():
        a, b = network.start("ab", job=SLOW)
        b.fault = fault if callable(fault) else lambda reply: vars(reply).update(fault)
        assert b.quotas.admit("job", 30)
        await asyncio.sleep(4.9)
        assert words in caplog.text and len(b.asked_at) == calls and not b.connections
        assert a.drain() == 100 and a.exchange.peers_failing == 1

    run(story())


def test_a_name_that_is_not_text_is_skipped(network):
    async def story():
        a, b = network.start("ab", **{"*": SLOW})
        b.fault = lambda reply: (reply.names.append(b"\xff"), reply.values.append(1))
        assert b.quotas.admit("job", 30)
        await asyncio.sleep(1)
        assert a.drain() == 70 and a.quotas.bucket_count == 1

    run(story())


def test_a_slow_reply_is_older_news_than_it_says(network):
    async def story():
        a, b = network.start("ab", job=Quota(100, burst_s=10, scope="cluster"))
        b.delay_s, b.fault = 0.9, lambda reply: vars(reply).update(age_s=3, names=["job"], values=[500])
        await asyncio.sleep(1.16)
        assert a.drain() == 1000 - 500 + round(100 * (3 + 0.9 + 0.01))

    run(story())


def test_a_large_cluster_bounds_the_connections_and_the_calls_for_the_use(network):
    async def story():
        peers = network.add([f"host-{n}" for n in range(128)])
        (a,) = network.start("a", job=SLOW)
        await asyncio.sleep(2.1)
        assert [len(peer.asked_at) for peer in peers] == [1] * 128
        assert sum(len(peer.connections) for peer in peers) == exchange.MAX_CONNECTIONS_KEPT
        a.task.cancel()
        for peer in peers:
            peer.delay_s = 0.2
        counted = (await a.exchange.use()).servers_counted
        assert counted == 1 + 2 * exchange.USE_CALLS_AT_ONCE
        for peer in peers:
            peer.delay_s = 0
        await asyncio.sleep(1.4)  # 128 calls are two seconds' worth
        assert (await a.exchange.use()).servers_counted == counted
        await asyncio.sleep(0.2)
        assert (await a.exchange.use()).servers_counted == 129

    run(story())


def test_the_use_adds_up_the_last_ten_seconds_of_the_servers_that_answer_in_time(network):
    async def story():
        a, b, frozen, stranger = network.start("abcd", job=Quota(1000), idle=Quota(1))
        (network["alias"],) = network.add("e", job=Quota(1000), theirs=Quota(1))
        network["our alias"], frozen.delay_s, stranger.status.cluster_id = a, 60, lambda: "theirs"
        a.exchange.set_servers(list(network))
        await asyncio.sleep(0.1)
        for second in range(20):
            for server in a, b, frozen, stranger:
                assert server.quotas.admit("job", 100 if second < 11 else 11)
            await asyncio.sleep(1)
        assert network["e"].quotas.admit("theirs", 1)
        asked_at, use = now(), await a.exchange.use()
        assert use == Use({"job": pytest.approx(2 * 99 / 9.1), "idle": 0}, 7, 3)
        assert now() - asked_at == pytest.approx(0.5)
        assert b.exchange.rates_for_peer().names == ["job"] and not b.connections

    run(story())


def test_callers_share_the_use_for_a_second_even_if_the_first_gives_up(network):
    async def story():
        a, b = network.start("ab", job=Quota(5))
        impatient = asyncio.create_task(a.exchange.use())
        await asyncio.sleep(0)
        impatient.cancel()
        for _ in range(4):
            assert (await a.exchange.use()).servers_counted == 2
            await asyncio.sleep(0.4)
        assert b.asked_at == pytest.approx([0, 1.2], abs=0.01)

    run(story())


def test_the_use_needs_no_call_when_there_is_no_peer_or_no_quota(network):
    async def story():
        (alone,) = network.start("a", job=Quota(5))
        for taken in 1, 2:
            assert alone.quotas.admit("job", 1) and await alone.exchange.use() == Use({"job": taken}, 1, 1)
        (b,) = network.start("b")
        assert await b.exchange.use() == Use({}, 2, 2) and alone.asked_at == []

    run(story())
