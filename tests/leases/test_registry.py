"""What the lease rules assume of the registry, on a real ZooKeeper."""

import asyncio

from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.cluster.registry import ZooKeeperRegistry
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.slots import SlotRecord
from snowflaked.zookeeper.session import Session
from snowflaked_client import ZooKeeperConfig

SLOT = Slot(0, 0)
RECORD = SlotRecord("a:1", "token", 1, 2)


def test_a_guarded_write_needs_both_versions(hosts):
    async def play():
        session = Session(ZooKeeperConfig(hosts))
        await session.start(30)
        try:
            registry = ZooKeeperRegistry(session)
            await registry.read_cluster()
            assert not await registry.write(SLOT, RECORD, None, 0)
            await registry.write_cluster(ClusterRecord("id", Layout()), None)
            assert (await registry.read_cluster()).version == 0 and registry.on_ensemble is False
            for slot_version, wrong in ((None, 0), (0, None), (1, 0)):
                assert not await registry.write(SLOT, RECORD, slot_version, 1)
                assert not await registry.write(SLOT, RECORD, wrong, 0)
                assert await registry.write(SLOT, RECORD, slot_version, 0)
            assert await registry.read(SLOT) == (RECORD, 2)
        finally:
            await session.close()

    asyncio.run(play())
