"""Reads from several real connections that arrive in one turn of the event loop."""

import asyncio
import io
import math
import random
import socket
from types import SimpleNamespace

import pytest
import uvloop

from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout, Slot
from snowflaked.limits.quotas import Quotas
from snowflaked.rings.service import RingService
from snowflaked.rpc import connection as connection_module
from snowflaked.rpc.api_port import ApiPort, Limits
from snowflaked.rpc.connection import Connection
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast import batch
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.handlers.ids import IdHandlers
from snowflaked.rpc.handlers.ledger import LedgerHandlers
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.store.local import LocalStore
from wire import DIALECTS, FRAMED, call, read_reply

T = 1_800_000_000_000
LAYOUT = Layout()
COMPACT = DIALECTS["framed-compact"]


class Scene:
    """A server's real parts, on a clock that moves only when the test says so."""

    def __init__(self, directory):
        self.now_ms = T
        self.issuer = Issuer(Generator(LAYOUT), 500, lambda: self.now_ms * 1_000_000)
        self.issuer.grant(Slot(1, 2), T - 1)
        self.issuer.limit(T + 10_000)
        quotas, rings = Quotas({}, LocalStore(directory)), RingService(LocalStore(directory))
        ids = IdHandlers(self.issuer, quotas, None)
        handlers = [ids, RingHandlers(rings), QuotaHandlers(quotas), LedgerHandlers(None, self.issuer)]
        self.path = FastPath(ids.take_now, rings.lookup)
        self.listener = socket.socket()
        limits = Limits(99, 1 << 24, 9, 9)
        self.server = ApiPort(self.listener, Dispatcher(handlers, None), self.path, None, limits)
        self.callers = []

    async def connect(self, *dialects):
        """Callers that have each had two replies, so that their next reads go to the fast path."""
        callers = [Caller(dialect) for dialect in dialects]
        self.callers += callers
        for caller in callers:
            caller.transport, caller.connection = await asyncio.get_running_loop().connect_accepted_socket(
                lambda: Connection(self.server), caller.far
            )
            caller.ask()
            caller.ask()
        await turn()
        assert all(len(caller.ids()) == 2 for caller in callers)
        return callers

    def open_batch(self, caller):
        caller.ask()
        assert self.server.batch.is_open and len(caller.ids()) == 1


class Caller:
    """Numbers its calls, and checks that their replies come in that order."""

    def __init__(self, dialect):
        self.dialect = dialect
        self.near, self.far = socket.socketpair()
        self.near.setblocking(False)
        self.asked = self.answered = self.near.fileno() * 1000  # no two callers share a sequence ID
        self.closed = False

    def message(self, name="get_id", *arguments):
        self.asked += 1
        return call(name, *(arguments or ["a"]), dialect=self.dialect, seqid=self.asked)

    def ask(self, *what):
        self.connection.data_received(self.message(*what))

    def ids(self):
        """The IDs in the replies that have come since the last look."""
        data, ids = b"", []
        try:
            while chunk := self.near.recv(1 << 16):
                data += chunk
            self.closed = True
        except BlockingIOError:
            pass
        stream = io.BytesIO(data)
        while stream.tell() < len(data):
            name, seqid, fields = read_reply(stream, self.dialect)
            self.answered += 1
            assert seqid == self.answered
            ids += fields[0] if name == "get_ids" else [fields[0]]
        return ids


async def turn():
    for _ in range(3):
        await asyncio.sleep(0)


async def all_ids(caller):
    ids = caller.ids()
    while caller.answered < caller.asked:
        await asyncio.sleep(0)
        ids += caller.ids()
    return ids


def consecutive(ids, count):
    return ids == list(range(ids[0], ids[0] + count))


def time_of(id_):
    return LAYOUT.decompose(id_).timestamp_ms


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Runs a timeline on a server that always counts as busy, and fails on any error in the event loop."""
    monkeypatch.setattr(batch, "BUSY_S", math.inf)
    monkeypatch.setattr(connection_module, "TIME_SLICE_S", math.inf)
    # So that a slow machine makes no call overdue:
    monkeypatch.setattr(connection_module, "HUNG_UP_GRACE_S", 999)
    monkeypatch.setattr("snowflaked.ids.issuer.time", SimpleNamespace(monotonic=lambda: 5.0))

    async def run(timeline):
        errors, scene = [], Scene(tmp_path)
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        try:
            await timeline(scene)
        finally:
            scene.listener.close()
            for caller in scene.callers:
                caller.transport.abort()
                caller.near.close()
        assert errors == []

    return lambda timeline: uvloop.run(run(timeline))


@pytest.mark.parametrize("useragents", ["aaa", "aba", ["a", "bb", "a"]])
@pytest.mark.parametrize("dialects", [[FRAMED] * 3, [FRAMED, COMPACT, FRAMED], [COMPACT] * 3])
def test_each_connection_gets_its_own_reply_and_ids_rise_in_the_order_of_arrival(play, dialects, useragents):
    @play
    async def _(scene):
        callers = await scene.connect(*dialects)
        scene.open_batch(callers[0])
        before = dict(scene.issuer.issued.counts)
        for caller, useragent in zip(callers, useragents, strict=True):
            caller.ask("get_id", useragent)
        assert scene.issuer.issued.counts == before
        await turn()
        assert consecutive([id_ for caller in callers for id_ in caller.ids()], 3)
        assert scene.issuer.issued.counts["a"] - before["a"] == useragents.count("a")


def test_halves_of_calls_from_two_connections_are_never_joined_into_one(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
        scene.open_batch(first)
        own, other = b"".join(first.message("get_id", "ab") for _ in range(2)), second.message("get_id", "ab")
        cut = len(own) * 3 // 4
        first.connection.data_received(own[:cut])
        second.connection.data_received(own[cut:] + other)  # no call starts like that
        await turn()
        assert len(first.ids()) == 1 and second.ids() == [] and second.closed


def test_a_read_of_two_calls_among_reads_of_one_gets_both_of_its_replies(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
        scene.open_batch(first)
        first.ask()
        second.connection.data_received(second.message() + second.message())
        await turn()
        assert (len(first.ids()), len(second.ids())) == (1, 2)


def test_a_connection_is_answered_in_its_own_dialect_whatever_the_others_speak(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, COMPACT)
        scene.open_batch(first)
        first.ask()
        second.connection.data_received(call("get_id", "a", dialect=FRAMED))
        await turn()
        assert len(first.ids()) == 1 and second.ids() == [] and second.closed


@pytest.mark.parametrize("dialect", [FRAMED, COMPACT])
def test_an_id_has_the_time_of_its_answer_in_a_batch_and_out_of_one(play, dialect):
    @play
    async def _(scene):
        first, second = await scene.connect(dialect, dialect)
        for step_ms in (1, 0, 1, 7, 3000):
            scene.now_ms += step_ms
            first.ask()
            alone = first.ids()
            scene.now_ms += step_ms
            first.ask()
            second.ask()
            await turn()
            times = [time_of(id_) for id_ in alone + first.ids() + second.ids()]
            assert times == [scene.now_ms - step_ms, scene.now_ms, scene.now_ms]


def test_calls_that_wait_for_the_clock_hold_back_their_connections_later_calls(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
        scene.open_batch(first)
        scene.now_ms -= 1
        for caller in (first, second, first):
            caller.ask()
        await turn()
        assert first.ids() == second.ids() == [] and not first.transport.is_reading()
        scene.now_ms += 2
        second.ask()
        ids = await all_ids(first), await all_ids(second)
        assert ids[0][0] < ids[1][0] < min(ids[0][1], ids[1][1])
        assert first.transport.is_reading() and first.connection.shortcut


def test_a_slot_that_is_lost_while_calls_are_in_the_batch_gives_them_no_id(play):
    @play
    async def _(scene):
        callers = await scene.connect(FRAMED, FRAMED)
        scene.open_batch(callers[0])
        for caller in callers:
            caller.ask()
        scene.issuer.revoke()
        await turn()
        for caller in callers:
            assert "no slot" in str(read_reply(io.BytesIO(caller.near.recv(999)))[2])


def test_a_full_batch_is_answered_without_waiting_for_the_turn_to_end(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        scene.open_batch(caller)
        for _ in range(batch.MAX_READS + 1):
            caller.ask()
        assert consecutive(caller.ids(), batch.MAX_READS)
        assert len(await all_ids(caller)) == 1


def test_a_read_never_passes_one_in_the_batch_when_writing_pauses_between_them(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        scene.open_batch(caller)
        caller.ask()
        caller.connection.pause_writing()
        caller.ask()
        await turn()
        assert caller.ids() == [] and caller.connection.held_bytes
        caller.connection.resume_writing()
        assert consecutive(await all_ids(caller), 2)


def test_a_call_on_the_general_path_gets_a_later_id_than_those_in_the_batch(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
        message = second.message()
        second.connection.data_received(message[:9])
        scene.open_batch(first)
        first.ask()
        second.connection.data_received(message[9:])
        await turn()
        assert consecutive(first.ids() + second.ids(), 2)


@pytest.mark.parametrize("end", ["eof_received", "finish", "abort"])
def test_calls_in_the_batch_are_answered_before_their_connection_closes(play, end):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
        scene.open_batch(first)
        first.ask()
        second.ask()
        getattr(first.connection, end)()
        await turn()
        assert consecutive(first.ids() + second.ids(), 2) and first.closed and not second.closed


def test_a_read_that_looks_like_a_call_is_no_call_in_the_middle_of_another(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        inner = call("get_id", "a")
        for part in caller.message("get_id", "a", inner).partition(inner):
            caller.connection.data_received(part)
        await turn()
        assert len(caller.ids()) == 1


def test_a_connection_that_is_finishing_answers_calls_that_wait_in_order_before_it_closes(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        scene.now_ms -= 1
        messages = caller.message(), caller.message("get_worker_id"), caller.message("get_ids", "a", 5000)
        caller.connection.data_received(b"".join(messages))
        caller.connection.finish()
        assert caller.ids() == []
        scene.now_ms += 2
        while caller.answered < caller.asked - 1:
            await asyncio.sleep(0)
            caller.ids()
        await turn()
        scene.now_ms += 2
        assert len(await all_ids(caller)) == 5000


def test_a_client_that_closed_its_side_still_gets_the_reply_that_it_waits_for(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        scene.now_ms -= 1
        caller.near.sendall(caller.message())
        caller.near.shutdown(socket.SHUT_WR)
        await turn()
        assert caller.ids() == [] and not caller.closed
        scene.now_ms += 2
        assert len(await all_ids(caller)) == 1


@pytest.mark.parametrize("dialect", [FRAMED, COMPACT])
def test_a_client_that_is_gone_costs_the_others_in_its_batch_nothing(play, dialect):
    @play
    async def _(scene):
        gone, other = await scene.connect(dialect, dialect)
        scene.open_batch(other)
        gone.ask()
        gone.ask()
        other.ask()
        gone.near.close()
        await turn()
        assert len(other.ids()) == 1


def test_an_error_in_a_batch_closes_its_connections_so_that_no_caller_waits_for_ever(play):
    @play
    async def _(scene):
        *callers, other = await scene.connect(FRAMED, FRAMED, FRAMED)
        scene.open_batch(other)
        for caller in callers:
            caller.ask()
        clock_ns, scene.issuer.clock_ns = scene.issuer.clock_ns, lambda: 1 / 0
        with pytest.raises(ZeroDivisionError):
            scene.server.batch.flush()
        scene.issuer.clock_ns = clock_ns
        other.ask()
        await turn()
        assert [(caller.ids(), caller.closed) for caller in callers] == [([], True)] * 2
        assert len(other.ids()) == 1


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_reads_is_answered_in_order_with_no_id_twice(play, seed):
    @play
    async def _(scene):
        rng, seen = random.Random(seed), []
        callers = await scene.connect(FRAMED, FRAMED, rng.choice([FRAMED, *DIALECTS.values()]))
        unsent = dict.fromkeys(callers, b"")
        kinds = [("get_id", "a")] * 6 + [("get_id", "b"), ("get_id", "long"), ("get_ids", "a", 2)]
        for _ in range(60):
            caller = rng.choice(callers)
            messages = [caller.message(*rng.choice(kinds)) for _ in range(rng.choice((1, 1, 1, 3)))]
            data = unsent[caller] + b"".join(messages)
            cut = len(data) - rng.choice((0, 0, 0, 0, 1, 9))
            caller.connection.data_received(data[:cut])
            unsent[caller] = data[cut:]
            if rng.random() < 0.2:
                await turn()
                scene.now_ms += rng.randrange(2)
        for caller in filter(unsent.get, callers):
            caller.connection.data_received(unsent[caller])
        for caller in callers:
            ids = await all_ids(caller)
            assert ids == sorted(ids)
            seen += ids
        assert len(set(seen)) == len(seen) == sum(scene.issuer.issued.counts.values()) - 2 * len(callers)
