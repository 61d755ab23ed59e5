"""What the lease rules need of ZooKeeper. The server and the simulation each provide it."""

from collections.abc import Collection
from typing import NamedTuple, Protocol

from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.slots import Found, SlotRecord
from snowflaked_client.errors import Unavailable


class FoundCluster(NamedTuple):
    """The cluster's record, and its znode's version and time of creation."""

    record: ClusterRecord
    version: int
    created_ms: int = 0  # versions start again in a new znode, so they compare only where this is equal


class Registry(Protocol):
    """Reads and writes the cluster's record and the slots' records.

    Every call may raise Unavailable, after which a write may or may not have happened.

    A slot is read or written, and the cluster's record is written, only on the connection on which that
    record was last read: the next connection may lead to a ZooKeeper that has lost data.
    """

    name: str  # for messages
    cluster_path: str
    connection: int  # changes when the cluster's record is read on a new connection
    on_ensemble: bool | None  # whether that connection's node has other members; None if it does not say

    def leave_node(self, fault: str) -> Unavailable:
        """Starts moving to another ZooKeeper node. Returns an error that names this one and its fault."""

    async def read_cluster(self, *, fresh: bool = False) -> FoundCluster | None:
        """The cluster's record. Unless `fresh`, it may be a copy that a watch keeps current."""

    async def write_cluster(self, record: ClusterRecord, version: int | None) -> bool:
        """Writes the cluster's record by compare-and-set; with no version, only if there is none."""

    async def read(self, slot: Slot) -> Found | None:
        """The slot's record as it is stored."""

    async def read_all(self, datacenter_id: int, worker_ids: Collection[int]) -> dict[int, Found]:
        """The stored records of these slots, by worker ID."""

    async def read_every(self) -> list[Found]:
        """The stored records of all slots, in all datacenters."""

    async def write(
        self, slot: Slot, record: SlotRecord, version: int | None, cluster_version: int | None = None
    ) -> bool:
        """Writes a slot's record by compare-and-set; with no version, only if the slot is new.

        With `cluster_version`, the same transaction checks that the cluster's record still has it.
        """


class HolderRegistry(Registry, Protocol):
    """Adds what a claim needs to know of other servers."""

    async def is_in_use(self, slot: Slot, address: str) -> bool:
        """Whether the server at that address answers in time, and says that it issues IDs from the slot."""

    async def reserved_by_others(self) -> set[int]:
        """The worker IDs that other servers hold in the 2010 registry."""

    async def reserve(self, slot: Slot) -> bool:
        """Holds the worker ID in the 2010 registry, unless another server does."""
