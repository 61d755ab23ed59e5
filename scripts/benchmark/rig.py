"""Runs loads against servers, round by round, and collects the table."""

import contextlib
import itertools
import json
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from threading import Event
from typing import NamedTuple, TypeVar

from harness.processes import Process, compile_c
from harness.server import Server
from snowflaked.ids.layout import MAX_ID
from snowflaked_client import Client

P = TypeVar("P", bound=Process)
Sample = Mapping[str, float]

# The loads that every comparison of throughput uses.
MANY_CONNECTIONS = {"connections": 50}
PIPELINED = {"connections": 8, "depth": 64}
BATCHES = {"kind": "ids", "batch": 10_000, "connections": 4}


class Row(NamedTuple):
    what: str
    ours: str
    peer: str = ""
    ratio: float | None = None
    target: str = ""
    met: bool | None = None

    def markdown(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.2f}×"
        verdict = "" if self.met is None else "met" if self.met else "**missed**"
        return f"| {self.what} | {self.ours} | {self.peer} | {ratio} | {self.target} | {verdict} |"


class Rounds:
    """What each contestant scored in each round."""

    def __init__(self, samples: Mapping[str, list[Sample]]) -> None:
        self._samples = samples

    def of(self, name: str, figure: str = "per_s") -> float:
        return median(sample[figure] for sample in self._samples[name])

    def ratio(self, name: str, other: str, figure: str = "per_s") -> float:
        """The median of each round's ratio, so that a slow minute of the machine cancels out."""
        pairs = zip(self._samples[name], self._samples[other], strict=True)
        return median(ours[figure] / theirs[figure] for ours, theirs in pairs)

    def rate_row(
        self, what: str, name: str, other: str, at_least: float | None = None, *, aim: bool = False
    ) -> Row:
        ratio = self.ratio(name, other)
        target = f"{'aim: ' * aim}≥ {at_least:g}×" if at_least else ""
        met = ratio >= at_least if at_least else None
        return Row(what, rate(self.of(name)), f"{other}: {rate(self.of(other))}", ratio, target, met)

    def p99_row(self, what: str, name: str, under_ms: float) -> Row:
        p99_us = self.of(name, "p99_us")
        return Row(what, latency(p99_us), target=f"< {under_ms:g} ms", met=p99_us < under_ms * 1000)


@dataclass
class Rig:
    home: Path
    rounds: int
    seconds: float
    cleanup: contextlib.ExitStack
    charted: dict[str, dict[str, float]] = field(default_factory=dict)
    _numbers: Iterator[int] = field(default_factory=itertools.count)

    def folder(self) -> Path:
        return self.home / str(next(self._numbers))

    def own(self, process: P) -> P:
        self.cleanup.callback(process.kill)
        return process

    def server(self, *flags: object) -> Server:
        return self.own(Server(self.folder(), *flags)).start()

    def load(self, port: int, **options: object) -> Callable[[], Sample]:
        """The options are those of load.c."""
        options = {"seconds": self.seconds, **options}
        command = [
            str(compile_c(Path(__file__).with_name("load.c"))),
            str(port),
            str(options.pop("kind", "id")),
        ]
        command += [f"{key}={value}" for key, value in options.items()]
        return lambda: json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    def compare(self, contestants: Mapping[str, Callable[[], Sample]], times: int = 1) -> Rounds:
        """Takes them in turn, in the reverse order every other round."""
        samples: dict[str, list[Sample]] = {name: [] for name in contestants}
        for number in range(self.rounds * times):
            for name in list(contestants)[:: -1 if number % 2 else 1]:
                samples[name].append(contestants[name]())
        return Rounds(samples)

    def close_race(self, servers: Mapping[str, Server], **options: object) -> Rounds:
        """For differences of a few percent: many short rounds, since the machine's speed drifts."""
        seconds = self.seconds / 5

        def contestant(server: Server) -> Callable[[], Sample]:
            load = self.load(server.port, seconds=seconds, **options)
            client = self.cleanup.enter_context(Client(server.address, admin_token=server.admin_token))

            def run() -> Sample:
                served, started = load()["served"], time.perf_counter()
                client.trace_id(MAX_ID)  # the ledger packs what it has put off, and that counts too
                return {"per_s": served / (seconds + time.perf_counter() - started)}

            return run

        return self.compare({name: contestant(server) for name, server in servers.items()}, times=6)


def beside(measured: Callable[[], Sample], disturbance: Callable[[], object]) -> Callable[[], Sample]:
    """Repeats the disturbance for as long as the measurement runs."""

    def run() -> Sample:
        done = Event()

        def disturb() -> None:
            while not done.is_set():
                disturbance()

        with ThreadPoolExecutor(1) as pool:
            disturbing = pool.submit(disturb)
            try:
                return measured()
            finally:
                done.set()
                disturbing.result()

    return run


def rate(per_s: float) -> str:
    return f"{float(f'{per_s:.3g}'):,.0f}/s"


def latency(us: float) -> str:
    return f"{us:.0f} µs" if us < 1000 else f"{us / 1000:.1f} ms"


def resident_mb(process: Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) * 1024 / 1e6
