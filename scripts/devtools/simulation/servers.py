"""Machines, and the processes on them, which drive the production rules as the renewers do."""

import itertools
from collections.abc import Callable, Collection

from simulation.checks import Span, Stamps
from simulation.disk import Directory, SimulatedDisk
from simulation.ensemble import CLUSTER_ID, Ensemble
from simulation.registry import Link
from simulation.scheduler import Tasks, sleep
from simulation.world import LAYOUT, Duplicate, FenceTooShort, LeadTooLong, Path, World
from snowflaked.base.errors import UserError
from snowflaked.ids.generator import Generator
from snowflaked.ids.layout import Slot
from snowflaked.ids.lead import Lead
from snowflaked.leases.rules.clock import ClockCheck, Clocks
from snowflaked.leases.rules.holder import SlotHolder
from snowflaked.leases.rules.marks import MARK_AHEAD_MS, Marks, StandaloneSlot
from snowflaked.leases.rules.slots import HEARTBEAT_MS, Terms
from snowflaked_client.errors import Unavailable

ROLLBACK_WAIT_MS = 500


class Fleet:
    def __init__(self, world: World) -> None:
        self.world = world
        self.ensemble = Ensemble()
        self.stamps = Stamps(world)
        self.serials = itertools.count(1)
        self.between_steps: Callable[[Process], None] = lambda _: None
        self.fastest_clock_ms = world.first_clock_error_ms  # the most that any clock has been ahead
        self.halted = False  # no process starts
        self.machines = [Machine(self, name) for name in "abcdef"[: world.servers]]

    def check_lead(self, stamp_ms: int) -> None:
        """A lead makes up for a clock that fell behind. It never gets ahead of the clocks as they were."""
        if (ahead_ms := stamp_ms - self.world.scheduler.now_ms - self.fastest_clock_ms) > MARK_AHEAD_MS + 100:
            raise LeadTooLong(f"A lead has grown to {ahead_ms} ms past the fastest clock")


class Machine:
    def __init__(self, fleet: Fleet, name: str) -> None:
        self.fleet = fleet
        self.name = self.address = name
        self.worker_ids: Collection[int] = range(fleet.world.slots)
        self.settings = fleet.world.random.choice(fleet.world.settings)
        self.directory = Directory(next(fleet.serials))
        self.clock_error_ms = fleet.world.random.choice((-1, 0, 1)) * fleet.world.first_clock_error_ms
        self.cut_off_until_ms = 0
        self.process: Process | None = None
        self._scheduler = fleet.world.scheduler
        self.start_soon()

    def wall_ms(self) -> int:
        return self._scheduler.now_ms + self.clock_error_ms

    def set_clock(self, error_ms: int) -> bool:
        if not self.directory.allows_clock(self._scheduler.now_ms + error_ms):
            return False
        if self.process:
            self.process.serve()
        self.clock_error_ms = error_ms
        self.fleet.fastest_clock_ms = max(self.fleet.fastest_clock_ms, error_ms)
        return True

    def start_soon(self) -> None:
        world = self.fleet.world
        self._scheduler.after(world.between(2, world.random.choice((50, 500, 2500))), self._start)

    def kill(self) -> None:
        if self.process:
            self.process.exit()

    def may_meet_the_odd_node(self) -> bool:
        """A server with no state avoids it by asking the other nodes, which is not simulated."""
        knows_its_cluster = self.settings.has_cluster_id or self.directory.state.cluster_id
        return bool(self.fleet.ensemble.odd_node and knows_its_cluster and not self.directory.needs_zookeeper)

    def _start(self) -> None:
        if self.fleet.halted:
            return self.start_soon()
        self.process = (StandaloneProcess if self.fleet.world.standalone else ClusterProcess)(self)


class Process:
    """It is the Stamper of its rules, so that it sees each tenure begin."""

    rules: StandaloneSlot | SlotHolder

    def __init__(self, machine: Machine) -> None:
        fleet = machine.fleet
        self.machine = machine
        self.world = world = fleet.world
        self.name = f"{machine.name}{next(fleet.serials)}"
        self.stopping = False
        self.generator = Generator(LAYOUT, world.random.getrandbits)
        self.lead = Lead(
            self.generator, lambda: world.scheduler.now_ms, machine.settings.max_lead_ms, ROLLBACK_WAIT_MS
        )
        self.limit, self.revoke = self.generator.limit, self.generator.revoke
        self.disk = SimulatedDisk(world, self.name, machine.directory)
        self.marks = Marks(self.disk, machine.directory.state)
        self.tasks = Tasks(world.scheduler, self.serve, self._after_step)
        self._span: Span | None = None
        self._served_ms = machine.wall_ms()
        self._finished = False
        world.say(
            self.name,
            "starts",
            f"at address {machine.address}, inode {machine.directory.inode}, {machine.settings}",
        )
        self.tasks.start(self._keep_mark())

    @property
    def last_ms(self) -> int:
        return self.generator.last_ms

    def grant(self, slot: Slot, floor_ms: int) -> None:
        self.world.counts["tenures"] += 1
        self._span = None
        self.generator.grant(slot, floor_ms)
        self.lead.end()

    def serve(self) -> bool:
        """Stamps the ends of the time since the last call, as steady load would. True if it serves now."""
        if self.tasks.paused:
            return False
        generator, now_ms = self.generator, self.lead.timestamp(self.machine.wall_ms())
        since_ms, self._served_ms = min(self._served_ms, now_ms), now_ms
        if self._span is None:
            self._fill(since_ms, now_ms)
        if id_ := generator.take(1, now_ms):
            self._record(id_)
        elif since_ms <= generator.ceiling_ms < now_ms:
            self._fill(generator.ceiling_ms, now_ms)
        return bool(id_)

    def stop_cleanly(self) -> None:
        self.stopping = True
        self.tasks.cancel()
        self.tasks.start(self._stop())

    def exit(self) -> None:
        self.serve()
        self.tasks.cancel()
        self.disk.open = False
        self.machine.process = None
        self.machine.start_soon()
        self.world.say(self.name, "is gone")

    def _fill(self, since_ms: int, until_ms: int) -> None:
        for id_, _ in self.generator.fill(1, since_ms, until_ms):
            self._record(id_)

    def _record(self, id_: int) -> None:
        self._span = self.machine.fleet.stamps.add(self.name, self._span, id_)
        if (lead_ms := self._span.last_ms - self.machine.wall_ms()) > 0:
            self.world.counts[Path.LEAD] += 1
            if lead_ms > self.lead.max_ms:
                raise LeadTooLong(f"{self.name} stamps {lead_ms} ms ahead of its clock")
            self.machine.fleet.check_lead(self._span.last_ms)

    def _after_step(self) -> None:
        if self._finished:
            self.exit()
        else:
            self.machine.fleet.between_steps(self)

    async def _keep_mark(self) -> None:
        while True:
            try:  # noqa: SIM105, since contextlib.suppress is slow
                await self.rules.raise_mark()
            except OSError:
                pass
            starved = (
                self.generator.slot
                and self.generator.ceiling_ms < self.lead.timestamp(self.machine.wall_ms()) + 500
            )
            await sleep(self.world.between(10, 400) if starved else self.world.between(400, 1600))

    async def _stop(self) -> None:
        try:
            await self._release()
        except (OSError, Unavailable) as error:
            self.world.say(self.name, "could not release:", error)
        self._finished = True

    async def _release(self) -> None:
        await self.rules.release()


class StandaloneProcess(Process):
    def __init__(self, machine: Machine) -> None:
        super().__init__(machine)
        self.rules = StandaloneSlot(Slot(0, min(machine.worker_ids)), self.marks, self, machine.wall_ms)
        self.world.note(self.name, Path.STANDALONE)


class ClusterProcess(Process):
    rules: SlotHolder
    _knows_of_another_cluster = False

    def __init__(self, machine: Machine) -> None:
        super().__init__(machine)
        world, ensemble = self.world, machine.fleet.ensemble
        self.link = Link(
            world, ensemble, self.name, machine.address, machine.directory, machine.cut_off_until_ms
        )
        self._booted_ms = world.scheduler.now_ms - world.between(0, 10**6)
        if machine.may_meet_the_odd_node() and world.random.random() < 0.5:
            self.link.cut(machine.cut_off_until_ms, to_odd_node=True)
        lease_ms, max_lead_ms, has_cluster_id = machine.settings
        shortest_ms = 1000 if world.leases_start_short else lease_ms
        cluster_id = CLUSTER_ID if has_cluster_id else None
        terms = Terms(
            machine.address, 0, machine.worker_ids, lease_ms, shortest_ms, cluster_id, world.claim_wait_ms
        )
        clock = ClockCheck(
            machine.wall_ms, self._monotonic_ms, self._other_clocks, world.max_skew_ms, max_lead_ms
        )
        self.rules = SlotHolder(terms, self.marks, self.link, clock, self, world.random)
        self.tasks.start(self._keep_lease())
        self.tasks.start(self._resume_without_waiting())

    def grant(self, slot: Slot, floor_ms: int) -> None:
        if not self.link.has_written:
            self.world.note(self.name, Path.OFFLINE_RESUME, slot)
        super().grant(slot, floor_ms)

    def exit(self) -> None:
        super().exit()
        self.world.scheduler.after(self.world.between(1000, 2000), self.link.drop_reservations)

    def _monotonic_ms(self) -> int:
        return self.world.scheduler.now_ms - self._booted_ms

    async def _other_clocks(self) -> Clocks:
        """Any of them may fail to answer."""
        world = self.world
        await sleep(world.latency_ms())
        reach = (0.8 if self.link.connected else 0.2) if world.faults else 1
        peers = [peer for peer in self.machine.fleet.machines if peer.process not in (None, self)]
        offsets = [self._booted_ms + peer.clock_error_ms for peer in peers if world.random.random() < reach]
        answers = self.link.connected and world.random.random() < reach
        return Clocks(
            self._booted_ms + self.machine.fleet.ensemble.clock_error_ms if answers else None, offsets
        )

    async def _resume_without_waiting(self) -> None:
        await sleep(self.world.between(0, 1000))
        if not self.machine.directory.needs_zookeeper:
            self.rules.resume_alone()

    async def _keep_lease(self) -> None:
        world = self.world
        while True:
            try:
                confirmed = await self._step()
                if world.uses_2010_registry:
                    self.link.drop_reservations(keep=self.rules.slot)
            except (OSError, Unavailable):
                confirmed = False
            except UserError as error:
                world.say(self.name, "exits:", error)
                self._finished = True
                return
            await sleep(self._pause_ms(confirmed=confirmed))

    def _pause_ms(self, *, confirmed: bool) -> int:
        world, rules = self.world, self.rules
        if confirmed:
            return min(rules.terms.shortest_lease_ms // 2, HEARTBEAT_MS)
        if rules.too_early:
            return world.between(1, rules.too_early.left_ms + 20)
        # Once the faults have stopped, waiting out a fence costs much and tests little.
        return world.between(100, 1200 if world.faults or rules.slot else 6000)

    async def _step(self) -> bool:
        ensemble = self.machine.fleet.ensemble
        losses, foreign, self._knows_of_another_cluster = ensemble.losses, ensemble.is_foreign, False
        at_home = not self.link.is_on_the_odd_node
        witness = ensemble.cluster and ensemble.has_lost(self.machine.directory.known.write)
        confirmed = await self.rules.step()
        if losses == ensemble.losses and at_home:
            ensemble.unnoticed &= not witness  # it has had its chance, so the promise holds from here on
            self._knows_of_another_cluster = foreign and ensemble.is_foreign
            if confirmed:
                self.link.note_round()
        return confirmed

    def _record(self, id_: int) -> None:
        ensemble = self.machine.fleet.ensemble
        if self._knows_of_another_cluster and ensemble.is_foreign:
            raise Duplicate(f"{self.name} stamps a slot that another cluster may hand out")
        super()._record(id_)
        covered_ms = max(ensemble.fence_ms, self.world.scheduler.now_ms + ensemble.fence_length_ms)
        if not ensemble.lost_fence_length_ms and (self.rules.lease_until_ms or 0) > covered_ms:
            raise FenceTooShort(f"The lease of {self.name} lasts beyond {covered_ms}")

    async def _release(self) -> None:
        await sleep(self.world.latency_ms())
        if self.link.connected and not self.rules.wrong_cluster:
            await self.rules.release()
            self.link.note_round()
        else:
            self.rules.stop_stamping()
