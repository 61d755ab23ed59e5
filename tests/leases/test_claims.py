"""Many claimants in one process, each with its own ZooKeeper session and state directory."""

import asyncio
import itertools

import pytest

from harness.claimant import Claimant
from harness.processes import free_port
from snowflaked.ids.layout import Layout
from snowflaked.leases.disk.state_file import StateFile
from snowflaked.leases.rules.slots import Terms
from snowflaked.leases.rules.state import State


@pytest.fixture
def claimant(hosts, tmp_path):
    numbers, files = itertools.count(), []

    def make(worker_ids=range(32), **terms):
        files.append(StateFile(tmp_path / str(next(numbers))))
        files[-1].create(State(Layout()))
        return Claimant(
            hosts, Terms(f"127.0.0.1:{free_port()}", 0, worker_ids, 3_600_000, **terms), Layout(), files[-1]
        ).start()

    yield make
    for file in files:
        file.close()


async def until(condition):
    async with asyncio.timeout(90):
        while not (result := condition()):
            await asyncio.sleep(0.005)
    return result


def an_id(claimant):
    return until(lambda: claimant.issuer.take("a", 1))


def test_32_racing_claimants_get_32_slots_and_the_33rd_is_told_why_it_waits(claimant):
    async def race():
        racers = [claimant() for _ in range(33)]
        await until(lambda: sum(racer.issuer.why_not_ready() is None for racer in racers) == 32)
        (loser,) = (racer for racer in racers if racer.renewer.holder.slot is None)
        await until(lambda: "No free slot: all 32" in loser.issuer.why_not_ready())
        slots = [racer.renewer.holder.slot for racer in racers if racer is not loser]
        await asyncio.gather(*(racer.stop(cleanly=True) for racer in racers))
        return slots

    assert sorted(asyncio.run(race())) == [(0, worker) for worker in range(32)]


def test_100_clean_restarts_with_new_addresses_and_empty_state_never_run_out_of_slots(claimant):
    async def restart():
        ids = []
        for _ in range(100):
            server = claimant(range(2))
            ids.append(await an_id(server))
            assert server.renewer.holder.no_free_slot is None
            await server.stop(cleanly=True)
        return ids

    ids = asyncio.run(restart())
    assert ids == sorted(set(ids))


def test_the_slots_that_a_stateless_crash_loop_burns_return_with_the_young_lease(claimant):
    terms = Terms("a:1", 0, range(32), 3_600_000)
    assert [terms.lease_length_ms(s * 1000) // 1000 for s in (0, 6, 30, 360, 9999)] == [
        60,
        60,
        300,
        3600,
        3600,
    ]

    async def crash_loop():  # with the minute cut to two seconds
        ids = []
        for _ in range(5):
            server = claimant(range(2), shortest_lease_ms=2000)
            ids.append(await an_id(server))
            await server.stop(cleanly=False)
        return ids

    parts = list(map(Layout().decompose, asyncio.run(crash_loop())))
    for worker_id in range(2):
        times_ms = [part.timestamp_ms for part in parts if part.worker_id == worker_id]
        assert all(later - earlier > 1000 for earlier, later in itertools.pairwise(times_ms))
