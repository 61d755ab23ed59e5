"""ZooKeeper's znodes and clock, and what the simulation knows of the data that it has lost."""

from dataclasses import dataclass

from simulation.world import LAYOUT
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import Found, SlotRecord

CLUSTER_ID = "simulated"


@dataclass(frozen=True)
class Data:
    """All that ZooKeeper stores, at one time."""

    cluster: FoundCluster | None
    slots: dict[Slot, Found]


class Ensemble:
    """The znodes. It starts with a cluster that has no slots yet."""

    def __init__(self) -> None:
        self.cluster: FoundCluster | None = FoundCluster(ClusterRecord(CLUSTER_ID, LAYOUT), 0)
        self.slots: dict[Slot, Found] = {}
        self.clock_error_ms = 0
        self.odd_node: Ensemble | None = None  # a member that has come up empty and standalone
        self.copies = [self.copy()]
        self.losses = 0
        self.unnoticed = False  # it has lost data, and no server with evidence has had a round since
        self.lost_fence_length_ms = 0  # what the lost record asked of a fence, until there is one
        self.writers: dict[Slot, object] = {}
        self.reserved: dict[int, tuple[str, object]] = {}  # the 2010 registry: each address and its link
        # Deleted, as far as its holder can see. It is put back before anyone else meets the gap, which
        # would be outside the promise.
        self.deleted: Slot | None = None

    @property
    def fence_ms(self) -> int:
        return self.cluster.record.fence_ms if self.cluster else 0

    @property
    def fence_length_ms(self) -> int:
        return self.cluster.record.fence_length_ms if self.cluster else 0

    @property
    def is_foreign(self) -> bool:
        return self.cluster is not None and self.cluster.record.cluster_id != CLUSTER_ID

    def copy(self) -> Data:
        return Data(self.cluster, dict(self.slots))

    def go_back_to(self, data: Data) -> None:
        """Comes back with other data. Every connection ends, and every call on its way is lost."""
        self.lost_fence_length_ms = max(self.lost_fence_length_ms, self.fence_length_ms)
        self.cluster, self.slots = data.cluster, dict(data.slots)
        self.losses += 1
        self.unnoticed = not self.is_foreign
        self.writers, self.reserved, self.deleted = {}, {}, None

    def has_lost(self, write: tuple[Slot, int, int] | None) -> bool:
        """Whether a write to a slot, given with its fence and version, is no longer here."""
        if write is None:
            return False
        found = self.slots.get(write[0])
        return (write[0], self.fence_ms, (found.version or 0) if found else -1) < write

    def record(self, slot: Slot) -> SlotRecord | None:
        found = self.slots.get(slot)
        return found.record if found else None

    def read(self, link: object, slot: Slot) -> Found | None:
        if slot == self.deleted:
            if self.writers[slot] is link:
                return None
            self.deleted = None
        return self.slots.get(slot)
