"""An operator who runs `snowflaked restore` with an old backup, until it succeeds."""

from simulation.disk import Directory
from simulation.ensemble import Data, Ensemble
from simulation.registry import Link
from simulation.scheduler import sleep
from simulation.world import World
from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.fence import fence_znode
from snowflaked.ops.backup import Backup
from snowflaked_client.errors import Unavailable


async def restore(world: World, ensemble: Ensemble, saved: Data, *, all_stopped: bool = False) -> None:
    """Only some slots get the fence in their znodes, as in a large layout."""
    assert saved.cluster is not None
    records = {slot: record for slot, (record, _) in saved.slots.items() if record}
    backup = Backup(0, saved.cluster.record, records, {})
    link = Link(world, ensemble, "operator", "", Directory(0), 0)
    while ensemble.clock_error_ms:  # the manual says to set the clocks right first
        await sleep(500)
    while True:
        try:
            now_ms, lease_ms = await link.now_ms(), world.longest_lease_ms + world.longest_lead_ms
            fence_ms = await backup.fence(link, lease_ms, now_ms, 4 * world.max_skew_ms)
            free_from_ms = backup.free_from_ms(now_ms, world.max_skew_ms) if all_stopped else None
            for slot in (Slot(0, worker) for worker in range(world.slots)):
                if all_stopped or world.random.random() < 0.5:
                    await fence_znode(link, slot, fence_ms, records.get(slot), free_from_ms)
        except (Unavailable, UserError):
            await sleep(world.between(100, 1000))
        else:
            return
