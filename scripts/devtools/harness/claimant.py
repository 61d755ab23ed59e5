"""The lease half of a server, without its ports, so that one process can be many claimants."""

import asyncio
from typing import Self

from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout
from snowflaked.leases.cluster.renewer import ClusterRenewer
from snowflaked.leases.rules.marks import Disk, Marks
from snowflaked.leases.rules.slots import Terms
from snowflaked.leases.rules.state import State
from snowflaked.zookeeper.session import Session
from snowflaked_client._common.zookeeper import ZooKeeperConfig


class Claimant:
    """Has a ZooKeeper session of its own. It claims once `start` is called."""

    def __init__(self, hosts: str, terms: Terms, layout: Layout, disk: Disk) -> None:
        self.issuer = Issuer(Generator(layout), 0)
        self.session = Session(ZooKeeperConfig(hosts))
        self.renewer = ClusterRenewer(
            self.session, terms, Marks(disk, State(layout)), self.issuer, max_skew_ms=10_000
        )

    def start(self) -> Self:
        self._running = asyncio.create_task(self._run())
        return self

    async def stop(self, *, cleanly: bool) -> None:
        self._running.cancel()
        await asyncio.wait([self._running])
        if not self._running.cancelled():
            self._running.result()
        if cleanly:
            await self.renewer.stop()
        await self.session.close()

    async def _run(self) -> None:
        if not self.session.connected:
            await self.session.start(10)
        await self.renewer.run()
