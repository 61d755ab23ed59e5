"""Builds spin's verifier for a model, runs it within given bounds, and reads its report."""

import re
import shutil
import subprocess
from dataclasses import asdict, dataclass
from pathlib import Path

MODEL = Path(__file__).with_name("leases.pml")
COUNTERS_MODEL = MODEL.with_name("counters.pml")  # its bounds are in the file


def _rules(model: Path) -> dict[str, int]:
    found = re.findall(r"^#define (\w+) +\(without != (\d+)\)", model.read_text(), re.MULTILINE)
    return {name: int(number) for name, number in found}


RULES, COUNTER_RULES = _rules(MODEL), _rules(COUNTERS_MODEL)
MAX_TICKS = 8  # the model keeps a bit for each time, in 15 bits


@dataclass(frozen=True)
class Bounds:
    """How long a run is, and the most faults of each kind that it has."""

    ticks: int = 4
    slow_marks: int = 0
    crashes: int = 0
    stops: int = 0
    timeouts: int = 0
    wipes: int = 0
    rollbacks: int = 0
    restores: int = 0
    needless_restores: int = 0


CASES = {
    "two-crashes": Bounds(ticks=3, slow_marks=1, crashes=2),
    "crash-and-stop": Bounds(ticks=3, slow_marks=1, crashes=1, stops=1),
    "crash-and-timeout": Bounds(ticks=3, slow_marks=1, crashes=1, timeouts=1),
    "stop-and-timeout": Bounds(ticks=3, stops=1, timeouts=1),
    "restore-and-timeout": Bounds(needless_restores=1, timeouts=1),
    "wipe-and-crash": Bounds(wipes=1, crashes=1, restores=1),
    "wipe-and-stop": Bounds(wipes=1, stops=1, restores=1),
    "rollback-and-crash": Bounds(rollbacks=1, crashes=1, restores=1),
    "rollback-and-stop": Bounds(rollbacks=1, stops=1),
    "rollback-and-timeout": Bounds(rollbacks=1, timeouts=1),
    "wipe-and-rollback": Bounds(wipes=1, rollbacks=1, restores=1),
    "two-wipes": Bounds(wipes=2),
    "two-rollbacks": Bounds(rollbacks=2),
}


class CheckFailed(Exception):
    """The search proves nothing: it could not be built, or it was cut short."""


@dataclass(frozen=True)
class Result:
    states: int
    duplicate: list[str] | None  # the steps that lead to one


class Checker:
    """Compiles the verifier once, into `directory`. Each run sets the bounds and the missing rule."""

    def __init__(self, directory: Path, model: Path = MODEL) -> None:
        self._directory = directory
        self._rules = _rules(model)
        shutil.copy(model, directory)
        # Whole states are stored, with no hashing to bits and no partial order reduction.
        options = "-O2", "-w", "-DSAFETY", "-DNOREDUCE", "-DNOFAIR", "-DNOCOMP", "-DMEMLIM=4096"
        for command in (["spin", "-a", model.name], ["gcc", *options, "-o", "pan", "pan.c"]):
            done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
            if done.returncode:
                raise CheckFailed(f"{command[0]} failed:\n{done.stdout}{done.stderr}")

    def check(self, bounds: Bounds, without: str | None = None, max_depth: int = 1000) -> Result:
        """Searches every state, or up to the first duplicate. Raises CheckFailed if it did neither."""
        settings = asdict(bounds) | {"without": self._rules[without] if without else 0}
        report = self._run(settings, "-E", "-n", "-w22", f"-m{max_depth}")  # -E: a run may end anywhere
        states = re.search(r"([\d.e+]+) states, stored", report)
        if states and re.search(r"assertion violated  !\(\((stamped|issued)&", report):
            steps = self._run(settings, "-r", "-S").partition("pan:1:")[0]
            return Result(int(float(states[1])), steps.splitlines())
        if not states or "errors: 0" not in report or re.search("too small|not completed|MEMLIM", report):
            raise CheckFailed(f"The search was cut short:\n{report}")
        return Result(int(float(states[1])), None)

    def _run(self, settings: dict[str, int], *options: str) -> str:
        environment = {name: str(value) for name, value in settings.items()}
        command = [str(self._directory / "pan"), *options]
        return subprocess.run(
            command, cwd=self._directory, env=environment, capture_output=True, text=True
        ).stdout
