"""A limit that docs/uniqueness.md states, shown on the simulation's ZooKeeper and clock."""

import asyncio
from functools import partial

import pytest

from simulation.counters import SETTLE_S, History, VirtualLoop, _Server
from snowflaked.counters import rules
from snowflaked_client.errors import Unavailable


@pytest.mark.parametrize(("later_s", "repeats"), [(0.05, True), (5, False)])
def test_a_lost_raise_repeats_numbers_if_a_server_that_missed_it_reaches_the_counter_first(later_s, repeats):
    """The server that saw the raise returns first, but has other counters to repair before this one."""
    history = History(0)

    async def take(server, count):
        for _ in range(100):
            try:
                return {
                    first + n for first, size in await server.counters.take("c", count) for n in range(size)
                }
            except Unavailable:
                await asyncio.sleep(0.01)

    async def play():
        zookeeper, witness = history.zookeeper, _Server(history, None)
        await asyncio.sleep(SETTLE_S + 1)
        await witness.counters.create("c", partial(rules.create, "c", ordered=True, rate=100, burst=1000))
        older = dict(zookeeper.znodes)
        await witness.counters.edit("c", partial(rules.raise_, "c", to=2000))
        issued = await take(witness, 1000)
        for name in map(str, range(20)):
            await witness.counters.create(name, partial(rules.create, name))

        zookeeper.znodes = older
        witness.link.cut(0.05)
        await asyncio.sleep(later_s)
        newcomer = _Server(history, None)
        await asyncio.sleep(0.01)
        number = await take(newcomer, 1)
        assert zookeeper.fence_ms and len(issued) == 1000 and (number <= issued) == repeats

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(play())
