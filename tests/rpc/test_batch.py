"""Reads from several real connections that arrive in one turn of the event loop."""

import asyncio
import io
import random
import socket

import pytest

from rpc.scene import COMPACT, all_ids, consecutive, turn
from snowflaked.rpc import connection as connection_module
from snowflaked.rpc.transport import poller
from wire import DIALECTS, FRAMED, call, read_reply


@pytest.mark.parametrize("useragents", ["aaa", "aba", ["a", "bb", "a"]])
@pytest.mark.parametrize("dialects", [[FRAMED] * 3, [FRAMED, COMPACT, FRAMED], [COMPACT] * 3])
def test_each_connection_gets_its_own_reply_and_ids_rise_in_the_order_of_arrival(play, dialects, useragents):
    @play
    async def _(scene):
        callers = await scene.connect(*dialects)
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
        own, other = b"".join(first.message("get_id", "ab") for _ in range(2)), second.message("get_id", "ab")
        cut = len(own) * 3 // 4
        first.near.sendall(own[:cut])
        second.near.sendall(own[cut:] + other)  # no call starts like that
        await turn()
        assert len(first.ids()) == 1 and second.ids() == [] and second.closed


def test_a_read_of_two_calls_among_reads_of_one_gets_both_of_its_replies(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
        first.ask()
        second.near.sendall(second.message() + second.message())
        await turn()
        assert (len(first.ids()), len(second.ids())) == (1, 2)


def test_a_connection_is_answered_in_its_own_dialect_whatever_the_others_speak(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, COMPACT)
        first.ask()
        second.near.sendall(call("get_id", "a", dialect=FRAMED))
        await turn()
        assert len(first.ids()) == 1 and second.ids() == [] and second.closed


def test_calls_that_wait_for_the_clock_hold_back_their_connections_later_calls(play):
    @play
    async def _(scene):
        first, second = await scene.connect(FRAMED, FRAMED)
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
        for caller in callers:
            caller.ask()
        scene.issuer.revoke()
        await turn()
        for caller in callers:
            assert "no slot" in str(read_reply(io.BytesIO(caller.near.recv(999)))[2])


def test_a_read_that_looks_like_a_call_is_no_call_in_the_middle_of_another(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        inner = call("get_id", "a")
        for part in caller.message("get_id", "a", inner).partition(inner):
            caller.near.sendall(part)
            await turn()
        assert len(caller.ids()) == 1


def test_a_connection_that_is_finishing_answers_calls_that_wait_in_order_before_it_closes(play):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        scene.now_ms -= 1
        messages = caller.message(), caller.message("get_worker_id"), caller.message("get_ids", "a", 5000)
        caller.near.sendall(b"".join(messages))
        await turn()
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
        before, gone, after = await scene.connect(dialect, dialect, dialect)
        for caller in before, gone, after:
            caller.ask()
        gone.near.close()
        scene.poller.serve_ready()
        assert len(before.ids()) == len(after.ids()) == 1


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
            caller.near.sendall(data[:cut])
            unsent[caller] = data[cut:]
            if rng.random() < 0.2:
                await turn()
                scene.now_ms += rng.randrange(2)
        for caller in filter(unsent.get, callers):
            caller.near.sendall(unsent[caller])
        for caller in callers:
            ids = await all_ids(caller)
            assert ids == sorted(ids)
            seen += ids
        assert len(set(seen)) == len(seen) == sum(scene.issuer.issued.counts.values()) - 2 * len(callers)


@pytest.mark.parametrize("ending", ["reset", "close"])
def test_connections_that_end_in_one_turn_cost_the_others_nothing(play, caplog, ending):
    @play
    async def _(scene):
        callers = await scene.connect(*[FRAMED] * 7)
        for caller in callers[1:4] * (ending == "reset"):  # to close on unread bytes resets
            caller.ask()
        await turn()
        callers[0].ask()
        for caller in callers[1:4]:
            caller.near.close()
        callers[4].ask()
        await turn()
        assert consecutive(callers[0].ids() + callers[4].ids(), 2) and len(scene.server.connections) == 4
        for caller in callers:
            caller.near.close()
        await turn()
        assert not (scene.server.connections or scene.poller.transports or caplog.text)


def test_a_reply_that_the_kernel_has_no_room_for_is_sent_later_and_holds_up_nobody(play):
    @play
    async def _(scene):
        deaf, other = await scene.connect(FRAMED, FRAMED)
        deaf.far.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)
        for _ in range(40):
            deaf.ask()
            other.ask()
            await turn()
            assert len(other.ids()) == 1
        assert deaf.connection.held_bytes and not deaf.transport.is_reading()
        ids = await all_ids(deaf)
        assert len(ids) == 40 and ids == sorted(set(ids)) and not scene.server.buffered_bytes


def test_a_bug_closes_the_connections_that_met_it_so_that_no_caller_waits_for_ever(play, caplog):
    @play
    async def _(scene):
        *callers, other = await scene.connect(FRAMED, FRAMED, FRAMED)
        for caller in callers:
            caller.ask()
        clock_ns, scene.issuer.clock_ns = scene.issuer.clock_ns, lambda: 1 / 0
        await turn()
        scene.issuer.clock_ns = clock_ns
        other.ask()
        await turn()
        assert [(caller.ids(), caller.closed) for caller in callers] == [([], True)] * 2
        assert len(other.ids()) == 1 and "ZeroDivisionError" in caplog.text


def test_a_turn_serves_a_bounded_number_of_connections_and_each_in_its_turn(play, monkeypatch):
    monkeypatch.setattr(poller, "MAX_EVENTS", 3)
    monkeypatch.setattr(poller, "MIN_BATCH", 2)

    @play
    async def _(scene):
        callers = await scene.connect(*[FRAMED] * 9)
        served = []
        for caller in callers:
            caller.ask()
        for _ in range(6):
            scene.poller.serve_ready()
            served.append([number for number, caller in enumerate(callers) if caller.ids()])
            for number in served[-1]:
                callers[number].ask()
        assert served[:3] == served[3:] and sorted(n for each in served[:3] for n in each) == list(range(9))


def test_a_slow_turn_makes_the_next_one_short_until_the_fast_path_answers_one(play, monkeypatch):
    monkeypatch.setattr(poller, "MIN_BATCH", 2)

    @play
    async def _(scene):
        callers, served = await scene.connect(*[FRAMED] * 5), []
        monkeypatch.setattr(poller, "TURN_S", 1e-9)
        for what in ("get_ids", "a", 1), ():
            for caller in callers:
                caller.ask(*what)
            for _ in range(2):
                scene.poller.serve_ready()
                served.append(sum(len(caller.ids()) for caller in callers))
        assert served == [5, 0, 2, 3]


def test_connections_with_a_backlog_take_turns_with_the_event_loops_other_work(play, monkeypatch):
    @play
    async def _(scene):
        callers = await scene.connect(*[FRAMED] * 20)
        monkeypatch.setattr(connection_module, "TIME_SLICE_S", 0)  # one call at a time
        monkeypatch.setattr("snowflaked.rpc.backlog.SLICE_S", 0)
        for caller in callers:
            caller.near.sendall(b"".join(caller.message("get_ids", "a", 1) for _ in range(5)))
        scene.poller.serve_ready()
        assert [len(caller.ids()) for caller in callers] == [1] * 20
        await asyncio.sleep(0)
        assert 0 < sum(len(caller.ids()) for caller in callers) < 5
        for caller in callers:
            await all_ids(caller)
