"""What all parts of one history share: time, chance, the settings that its seed chose, and the counts."""

from collections import Counter
from collections.abc import Callable, Collection
from enum import StrEnum
from random import Random
from typing import NamedTuple

from simulation.scheduler import Scheduler
from snowflaked.ids.layout import Layout

LAYOUT = Layout()
START_MS = 1_800_000_000_000
LEAD_MS = 20_000
SHORT_LEASES_MS = 1500, 3000, 6000
LONG_LEASES_MS = 60_000, 3_600_000


class Fault(StrEnum):
    CRASH = "crash"
    CLEAN_STOP = "clean stop"
    PAUSE = "pause"
    LONG_PAUSE = "long pause of all servers"
    STEP_AHEAD = "clock step ahead"
    STEP_BACK = "clock step back"
    FAR_STEP_BACK = "step back within the lead"
    FLEET_STEP_BACK = "step back on all servers"
    LEAP_AHEAD = "clock leap ahead"
    LEAP_BACK = "clock leap back"
    ZOOKEEPER_CLOCK = "wrong clock in ZooKeeper"
    LOST_REQUEST = "lost request"
    LOST_REPLY = "lost reply"
    LATE_WRITE = "late write"
    SESSION_EXPIRY = "session expiry"
    DISK_ERROR = "disk error, not landed"
    DISK_ERROR_LANDED = "disk error, landed"
    SLOW_DISK = "slow disk"
    DELETED_ZNODE = "deleted znode"
    RESTORE = "snowflaked restore"
    EMPTY_ZOOKEEPER = "ZooKeeper wiped"
    OLDER_ZOOKEEPER = "ZooKeeper rolled back"
    ANOTHER_CLUSTER = "another cluster founded"
    ODD_NODE = "empty standalone node"
    LOSS_WHILE_STOPPED = "loss after all have stopped"
    ALL_STOPPED = "restore --all-stopped"
    LOST_DIRECTORY = "lost directory"
    COPIED_DIRECTORY = "copied directory"
    RESTORED_DIRECTORY = "restored directory"
    NEW_ADDRESS = "new address"
    NEW_POOL = "new --worker-ids"
    NEW_SETTINGS = "new lease, lead and cluster ID"
    RELABEL = "changed ctime of the lock"


# In what share of the histories each kind occurs, where not in 60%. A fence keeps most else from happening.
_LOSSES = (
    Fault.DELETED_ZNODE,
    Fault.RESTORE,
    Fault.EMPTY_ZOOKEEPER,
    Fault.OLDER_ZOOKEEPER,
    Fault.ANOTHER_CLUSTER,
)
_SHARES = dict.fromkeys((*_LOSSES, Fault.LOSS_WHILE_STOPPED, Fault.ALL_STOPPED, Fault.ZOOKEEPER_CLOCK), 0.2)


class Path(StrEnum):
    CLAIM = "claim"
    RENEWAL = "renewal"
    RESUME = "resume"
    OFFLINE_RESUME = "offline resume"
    RELEASE = "release"
    TAKEOVER = "takeover"
    RECREATION = "znode recreated"
    FENCE = "fence raised"
    ZNODE_FENCED = "fence written into a znode"
    FENCE_LIFTED = "fenced slot taken back"
    FENCE_SHORTENED = "fence's length lowered"
    LEFT_ODD_NODE = "left a standalone node"
    HELD_BACK = "write held back at a limit"
    GIVING_WAY = "gave way in the 2010 registry"
    LEAD = "stamp ahead of the clock"
    STANDALONE = "standalone tenure"


class Violation(Exception):
    """A promise was broken, which ends the history."""


class Duplicate(Violation):
    """Two tenures stamped the same stretch of a slot's time, or one tenure's IDs did not rise."""


class Poisoned(Violation):
    """A mark or a lease went far into the future."""


class FenceTooShort(Violation):
    """A lease in use would outlast a fence that was raised now."""


class LeadTooLong(Violation):
    """A timestamp was further ahead of its clock than allowed, or a lead grew with no step of the clock."""


class NoService(Violation):
    """Service did not return after the faults."""


class Settings(NamedTuple):
    """Those in which the servers of one cluster may differ."""

    lease_ms: int
    max_lead_ms: int
    has_cluster_id: bool


class World:
    """With `focus`, the history has those kinds of fault and no others."""

    def __init__(self, seed: int, trace: Callable[[str], None] | None, focus: Collection[Fault] = ()) -> None:
        random = self.random = Random(seed)
        self.scheduler = Scheduler(START_MS)
        self.counts: Counter[str] = Counter()
        self.trace = trace
        self.standalone = random.random() < 0.1
        self.slots = 1 if self.standalone else random.choice((1, 1, 2, 2, 3))
        self.servers = 1 if self.standalone else self.slots + random.choice((1, 1, 2, 3))
        # A wide limit allows long steps of a clock. Only under a narrow one does a short lease surely run.
        steps_alone = Fault.STEP_BACK in focus and set(focus).isdisjoint(_LOSSES)
        self.max_skew_ms = 2000 if steps_alone else random.choice((300, 2000))
        self.claim_wait_ms = random.choice((100, 300) if focus else (20, 100, 500, 2000))
        self.leases_start_short = random.random() < 0.5
        self.first_clock_error_ms = self.max_skew_ms * random.choice((0, 1, 2)) // 2  # either way, or none
        self.settings = [self._draw_settings(focus) for _ in range(3 if self._differ(focus) else 1)]
        self.longest_lease_ms = max(settings.lease_ms for settings in self.settings)
        self.longest_lead_ms = max(settings.max_lead_ms for settings in self.settings)
        self.longest_fence_ms = self.longest_lease_ms + self.longest_lead_ms + 4 * self.max_skew_ms
        self.uses_2010_registry = random.random() < 0.2
        # Each history leaves out some kinds, so that the others meet more often. Empty once the faults stop.
        self.faults = list(focus) or [fault for fault in Fault if random.random() < _SHARES.get(fault, 0.6)]
        self.call_failure_rate = random.choice((0.01, 0.04, 0.12))

    def _differ(self, focus: Collection[Fault]) -> bool:
        return self.random.random() < 0.4 or Fault.NEW_SETTINGS in focus

    def _draw_settings(self, focus: Collection[Fault]) -> Settings:
        random = self.random
        long = random.random() < (0.5 * (Fault.LONG_PAUSE in focus) if focus else 0.2)
        leads = random.random() < 0.3 or Fault.FAR_STEP_BACK in focus
        lease_ms = random.choice(LONG_LEASES_MS if long else SHORT_LEASES_MS)
        return Settings(lease_ms, LEAD_MS if leads else 0, has_cluster_id=random.random() < 0.6)

    def between(self, least: int, most: int) -> int:
        return least + int(self.random.random() * (most - least + 1))

    def latency_ms(self) -> int:
        """Mostly quick, and now and then slow enough for much else to happen meanwhile."""
        draw = self.random.random()
        return int(draw * 10_000) if draw < 0.05 and self.faults else int(draw * 20)

    def call_fault(self, *kinds: Fault) -> Fault | None:
        """Now and then, one of these."""
        if self.random.random() >= self.call_failure_rate:
            return None
        fault = self.random.choice(kinds)
        return fault if fault in self.faults else None

    def note(self, who: str, event: Fault | Path, detail: object = "") -> None:
        self.counts[event] += 1
        self.say(who, event, detail)

    def say(self, who: str, what: str, detail: object = "") -> None:
        if self.trace:
            self.trace(f"{self.scheduler.now_ms - START_MS:>6} ms  {who:<9} {what} {detail}".rstrip())
