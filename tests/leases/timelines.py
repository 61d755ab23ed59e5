"""A cluster and servers that a test drives step by step, on the simulation's disk and registry."""

from dataclasses import replace

import pytest

from simulation.disk import Directory, SimulatedDisk
from simulation.ensemble import Data, Ensemble
from simulation.registry import Link
from simulation.world import LAYOUT, Fault, World
from snowflaked.ids.generator import Generator
from snowflaked.ids.layout import Slot
from snowflaked.ids.lead import Lead
from snowflaked.leases.rules.clock import ClockCheck, Clocks
from snowflaked.leases.rules.holder import SlotHolder
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.registry import FoundCluster
from snowflaked.leases.rules.slots import Found, Terms
from snowflaked.ops.backup import Backup
from snowflaked_client.errors import Unavailable

SLOT = Slot(0, 0)
MINUTE = 60_000
HOUR = 60 * MINUTE


class Cluster:
    def __init__(self):
        self.world = World(0, None)
        self.world.faults = [Fault.SESSION_EXPIRY]
        self.world.latency_ms = lambda: 0
        self.watches_fire = True
        self.world.random.random = lambda: 0.5 if self.watches_fire else 0.99  # Link draws on it for that
        self.ensemble = Ensemble()
        self.wait = self.world.scheduler.run_for

    @property
    def now(self):
        return self.world.scheduler.now_ms

    @property
    def record(self):
        return self.ensemble.record(SLOT)

    def restore(self):
        """Into an empty ZooKeeper. Returns the fence."""
        backup = Backup(0, self.ensemble.cluster.record, {}, {})
        self.ensemble.go_back_to(Data(None, {}))
        link = Link(self.world, self.ensemble, "", "", Directory(0), 0)
        return self.run(backup.fence(link, HOUR, self.now))

    def go_back_to(self, data):
        self.ensemble.go_back_to(data)
        self.ensemble.unnoticed = False  # or the simulation would hold back writes

    def edit(self, **changes):
        """Someone else writes the cluster's record."""
        record, version, created_ms = self.ensemble.cluster
        self.ensemble.cluster = FoundCluster(replace(record, **changes), version + 1, created_ms)

    def edit_slot(self, writes=1, **changes):
        record, version = self.ensemble.slots[SLOT]
        self.ensemble.slots[SLOT] = Found(replace(record, **changes), version + writes)

    def run(self, work):
        while True:
            try:
                self.wait(work.send(None))
            except StopIteration as done:
                return done.value


class Server:
    """Starts, and has one round with ZooKeeper unless `waits`."""

    def __init__(
        self,
        cluster,
        address="a",
        directory=None,
        *,
        clock_error=0,
        connected=True,
        pool=(0,),
        lead_ms=0,
        cluster_id=None,
        lease_ms=HOUR,
        claim_wait_ms=0,
        waits=False,
    ):
        self.cluster, self.clock_error = cluster, clock_error
        self.reaches_peers, self.suspended_ms, self.others_error = False, 0, 0
        self.tells_time, self.during_clock_check = True, lambda: None
        self.reports = []
        self.directory = directory or Directory(inode=1)
        self.link = Link(cluster.world, cluster.ensemble, address, address, self.directory, 0)
        self.connect(connected)
        self.generator = Generator(LAYOUT)
        self.lead = Lead(self.generator, lambda: cluster.now, lead_ms, 500)
        self.grant, self.limit, self.revoke = (
            self.generator.grant,
            self.generator.limit,
            self.generator.revoke,
        )
        self.clock = ClockCheck(self.wall, self.monotonic, self.other_clocks, 10_000, lead_ms)
        marks = Marks(SimulatedDisk(cluster.world, address, self.directory), self.directory.state)
        terms = Terms(address, 0, pool, lease_ms, cluster_id=cluster_id, claim_wait_ms=claim_wait_ms)
        self.holder = SlotHolder(
            terms, marks, self.link, self.clock, self, cluster.world.random, self.reports.append
        )
        if not waits:
            self.round()

    @property
    def last_ms(self):
        return self.generator.last_ms

    def wall(self):
        return self.monotonic() + self.clock_error

    def monotonic(self):
        return self.cluster.now - self.suspended_ms

    def suspend(self, ms):
        """As a virtual machine whose two clocks both stop."""
        self.cluster.wait(ms)
        self.suspended_ms += ms

    async def other_clocks(self):
        self.during_clock_check()
        answers = self.tells_time and (self.link.connected or self.reaches_peers)
        return Clocks(self.suspended_ms + self.others_error if answers else None, [])

    def connect(self, connected):
        self.link.down_until_ms = 0 if connected else 2**62

    def round(self):
        if self.link.connected:
            self.step()
        else:
            with pytest.raises(Unavailable):
                self.step()
        self.raise_mark()

    def step(self):
        return self.cluster.run(self.holder.step())

    def release(self):
        self.cluster.run(self.holder.release())

    def before(self, call, action):
        """Lets something happen just before the next such call to ZooKeeper."""

        def interrupted(*arguments, **options):
            delattr(self.link, call)
            action()
            return getattr(self.link, call)(*arguments, **options)

        setattr(self.link, call, interrupted)

    def calls(self, call):
        """A list that gets the time of each such call to ZooKeeper from now on."""
        times, method = [], getattr(self.link, call)
        setattr(self.link, call, lambda *arguments: times.append(self.cluster.now) or method(*arguments))
        return times

    def crash_before(self, call):
        """Has a round that ends at this call to ZooKeeper, and returns the directory."""

        def crash():
            raise InterruptedError

        self.before(call, crash)
        with pytest.raises(InterruptedError):
            self.step()
        return self.directory

    def raise_mark(self):
        self.cluster.run(self.holder.raise_mark())

    def stamps(self):
        return bool(self.generator.take(1, self.lead.timestamp(self.wall())))

    def copy(self, **changes):
        return replace(self.directory, **changes)
