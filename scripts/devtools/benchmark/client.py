"""Each client library against its language's plain generated stub."""

import contextlib
from collections.abc import Callable, Iterator

from benchmark.rig import Rig, Row, Sample, rate
from harness.driver import LIBRARIES, Driver
from harness.proxy import Proxy

TITLES = {
    "blocking": "Python threads",
    "asyncio": "Python asyncio",
    "java": "Java",
    "golang": "Go",
    "node": "TypeScript",
}


def measure_client(rig: Rig) -> Iterator[Row]:
    server = rig.server()
    far = rig.cleanup.enter_context(contextlib.closing(Proxy(server.port)))
    far.delay_s = 0.001

    def contestants(address: str, callers: int) -> dict[str, Callable[[], Sample]]:
        loads = {}
        for library in LIBRARIES:
            driver = Driver(library, servers=address, useragent="benchmark")
            rig.cleanup.callback(driver.kill)
            for name, kind in ((library, "library"), (f"{library} stub", "stub")):
                loads[name] = _load(driver, kind, callers, rig.seconds / 2)
                _load(driver, kind, callers, rig.seconds * (3 if library == "java" else 0.5))()  # for the JIT
        return loads

    for what, address, callers in (
        ("64 callers, 1 ms away", far.address, 64),
        ("one caller", server.address, 1),
    ):
        rounds = rig.compare(contestants(address, callers))
        for library, title in TITLES.items():
            stub = f"{library} stub"
            ours, theirs = rate(rounds.of(library)), rate(rounds.of(stub))
            yield Row(f"{title}, {what}", ours, f"Its stub: {theirs}", rounds.ratio(library, stub))
        if callers > 1:
            yield rounds.ratio_row(f"Python threads, {what}", "blocking", "asyncio")


def _load(driver: Driver, kind: str, callers: int, seconds: float) -> Callable[[], Sample]:
    ms = max(round(seconds * 1000), 1)
    return lambda: {"per_s": int(driver.ask("rate", kind, callers, ms)[0]) * 1000 / ms}
