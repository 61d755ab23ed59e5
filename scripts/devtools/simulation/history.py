"""One history: some seconds of faults, and then calm until service is back."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from simulation.checks import POISON_MS
from simulation.faults import Faults
from simulation.servers import Fleet
from simulation.world import SHORT_LEASES_MS, Fault, NoService, Violation, World
from snowflaked.ids.layout import Slot

FAULTY_MS = 8000
RECOVERY_MS = 75_000
LOOK_EVERY_MS = 500
SKIP_AT_MS = 10_000, 25_000  # into the recovery, to wait out a long lease or fence


@dataclass
class Outcome:
    counts: Counter[str] = field(default_factory=Counter)
    violations: dict[int, Violation] = field(default_factory=dict)  # by seed

    def add(self, other: "Outcome") -> None:
        self.counts.update(other.counts)
        self.violations.update(other.violations)


def run_histories(seeds: range) -> Outcome:
    total = Outcome()
    for seed in seeds:
        total.add(run_history(seed))
    return total


def run_history(
    seed: int, trace: Callable[[str], None] | None = None, focus: Collection[Fault] = ()
) -> Outcome:
    world = World(seed, trace, focus)
    world.counts["histories"] += 1
    world.say("", "settings:", f"{world.servers} servers, {world.slots} slots, skew {world.max_skew_ms} ms")
    fleet = Fleet(world)
    faults = Faults(fleet)
    fleet.between_steps = faults.between_steps
    try:
        world.scheduler.run_for(FAULTY_MS)
        _recover(fleet)
    except Violation as violation:
        return Outcome(world.counts, {seed: violation})
    finally:
        faults.operators.cancel()
        for machine in fleet.machines:
            if machine.process:
                machine.process.tasks.cancel()
    return Outcome(world.counts)


def _recover(fleet: Fleet) -> None:
    world = fleet.world
    world.faults = []
    world.say("", "the faults stop")
    for waited_ms in range(0, RECOVERY_MS, LOOK_EVERY_MS):
        if waited_ms in SKIP_AT_MS and world.longest_lease_ms not in SHORT_LEASES_MS:
            world.scheduler.skip(world.longest_lease_ms)
        if world.standalone:
            _take_the_way_out(fleet)
        clocks_right = [not machine.clock_error_ms or machine.set_clock(0) for machine in fleet.machines]
        world.scheduler.run_for(LOOK_EVERY_MS)
        if all(clocks_right) and _is_in_service(fleet):
            return
    raise NoService(f"Service is not back {RECOVERY_MS} ms after the last fault")


def _take_the_way_out(fleet: Fleet) -> None:
    """A standalone server that followed a wrong leap is given another --worker-id."""
    (machine,) = fleet.machines
    slot = Slot(0, min(machine.worker_ids))
    used_until_ms = max(machine.directory.state.mark(slot), fleet.stamps.last_ms(slot))
    if used_until_ms > fleet.world.scheduler.now_ms + POISON_MS:
        machine.kill()
        machine.worker_ids = [slot.worker_id + 1]
        machine.directory.forgotten = None


def _is_in_service(fleet: Fleet) -> bool:
    """Every server issues IDs on a lease that ZooKeeper shows, or all its slots are in such hands."""
    served, wanted = set(), set[int]()
    for machine in fleet.machines:
        process = machine.process
        slot = process.generator.slot if process and not process.stopping and process.serve() else None
        record = slot and fleet.ensemble.record(slot)
        if slot and (fleet.world.standalone or (record and record.address == machine.address)):
            served.add(slot.worker_id)
        else:
            wanted.update(machine.worker_ids)
    return wanted <= served
