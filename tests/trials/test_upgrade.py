import json

import pytest

from harness.release import RELEASES


@pytest.mark.parametrize("release", RELEASES)
def test_a_rolling_upgrade_from_a_release_and_back_fails_no_call_and_repeats_no_id(trial, release):
    done = trial.run("upgrade", "--from", release, "--rounds", 30, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["calls"] >= 630 and result["ids"] > 21_000
    assert (result["failed"], result["duplicates"]) == (0, 0)
    assert not trial.leftovers()
