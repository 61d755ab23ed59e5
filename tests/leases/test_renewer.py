"""What counters assume of the renewer, on a real ZooKeeper."""

import asyncio

from harness.processes import free_port
from snowflaked.base.times import monotonic_ms, wall_ms
from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout
from snowflaked.leases.cluster.renewer import ClusterRenewer
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.slots import Terms
from snowflaked.leases.rules.state import State
from snowflaked.zookeeper.session import Session
from snowflaked_client import ZooKeeperConfig

HOUR_MS = 3_600_000


class StallingDisk:
    """Takes an hour to save a lease that ZooKeeper has confirmed."""

    inode = 1
    stalled_ms = replied_ms = 0

    async def write(self, state):
        if state.lease and state.lease.until_ms and not self.stalled_ms:
            self.replied_ms, self.stalled_ms = wall_ms(), HOUR_MS


def test_a_renewal_is_dated_by_its_start_though_the_server_stalls_after_the_reply(hosts, monkeypatch):
    """Counters take their copies as current at that date. A later one would make a jump too short."""
    disk = StallingDisk()
    for clock in wall_ms, monotonic_ms:
        name = f"{ClusterRenewer.__module__}.{clock.__name__}"
        monkeypatch.setattr(name, lambda clock=clock: clock() + disk.stalled_ms)

    async def first_date():
        session, marks = Session(ZooKeeperConfig(hosts)), Marks(disk, State(Layout()))
        terms, issuer = Terms(f"127.0.0.1:{free_port()}", 0, [0], HOUR_MS), Issuer(Generator(Layout()), 0)
        renewer = ClusterRenewer(session, terms, marks, issuer, max_skew_ms=10_000)
        await session.start(30)
        running = asyncio.create_task(renewer.run())
        try:
            async with asyncio.timeout(30):
                while not (date_ms := renewer.last_renewal_ms()):
                    await asyncio.sleep(0.005)
            return date_ms
        finally:
            running.cancel()
            await asyncio.wait([running])
            await session.close()

    started_ms = wall_ms()
    assert started_ms - 1000 < asyncio.run(first_date()) < disk.replied_ms + 1000
