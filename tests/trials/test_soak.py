import json
import os
import signal
from pathlib import Path

import pytest

from harness.processes import wait_for
from trials.soak.flatness import RULES, Period, judge

STEADY = {"resident_mib": 50.0, "descriptors": 30, "p99_ms": 1.0}


def unflat(figure, values):
    periods = [Period(minute, **STEADY | {figure: value}, ids=1) for minute, value in enumerate(values)]
    return [name for name, verdict in judge(periods).items() if not verdict.flat]


def test_a_short_soak_uses_every_feature_and_gets_right_answers(trial):
    done = trial.run("soak", "--minutes", 0.05, "--json")
    result = json.loads(done.stdout)
    assert result["failures"] == [], done.stderr
    assert all(result["work"].values())
    assert result["ids"] > 0
    assert result["duplicates"] == 0
    assert len(result["periods"]) == 8
    assert all(period[figure] > 0 for period in result["periods"] for figure in RULES)
    # Three seconds say nothing of flatness, but the exit status must follow the verdict.
    assert done.returncode == (0 if all(verdict["flat"] for verdict in result["flatness"].values()) else 1)
    assert not trial.leftovers()


def test_a_soak_whose_server_dies_fails_and_keeps_the_logs(trial):
    trial.begin("soak", "--minutes", 0.25)
    wait_for(lambda: "Minute" in trial.log(), "the first period", 90)
    (server,) = (pid for pid in trial.children() if b"\0serve\0" in Path(f"/proc/{pid}/cmdline").read_bytes())
    os.kill(server, signal.SIGKILL)
    assert trial.wait(90) == 1
    assert "Failed: The server exited with -9" in trial.log()
    assert "Traceback" not in trial.log()
    assert list(trial.temp.glob("*/server/log"))
    assert not trial.children()


@pytest.mark.parametrize(
    ("figure", "a_minute"), [("resident_mib", 0.2), ("descriptors", 0.3), ("p99_ms", 0.2)]
)
def test_slow_growth_is_not_flat(figure, a_minute):
    assert unflat(figure, [STEADY[figure] + a_minute * minute for minute in range(20)]) == [figure]


@pytest.mark.parametrize("figure", RULES)
def test_warming_up_and_one_bad_minute_are_flat(figure):
    shape = [0.2, 0.4, 0.6, 0.8, 0.9, *[1] * 12, 5, 1, 1]
    assert unflat(figure, [STEADY[figure] * share for share in shape]) == []
