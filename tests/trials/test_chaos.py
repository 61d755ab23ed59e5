import itertools
import json
import signal
from collections import Counter

import pytest

from harness.driver import LIBRARIES, driver_command
from harness.processes import wait_for
from trials.chaos import report
from trials.chaos.faults import KINDS
from trials.chaos.fleet import PROFILES, SERVERS
from trials.chaos.load import Call
from trials.chaos.plan import Fault, plan
from trials.id_log import Findings

HARSH = PROFILES["harsh"]


@pytest.fixture
def drivers():
    """Built here, so that no build tool leaves a cache in the trial's folder."""
    for library in LIBRARIES:
        driver_command(library)


@pytest.mark.timeout(400)
def test_a_round_of_every_fault_repeats_no_id_and_service_comes_back(trial, drivers):
    done = trial.run("chaos", "--seed", 1, "--faults", len(KINDS), "--ids", 500_000, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    total = result["total"]
    assert [row["fault"] for row in result["faults"]] == [kind.name for kind in KINDS]
    assert all(row["ids"] for row in result["faults"])
    assert total["duplicates"] == 0
    assert total["ids"] >= 500_000
    assert total["handovers"] > 0
    assert total["calls_alone"]["served"] > 0
    assert total["calls_overlapping"]["served"] > 0
    assert [each["counter"] for each in result["counters"] if each["numbers"] > 1000] == [
        "default",
        "ordered",
    ]
    assert set(result["libraries"]) >= {"asyncio", "golang", "java", "node"}
    assert not trial.leftovers()


@pytest.mark.timeout(300)
def test_with_production_settings_no_call_fails(trial, drivers):
    names = ["kill -9", "loss of quorum", "ZooKeeper wiped", "step back on all servers"]
    only = [word for name in names for word in ("--only", name)]
    done = trial.run("chaos", "--profile", "production", *only, "--faults", 4, "--ids", 100_000, "--json")
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["faults"]
    assert [row["fault"] for row in rows] == names
    assert all(row["calls_alone"]["served"] == row["calls_alone"]["made"] > 0 for row in rows)


def test_an_interrupted_run_leaves_nothing_behind(trial):
    trial.begin("chaos")
    wait_for(lambda: len(trial.children()) == 3 + SERVERS, "the fleet", 90)
    trial.send(signal.SIGINT)
    assert trial.wait() != 0
    assert "Traceback" not in trial.log()
    wait_for(lambda: not trial.leftovers(), "the last process to end")


def test_a_seed_always_gives_the_same_plan():
    assert plan(5, 200, HARSH) == plan(5, 200, HARSH) != plan(6, 200, HARSH)


@pytest.mark.parametrize("seed", range(5))
def test_a_long_plan_has_each_kind_equally_often_both_alone_and_overlapping(seed):
    rounds = plan(seed, 20 * len(KINDS), HARSH)
    assert Counter(fault.kind for faults in rounds for fault in faults) == dict.fromkeys(KINDS, 20)
    assert {faults[0].kind for faults in rounds if len(faults) == 1} == set(KINDS)
    assert {fault.kind for faults in rounds if len(faults) > 1 for fault in faults} == {
        kind for kind in KINDS if kind.breaks != "everything"
    }
    pairs = [pair for faults in rounds for pair in itertools.combinations(faults, 2)]
    assert not any(one.clashes_with(other) for one, other in pairs)


def test_the_report_counts_a_shared_round_under_each_kind_and_once_in_the_total():
    kill, pause = (Fault(kind, 0, 0, 1, 0) for kind in KINDS[:2])
    found = Findings(Counter({0: 1, 1: 1000, 2: 20}), Counter({2: 3}), Counter({1: 1}))
    outcomes = [(1, True, 0.001)] * 99_999 + [(1, False, 1), (2, True, 0.25), (2, False, 0.1)]
    calls = [Call(phase, "java", "id", *outcome) for phase, *outcome in outcomes]
    calls += [Call(1, "node", "default", True, 9), Call(2, "node", "ordered", False, 9)]
    table = report.markdown(report.tabulate([[kill], [kill, pause]], found, calls), seed=1, seconds=9)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:5]]
    assert rows == [
        ["kill -9", "2", "1", "1,020", "3", "1", "99.99%", "50.00%", "1,000", "100.00%", "0.00%"],
        ["long SIGSTOP", "1", "1", "20", "3", "0", "–", "50.00%", "250", "–", "0.00%"],
        ["whole run", "3", "2", "1,021", "3", "1", "99.99%", "50.00%", "1,000", "100.00%", "0.00%"],
    ]
    failed = report.libraries_markdown(calls).splitlines()[2:]
    assert [[cell.strip() for cell in line.split("|")[1:-1]] for line in failed] == [
        ["java", "2 of 100,002", "0 of 0", "0 of 0", "1,000"],
        ["node", "0 of 0", "0 of 1", "1 of 1", "0"],
    ]
