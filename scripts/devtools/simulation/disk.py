"""A state directory, and one process's writes to it."""

import errno
from dataclasses import dataclass, field

from simulation.checks import check_not_poisoned
from simulation.scheduler import sleep
from simulation.world import LAYOUT, Fault, World
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.state import State


@dataclass
class Known:
    """What a directory has been told, kept apart from its state so that a rule that forgets is caught."""

    write: tuple[Slot, int, int] | None = None  # the last to a slot, with its fence and version
    fence_length_ms: int = 0


@dataclass
class Directory:
    inode: int
    state: State = field(default_factory=lambda: State(LAYOUT))
    snapshots: list[State] = field(default_factory=list)
    known: Known = field(default_factory=Known)
    # What keeps a history within the promise after a directory was lost, copied or restored:
    shared_tokens: frozenset[str] = frozenset()
    forgotten: tuple[Slot, int] | None = None  # a stamp that its mark may not cover

    @property
    def needs_zookeeper(self) -> bool:
        """It holds a lease that another copy of it may have used or released since."""
        lease = self.state.lease
        return lease is not None and not self.shared_tokens.isdisjoint(lease.tokens)

    def allows_clock(self, wall_ms: int) -> bool:
        if self.forgotten is None:
            return True
        slot, stamp_ms = self.forgotten
        if self.state.cluster_id:
            return wall_ms > stamp_ms or not self.needs_zookeeper
        return wall_ms > stamp_ms or self.state.mark(slot) > stamp_ms


class SimulatedDisk:
    """Writes land, and are answered, in order. Those that have not landed die with the process."""

    def __init__(self, world: World, who: str, directory: Directory) -> None:
        self.inode = directory.inode
        self.open = True
        self._world = world
        self._who = who
        self._directory = directory
        self._busy_until_ms = 0
        self._fault: Fault | None = None

    async def write(self, state: State) -> None:
        world = self._world
        now_ms = world.scheduler.running_ms
        lands_ms = max(self._busy_until_ms, now_ms) + world.latency_ms()
        if slow := world.call_fault(Fault.SLOW_DISK):
            world.note(self._who, slow)
            lands_ms += world.between(1000, 5000)
        self._busy_until_ms = lands_ms + world.latency_ms()
        if not (self._fault and world.faults and world.random.random() < 0.7):  # errors come in runs
            self._fault = world.call_fault(Fault.DISK_ERROR, Fault.DISK_ERROR_LANDED)
        fault = self._fault
        if fault is not Fault.DISK_ERROR:
            world.scheduler.after(lands_ms - now_ms, lambda: self._land(state))
        await sleep(self._busy_until_ms - now_ms)
        if fault:
            world.note(self._who, fault)
            raise OSError(errno.EIO, fault)

    def _land(self, state: State) -> None:
        if not self.open:
            return
        self._directory.state = state
        if self._world.trace:
            marks = {str(slot): mark_ms for slot, mark_ms in state.marks.items()}
            self._world.say(self._who, "disk", f"{marks} {state.lease}")
        if state.cluster_id and state.marks:  # a standalone server has nobody to check its clock against
            check_not_poisoned(self._world, "mark", max(state.marks.values()))
