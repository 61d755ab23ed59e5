"""What a jump does to a server's reserve, on the simulation's ZooKeeper and clock."""

import asyncio
from functools import partial

import pytest

from simulation.counters import SETTLE_S, History, VirtualLoop, _Server
from snowflaked.counters import rules
from snowflaked.counters.service import OLD_RESERVE_MS
from snowflaked_client.errors import Unavailable


def play(story):
    """Runs `story` on a server that has issued 10 numbers a second for a minute."""

    async def run(history):
        server = _Server(history, None)
        await asyncio.sleep(SETTLE_S + 1)
        await server.counters.create("c", partial(rules.create, "c"))
        for _ in range(60):
            await take(server, 10)
            await asyncio.sleep(1)
        await story(history, server)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(run(History(0)))


async def take(server, count=1):
    runs = server.counters.take("c", count)
    return (runs if isinstance(runs, list) else await runs)[0][0]


async def jump(history, server, *, reconnects=True):
    if reconnects:  # as after every loss of data
        server.link.cut(0.1)
    history.zookeeper.raise_fence()
    while not server.counters.records["c"].jumped_ms:
        await asyncio.sleep(0.01)
    return server.counters.records["c"].floor


def test_the_old_reserve_serves_while_zookeeper_cannot_give_a_new_one_but_not_for_ever():
    async def story(history, server):
        floor = await jump(history, server)
        server.link.cut(1000)
        await asyncio.sleep(OLD_RESERVE_MS / 1000 - 1)
        assert await take(server) < floor
        await asyncio.sleep(2)
        with pytest.raises(Unavailable):
            await take(server)

    play(story)


def test_a_full_new_reserve_replaces_it_with_no_call():
    async def story(history, server):
        floor = await jump(history, server)
        await asyncio.sleep(10)
        server.link.cut(1000)
        assert await take(server, 3000) >= floor

    play(story)


def test_a_raise_drops_it_at_once_even_to_a_number_below_the_jump():
    async def story(history, server):
        floor = await jump(history, server)
        await server.counters.edit("c", partial(rules.raise_, "c", to=floor - 1))
        assert await take(server) >= floor

    play(story)


def test_a_reserve_from_this_connection_is_dropped_at_once():
    """ZooKeeper may have lost its data before it, and a restore must then stop the repeats."""

    async def story(history, server):
        floor = await jump(history, server, reconnects=False)
        assert await take(server) >= floor

    play(story)


def test_a_server_that_knew_less_than_the_jump_drops_it_at_once():
    async def story(history, server):
        server.link.cut(0.1)
        await asyncio.sleep(SETTLE_S + 1)
        known, zookeeper = server.counters.records["c"], history.zookeeper
        now_ms = zookeeper.fence_ms = server.link.trusted_now()
        jumped = rules.recover(known, known._replace(next=known.next + 1), now_ms, now_ms, now_ms, 0)
        zookeeper.put("/counters/c", jumped.to_json(), zookeeper.znodes["/counters/c"].version + 1)
        await server.counters.keeper.read("c")
        assert await take(server) >= jumped.floor

    play(story)
