"""What the lease rules assume of the registry, on a real ZooKeeper."""

import asyncio

from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.registry import ZooKeeperRegistry
from snowflaked.leases.rules.slots import SlotRecord
from snowflaked.zookeeper.session import Session
from snowflaked_client import ZooKeeperConfig

SLOT = Slot(0, 0)
RECORD = SlotRecord("a:1", "token", 1, 2)


def test_a_recreated_znode_accepts_an_old_version_but_shows_a_new_id(hosts):
    async def play():
        session = Session(ZooKeeperConfig(hosts))
        await session.start(30)
        try:
            registry = ZooKeeperRegistry(session)
            await registry.read_cluster()
            assert await registry.write(SLOT, RECORD, None)
            assert await registry.read(SLOT) == (RECORD, 0)
            first = registry.znode_ids[SLOT]

            await session.delete(path := f"{session.root}/slots/{SLOT}")
            await session.create(path)
            assert await registry.write(SLOT, RECORD, 0)
            assert (second := registry.znode_ids[SLOT]) != first
            assert await registry.write(SLOT, RECORD, 1) and registry.znode_ids[SLOT] == second
        finally:
            await session.close()

    asyncio.run(play())
