"""One process's unreliable link to ZooKeeper. It holds back the writes that would be outside the promise."""

from collections.abc import Callable, Collection
from typing import TypeVar

from simulation.checks import check_not_poisoned
from simulation.disk import Directory
from simulation.ensemble import Ensemble
from simulation.scheduler import sleep
from simulation.world import Fault, Path, World
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import FENCE_TOKEN, Found, SlotRecord
from snowflaked_client.errors import Unavailable

CALL_TIMEOUT_MS = 600
LATEST_WRITE_MS = 6000
ANY_VERSION = -1

T = TypeVar("T")


class Link:
    """The Registry of one process."""

    name = "the simulated ZooKeeper"
    cluster_path = "/cluster"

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
        self._ensemble = self._home = ensemble
        self._who = who
        self._address = address
        self._directory = directory
        self._inherited_tokens = directory.state.lease.tokens if directory.state.lease else ()
        self.connection = -1
        self.on_ensemble: bool | None = True
        self._connected_ms = 0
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
        return self._home.losses + self._cuts

    @property
    def is_on_the_odd_node(self) -> bool:
        return self._ensemble is not self._home

    def cut(self, until_ms: int, *, to_odd_node: bool = False) -> None:
        self.down_until_ms = until_ms
        self._cuts += 1
        self._ensemble = (to_odd_node and self._home.odd_node) or self._home
        self.on_ensemble = not self.is_on_the_odd_node

    def leave_node(self, fault: str) -> Unavailable:
        self._world.note(self._who, Path.LEFT_ODD_NODE)
        self.cut(self.down_until_ms, to_odd_node=self._world.random.random() < 0.3)
        return Unavailable(f"The node {fault}.")

    def drop_reservations(self, keep: Slot | None = None) -> None:
        reserved = self._ensemble.reserved
        for worker_id, (_, link) in list(reserved.items()):
            if link is self and not (keep and keep.worker_id == worker_id):
                del reserved[worker_id]

    async def now_ms(self) -> int:
        return await self._call(lambda: self._world.scheduler.now_ms + self._home.clock_error_ms)

    async def read_cluster(self, *, fresh: bool = False) -> FoundCluster | None:
        watch_fired = self._cluster is not self._ensemble.cluster and self._world.random.random() < 0.7
        if fresh or watch_fired or not self._cluster or self.connection != self._live_connection:
            self._cluster = found = await self._call(lambda: self._ensemble.cluster)
            if self.connection != self._live_connection:
                self.connection, self._connected_ms = self._live_connection, self._world.scheduler.now_ms
            if found and not self._home.lost_fence_length_ms:
                known = self._directory.known
                known.fence_length_ms = min(known.fence_length_ms, found.record.fence_length_ms)
        return self._cluster

    def note_round(self) -> None:
        """A round has ended with no error, so the directory should now remember what it saw."""
        known = self._directory.known
        known.write = self.last_write or known.write
        if self._cluster and not self._home.lost_fence_length_ms:
            known.fence_length_ms = self._cluster.record.fence_length_ms

    async def write_cluster(self, record: ClusterRecord, version: int | None) -> bool:
        self._check_connection()
        self._cluster = None
        return await self._write(lambda: self._set_cluster(record, version))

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
        self._check_connection()
        if written := await self._write(lambda: self._set(slot, record, version, cluster_version)):
            self.last_write = slot, record.fence_ms, 0 if version is None else version + 1
            if (known := self._directory.known).write and known.write[0] != slot:
                known.write = None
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
            self._ensemble.reserved[slot.worker_id] = self._address, self
            return True

        return not self._world.uses_2010_registry or await self._call(reserve)

    def _is_reserved(self, worker_id: int) -> bool:
        return self._ensemble.reserved.get(worker_id, (self._address,))[0] != self._address

    def _check_connection(self) -> None:
        if self.connection != self._live_connection:
            raise Unavailable("The connection was lost.")

    async def _write(self, operation: Callable[[], bool | None]) -> bool:
        if (written := await self._call(operation, Fault.LATE_WRITE)) is None:
            raise Unavailable("The write was held back.")
        return written

    def _has_waited(self) -> bool:
        return self._world.scheduler.now_ms - self._connected_ms >= self._world.claim_wait_ms

    def _must_hold_back_cluster(self, record: ClusterRecord) -> bool:
        """No old server came within the wait, or this one never saw how long a fence must be."""
        if self._ensemble.cluster is None and not record.fence_ms:
            return self._ensemble.unnoticed and self._has_waited()
        known_ms = max(record.fence_length_ms, self._directory.known.fence_length_ms)
        needed_ms = min(self._ensemble.lost_fence_length_ms, self._world.longest_fence_ms)
        return record.fence_ms > self._ensemble.fence_ms and known_ms < needed_ms

    def _must_hold_back_slot(self) -> bool:
        """It has waited after a rollback, but no server with evidence came, and it has none itself."""
        world, lease = self._world, self._directory.state.lease
        if not self._ensemble.unnoticed or self._ensemble.has_lost(self._directory.known.write):
            return False
        running = lease and lease.until_ms > world.scheduler.now_ms + 2 * world.max_skew_ms
        return self._has_waited() and not running

    def _set_cluster(self, record: ClusterRecord, version: int | None) -> bool | None:
        world, ensemble, before = self._world, self._ensemble, self._ensemble.cluster
        if version != (before.version if before else None):
            return False
        if self._must_hold_back_cluster(record):
            world.note(self._who, Path.HELD_BACK, record)
            return None
        if record.fence_ms > ensemble.fence_ms:
            ensemble.unnoticed, ensemble.lost_fence_length_ms = False, 0
            world.note(self._who, Path.FENCE, record)
            check_not_poisoned(world, "fence", record.fence_ms)
        elif record.fence_length_ms < ensemble.fence_length_ms:
            world.note(self._who, Path.FENCE_SHORTENED, record)
        else:
            world.say(self._who, "writes", record)
        created_ms = before.created_ms if before else world.scheduler.now_ms + ensemble.clock_error_ms
        ensemble.cluster = FoundCluster(record, 0 if version is None else version + 1, created_ms)
        return True

    def _set(self, slot: Slot, record: SlotRecord, version: int | None, guard: int | None) -> bool | None:
        ensemble = self._ensemble
        if guard is not None and not (ensemble.cluster and ensemble.cluster.version == guard):
            return False
        if self._must_hold_back_slot():
            self._world.note(self._who, Path.HELD_BACK, (slot, record))
            return None
        found, before = ensemble.slots.get(slot), ensemble.record(slot)
        if slot == ensemble.deleted and before and before.token == record.token:
            if version is not None:
                return False
            path, found = Path.RECREATION, None
        elif slot == ensemble.deleted and version is None and ensemble.writers[slot] is self:
            lease = self._directory.state.lease
            if not (lease and record.token in lease.tokens):
                return False  # an earlier claim, landing late, would free the slot: a limit of deleted znodes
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
        connection, node, losses = self._live_connection, self._ensemble, self._home.losses
        results: list[T] = []

        def land() -> None:  # even if the process dies
            if self._home.losses == losses and self._ensemble is node:
                results.append(operation())

        fault = world.call_fault(Fault.LOST_REQUEST, Fault.LOST_REPLY, *more_faults)
        if fault and not self._directory.needs_zookeeper:
            world.note(self._who, fault)
            if fault is not Fault.LOST_REQUEST:
                late = fault is Fault.LATE_WRITE
                delay_ms = world.between(CALL_TIMEOUT_MS, LATEST_WRITE_MS) if late else world.latency_ms()
                world.scheduler.after(delay_ms, land)
            await sleep(world.between(0, CALL_TIMEOUT_MS))
            raise Unavailable("ZooKeeper did not answer.")
        there_ms = world.latency_ms()
        world.scheduler.after(there_ms, land)
        await sleep(there_ms + world.latency_ms())
        if not self.connected or connection != self._live_connection:
            raise Unavailable("The session ended.")
        return results[0]
