"""The simulation finds nothing in the production rules, and does find each safeguard's removal."""

import inspect
import os
import subprocess
import sys
import textwrap
from pathlib import Path as FilePath

import pytest
from click.testing import CliRunner

import simulation
from simulation.__main__ import main
from simulation.history import run_histories, run_history
from simulation.world import Duplicate, Fault, NoService, Path, Poisoned
from snowflaked.ids.generator import Generator
from snowflaked.leases.clock import ClockCheck
from snowflaked.leases.holder import SlotHolder
from snowflaked.leases.marks import Marks, StandaloneTurn
from snowflaked.leases.slots import SlotRecord, candidates

HISTORIES = 2000
SEND = "if not await self._registry.write("
CLOSE_TURN = "await self._marks.close_turn(turn.slot, last_ms)"

# What goes wrong, in which function, and the edits to its source that remove the safeguard.
SAFEGUARDS = {
    "the floor from the last holder": (
        Duplicate,
        candidates,
        {"record.leased_until_ms if record else 0": "0"},
    ),
    "the floor from the mark, on a resume": (
        Duplicate,
        SlotHolder._start_stamping,
        {"floor(turn.floor_ms,": "floor(0 if turn.inherited_tokens else turn.floor_ms,"},
    ),
    "the floor from the mark, standalone": (
        Duplicate,
        StandaloneTurn.__init__,
        {"marks.durable.mark(slot)": "0"},
    ),
    "the floor's own millisecond": (Duplicate, Generator.grant, {"max(floor_ms,": "max(floor_ms - 1,"}),
    "the floor on disk before a claim": (
        Duplicate,
        SlotHolder._write,
        {"mark(turn.slot), turn.floor_ms, now_ms)": "mark(turn.slot), now_ms)"},
    ),
    "the floor in a release": (Duplicate, SlotHolder.release, {"max(turn.floor_ms, ": "max(0, "}),
    "the token": (
        Duplicate,
        SlotHolder._owns,
        {"(record.token == turn.token or inherited)": "record.token is not None"},
    ),
    "a new token for each turn": (
        Duplicate,
        SlotHolder._inherited_turn,
        {"self._token()": "lease.tokens[-1]"},
    ),
    "the heartbeat against the mark": (
        Duplicate,
        SlotHolder._owns,
        {" and record.heartbeat_ms <= turn.floor_ms": ""},
    ),
    "compare-and-set": (
        Duplicate,
        SlotHolder._write,
        {
            "record, found.version if found else None)": (
                "record, (await self._registry.read(turn.slot) or Found(None, None)).version)"
            )
        },
    ),
    "the disk first, in a release": (
        Duplicate,
        SlotHolder.release,
        {
            CLOSE_TURN: "pass",
            "found.version):\n            return": f"found.version):\n            return {CLOSE_TURN}",
        },
    ),
    "the last stamp first, in a release": (
        Duplicate,
        SlotHolder.release,
        {"self.stop_stamping()": "pass", CLOSE_TURN: f"self._turn = None; {CLOSE_TURN}"},
    ),
    "the mark before the stamp": (
        Duplicate,
        Marks.save,
        {"self.wanted = state": "self.wanted = self.durable = state"},
    ),
    "the mark as a ceiling": (
        Duplicate,
        SlotHolder._set_ceiling,
        {"min(self._marks.durable.mark(turn.slot), turn.until_ms)": "turn.until_ms"},
    ),
    "the lease before the stamp": (
        Duplicate,
        SlotHolder._write,
        {SEND: f"turn.until_ms = record.leased_until_ms\n    {SEND}"},
    ),
    "a lease that never falls": (
        Duplicate,
        SlotHolder._write,
        {"before.leased_until_ms if before else 0, turn.until_ms, turn.floor_ms, ": "0, "},
    ),
    "the address of a lease on disk": (
        Duplicate,
        SlotHolder._inherited_turn,
        {" or lease.address != self.terms.address": ""},
    ),
    "the inode of a lease on disk": (
        Duplicate,
        SlotHolder._inherited_turn,
        {" or lease.home != self._marks.disk.home": ""},
    ),
    "a running lease, to lift a fence": (
        Duplicate,
        SlotHolder._renew,
        {"now_ms + 4 * self._clock.max_skew_ms < turn.until_ms": "True"},
    ),
    "the clock check at a start": (Poisoned, ClockCheck.check, {"<= self.max_skew_ms": "< 2**63"}),
    "the clock check after a leap": (Poisoned, ClockCheck._now_near, {"+ self.max_skew_ms": "+ 2**63"}),
    "the end of a lease": (NoService, SlotRecord.is_free, {" or self.leased_until_ms < now_ms": ""}),
}

# These need a rare history. Starting the search at one only saves time.
SEARCH_FROM = {
    "the floor on disk before a claim": 4376,
    "the floor in a release": 5287,
    "the mark before the stamp": 6920,
    "the address of a lease on disk": 1283,
}


def remove(monkeypatch, safeguard):
    _, function, edits = SAFEGUARDS[safeguard]
    source = textwrap.dedent(inspect.getsource(function))
    for old, new in edits.items():
        assert source.count(old) == 1, f"{function.__qualname__} has changed: update SAFEGUARDS"
        source = source.replace(old, new)
    defined = dict(function.__globals__)
    exec(source, defined)
    monkeypatch.setattr(function, "__code__", defined[function.__name__].__code__)


def first_violation(first_seed=0):
    for seed in range(first_seed, first_seed + 10 * HISTORIES):
        if violation := run_history(seed).violations.get(seed):
            return seed, violation
    pytest.fail("no history caught it")


@pytest.fixture(scope="module")
def outcome():
    return run_histories(range(HISTORIES))


@pytest.mark.timeout(600)
def test_no_history_repeats_a_millisecond_poisons_a_slot_or_stays_down(outcome):
    assert outcome.violations == {}
    assert outcome.counts["histories"] == HISTORIES
    assert outcome.counts["stamps"] > outcome.counts["turns"] > 3 * HISTORIES


@pytest.mark.timeout(600)
def test_the_histories_meet_every_fault_and_take_every_path(outcome):
    assert [event for event in (*Fault, *Path) if outcome.counts[event] < 25] == []


@pytest.mark.timeout(600)
@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_the_simulation_fails_without(monkeypatch, safeguard):
    remove(monkeypatch, safeguard)
    seed, violation = first_violation(SEARCH_FROM.get(safeguard, 0))
    assert type(violation) is SAFEGUARDS[safeguard][0], violation
    monkeypatch.undo()
    assert run_history(seed).violations == {}


def simulate(*arguments, hash_seed="0"):
    scripts = FilePath(simulation.__file__).parent.parent
    environment = os.environ | {"PYTHONPATH": str(scripts), "PYTHONHASHSEED": hash_seed}
    command = [sys.executable, "-m", "simulation", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout


def test_a_seed_replays_the_same_trace_in_any_process():
    trace = simulate("--seed", "7")
    assert "first stamp" in trace
    assert trace == simulate("--seed", "7", hash_seed="1") != simulate("--seed", "8")


def test_the_command_prints_the_totals_of_its_histories():
    lines = [line.split() for line in simulate("--histories", "20", "--jobs", "2").splitlines()]
    counts = run_histories(range(20)).counts
    for name in ("histories", "turns", "stamps", "crash", "takeover"):
        assert [name, f"{counts[name]:,}"] in lines
    assert lines[-1] == ["Violations:", "0"]


def test_the_command_fails_on_a_violation_and_says_how_to_replay_it(monkeypatch):
    remove(monkeypatch, "the mark as a ceiling")
    seed, violation = first_violation()
    result = CliRunner().invoke(main, ["--seed", str(seed)])
    assert result.exit_code == 1
    assert f"scripts/simulate --seed {seed}: {violation}" in result.output
