"""ZooKeeper's load under 1,024 lease holders, each the server's own code with a session of its own."""

import asyncio
import contextlib
import multiprocessing
import os
import resource
import time
from collections.abc import Iterator
from multiprocessing.synchronize import Barrier
from pathlib import Path

from kazoo.client import KazooClient

from benchmark.rig import Rig, Row, rate, resident_mb
from harness.claimant import Claimant
from harness.processes import free_port, wait_for
from harness.zookeeper import ZooKeeper
from snowflaked.ids.layout import Layout
from snowflaked.leases.rules.slots import Terms
from snowflaked.leases.rules.state import State
from snowflaked_client.errors import Unavailable

DATACENTERS_A_PROCESS = 4


class _NoDisk:
    """A thousand servers would have a disk each. Here only ZooKeeper is measured."""

    inode = 0

    async def write(self, state: State) -> None:
        pass


def _hold(hosts: str, address: str, datacenters: range, all_claimed: Barrier) -> None:
    async def claim(datacenter_id: int, claimants: list[Claimant]) -> None:
        for _ in range(32):
            claimant = Claimant(
                hosts, Terms(address, datacenter_id, range(32), 3_600_000, 600_000), Layout(), _NoDisk()
            )
            await claimant.session.start(30)
            while claimant.renewer.holder.slot is None:
                with contextlib.suppress(Unavailable):
                    await claimant.renewer.holder.step()
                await asyncio.sleep(0.05)
            claimants.append(claimant)

    async def hold() -> None:
        # All claim first and go live together. Each arrival makes every other list all the servers, which
        # is nothing to a thousand machines, but too much for the one that plays them here.
        claimants: list[Claimant] = []
        await asyncio.gather(*(claim(datacenter_id, claimants) for datacenter_id in datacenters))
        await asyncio.to_thread(all_claimed.wait)
        for claimant in claimants:
            claimant.start()
            await asyncio.sleep(3 / len(claimants))
        await asyncio.sleep(900)

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    asyncio.run(hold())


def measure_sizing(rig: Rig) -> Iterator[Row]:
    zookeeper, address = (
        rig.own(ZooKeeper(rig.folder(), {"maxClientCnxns": 0})).start(),  # all come from one IP address
        f"127.0.0.1:{free_port()}",
    )
    spawning = multiprocessing.get_context("spawn")
    all_claimed = spawning.Barrier(32 // DATACENTERS_A_PROCESS)
    for first in range(0, 32, DATACENTERS_A_PROCESS):
        datacenters = range(first, first + DATACENTERS_A_PROCESS)
        holders = spawning.Process(
            target=_hold, args=(zookeeper.address, address, datacenters, all_claimed), daemon=True
        )
        holders.start()
        rig.cleanup.callback(holders.kill)

    def figures() -> dict[str, float]:
        pairs = (line.split("\t") for line in wait_for(lambda: zookeeper.ask("mntr")).splitlines())
        found = {pair[0]: float(pair[1]) for pair in pairs if pair[-1].replace(".", "").isdigit()}
        ticks = Path(f"/proc/{zookeeper.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        zxid = int(wait_for(lambda: zookeeper.ask("srvr")).partition("Zxid: ")[2].split()[0], 16)
        return found | {
            "cpu_s": sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"),
            "writes": zxid,
            "s": time.monotonic(),
        }

    observer = KazooClient(zookeeper.address)
    observer.start()
    rig.cleanup.callback(observer.stop)

    def holders_alive() -> int:
        time.sleep(1)
        folder = observer.exists("/snowflaked/servers")
        return int(folder.numChildren) if folder else 0

    wait_for(lambda: holders_alive() == 1024, "1,024 holders", 300)
    time.sleep(30)  # the last arrivals ripple through the watches
    before = figures()
    time.sleep(30)
    after = figures()

    def per_s(name: str) -> float:
        return (after[name] - before[name]) / (after["s"] - before["s"])

    yield Row("Holders with a live session", f"{holders_alive():,}")
    yield Row("Requests to ZooKeeper", rate(per_s("zk_packets_received")))
    yield Row("Writes among them", rate(per_s("writes")))
    yield Row("ZooKeeper's CPU", f"{per_s('cpu_s'):.0%} of a core")
    yield Row("Its resident memory", f"{resident_mb(zookeeper):.0f} MB")
    yield Row(
        "Znodes, and their size",
        f"{after['zk_znode_count']:,.0f}, {after['zk_approximate_data_size'] / 1000:.0f} KB",
    )
    yield Row("Watches", f"{after['zk_watch_count']:,.0f}")
