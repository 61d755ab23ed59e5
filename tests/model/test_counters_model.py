"""spin finds no duplicate in the model of the counters, and finds one without each rule."""

import re
import subprocess

import pytest

from harness.processes import ROOT

MODEL = ROOT / "scripts/model/counters.pml"
RULES = dict(re.findall(r"^#define (\w+) +\(without != (\d+)\)", MODEL.read_text(), re.MULTILINE))


@pytest.fixture(scope="module")
def check(tmp_path_factory):
    home = tmp_path_factory.mktemp("counters-model")
    subprocess.run(["spin", "-a", MODEL], cwd=home, check=True)
    subprocess.run(["gcc", "-O1", "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c"], cwd=home, check=True)

    def run(without):
        command = [home / "pan", "-E", "-n", "-w20"]
        return subprocess.run(
            command, cwd=home, env={"without": without}, capture_output=True, text=True
        ).stdout

    return run


def test_no_number_is_issued_twice(check):
    report = check("0")
    assert "errors: 0" in report and not re.search("too small|not completed", report), report
    assert float(re.search(r"(\S+) states, stored", report)[1]) > 50_000  # a stuck model would pass too


@pytest.mark.parametrize("rule", RULES)
def test_a_number_is_issued_twice_without(check, rule):
    assert "assertion violated  !((issued&" in check(RULES[rule])
