"""The faults that strike a machine. Those that strike a single call are in disk.py and registry.py.

Each returns whether it struck. One that would be outside the promise (docs/uniqueness.md) does not.
"""

from collections.abc import Callable
from dataclasses import replace

from simulation.checks import POISON_MS
from simulation.disk import Directory
from simulation.ensemble import Data, Ensemble
from simulation.restore import restore
from simulation.scheduler import Tasks, sleep
from simulation.servers import ClusterProcess, Fleet, Machine, Process
from simulation.world import LAYOUT, LEAD_MS, SHORT_LEASES_MS, Fault
from snowflaked.ids.layout import Slot
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.state import State

DAY_MS = 86_400_000
ALL_STOPPED_MARGIN_MS = 10_000  # how far ahead of the clocks the floors of `restore --all-stopped` may be


class Faults:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._world = world = fleet.world
        self._random = world.random
        self._rate = world.random.choice((0.03, 0.06, 0.1)) * (4 if world.standalone else 1)
        self._znode_deleted = self._all_were_stopped = self._may_be_fenced = False
        self.operators = Tasks(world.scheduler, lambda: None, lambda: None)
        self._strikes: dict[Fault, Callable[[Machine], bool]] = {
            Fault.CRASH: self._crash,
            Fault.CLEAN_STOP: self._stop_cleanly,
            Fault.PAUSE: self._pause,
            Fault.LONG_PAUSE: self._pause_all,
            Fault.NEW_SETTINGS: self._change_settings,
            Fault.STEP_AHEAD: lambda machine: self._step_clock(machine, 1),
            Fault.STEP_BACK: lambda machine: self._step_clock(machine, -1),
            Fault.FAR_STEP_BACK: lambda machine: self._step_far_back([machine]),
            Fault.FLEET_STEP_BACK: lambda _: self._step_far_back(fleet.machines),
            Fault.LEAP_AHEAD: lambda machine: self._leap(machine, 1),
            Fault.LEAP_BACK: lambda machine: self._leap(machine, -1),
            Fault.LOST_DIRECTORY: self._lose_directory,
            Fault.RESTORED_DIRECTORY: self._restore_directory,
        }
        if not world.standalone:
            self._strikes |= {
                Fault.SESSION_EXPIRY: self._expire_session,
                Fault.DELETED_ZNODE: self._delete_znode,
                Fault.RESTORE: self._restore,
                Fault.EMPTY_ZOOKEEPER: lambda _: self._lose_data(Data(None, {})),
                Fault.OLDER_ZOOKEEPER: lambda _: self._lose_data(self._old_data()),
                Fault.ANOTHER_CLUSTER: self._found_another_cluster,
                Fault.ODD_NODE: self._rebuild_a_node,
                Fault.ZOOKEEPER_CLOCK: self._set_zookeepers_clock,
                Fault.LOSS_WHILE_STOPPED: lambda _: self._stop_all(then_restore=False),
                Fault.ALL_STOPPED: lambda _: self._stop_all(then_restore=True),
                Fault.RELABEL: self._relabel,
                Fault.COPIED_DIRECTORY: self._copy_directory,
                Fault.NEW_ADDRESS: self._change_address,
                Fault.NEW_POOL: self._change_pool,
            }
        # These lead to the paths where most can go wrong.
        often = Fault.CRASH, Fault.CLEAN_STOP, Fault.SESSION_EXPIRY, Fault.STEP_BACK, Fault.DELETED_ZNODE
        kinds = [fault for fault in world.faults if fault in self._strikes]
        self._kinds = kinds + 2 * [fault for fault in kinds if fault in often] or [Fault.CRASH]

    def between_steps(self, process: Process) -> None:
        draw = self._random.random()
        if draw > 0.3 or not self._world.faults:
            return
        machine = process.machine
        if draw > 0.2:
            machine.directory.snapshots.append(machine.directory.state)
            ensemble = self._fleet.ensemble
            if draw > 0.27 and ensemble.cluster and not ensemble.is_foreign:
                ensemble.copies.append(ensemble.copy())
        elif process.stopping and draw < 0.1:
            self._strike(Fault.CRASH, machine)
        elif draw < self._rate * self._exposure(process):
            self._strike(self._random.choice(self._kinds), machine)

    def _exposure(self, process: Process) -> float:
        """Most can go wrong between the first write of a tenure and its first stamp, and least while idle."""
        if process.generator.slot:
            return 1
        return 1.5 if process.marks.wanted.lease else 0.3

    def _strike(self, fault: Fault, machine: Machine) -> None:
        if self._strikes[fault](machine):
            self._world.note(machine.name, fault, f"(its clock is off by {machine.clock_error_ms} ms)")

    def _crash(self, machine: Machine) -> bool:
        machine.kill()
        # What felled the process may keep the next one from ZooKeeper, and a reboot may set the clock back.
        if self._random.random() < 0.4:
            self._cut_off(machine)
        if self._random.random() < 0.3:
            self._strike(Fault.STEP_BACK, machine)
        return True

    def _stop_cleanly(self, machine: Machine) -> bool:
        if machine.process is None or machine.process.stopping:
            return False
        machine.process.stop_cleanly()
        return True

    def _pause(self, machine: Machine) -> bool:
        if machine.process is None:
            return False
        machine.process.serve()
        machine.process.tasks.pause(self._outage_ms())
        return True

    def _pause_all(self, _: Machine) -> bool:
        if long := self._world.longest_lease_ms not in SHORT_LEASES_MS:
            scale_ms = self._random.choice(self._world.settings).lease_ms + self._world.longest_lead_ms
            self._world.scheduler.skip(self._world.between(1, scale_ms + 6 * self._world.max_skew_ms))
        return long

    def _outage_ms(self) -> int:
        return self._world.between(1, min(self._world.longest_lease_ms, max(SHORT_LEASES_MS)) + 2000)

    def _step_clock(self, machine: Machine, sign: int) -> bool:
        worst_ms = self._world.max_skew_ms * 3 // 2
        room_ms = worst_ms - sign * machine.clock_error_ms
        if not 0 < room_ms <= 2 * worst_ms:
            return False
        step_ms = self._world.between(1, min(room_ms, self._random.choice((20, room_ms, room_ms))))
        return machine.set_clock(machine.clock_error_ms + sign * step_ms)

    def _far_clocks(self) -> int:
        """How many clocks are wrong by more than an ordinary step makes them, ZooKeeper's included."""
        errors_ms = [self._fleet.ensemble.clock_error_ms, *(m.clock_error_ms for m in self._fleet.machines)]
        return sum(abs(error_ms) > self._world.max_skew_ms * 3 // 2 for error_ms in errors_ms)

    def _step_far_back(self, machines: list[Machine]) -> bool:
        """Clocks that are wrong together pass the check, so only one such clock may meet a fence."""
        lead_ms = self._world.longest_lead_ms
        if not lead_ms or any(abs(machine.clock_error_ms) > lead_ms // 2 for machine in machines):
            return False
        if self._may_be_fenced and self._far_clocks() + len(machines) > 1:
            return False
        step_ms = self._world.between(1, lead_ms * 5 // 4)
        return sum(machine.set_clock(machine.clock_error_ms - step_ms) for machine in machines) > 0

    def _set_zookeepers_clock(self, _: Machine) -> bool:
        """Alone, and not during a restore, which has no other clock to go by."""
        world, ensemble = self._world, self._fleet.ensemble
        if self._far_clocks() or ensemble.clock_error_ms or self.operators.is_busy:
            return False
        size_ms = world.between(2 * world.max_skew_ms, self._random.choice((LEAD_MS, LEAD_MS, 365 * DAY_MS)))
        ensemble.clock_error_ms = self._random.choice((-1, 1)) * size_ms
        world.scheduler.after(world.between(1, 8000), lambda: setattr(ensemble, "clock_error_ms", 0))
        return True

    def _leap(self, machine: Machine, sign: int) -> bool:
        """One clock at a time, since clocks that are wrong together outvote the right ones."""
        if any(abs(other.clock_error_ms) > POISON_MS for other in self._fleet.machines):
            return False
        if self._fleet.ensemble.clock_error_ms or (self._may_be_fenced and self._far_clocks()):
            return False
        self._world.scheduler.after(self._world.between(1, 4000), lambda: machine.set_clock(0))
        return machine.set_clock(sign * self._world.between(DAY_MS, 3650 * DAY_MS))

    def _expire_session(self, machine: Machine) -> bool:
        if not isinstance(process := machine.process, ClusterProcess) or machine.directory.needs_zookeeper:
            return False
        self._cut_off(machine)
        process.link.drop_reservations()
        process.link.cut(machine.cut_off_until_ms)
        if self._world.uses_2010_registry and (slot := process.rules.slot):
            self._let_a_2010_server_in(slot)
        return True

    def _let_a_2010_server_in(self, slot: Slot) -> None:
        """Its IDs are outside the promise. It is here to make the holder give way in the midst of a step."""
        world, reserved = self._world, self._fleet.ensemble.reserved
        entry = reserved[slot.worker_id] = "2010", object()

        def leave() -> None:
            if reserved.get(slot.worker_id) is entry:
                del reserved[slot.worker_id]

        world.scheduler.after(world.between(1000, 5000), leave)

    def _cut_off(self, machine: Machine) -> None:
        world = self._world
        long_ms = world.between(1, 2 * world.longest_lease_ms)
        machine.cut_off_until_ms = world.scheduler.now_ms + self._random.choice((self._outage_ms(), long_ms))

    def _rebuild_a_node(self, _: Machine) -> bool:
        """It comes up empty and standalone, while the others keep their quorum and the data."""
        world, ensemble = self._world, self._fleet.ensemble
        if ensemble.odd_node:
            return False
        ensemble.odd_node = Ensemble()
        ensemble.odd_node.cluster = None

        def move(*, to_odd_node: bool) -> None:
            for machine in self._fleet.machines:
                if isinstance(process := machine.process, ClusterProcess):
                    meets = to_odd_node and machine.may_meet_the_odd_node() and self._random.random() < 0.5
                    if meets or process.link.is_on_the_odd_node:
                        process.link.drop_reservations()
                        process.link.cut(machine.cut_off_until_ms, to_odd_node=meets)
            if not to_odd_node:
                ensemble.odd_node = None

        move(to_odd_node=True)
        world.scheduler.after(world.between(1000, 8000), lambda: move(to_odd_node=False))
        return True

    def _delete_znode(self, machine: Machine) -> bool:
        """Once a history: a recreation that landed late, after a second deletion, would lower the lease."""
        ensemble, process = self._fleet.ensemble, machine.process
        if self._znode_deleted or not isinstance(process, ClusterProcess):
            return False
        if (slot := process.rules.slot) is None or ensemble.writers.get(slot) is not process.link:
            return False
        if not self._allow_a_fence():
            return False
        ensemble.deleted, self._znode_deleted = slot, True
        return True

    def _allow_a_fence(self) -> bool:
        """A fence hides what became of a lease, so it must not meet a directory that was restored."""
        if self._far_clocks() > 1 or any(
            machine.directory.needs_zookeeper for machine in self._fleet.machines
        ):
            return False
        self._may_be_fenced = True
        return True

    def _old_data(self) -> Data:
        copies = self._fleet.ensemble.copies
        return self._random.choice(self._random.choice((copies, copies[-3:])))

    def _restore(self, _: object = None) -> bool:
        if allowed := self._allow_a_fence():
            self.operators.start(restore(self._world, self._fleet.ensemble, self._old_data()))
        return allowed

    def _lose_data(self, data: Data) -> bool:
        """The operator steps in where no running server has repaired the cluster after some seconds."""
        world, ensemble = self._world, self._fleet.ensemble
        if ensemble.losses >= 2 or not self._allow_a_fence():
            return False
        ensemble.go_back_to(data)

        def look() -> None:
            if ensemble.is_foreign:
                ensemble.go_back_to(Data(None, {}))
                world.scheduler.after(2000, look)
            elif ensemble.unnoticed or ensemble.lost_fence_length_ms or not ensemble.cluster:
                self._restore()

        world.scheduler.after(world.between(1000, 5000), look)
        return True

    def _stop_all(self, *, then_restore: bool) -> bool:
        """Stops every server cleanly, loses data, and starts them again. Once a history."""
        if self._all_were_stopped or not self._allow_a_fence():
            return False
        self._all_were_stopped = self._fleet.halted = True
        self.operators.start(self._lose_data_while_stopped(then_restore=then_restore))
        return True

    async def _lose_data_while_stopped(self, *, then_restore: bool) -> None:
        fleet = self._fleet
        while sum(self._stop_cleanly(machine) or bool(machine.process) for machine in fleet.machines):
            await sleep(100)
        data = self._random.choice((Data(None, {}), self._old_data(), self._old_data()))
        if then_restore:
            for machine in fleet.machines:  # snowflaked state forget-lease, where a stop was not clean
                machine.directory.state = replace(machine.directory.state, lease=None)
            fleet.ensemble.go_back_to(data)
            await restore(self._world, fleet.ensemble, self._old_data(), all_stopped=True)
            fleet.fastest_clock_ms += ALL_STOPPED_MARGIN_MS + self._world.longest_lead_ms
        else:
            self._lose_data(data)
        fleet.halted = False

    def _found_another_cluster(self, _: Machine) -> bool:
        """A server with no state and no --cluster-id would join it, which is outside the promise."""
        if not all(settings.has_cluster_id for settings in self._world.settings):
            return False
        return self._lose_data(Data(FoundCluster(ClusterRecord("another", LAYOUT), 0), {}))

    def _change_address(self, machine: Machine) -> bool:
        machine.kill()
        machine.address = f"{machine.name}:{next(self._fleet.serials)}"
        return True

    def _change_pool(self, machine: Machine) -> bool:
        machine.kill()
        slots = range(self._world.slots)
        machine.worker_ids = self._random.sample(slots, self._world.between(1, len(slots)))
        return True

    def _change_settings(self, machine: Machine) -> bool:
        if not (self._random.random() < 0.5 and self._stop_cleanly(machine)):
            machine.kill()
        machine.settings = self._random.choice(self._world.settings)
        return True

    def _relabel(self, machine: Machine) -> bool:
        """As the state directory does when it opens with a changed lock file."""
        machine.kill()
        machine.directory.state = machine.directory.state.with_lease_unconfirmed()
        return True

    def _lose_directory(self, machine: Machine) -> bool:
        machine.kill()
        return self._go_back(machine, Directory(next(self._fleet.serials)))

    def _restore_directory(self, machine: Machine) -> bool:
        old = machine.directory
        if not old.snapshots:
            return False
        machine.kill()
        inode = old.inode if self._random.random() < 0.8 else next(self._fleet.serials)
        state = self._random.choice(old.snapshots[-3:])
        if self._random.random() < 0.1:  # snowflaked state forget-lease
            state = replace(state, lease=None)
        return self._go_back(machine, Directory(inode, state, old.snapshots))

    def _go_back(self, machine: Machine, directory: Directory) -> bool:
        """Gives the machine a directory that has forgotten some stamps."""
        slot = Slot(0, min(machine.worker_ids)) if self._world.standalone else None
        if (lease := directory.state.lease) and (lease.address, lease.inode) == (
            machine.address,
            directory.inode,
        ):
            if self._may_be_fenced:
                return False
            directory.shared_tokens = frozenset(lease.tokens)
            slot = None if self._is_outdated(directory.state) else lease.slot
        if slot:
            directory.forgotten = slot, self._fleet.stamps.last_ms(slot)
        if not directory.allows_clock(machine.wall_ms() + 1):  # it starts later than that
            return False
        machine.directory = directory
        return True

    def _copy_directory(self, source: Machine) -> bool:
        """To another machine, which may take on the source's address, its inode, or both."""
        target = self._random.choice([other for other in self._fleet.machines if other is not source])
        original = source.directory
        if self._random.random() < 0.3:
            source.kill()
        state = self._random.choice([original.state, *original.snapshots[-2:]])
        same_address, same_inode = self._random.choice(
            ((True, True), (True, True), (True, False), (False, True))
        )
        copy = Directory(original.inode if same_inode else next(self._fleet.serials), state)
        if state.lease and same_address and same_inode:
            if self._may_be_fenced:
                return False
            copy.shared_tokens = frozenset(state.lease.tokens)
            if source.process is None and state is original.state and not original.needs_zookeeper:
                original.shared_tokens = copy.shared_tokens  # twins, which race to resume
            elif not self._is_outdated(state):
                return False
        target.kill()
        target.directory = copy
        target.address = source.address if same_address else f"{target.name}:{next(self._fleet.serials)}"
        if self._random.random() < 0.5:
            self._cut_off(target)
        return True

    def _is_outdated(self, state: State) -> bool:
        """ZooKeeper has heard from a later state than this one."""
        lease = state.lease
        if not lease or not lease.until_ms or len(lease.tokens) > 1:
            return False  # a write with one of its tokens may still be on its way
        record = self._fleet.ensemble.record(lease.slot)
        assert record
        return record.token not in lease.tokens or record.heartbeat_ms > state.mark(lease.slot)
