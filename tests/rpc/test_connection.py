"""One connection: what it counts against the limits, when it closes, and how its calls are timed."""

import asyncio
import itertools
import socket
from dataclasses import replace

import pytest

from rpc.scene import all_ids, turn
from snowflaked.rpc import connection as connection_module
from snowflaked.rpc.transport import poller
from wire import FRAMED

REQUEST = b"GET /none HTTP/1.1\r\nHost: x\r\n"


def tick_at_each_look(monkeypatch, module, seconds):
    monkeypatch.setattr(module, "monotonic", itertools.count(1000, seconds).__next__)


async def ids_until_closed(caller):
    ids = []
    while not caller.closed:
        await asyncio.sleep(0)
        ids += caller.ids()
    return ids


def test_a_call_that_waits_and_the_bytes_behind_it_count_against_the_buffers_each_time(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        for _ in range(2):
            scene.now_ms -= 1
            waiting, behind, later = (caller.message() for _ in range(3))
            for data, held in (waiting + behind, waiting + behind), (later, waiting + behind + later):
                caller.near.sendall(data)
                await turn()
                assert scene.server.buffered_bytes == len(held)
            scene.now_ms += 2
            assert len(await all_ids(caller)) == 3 and not scene.server.buffered_bytes


def test_a_message_is_unfinished_since_its_own_first_bytes(play, monkeypatch):
    @play
    async def _(scene):
        caller, since = scene.accept(), []
        tick_at_each_look(monkeypatch, connection_module, 1)
        first, second = caller.message(), caller.message()
        for data in first[:5], first[5:9], first[9:] + second[:5], second[5:]:
            caller.near.sendall(data)
            await turn()
            since.append(caller.connection.unfinished_since_s)
        assert since[0] == since[1] < since[2] and since[3] is None


def test_a_call_that_still_waits_after_its_client_hung_up_is_given_up(play, monkeypatch):
    @play
    async def _(scene):
        caller, patient = await scene.connect(FRAMED, FRAMED)
        monkeypatch.setattr(connection_module, "HUNG_UP_GRACE_S", 0)
        scene.now_ms -= 1
        caller.ask()
        patient.ask()
        caller.near.shutdown(socket.SHUT_WR)
        assert await ids_until_closed(caller) == []
        scene.now_ms += 2
        assert len(await all_ids(patient)) == 1


def test_so_is_a_call_that_only_begins_to_wait_after_that(play, monkeypatch):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        scene.now_ms -= 1
        caller.near.sendall(caller.message() + caller.message("get_ids", "a", 9000))
        caller.near.shutdown(socket.SHUT_WR)
        await turn()
        monkeypatch.setattr(connection_module, "HUNG_UP_GRACE_S", 0)
        scene.now_ms += 2
        assert len(await ids_until_closed(caller)) == 1


@pytest.mark.parametrize(
    ("data", "status"),
    [(REQUEST + b"Connection: close\r\n\r\n", b"404"), (REQUEST + b"Host: y\r\n\r\n", b"400")],
)
def test_the_last_response_is_sent_and_nothing_after_it_runs(play, data, status):
    @play
    async def _(scene):
        caller = scene.accept()
        for part in data[:2], data[2:] + REQUEST + b"\r\n":
            caller.near.sendall(part)
            await turn()
        response = caller.received()
        assert response.startswith(b"HTTP/1.1 " + status) and response.count(b"Date: ") == 1
        assert caller.closed and scene.server.connections  # it still reads, so that the client gets no reset
        caller.connection.finish()
        await turn()
        assert not scene.server.connections


def test_an_unread_reply_that_fills_the_buffers_ends_its_connection_at_once(play, caplog):
    @play
    async def _(scene):
        scene.server._limits = replace(scene.server._limits, buffered_bytes=9000)
        (deaf,) = await scene.connect(FRAMED)
        deaf.far.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)
        scene.now_ms += 1
        deaf.ask("get_ids", "a", 4096)
        scene.poller.serve_ready()
        assert (scene.server.closed["buffers_full"], scene.server.buffered_bytes) == (1, 0)
        assert not (deaf.connection.shortcut or deaf.connection.unread_since_s)
        await turn()
        assert not scene.server.connections and "bug" not in caplog.text


def test_a_connection_that_is_dropped_in_a_turn_gets_no_id_in_it(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
        before, clock_ns = dict(scene.issuer.issued.counts), scene.issuer.clock_ns
        scene.issuer.clock_ns = lambda: second.connection.abort() or clock_ns()
        first.ask("get_ids", "a", 1)
        second.ask("get_id", "b")
        await turn()
        assert len(first.ids()) == 1 and scene.issuer.issued.counts == {"a": before["a"] + 1}


def test_a_bug_in_one_call_closes_its_connection_alone(play, monkeypatch, caplog):
    @play
    async def _(scene):
        broken, other = await scene.connect(FRAMED, FRAMED)
        monkeypatch.setattr(scene.server.dispatcher, "dispatch", lambda *_: 1 / 0)
        broken.ask("get_worker_id")
        other.ask()
        await turn()
        assert (broken.ids(), broken.closed, len(other.ids())) == ([], True, 1)
        assert "ZeroDivisionError" in caplog.text


def test_a_connection_answers_for_one_slice_of_time_and_each_call_is_timed(play, monkeypatch):
    @play
    async def _(scene):
        (caller,), latency = await scene.connect(FRAMED), scene.server.latency
        tick_at_each_look(monkeypatch, connection_module, 1)
        monkeypatch.setattr(connection_module, "TIME_SLICE_S", 2.5)
        calls_before, before_s = sum(latency.buckets), latency.total_s
        caller.near.sendall(b"".join(caller.message() + caller.message("get_ids", "a", 1) for _ in range(2)))
        scene.poller.serve_ready()
        assert len(caller.ids()) == 3 and len(await all_ids(caller)) == 1
        assert (sum(latency.buckets) - calls_before, round(latency.total_s - before_s, 6)) == (4, 4)


def test_calls_that_take_the_shortcut_are_timed_by_a_sample_of_the_turns(play, monkeypatch):
    monkeypatch.setattr(poller, "SAMPLE_EVERY", 5)

    @play
    async def _(scene):
        callers = await scene.connect(FRAMED, FRAMED)
        for _ in range(10):
            for caller in callers:
                caller.ask()
            scene.poller.serve_ready()
            assert [len(caller.ids()) for caller in callers] == [1, 1]
        assert sum(scene.server.latency.buckets) > 14


def test_a_turn_takes_as_many_connections_as_the_last_had_time_for(play, monkeypatch):
    monkeypatch.setattr(poller, "MIN_BATCH", 2)

    @play
    async def _(scene):
        callers, served = await scene.connect(*[FRAMED] * 8), []
        tick_at_each_look(monkeypatch, poller, 2)
        monkeypatch.setattr(poller, "TURN_S", 1.2)
        for _ in range(2):
            for caller in callers:
                caller.ask("get_ids", "a", 1)
            scene.poller.serve_ready()
            served.append(sum(len(caller.ids()) for caller in callers))
        assert served == [8, 4]
