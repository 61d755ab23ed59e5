"""spin finds no duplicate in the model of the lease rules, and finds one without each rule."""

import pytest
from click.testing import CliRunner

from model import __main__ as command
from model.checker import CASES, RULES, Checker, CheckFailed

# For each rule, a case that needs it.
NEEDED_IN = {
    "FLOOR_FROM_LEASE": "crash-and-stop",
    "FLOOR_FROM_MARK": "two-crashes",
    "MARK_AS_CEILING": "two-crashes",
    "LEASE_AS_CEILING": "two-crashes",
    "COMPARE_AND_SET": "two-crashes",
    "TOKEN": "two-crashes",
    "FLOOR_ON_DISK": "crash-and-stop",
    "DISK_FIRST": "crash-and-stop",
    "LEASE_NEVER_FALLS": "two-crashes",
    "FENCE_MARGIN": "two-wipes",
    "FENCE_HIDES_SLOT": "two-wipes",
    "RUNNING_LEASE": "two-wipes",
    "GUARDED_WRITE": "two-rollbacks",
    "NOTICE_LOST_WRITE": "two-rollbacks",
    "REMEMBER_WRITE": "rollback-and-stop",
    "WAIT_TO_FOUND": "two-wipes",
    "WAIT_TO_CLAIM": "two-rollbacks",
    "WAIT_TO_RENEW": "two-rollbacks",
    "WAIT_TO_RELEASE": "rollback-and-stop",
    "ZOOKEEPERS_CLOCK": "wipe-and-crash",
    "ALL_STOPPED_FLOOR": "wipe-and-stop",
    "SAME_CONNECTION": "two-rollbacks",
    "UNCHANGED_SLOT": "restore-and-timeout",
}


@pytest.fixture(scope="module")
def checker(tmp_path_factory):
    return Checker(tmp_path_factory.mktemp("model"))


@pytest.mark.parametrize("case", CASES)
def test_no_time_is_stamped_twice(checker, case):
    result = checker.check(CASES[case])
    assert result.duplicate is None, "\n".join(result.duplicate)
    assert result.states > 100_000  # a model that is stuck would pass too


@pytest.mark.parametrize("rule", RULES)
def test_a_time_is_stamped_twice_without(checker, rule):
    *before, last = checker.check(CASES[NEEDED_IN[rule]], without=rule).duplicate
    time = last.partition(" may stamp ")[2]
    assert any(step.endswith(f" may stamp {time}") for step in before)


def test_each_rule_has_its_own_number():
    assert sorted(RULES.values()) == list(range(1, len(NEEDED_IN) + 1))


def test_a_search_that_is_cut_short_does_not_pass(checker):
    with pytest.raises(CheckFailed, match="cut short"):
        checker.check(CASES["two-crashes"], max_depth=10)


def test_the_command_counts_the_states_or_prints_the_steps_to_a_duplicate(checker, monkeypatch):
    monkeypatch.setattr(command, "Checker", lambda _: checker)
    passed = CliRunner().invoke(command.main, ["--case", "two-crashes", "--ticks", "2"])
    assert passed.exit_code == 0
    assert passed.output.endswith("states, no duplicate\n")
    failed = CliRunner().invoke(command.main, ["--case", "two-wipes", "--without", "WAIT_TO_FOUND"])
    assert failed.exit_code == 1
    assert "founds a cluster" in failed.output
