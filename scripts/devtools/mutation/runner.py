"""A pytest plugin that notes which lines each test reaches, and then tries each mutant in a fork."""

import gc
import os
import resource
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

import pytest
from _pytest.runner import runtestprotocol

from mutation.mutants import Mutant
from simulation.history import run_history

PROCESS_FIXTURES = {"server", "new_server", "zookeeper", "cli", "port", "trio"}  # those have no mutant
MAX_MEMORY_BYTES = 4 << 30
KILLS = {"killed", "looped"}
SURVIVED, INVALID = 0, 255  # a fork that is killed exits with 1 more than the position of the test
MAX_POSITION = 253


@dataclass(eq=False)
class _Test:
    item: pytest.Item
    lines: set[tuple[str, int]]
    cpu_s: float
    waited_s: float
    killed_at: int = -1  # the number of the last mutant that it killed


class Runner:
    """Gives `report` each mutant with its fate: killed, looped, timed out, survived or not reached."""

    def __init__(
        self, mutants: list[Mutant], histories: int, budget_s: float, report: Callable[[Mutant, str], None]
    ) -> None:
        self._budget_s = budget_s
        self._mutants = mutants
        self._histories = histories
        self._report = report
        self._files = {mutant.function.__code__.co_filename for mutant in mutants}
        self._status: int | None = None  # in a fork: what to exit with if the present test fails
        self._tried = 0

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        """Takes the place of pytest's own loop."""
        if session.testsfailed:
            pytest.exit("The tests could not be collected.", 2)
        items = [item for item in session.items if PROCESS_FIXTURES.isdisjoint(vars(item)["fixturenames"])]
        tests = sorted(map(self._trace, items), key=lambda test: test.cpu_s + test.waited_s)
        gc.freeze()  # or a collection in a fork would copy the whole heap
        for mutant in self._mutants:
            lines = {(mutant.function.__code__.co_filename, line) for line in mutant.lines}
            reaching = [test for test in tests if test.lines & lines]
            spent_s = accumulate((test.cpu_s + test.waited_s for test in reaching), initial=0.0)
            quickest = [test for test, s in zip(reaching, spent_s, strict=False) if s < self._budget_s]
            self._report(mutant, self._try(mutant, quickest))
        return True

    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> None:
        """Ends a fork at its first failure, before pytest spends time on describing it."""
        if self._status and call.excinfo:
            os._exit(self._status)

    def _trace(self, item: pytest.Item) -> _Test:
        lines: set[tuple[str, int]] = set()

        def note(frame: FrameType, event: str, _: object) -> Any:
            if frame.f_code.co_filename not in self._files:
                return None
            lines.add((frame.f_code.co_filename, frame.f_lineno))
            return note

        asleep_s, started_s = _asleep_s(), time.process_time()
        sys.settrace(note)
        reports = runtestprotocol(item, log=False)
        sys.settrace(None)
        if any(report.failed for report in reports):
            failures = "".join(report.longreprtext for report in reports)
            pytest.exit(f"{failures}\n{item.nodeid} fails with no mutant. Fix that first.", 2)
        if any(report.skipped for report in reports):  # an expected failure would seem to kill every mutant
            lines.clear()
        return _Test(item, lines, time.process_time() - started_s, _asleep_s() - asleep_s)

    def _try(self, mutant: Mutant, tests: list[_Test]) -> str:
        histories = self._histories if mutant.label.startswith("leases/") else 0
        if not (tests or histories):
            return "not reached"
        self._tried += 1
        if tests:  # neighbours tend to be killed by the same test
            tests.insert(0, tests.pop(tests.index(max(tests, key=lambda test: test.killed_at))))
        if not (pid := os.fork()):
            self._run_in_fork(mutant, tests, histories)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if status == INVALID:
            pytest.exit(f"Could not apply {mutant.label}", 2)
        if status == SURVIVED:
            return "survived" if tests else "not reached"
        if 0 < status <= len(tests):
            tests[status - 1].killed_at = self._tried
        return {-signal.SIGALRM: "timed out", -signal.SIGPROF: "looped"}.get(status, "killed")

    def _run_in_fork(self, mutant: Mutant, tests: list[_Test], histories: int) -> NoReturn:
        status = INVALID
        try:
            resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
            mutant.apply()
            for position, test in enumerate(tests):
                status = self._status = 1 + min(position, MAX_POSITION)
                _limit_time(test.cpu_s, test.waited_s)
                runtestprotocol(test.item, log=False)
            status = 1 + MAX_POSITION
            for seed in range(histories):
                _limit_time(1, 0)
                if run_history(seed).violations:
                    break
            else:
                status = SURVIVED
        finally:
            os._exit(status)


def _asleep_s() -> float:
    """A clock that stands still while this thread runs, or waits for a busy machine to let it."""
    running_ns, queued_ns, _ = map(int, Path("/proc/thread-self/schedstat").read_text().split())
    return time.monotonic() - (running_ns + queued_ns) / 1e9


def _limit_time(cpu_s: float, waited_s: float) -> None:
    """Has a signal end the process once it has computed, or waited, much longer than is usual."""
    deadline_s = _asleep_s() + 0.5 + 2 * waited_s

    def check(*_: object) -> None:
        if _asleep_s() > deadline_s:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)

    signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    signal.setitimer(signal.ITIMER_PROF, 0.5 + 2 * cpu_s)
