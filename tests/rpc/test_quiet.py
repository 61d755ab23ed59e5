"""How the poller makes a quiet server's calls cheap: sockets that are watched directly, and small reads."""

import asyncio

import pytest

from rpc.scene import turn
from snowflaked.rpc.transport import poller
from wire import FRAMED

pytestmark = pytest.mark.parametrize("play", [3], indirect=True)


async def call_alone(caller, times=poller.QUIET_TURNS):
    for _ in range(times):
        caller.ask()
        await turn()
        assert len(caller.ids()) == 1


def watched_directly(scene):
    return [caller for caller in scene.callers if caller.transport.fd in scene.poller.direct]


def test_the_latest_lone_callers_are_watched_directly_up_to_a_bound(play, monkeypatch):
    monkeypatch.setattr(poller, "MAX_EVENTS", 3)

    @play
    async def _(scene):
        callers = await scene.connect(*[FRAMED] * 4)
        await call_alone(callers[0], poller.QUIET_TURNS - 2)
        assert watched_directly(scene) == []
        await call_alone(callers[0], 2)
        for caller in callers[1:]:
            await call_alone(caller)
        assert watched_directly(scene) == callers[1:]
        for caller in callers:
            await call_alone(caller, 1)


@pytest.mark.parametrize("count", [3, 6])
def test_a_server_that_becomes_busy_goes_back_to_batches(play, monkeypatch, count):
    monkeypatch.setattr(poller, "SAMPLE_EVERY", 101)

    @play
    async def _(scene):
        callers = await scene.connect(*[FRAMED] * count)
        for caller in callers:
            await call_alone(caller)
        assert watched_directly(scene) == callers
        monkeypatch.setattr(poller, "QUIET_TURNS", 999)
        for _ in range(200):
            for caller in callers:
                caller.ask()
            await turn()
            assert [len(caller.ids()) for caller in callers] == [1] * count
        assert watched_directly(scene) == []


@pytest.mark.parametrize("gone", [False, True], ids=["its calls wait", "its client is gone"])
def test_a_connection_that_is_not_read_stays_unread(play, gone):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        await call_alone(caller, poller.QUIET_TURNS - 3)
        caller.ask()
        scene.now_ms -= not gone
        await turn()
        caller.ids()
        caller.ask()
        if gone:
            caller.near.close()
        scene.poller.serve_ready()
        assert not (caller.transport.is_reading() or watched_directly(scene))


@pytest.mark.parametrize("ending", ["close", "abort", "part of a call, then a reset"])
def test_a_connection_that_ends_while_it_is_watched_directly_leaves_nothing(play, ending):
    @play
    async def _(scene):
        (caller,) = await scene.connect(FRAMED)
        await call_alone(caller)
        assert watched_directly(scene)
        if ending == "abort":
            caller.connection.abort()
        elif ending != "close":
            caller.far.send(b"to close on unread bytes resets")
            caller.near.send(caller.message()[:9])
        caller.near.close()
        await turn()
        await turn()
        assert not (scene.server.connections or scene.poller.transports or scene.poller.direct)
        await call_alone(*await scene.connect(FRAMED), 2 * poller.QUIET_TURNS)  # with the same descriptor


def test_reads_are_large_for_a_while_after_one_that_was_cut_short(play, monkeypatch):
    @play
    async def _(scene):
        (caller,), answered = await scene.connect(FRAMED), []
        monkeypatch.setattr(poller, "LARGE_READS_S", 0)
        for _ in range(2):
            caller.near.sendall(b"".join(caller.message() for _ in range(100)))
            for _ in range(2):
                scene.poller.serve_ready()
                answered.append(len(caller.ids()))
            await asyncio.sleep(0)
        assert answered == [15, 85] * 2
