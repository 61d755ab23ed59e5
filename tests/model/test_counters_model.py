"""spin finds no duplicate in the model of the counters, and finds one without each rule."""

import pytest
from click.testing import CliRunner

from model import __main__ as command
from model.checker import COUNTER_RULES, COUNTERS_MODEL, Checker


@pytest.fixture(scope="module")
def checker(tmp_path_factory):
    return Checker(tmp_path_factory.mktemp("counters-model"), COUNTERS_MODEL)


@pytest.fixture
def check(checker, monkeypatch):
    monkeypatch.setattr(command, "Checker", lambda *_: checker)
    return lambda *flags: CliRunner().invoke(command.main, ["--case", "counters", *flags])


def test_no_number_is_issued_twice(check):
    result = check()
    assert result.exit_code == 0, result.output
    assert int(result.output.split()[1].replace(",", "")) > 50_000  # a stuck model would pass too


@pytest.mark.parametrize("rule", COUNTER_RULES)
def test_a_number_is_issued_twice_without(check, rule):
    result = check("--without", rule)
    assert result.exit_code == 1
    assert result.output.startswith("counters: a number can be issued twice")
    assert " may issue " in result.output


def test_a_rule_of_the_other_model_is_refused(check):
    assert "The case counters has no rule TOKEN" in check("--without", "TOKEN").output
