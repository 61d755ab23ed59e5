"""Each safeguard of the lease rules: what goes wrong without it, the edit that removes it, and the faults
that bring that out soonest."""

import sys

import pytest

from leases.source_edits import edit
from simulation.history import run_history
from simulation.world import Duplicate, FenceTooShort, LeadTooLong, NoService, Poisoned
from simulation.world import Fault as F

MAX_HISTORIES = 30_000

CRASHES = F.CRASH, F.STEP_BACK, F.STEP_AHEAD
STOPS = F.CLEAN_STOP, F.STEP_BACK, F.STEP_AHEAD
CUTS = F.SESSION_EXPIRY, F.PAUSE, F.STEP_AHEAD
COPIES = F.COPIED_DIRECTORY, F.RESTORED_DIRECTORY, F.CRASH
WIPES = F.EMPTY_ZOOKEEPER, F.SESSION_EXPIRY, F.STEP_AHEAD, F.STEP_BACK
ROLLBACKS = F.OLDER_ZOOKEEPER, F.CLEAN_STOP, F.SESSION_EXPIRY
LEAPS = F.LEAP_AHEAD, F.CRASH

SAFEGUARDS = {
    "the floor from the last holder": (
        Duplicate,
        "max(state.mark(slot), record.leased_until_ms if record else 0)",
        "state.mark(slot)",
        STOPS,
    ),
    "the floor from the mark, on a resume": (
        Duplicate,
        "grant(tenure.slot, self._marks.floor(tenure.floor_ms, now_ms))",
        "grant(tenure.slot, now_ms)",
        CRASHES,
    ),
    "the floor from the mark, standalone": (
        Duplicate,
        "marks.floor(marks.durable.mark(slot),",
        "marks.floor(0,",
        CRASHES,
    ),
    "the floor's own millisecond": (Duplicate, "max(floor_ms, self.layout.epoch_ms)", "floor_ms - 1", STOPS),
    "the floor on disk before a claim": (
        Duplicate,
        "max(self._marks.wanted.mark(tenure.slot), tenure.floor_ms, now_ms)",
        "max(self._marks.wanted.mark(tenure.slot), now_ms)",
        (*STOPS, F.CRASH, F.LOST_REPLY),
    ),
    "the floor in a release": (
        Duplicate,
        "max(tenure.floor_ms, self._clock.wall_ms())",
        "self._clock.wall_ms()",
        STOPS,
    ),
    "the token": (
        Duplicate,
        "(record.token == tenure.token or inherited)",
        "record.token is not None",
        COPIES,
    ),
    "a new token for each tenure": (
        Duplicate,
        "tenure.inherited_tokens = lease.tokens",
        "tenure.inherited_tokens, tenure.token = lease.tokens, lease.tokens[-1]",
        COPIES,
    ),
    "the heartbeat against the mark": (Duplicate, "and record.heartbeat_ms <= tenure.floor_ms", "", COPIES),
    "compare-and-set": (
        Duplicate,
        "self._registry.write(tenure.slot, record, version, cluster.version)",
        "self._registry.write(tenure.slot, record, -1, cluster.version)",
        CUTS,
    ),
    "the disk first, in a release": (
        Duplicate,
        "await self._marks.close_tenure(tenure.slot, last_ms)",
        "pass",
        (F.CLEAN_STOP, F.CRASH, F.SESSION_EXPIRY),
    ),
    "no stamp after a release": (
        Duplicate,
        "is Phase.HOLDING: self._stamper.revoke()",
        "is Phase.HOLDING: pass",
        STOPS,
    ),
    "the mark before the stamp": (
        Duplicate,
        "self.wanted = state await",
        "self.wanted = self.durable = state; await",
        (F.CRASH, F.STEP_BACK, F.SLOW_DISK),
    ),
    "the mark as a ceiling": (
        Duplicate,
        "min(self._marks.durable.mark(tenure.slot), tenure.until_ms)",
        "tenure.until_ms",
        (*CRASHES, F.DISK_ERROR),
    ),
    "the lease before the stamp": (
        Duplicate,
        "until_ms = self._next_lease_end(tenure, now_ms)",
        "until_ms = tenure.until_ms = self._next_lease_end(tenure, now_ms)",
        (*CUTS, F.LOST_REQUEST),
    ),
    "a lease that never falls": (
        Duplicate,
        "max(before.leased_until_ms if before else 0, until_ms)",
        "self._clock.wall_ms() + 500",
        CUTS,
    ),
    "the address of a lease on disk": (
        Duplicate,
        "lease.address != self.terms.address",
        "False",
        (*COPIES, F.SESSION_EXPIRY),
    ),
    "the inode of a lease on disk": (
        Duplicate,
        "lease.inode != self._marks.disk.inode",
        "False",
        (*COPIES, F.SESSION_EXPIRY),
    ),
    "the clock check at a start": (
        Poisoned,
        "<= self.max_skew_ms: self._agreed",
        "< 2**63: self._agreed",
        LEAPS,
    ),
    "the clock check after a leap": (
        Poisoned,
        "+ offset_ms + self.max_skew_ms",
        "+ offset_ms + 2**63",
        LEAPS,
    ),
    "the end of a lease": (NoService, "or self.leased_until_ms < now_ms", "", (F.NEW_ADDRESS,)),
    # With a lead:
    "the bound on a lead": (
        LeadTooLong,
        "last_ms - wall_ms < self.max_ms",
        "last_ms - wall_ms",
        (F.FAR_STEP_BACK,),
    ),
    "a young process's mark": (
        LeadTooLong,
        "min(timestamp_ms + ahead_ms, limit_ms)",
        "timestamp_ms + ahead_ms",
        (F.FAR_STEP_BACK, F.CRASH),
    ),
    # After a loss of ZooKeeper's data:
    "a running lease, to lift a fence": (
        Duplicate,
        "if self._surely_runs(tenure) or",
        "if True or",
        WIPES,
    ),
    "an unbroken connection, to lift a fence without one": (
        Duplicate,
        "tenure.connection == self._registry.connection and",
        "",
        ROLLBACKS,
    ),
    "an unchanged heartbeat, to lift a fence without one": (
        Duplicate,
        "and 0 < heartbeat_ms <= tenure.heartbeat_ms",
        "",
        (F.RESTORE, F.PAUSE, F.STEP_AHEAD),
    ),
    "a fence in a repair": (
        Duplicate,
        "max(now_ms + length_ms, known.fence_ms + 1,",
        "max(known.fence_ms + 1,",
        WIPES,
    ),
    "the fence's margin for clocks": (
        Duplicate,
        "terms.lease_ms + clock.worst_difference_ms",
        "terms.lease_ms // 2",
        WIPES,
    ),
    "a fence on slots that have no znode": (
        Duplicate,
        "record is None or record.fence_ms >= fence_ms",
        "not (record and record.address) or record.fence_ms >= fence_ms",
        WIPES,
    ),
    "a fence on slots that have a znode": (
        Duplicate,
        "record is None or record.fence_ms >= fence_ms",
        "record is None or record.address or record.fence_ms >= fence_ms",
        ROLLBACKS,
    ),
    "noticing an older record": (
        Duplicate,
        "return stored.version < written.version",
        "return False",
        ROLLBACKS,
    ),
    "the check of the cluster's version": (
        Duplicate,
        "write(tenure.slot, record, version, cluster.version)",
        "write(tenure.slot, record, version)",
        ROLLBACKS,
    ),
    "the last write, after a clean stop": (
        Duplicate,
        "self._note_written(tenure.slot, record, found.version)",
        "self._marks.note(replace(self._marks.wanted, written=None))",
        (F.LOSS_WHILE_STOPPED, F.STEP_BACK, F.STEP_AHEAD),
    ),
    "the wait before a claim": (Duplicate, "self.membership.require_wait('claim a slot')", "pass", ROLLBACKS),
    "the wait before a late renewal": (
        Duplicate,
        "self.membership.require_wait('renew a lease that may have ended')",
        "pass",
        ROLLBACKS,
    ),
    "the wait before a new cluster": (
        Duplicate,
        "self.require_wait('create a new cluster', FOUNDING_WAITS)",
        "pass",
        (F.EMPTY_ZOOKEEPER, F.LOST_DIRECTORY),
    ),
    "leaving a standalone node": (Duplicate, "registry.on_ensemble is False and", "False and", (F.ODD_NODE,)),
    "a fence as long as the longest lease": (
        FenceTooShort,
        "length_ms = max([own_length_ms, *lengths])",
        "length_ms = own_length_ms",
        (F.NEW_SETTINGS, F.SESSION_EXPIRY),
    ),
    "the old length, while the old lease runs": (
        FenceTooShort,
        "ours if until_ms == tenure.until_ms else None",
        "None",
        (F.NEW_SETTINGS, F.LONG_PAUSE),
    ),
    "the floor of --all-stopped": (
        Duplicate,
        "max([free_from_ms, *used])",
        "0",
        (F.ALL_STOPPED, F.STEP_BACK, F.STEP_AHEAD),
    ),
    "no stamp beside another cluster": (
        Duplicate,
        "is None and self.wrong_cluster is None",
        "is None",
        (F.ANOTHER_CLUSTER,),
    ),
    "the clock check before a repair": (
        Poisoned,
        "self._clock.trusted_now()) is None: raise",
        "self._clock.wall_ms()) is None: raise",
        (F.EMPTY_ZOOKEEPER, F.LEAP_AHEAD),
    ),
}


def remove(monkeypatch, safeguard):
    packages = "snowflaked.leases.", "snowflaked.ids."
    modules = [module for name, module in sys.modules.items() if name.startswith(packages)]
    edit(monkeypatch, modules, *SAFEGUARDS[safeguard][1:3])


def first_violation(expected, focus):
    for seed in range(MAX_HISTORIES):
        if isinstance(violation := run_history(seed, focus=focus).violations.get(seed), expected):
            return seed, violation
    pytest.fail("no history caught it")
