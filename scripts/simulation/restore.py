"""An operator who runs `snowflaked restore` with an old backup, until it succeeds."""

from simulation.disk import Directory
from simulation.registry import Data, Ensemble, Link
from simulation.scheduler import sleep
from simulation.world import World
from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.fence import fence_znode
from snowflaked.ops.backup import Backup
from snowflaked_client.errors import Unavailable


async def restore(world: World, ensemble: Ensemble, saved: Data) -> None:
    """Only some slots get the fence in their znodes, as in a large layout."""
    assert saved.cluster is not None
    records = {slot: record for slot, (record, _) in saved.slots.items() if record}
    backup = Backup(0, saved.cluster.record, records, {})
    link = Link(world, ensemble, "operator", "", Directory(0), 0)
    while True:
        try:
            margin_ms = 2 * world.max_skew_ms
            fence_ms = await backup.fence(link, world.lease_ms, world.scheduler.now_ms, margin_ms)
            for slot in (Slot(0, worker) for worker in range(world.slots) if world.random.random() < 0.5):
                await fence_znode(link, slot, fence_ms, records.get(slot))
        except (Unavailable, UserError):
            await sleep(world.between(100, 1000))
        else:
            return
