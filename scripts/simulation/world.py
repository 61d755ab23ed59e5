"""What all parts of one history share: time, chance, the settings that its seed chose, and the counts."""

from collections import Counter
from collections.abc import Callable, Collection
from enum import StrEnum
from random import Random

from simulation.scheduler import Scheduler
from snowflaked.ids.layout import Layout

LAYOUT = Layout()
START_MS = 1_800_000_000_000


class Fault(StrEnum):
    CRASH = "crash"
    CLEAN_STOP = "clean stop"
    PAUSE = "pause"
    STEP_AHEAD = "clock step ahead"
    STEP_BACK = "clock step back"
    FAR_STEP_BACK = "step back within the lead"
    FLEET_STEP_BACK = "step back on all servers"
    LEAP_AHEAD = "clock leap ahead"
    LEAP_BACK = "clock leap back"
    LOST_REQUEST = "lost request"
    LOST_REPLY = "lost reply"
    LATE_WRITE = "late write"
    SESSION_EXPIRY = "session expiry"
    DISK_ERROR = "disk error, not landed"
    DISK_ERROR_LANDED = "disk error, landed"
    DELETED_ZNODE = "deleted znode"
    RESTORE = "snowflaked restore"
    EMPTY_ZOOKEEPER = "ZooKeeper wiped"
    OLDER_ZOOKEEPER = "ZooKeeper rolled back"
    ANOTHER_CLUSTER = "another cluster founded"
    LOST_DIRECTORY = "lost directory"
    COPIED_DIRECTORY = "copied directory"
    RESTORED_DIRECTORY = "restored directory"
    NEW_ADDRESS = "new address"
    NEW_POOL = "new --worker-ids"


# In what share of the histories each kind occurs, where not in 60%. A fence keeps most else from happening.
_SHARES = dict.fromkeys(
    (Fault.DELETED_ZNODE, Fault.RESTORE, Fault.EMPTY_ZOOKEEPER, Fault.OLDER_ZOOKEEPER, Fault.ANOTHER_CLUSTER),
    0.2,
)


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
    GIVING_WAY = "gave way in the 2010 registry"
    LEAD = "stamp ahead of the clock"
    STANDALONE = "standalone tenure"


class Violation(Exception):
    """A promise was broken, which ends the history."""


class Duplicate(Violation):
    """Two tenures stamped the same stretch of a slot's time, or one tenure's IDs did not rise."""


class Poisoned(Violation):
    """A mark or a lease went far into the future."""


class LeadTooLong(Violation):
    """A timestamp was further ahead of its clock than allowed, or a lead grew with no step of the clock."""


class NoService(Violation):
    """Service did not return after the faults."""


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
        self.lease_ms = random.choice((1500, 3000, 6000))
        self.shortest_lease_ms = random.choice((1000, self.lease_ms))
        self.max_skew_ms = 2000 if random.random() < 0.8 else 300
        self.first_clock_error_ms = self.max_skew_ms * random.choice((0, 1, 2)) // 2  # either way, or none
        self.max_lead_ms = 20_000 if random.random() < 0.3 or Fault.FAR_STEP_BACK in focus else 0
        self.uses_2010_registry = random.random() < 0.2
        # Each history leaves out some kinds, so that the others meet more often. Empty once the faults stop.
        self.faults = list(focus) or [fault for fault in Fault if random.random() < _SHARES.get(fault, 0.6)]
        if Fault.DELETED_ZNODE in self.faults and random.random() < 0.3:  # lets a holder take its slot back
            self.lease_ms = self.shortest_lease_ms = 6000
            self.max_skew_ms, self.first_clock_error_ms = 300, 0
        self.call_failure_rate = random.choice((0.01, 0.04, 0.12))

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
