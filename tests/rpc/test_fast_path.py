import asyncio
import io
import random
import re
import socket
import tempfile
from collections import defaultdict
from itertools import accumulate, pairwise
from pathlib import Path

import pytest
import uvloop
from hypothesis import given, settings
from hypothesis import strategies as st
from pyroaring import BitMap

from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import MAX_ID, Layout, Slot
from snowflaked.ids.status import ServerStatus
from snowflaked.ledger import ledger as ledger_module
from snowflaked.ledger.ledger import Ledger
from snowflaked.ledger.pages import Query
from snowflaked.limits.quota import parse_quotas
from snowflaked.limits.quotas import Quotas
from snowflaked.rings.service import RingService
from snowflaked.rpc.api_port import ApiPort, Limits
from snowflaked.rpc.connection import Connection
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.handlers.ids import IdHandlers
from snowflaked.rpc.handlers.ledger import LedgerHandlers
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.rpc.http.api import HttpApi
from snowflaked.rpc.http.routes import RouteTable
from snowflaked.rpc.id_lists import IdList
from snowflaked.rpc.routes.ids import IdRoutes
from snowflaked.rpc.routes.rings import RingRoutes
from snowflaked.store.local import LocalStore
from snowflaked_client._common.wire.bounds import REPLY
from snowflaked_client._common.wire.codec import envelope
from wire import DIALECTS, call, read_reply, request

T = 1_800_000_000_000
dialects = st.sampled_from(list(DIALECTS.values()))
useragents = st.sampled_from(["a", "b", "limited", "x" * 127, "x" * 128, "x" * 129, "", "a\n", "é", b"\xff"])
calls = st.one_of(
    st.tuples(st.just("get_id"), useragents),
    st.tuples(st.just("get_id"), st.sampled_from(["a", "limited"])),
    st.tuples(st.just("get_id"), st.just("a"), st.just("an unknown field")),
    st.tuples(st.just("lookup"), st.sampled_from(["servers", "none"]), st.text() | st.binary() | st.none()),
    st.tuples(st.just("lookup"), st.just("servers"), st.integers(200, 600).map("k".__mul__)),
)
bursts = st.lists(
    st.tuples(calls, st.sampled_from([1, 1, 2, 9, 70]), st.integers(0, 2**31 - 100)), max_size=6
)


class Scene:
    """A server's real parts behind a real socket, on a clock that moves only when the test says so."""

    def __init__(self, directory, quota, fast):
        self.now_ns = T * 1_000_000
        layout = Layout(sequence_bits=17, worker_bits=2)
        self.issuer = Issuer(Generator(layout, random.Random(1).getrandbits), 0, lambda: self.now_ns)
        self.ledger = self.issuer.recorder = Ledger(directory, layout, days=1, max_bytes=1 << 24)
        self.issuer.grant(Slot(1, 2), T - 1)
        self.issuer.limit(T + 10_000)
        # So that runs cross the end of the tables.
        self.issuer.take("earlier", 65_500 - self.issuer.take("earlier", 1) % 65_536)
        self.quotas = Quotas(
            parse_quotas(quota), LocalStore(directory), clock=lambda: self.now_ns / 1e9 % 1e6
        )
        self.rings = RingService(LocalStore(directory))
        self.rings.set_servers(["a:1", "b:1", "ü:1"])
        ids = IdHandlers(self.issuer, self.quotas, None)
        handlers = [
            ids,
            RingHandlers(self.rings),
            QuotaHandlers(self.quotas, exchange=None),
            LedgerHandlers(None, self.issuer),
        ]
        self.path = FastPath(ids, self.rings.lookup)
        if not fast:
            self.path.pattern_for = lambda *_: None
        status, routes = ServerStatus(self.issuer, None, 1, lambda: None), RouteTable()
        routes.add(IdRoutes(ids, status).routes() + RingRoutes(handlers[1], self.rings.lookup).routes())
        self.http = HttpApi(routes, status, dispatcher := Dispatcher(handlers, None))
        self.listener = socket.socket()
        self.near, self.far = socket.socketpair()
        self.server = ApiPort(self.listener, dispatcher, self.path, self.http, Limits(9, 1 << 24, 9, 9))
        if not fast:
            self.server._http_pattern.consume = lambda _: b""
        self.server.note_closing = lambda *_: None

    async def play(self, turns):
        """Each turn is a step of the clock, and the reads that one turn of the event loop then delivers."""
        await self.rings.wait_until_built()
        await self.ledger.start()
        loop, out = asyncio.get_running_loop(), bytearray()
        transport, connection = await loop.connect_accepted_socket(lambda: Connection(self.server), self.far)
        self.near.setblocking(False)

        async def read_all():
            while data := await loop.sock_recv(self.near, 1 << 20):
                out.extend(data)

        reading = asyncio.create_task(read_all())
        for step_us, reads in turns:
            self.now_ns += step_us * 1000
            for data in filter(None, reads):
                if not transport.is_closing():
                    connection.data_received(data)
            await asyncio.sleep(0)
            while not (connection.is_idle or connection._closed):
                await asyncio.sleep(0)
        connection.finish()
        await reading
        self.near.close()
        self.listener.close()
        self.issuer.recorder.advance(T + 10_000)
        owners = defaultdict(BitMap)
        for chunk in (await self.ledger.read(Query())).chunks:
            owners[chunk.useragent, chunk.base] |= BitMap.deserialize(chunk.bitmap)
        await asyncio.gather(self.ledger.close(), self.rings.close())
        calls = self.server.dispatcher.calls + self.path.calls()
        counts = calls, self.http.calls, self.http.responses, self.issuer.issued.counts
        return re.sub(rb"Date: .*", b"", out), owners, *counts, self.quotas.refusals.counts


def play(turns, quota=(), *, fast=True):
    """All that a client and an operator can see afterwards, and how many calls took the fast path."""

    async def run(directory):
        scene = Scene(Path(directory), list(quota), fast)
        return await scene.play(turns), scene.path._answered()

    with tempfile.TemporaryDirectory() as directory:
        return uvloop.run(run(directory))


@pytest.fixture(autouse=True, scope="module")
def quick_ledger():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ledger_module, "_POLL_S", 0.001)
        yield


@settings(max_examples=150)
@given(dialects, st.sampled_from(["", "Ids:"]), st.sampled_from([[], ["limited=16"]]), bursts, st.integers(0))
def test_the_fast_path_answers_exactly_as_the_general_path_does(dialect, prefix, quota, bursts, seed):
    rng = random.Random(seed)
    messages = [
        bytearray(call(prefix + name, *arguments, dialect=dialect, seqid=seqid + n))
        for (name, *arguments), times, seqid in bursts
        for n in range(times)
    ]
    if rng.random() < 0.3:
        rng.shuffle(messages)
    assert_both_paths_agree(messages, quota, rng)


targets = st.sampled_from(
    [
        *["/v1/id", "/v1/id?useragent=limited", "/api/snowflake/get/a_b", "/v1/rings/servers/lookup?key=k"]
        * 3,
        *["/v1/id?x", "/v1/ids?count=2", "/v1/rings/none/lookup?key=k", "http://a_b/v1/id", "/v1/id?é"],
    ]
)
headers = st.sampled_from(
    [
        *["X-Request-Id: 7", "accept: application/json", "Accept: */*", "Connection: Keep-Alive", "Hosts:"]
        * 3,
        *["Accept:application/json", "HOST: y", "Connection: close", "Connection: keep-alive, close", "A: é"],
        *["content-length: 3", "Transfer-Encoding: chunked", "Upgrade: h2c", "Expect: 100-continue", " a: b"],
    ]
)
requests = st.tuples(targets, st.lists(headers, max_size=3), st.sampled_from([b"Host: x\r\n"] * 9 + [b""]))


@settings(max_examples=60)
@given(st.lists(requests, max_size=6), st.sampled_from([[], ["limited=1"]]), st.integers(0))
def test_the_fast_path_answers_http_exactly_as_the_general_path_does(requests, quota, seed):
    messages = [request("/v1/id")]
    for target, headers, host in requests:
        messages += [request(target, *headers).replace(b"Host: x\r\n", host)] * (1 + seed % 2)
    assert_both_paths_agree(list(map(bytearray, messages)), quota, random.Random(seed))


@pytest.mark.parametrize("join", [list, lambda calls: [b"".join(calls)]], ids=["alone", "pipelined"])
def test_requests_that_all_differ_do_take_the_fast_path(join):
    usual = "Accept: */*", "Accept-Encoding: gzip", "Connection: keep-alive", "User-Agent: Java/17"
    targets = "/v1/id", "/api/snowflake/get/order_id", "/v1/rings/servers/lookup?key=k"
    messages = [request(target, f"traceparent: {n**9}", *usual) for n in range(30) for target in targets]
    assert play([(0, join(messages))])[1] == 90


def assert_both_paths_agree(messages, quota, rng):
    if messages and rng.random() < 0.4:
        victim = rng.choice(messages)
        victim[rng.randrange(1 if victim is messages[0] else 0, len(victim))] ^= 1 << rng.randrange(8)
    reads, stream = list(map(bytes, messages)), b"".join(messages)
    if rng.random() < 0.5:
        cuts = sorted(rng.randint(0, len(stream)) for _ in range(3))
        reads = [stream[start:end] for start, end in pairwise([0, *cuts, len(stream)])]
    turns = []
    while reads:
        count = rng.choice((1, 1, 3, 8))
        turns.append((rng.choice((0, 0, 400, 1000, 70_000)), reads[:count]))
        del reads[:count]
    assert play(turns[:100], quota)[0] == play(turns[:100], quota, fast=False)[0]


def replies_in(seen, dialect, count):
    stream = io.BytesIO(seen[0])
    return [read_reply(stream, dialect) for _ in range(count)]


@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
def test_a_reply_from_the_general_path_never_passes_one_from_the_fast_path(dialect):
    reads = [call("get_id", "a", dialect=dialect, seqid=n) for n in range(6)]
    reads.append(call("get_ids", "a", 2, dialect=dialect, seqid=6))
    seen, fast_calls = play([(0, reads)])
    assert [reply[1] for reply in replies_in(seen, dialect, 7)] == list(range(7)) and fast_calls == 6


@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
def test_each_id_has_the_time_of_its_call(dialect):
    steps_us = [0, 0, 999, 1, 0, 5000, 1000, 3_000_000]
    seen, _ = play([(step_us, [call("get_id", "a", dialect=dialect)]) for step_us in steps_us])
    decompose = Layout(sequence_bits=17, worker_bits=2).decompose
    times = [decompose(reply[2][0]).timestamp_ms for reply in replies_in(seen, dialect, len(steps_us))]
    assert times == [T + total_us // 1000 for total_us in accumulate(steps_us)]


@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
@pytest.mark.parametrize("join", [list, lambda calls: [b"".join(calls)]], ids=["alone", "pipelined"])
def test_get_id_takes_the_fast_path_at_once_and_lookup_after_its_first_call(dialect, join):
    messages = [call("get_id", "ab"[n % 2 * (n > 99)], dialect=dialect, seqid=n * n) for n in range(200)]
    lookups = [] if dialect.compact else [call("lookup", "servers", "key", dialect=dialect)] * 5
    assert play([(0, join(messages + lookups))], ["*=1000"])[1] == 200 + len(lookups[1:])


@given(
    dialects, st.lists(st.tuples(st.integers(1, MAX_ID - 300), st.integers(1, 20)), min_size=1, max_size=3)
)
def test_apache_thrift_reads_a_list_of_ids_as_it_was_meant(dialect, runs):
    runs += [(runs[0][0] >> 17 << 17 | 65_530, 20)] * (len(runs) - 1)  # across the end of both tables
    message = envelope(
        dialect,
        b"get_ids",
        REPLY,
        bytes(1 if dialect.compact else 4),
        IdList(runs).result_struct(dialect.compact),
    )
    assert read_reply(io.BytesIO(message), dialect)[2] == {
        0: [first + n for first, count in runs for n in range(count)]
    }
