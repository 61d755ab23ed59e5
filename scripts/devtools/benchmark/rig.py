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

    def markdown(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.2f}×"
        return f"| {self.what} | {self.ours} | {self.peer} | {ratio} |"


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

    def rate_row(self, what: str, name: str, other: str) -> Row:
        return Row(what, rate(self.of(name)), f"{other}: {rate(self.of(other))}", self.ratio(name, other))

    def ratio_row(self, what: str, name: str, other: str, title: str = "") -> Row:
        return Row(what, "", title or other, self.ratio(name, other))

    def time_row(self, what: str, name: str, other: str, figure: str) -> Row:
        ours, theirs = latency(self.of(name, figure)), latency(self.of(other, figure))
        return Row(what, ours, f"{other}: {theirs}", self.ratio(name, other, figure))

    def p99_row(self, what: str, name: str) -> Row:
        return Row(what, latency(self.of(name, "p99_us")))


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
            str(compile_c(Path(__file__).with_name("load.c"), "-lssl")),
            str(port),
            str(options.pop("kind", "id")),
        ]
        command += [f"{key}={value}" for key, value in options.items()]
        return lambda: json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    def with_cpu(self, process: Process, load: Callable[[], Sample]) -> Callable[[], Sample]:
        """Adds `cpu_us`: the CPU time of all the process's threads, for each call that was served."""

        def used_ns() -> int:
            threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
            return sum(int(thread.read_text().split()[0]) for thread in threads)

        def run() -> Sample:
            before_ns, sample = used_ns(), load()
            return {**sample, "cpu_us": (used_ns() - before_ns) / 1000 / sample["served"]}

        return run

    def compare(self, contestants: Mapping[str, Callable[[], Sample]], times: int = 1) -> Rounds:
        """Takes them in turn, in the reverse order every other round."""
        samples: dict[str, list[Sample]] = {name: [] for name in contestants}
        for number in range(self.rounds * times):
            for name in list(contestants)[:: -1 if number % 2 else 1]:
                samples[name].append(contestants[name]())
        return Rounds(samples)

    def close_race(
        self,
        servers: Mapping[str, Server],
        own_options: Mapping[str, Mapping[str, object]] | None = None,
        **options: object,
    ) -> Rounds:
        """For differences of a few percent: many short rounds, since the machine's speed drifts."""
        seconds = self.seconds / 5

        def contestant(name: str, server: Server) -> Callable[[], Sample]:
            load = self.load(server.port, seconds=seconds, **options, **(own_options or {}).get(name, {}))
            client = self.cleanup.enter_context(Client(server.address, admin_token=server.admin_token))

            def run() -> Sample:
                served, started = load()["served"], time.perf_counter()
                client.trace_id(MAX_ID)  # the ledger packs what it has put off, and that counts too
                return {"per_s": served / (seconds + time.perf_counter() - started)}

            return run

        return self.compare({name: contestant(name, server) for name, server in servers.items()}, times=4)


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
