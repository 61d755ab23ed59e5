"""ZooKeeper's znodes, and one process's unreliable link to them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TypeVar

from simulation.checks import check_not_poisoned
from simulation.disk import Directory
from simulation.scheduler import sleep
from simulation.world import LAYOUT, Fault, Path, World
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import FENCE_TOKEN, Found, SlotRecord
from snowflaked_client.errors import Unavailable

CALL_TIMEOUT_MS = 600
CLUSTER_ID = "simulated"
ANY_VERSION = -1

T = TypeVar("T")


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
        self.copies = [self.copy()]
        self.losses = 0
        # Rolled back, with nobody the wiser. A write to a slot is outside the promise, and is held back.
        self.unnoticed = False
        self.witness: Link | None = None  # has lost a write, and so must notice: its writes are not held back
        self.writers: dict[Slot, Link] = {}
        self.reserved: dict[int, Link] = {}  # the 2010 registry's ephemeral znodes
        # Deleted, as far as its holder can see. It is put back before anyone else meets the gap, which
        # would be outside the promise.
        self.deleted: Slot | None = None

    @property
    def fence_ms(self) -> int:
        return self.cluster.record.fence_ms if self.cluster else 0

    @property
    def is_foreign(self) -> bool:
        return self.cluster is not None and self.cluster.record.cluster_id != CLUSTER_ID

    def copy(self) -> Data:
        return Data(self.cluster, dict(self.slots))

    def go_back_to(self, data: Data) -> None:
        """Comes back with other data. Every connection ends, and every call on its way is lost."""
        self.cluster, self.slots = data.cluster, dict(data.slots)
        self.losses += 1
        self.unnoticed = data.cluster is not None and not self.is_foreign
        self.writers, self.reserved, self.deleted = {}, {}, None
        self.witness = None

    def record(self, slot: Slot) -> SlotRecord | None:
        found = self.slots.get(slot)
        return found.record if found else None

    def read(self, link: "Link", slot: Slot) -> Found | None:
        if slot == self.deleted:
            if self.writers[slot] is link:
                return None
            self.deleted = None
        return self.slots.get(slot)


class Link:
    """The Registry of one process."""

    name = "the simulated ZooKeeper"
    cluster_path = "/cluster"
    on_ensemble: bool | None = True

    def __init__(
        self,
        world: World,
        ensemble: Ensemble,
        who: str,
        address: str,
        directory: Directory,
        down_until_ms: int,
    ) -> None:
        self.down_until_ms = down_until_ms
        self.has_written = False
        self._world = world
        self._ensemble = ensemble
        self._who = who
        self._address = address
        self._directory = directory
        self._inherited_tokens = directory.state.lease.tokens if directory.state.lease else ()
        self.connection = -1
        self.last_write: tuple[Slot, int, int] | None = None  # the fence and version of the last write
        self._cluster: FoundCluster | None = None
        self._cuts = 0

    @property
    def connected(self) -> bool:
        world = self._world
        down = world.scheduler.now_ms < self.down_until_ms and bool(world.faults)
        return not down or self._directory.needs_zookeeper

    @property
    def _live_connection(self) -> int:
        return self._ensemble.losses + self._cuts

    def cut(self, until_ms: int) -> None:
        self.down_until_ms = until_ms
        self._cuts += 1

    def has_lost_a_write(self, slot: Slot) -> bool:
        """Whether ZooKeeper no longer has the last write to this slot that it confirmed to us."""
        _, version = self._ensemble.slots.get(slot, (None, -1))
        there = slot, self._ensemble.fence_ms, version or 0
        return self.last_write is not None and self.last_write[0] == slot and there < self.last_write

    def drop_reservations(self, keep: Slot | None = None) -> None:
        reserved = self._ensemble.reserved
        for worker_id, link in list(reserved.items()):
            if link is self and not (keep and keep.worker_id == worker_id):
                del reserved[worker_id]

    async def read_cluster(self, *, fresh: bool = False) -> FoundCluster | None:
        watch_fired = self._cluster is not self._ensemble.cluster and self._world.random.random() < 0.7
        if fresh or watch_fired or not self._cluster or self.connection != self._live_connection:
            self._cluster = await self._call(lambda: self._ensemble.cluster)
            self.connection = self._live_connection
        return self._cluster

    async def write_cluster(self, record: ClusterRecord, version: int | None) -> bool:
        self._check_connection()
        self._cluster = None
        return await self._call(lambda: self._set_cluster(record, version), Fault.LATE_WRITE)

    def leave_node(self, fault: str) -> Unavailable:
        self._cuts += 1
        return Unavailable(f"The node {fault}.")

    async def read(self, slot: Slot) -> Found | None:
        self._check_connection()
        return await self._call(lambda: self._ensemble.read(self, slot))

    async def read_every(self) -> list[Found]:
        self._check_connection()
        return await self._call(lambda: list(self._ensemble.slots.values()))

    async def read_all(self, datacenter_id: int, worker_ids: Collection[int]) -> dict[int, Found]:
        def read() -> dict[int, Found]:
            slots = (Slot(datacenter_id, worker_id) for worker_id in worker_ids)
            return {slot.worker_id: found for slot in slots if (found := self._ensemble.read(self, slot))}

        self._check_connection()
        return await self._call(read)

    async def write(
        self, slot: Slot, record: SlotRecord, version: int | None, cluster_version: int | None = None
    ) -> bool:
        def write() -> bool | None:
            cluster = self._ensemble.cluster
            if cluster_version is not None and not (cluster and cluster.version == cluster_version):
                return False
            return self._set(slot, record, version)

        self._check_connection()
        written = await self._call(write, Fault.LATE_WRITE)
        if written is None:
            raise Unavailable("The write was held back.")
        if written:
            self.last_write = slot, record.fence_ms, 0 if version is None else version + 1
        return written

    async def is_in_use(self, slot: Slot, address: str) -> bool:
        return False  # the argument must hold without this second line of defence

    async def reserved_by_others(self) -> set[int]:
        if not self._world.uses_2010_registry:
            return set()
        return await self._call(lambda: set(filter(self._is_reserved, self._ensemble.reserved)))

    async def reserve(self, slot: Slot) -> bool:
        def reserve() -> bool:
            self.drop_reservations(keep=slot)
            if self._is_reserved(slot.worker_id):
                self._world.note(self._who, Path.GIVING_WAY, slot)
                return False
            self._ensemble.reserved[slot.worker_id] = self
            return True

        return not self._world.uses_2010_registry or await self._call(reserve)

    def _is_reserved(self, worker_id: int) -> bool:
        return self._ensemble.reserved.get(worker_id, self)._address != self._address

    def _check_connection(self) -> None:
        if self.connection != self._live_connection:
            raise Unavailable("The connection was lost.")

    def _set_cluster(self, record: ClusterRecord, version: int | None) -> bool:
        ensemble = self._ensemble
        if version != (ensemble.cluster.version if ensemble.cluster else None):
            return False
        if record.fence_ms > ensemble.fence_ms:
            ensemble.unnoticed = False
            self._world.note(self._who, Path.FENCE, record)
            check_not_poisoned(self._world, "fence", record.fence_ms)
        created_ms = ensemble.cluster.created_ms if ensemble.cluster else self._world.scheduler.now_ms
        ensemble.cluster = FoundCluster(record, 0 if version is None else version + 1, created_ms)
        return True

    def _set(self, slot: Slot, record: SlotRecord, version: int | None) -> bool | None:
        ensemble = self._ensemble
        if ensemble.unnoticed and ensemble.witness is not self:
            return None
        found, before = ensemble.slots.get(slot), ensemble.record(slot)
        if slot == ensemble.deleted and before and before.token == record.token:
            if version is not None:
                return False
            path, found = Path.RECREATION, None
        elif slot == ensemble.deleted and version is None and ensemble.writers[slot] is self:
            path, found = Path.CLAIM, None  # its holder gave it up, and now claims it anew
        elif version not in (ANY_VERSION, found.version if found else None):
            return False
        else:
            path = self._path(before, record)
        if slot == ensemble.deleted:
            ensemble.deleted = None
        ensemble.slots[slot] = Found(record, (found.version or 0) + 1 if found else 0)
        ensemble.writers[slot] = self
        self.has_written = True
        self._world.note(self._who, path, (slot, record))
        check_not_poisoned(self._world, "lease", record.leased_until_ms)
        return True

    def _path(self, before: SlotRecord | None, record: SlotRecord) -> Path:
        if record.token is None:
            return Path.RELEASE
        if record.token == FENCE_TOKEN:
            return Path.ZNODE_FENCED
        if record.fence_ms > max(record.heartbeat_ms, before.fence_ms if before else 0):
            return Path.FENCE_LIFTED
        if before is None or before.token is None:
            return Path.CLAIM
        if before.token == record.token:
            return Path.RENEWAL
        if before.token == FENCE_TOKEN and record.heartbeat_ms < before.leased_until_ms:
            return Path.FENCE_LIFTED
        return Path.RESUME if before.token in self._inherited_tokens else Path.TAKEOVER

    async def _call(self, operation: Callable[[], T], *more_faults: Fault) -> T:
        world = self._world
        if not self.connected:
            raise Unavailable("ZooKeeper is out of reach.")
        connection, losses = self._live_connection, self._ensemble.losses
        results: list[T] = []

        def land() -> None:  # even if the process dies
            if self._ensemble.losses == losses:
                results.append(operation())

        fault = world.call_fault(Fault.LOST_REQUEST, Fault.LOST_REPLY, *more_faults)
        if fault and not self._directory.needs_zookeeper:
            world.note(self._who, fault)
            if fault is not Fault.LOST_REQUEST:
                late = fault is Fault.LATE_WRITE
                delay_ms = world.between(CALL_TIMEOUT_MS, world.lease_ms) if late else world.latency_ms()
                world.scheduler.after(delay_ms, land)
            await sleep(world.between(0, CALL_TIMEOUT_MS))
            raise Unavailable("ZooKeeper did not answer.")
        there_ms = world.latency_ms()
        world.scheduler.after(there_ms, land)
        await sleep(there_ms + world.latency_ms())
        if not self.connected or connection != self._live_connection:
            raise Unavailable("The session ended.")
        return results[0]
