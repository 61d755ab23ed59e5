"""The servers that a cluster should have, by ZooKeeper. Discovery alone would forget a server that died."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from snowflaked.base.times import wall_ms
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.slots import FENCE_TOKEN
from snowflaked.ops.health.snapshot import Server
from snowflaked_client._common.address import parse_address
from snowflaked_client._common.zookeeper import LiveServer

if TYPE_CHECKING:
    from snowflaked.zookeeper.session import Session


@dataclass(frozen=True)
class Members:
    """What ZooKeeper says: each address with its slot and the end of its lease, and the fence."""

    leases: Mapping[str, tuple[Slot, int | None]] = field(default_factory=dict)
    fence_ms: int = 0

    def remembered(self, live: Iterable[LiveServer]) -> "Members":
        """These members and the live servers, without the leases, which may have been renewed since."""
        return Members({address: (slot, None) for address, (slot, _) in self.leases.items()} | _slots(live))

    def complete(self, server: Server) -> Server:
        """Adds the slot and the lease to a server that did not give them itself."""
        if server.address not in self.leases or server.lease_left_ms is not None:
            return server
        slot, until_ms = self.leases[server.address]
        if server.answered and server.slot != slot:
            return server
        left_ms = None if until_ms is None else max(until_ms - wall_ms(), 0)
        return replace(server, datacenter_id=slot[0], worker_id=slot[1], lease_left_ms=left_ms)


async def read_members(session: "Session", fence_ms: int) -> Members:
    """The servers that are in discovery or hold a lease. Raises Unavailable."""
    from snowflaked.leases.cluster.admin import read_slots  # only a cluster loads kazoo
    from snowflaked.leases.cluster.discovery import read_live_servers

    leases = _slots(await read_live_servers(session))
    for slot, record, _, alive in await read_slots(session, fence_ms):
        if record is None or record.token == FENCE_TOKEN or record.is_free(wall_ms()):
            continue
        # A server that lost its state directory is alive under one slot, while its old lease runs on.
        if alive or (record.address not in leases and _is_address(record.address)):
            leases[record.address] = slot, record.leased_until_ms
    return Members(leases, fence_ms)


def _slots(live: Iterable[LiveServer]) -> dict[str, tuple[Slot, int | None]]:
    return {str(server.address): (Slot(server.datacenter_id, server.worker_id), None) for server in live}


def _is_address(text: str) -> bool:
    try:
        parse_address(text)
    except ValueError:
        return False
    return True
