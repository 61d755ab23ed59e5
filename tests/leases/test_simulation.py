"""The simulation finds nothing in the production rules, and does find each safeguard's removal."""

import os
import subprocess
import sys
from pathlib import Path as FilePath

import pytest
from click.testing import CliRunner

import simulation
from leases.safeguards import SAFEGUARDS, first_violation, remove
from leases.source_edits import replace
from simulation.__main__ import main
from simulation.disk import Directory, SimulatedDisk
from simulation.history import run_histories, run_history
from simulation.world import LAYOUT, Fault, Path, World
from snowflaked.leases.rules.state import State

HISTORIES = 1500


@pytest.fixture(scope="module")
def outcome():
    outcome = run_histories(range(HISTORIES))
    for seed in range(200):  # by chance alone, a holder seldom gets to recreate its znode
        outcome.add(run_history(seed, focus=[Fault.DELETED_ZNODE, Fault.LONG_PAUSE]))
    return outcome


@pytest.mark.timeout(600)
def test_no_history_repeats_a_millisecond_poisons_a_slot_or_stays_down(outcome):
    assert outcome.violations == {}
    assert outcome.counts["histories"] == HISTORIES + 200
    assert outcome.counts["stamps"] > outcome.counts["tenures"] > 3 * HISTORIES


def test_a_late_claim_does_not_fill_the_gap_of_a_deleted_znode():
    outcome = run_history(400353734)
    assert outcome.violations == {} and outcome.counts[Fault.DELETED_ZNODE]


def test_the_disk_keeps_its_order_across_a_long_pause():
    world, directory = World(0, None), Directory(1)
    world.faults, world.latency_ms = [], iter([50, 0, 1, 0]).__next__
    disk, states = SimulatedDisk(world, "a", directory), [State(LAYOUT, not_before_ms=ms) for ms in (1, 2)]
    for state in states:
        disk.write(state).send(None)
        world.scheduler.skip(1000)
    world.scheduler.run_for(100)
    assert directory.state is states[1]


@pytest.mark.timeout(600)
def test_the_histories_meet_every_fault_and_take_every_path(outcome):
    assert [event for event in (*Fault, *Path) if outcome.counts[event] < 5] == []


@pytest.mark.timeout(600)
@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_the_simulation_fails_without(monkeypatch, safeguard):
    remove(monkeypatch, safeguard)
    expected, _, _, focus = SAFEGUARDS[safeguard]
    seed, _ = first_violation(expected, focus)
    monkeypatch.undo()
    assert run_history(seed, focus=focus).violations == {}


def test_a_safeguard_is_found_after_a_rename_and_never_guessed():
    sources = {"renamed": "top = min(self.saved(term.slot), term.end)", "alike": "min(self.a(b.c), b.d)"}
    old, new = "min(self.mark(tenure.slot), tenure.until_ms)", "tenure.until_ms"
    assert replace(sources, old, new) == ("renamed", "top = term.end")
    with pytest.raises(AssertionError, match="no one place"):
        replace({1: sources["alike"], 2: sources["alike"]}, old, new)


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
    for name in ("histories", "tenures", "stamps", "crash", "takeover"):
        assert [name, f"{counts[name]:,}"] in lines
    assert lines[-1] == ["Violations:", "0"]


def test_the_command_fails_on_a_violation_and_says_how_to_replay_it(monkeypatch):
    remove(monkeypatch, "the mark as a ceiling")
    seed, violation = first_violation(SAFEGUARDS["the mark as a ceiling"][0], ())
    result = CliRunner().invoke(main, ["--seed", str(seed)])
    assert result.exit_code == 1
    assert f"scripts/simulate --seed {seed}: {violation}" in result.output
