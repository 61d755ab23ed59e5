"""ZooKeeper's znodes, and one process's unreliable link to them."""

from collections.abc import Callable, Collection
from typing import TypeVar

from simulation.checks import check_not_poisoned
from simulation.disk import Directory
from simulation.scheduler import sleep
from simulation.world import Fault, Path, World
from snowflaked.ids.layout import Slot
from snowflaked.leases.slots import RESTORED_TOKEN, Found, SlotRecord
from snowflaked_client.errors import Unavailable

CALL_TIMEOUT_MS = 600

T = TypeVar("T")


class Ensemble:
    def __init__(self) -> None:
        self.slots: dict[Slot, Found] = {}
        self.writers: dict[Slot, Link] = {}
        self.reserved: dict[int, Link] = {}  # the 2010 registry's ephemeral znodes
        # Deleted, as far as its holder can see. It is put back before anyone else meets the gap, which
        # would be outside the promise.
        self.deleted: Slot | None = None

    def record(self, slot: Slot) -> SlotRecord | None:
        found = self.slots.get(slot)
        return found.record if found else None

    def fence(self, slot: Slot, until_ms: int) -> None:
        """As `snowflaked restore` does: the holder is forgotten, and no lease outlasts the fence."""
        found, record = self.slots.get(slot), self.record(slot)
        fence = SlotRecord("", RESTORED_TOKEN, 0, max(until_ms, record.leased_until_ms if record else 0))
        self.slots[slot] = Found(fence, found.version + 1 if found else 0)
        self.writers.pop(slot, None)
        self.deleted = None

    def is_fenced(self, slot: Slot) -> bool:
        record = self.record(slot)
        return record is not None and record.token == RESTORED_TOKEN

    def read(self, link: "Link", slot: Slot) -> Found | None:
        if slot == self.deleted:
            if self.writers[slot] is link:
                return None
            self.deleted = None
        return self.slots.get(slot)


class Link:
    """The Registry of one process."""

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
        self._joined = False

    @property
    def connected(self) -> bool:
        world = self._world
        down = world.scheduler.now_ms < self.down_until_ms and bool(world.faults)
        return not down or self._directory.needs_zookeeper

    def drop_reservations(self, keep: Slot | None = None) -> None:
        reserved = self._ensemble.reserved
        for worker_id, link in list(reserved.items()):
            if link is self and not (keep and keep.worker_id == worker_id):
                del reserved[worker_id]

    async def join(self, cluster_id: str | None) -> str:
        if not self._joined:
            self._joined = await self._call(lambda: True)
        return "simulated"

    async def read(self, slot: Slot) -> Found | None:
        return await self._call(lambda: self._ensemble.read(self, slot))

    async def read_all(self, datacenter_id: int, worker_ids: Collection[int]) -> dict[int, Found]:
        def read() -> dict[int, Found]:
            slots = (Slot(datacenter_id, worker_id) for worker_id in worker_ids)
            return {slot.worker_id: found for slot in slots if (found := self._ensemble.read(self, slot))}

        return await self._call(read)

    async def write(self, slot: Slot, record: SlotRecord, version: int | None) -> bool:
        return await self._call(lambda: self._set(slot, record, version), Fault.LATE_WRITE)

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

    def _set(self, slot: Slot, record: SlotRecord, version: int | None) -> bool:
        ensemble = self._ensemble
        found, before = ensemble.slots.get(slot), ensemble.record(slot)
        if slot == ensemble.deleted and before and before.token == record.token:
            if version is not None:
                return False
            path = Path.RECREATION
        elif version != (found.version if found else None):
            return False
        else:
            path = self._path(before, record)
        if slot == ensemble.deleted:
            ensemble.deleted = None
        ensemble.slots[slot] = Found(record, found.version + 1 if found else 0)
        ensemble.writers[slot] = self
        self.has_written = True
        self._world.note(self._who, path, (slot, record))
        check_not_poisoned(self._world, "lease", record.leased_until_ms)
        return True

    def _path(self, before: SlotRecord | None, record: SlotRecord) -> Path:
        if record.token is None:
            return Path.RELEASE
        if before is None or before.token is None:
            return Path.CLAIM
        if before.token == record.token:
            return Path.RENEWAL
        if before.token == RESTORED_TOKEN and record.heartbeat_ms < before.leased_until_ms:
            return Path.FENCE_LIFTED
        return Path.RESUME if before.token in self._inherited_tokens else Path.TAKEOVER

    async def _call(self, operation: Callable[[], T], *more_faults: Fault) -> T:
        world = self._world
        if not self.connected:
            raise Unavailable("ZooKeeper is out of reach.")
        fault = world.call_fault(Fault.LOST_REQUEST, Fault.LOST_REPLY, *more_faults)
        if fault and not self._directory.needs_zookeeper:
            world.note(self._who, fault)
            if fault is not Fault.LOST_REQUEST:
                late = fault is Fault.LATE_WRITE
                delay_ms = world.between(CALL_TIMEOUT_MS, world.lease_ms) if late else world.latency_ms()
                world.scheduler.after(delay_ms, operation)
            await sleep(world.between(0, CALL_TIMEOUT_MS))
            raise Unavailable("ZooKeeper did not answer.")
        results: list[T] = []
        there_ms = world.latency_ms()
        world.scheduler.after(there_ms, lambda: results.append(operation()))  # even if the process dies
        await sleep(there_ms + world.latency_ms())
        if not self.connected:
            raise Unavailable("The session ended.")
        return results[0]
