"""The kinds of fault. Each is a context: entering it breaks something, and leaving it mends that."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from random import Random

from harness.processes import wait_for
from harness.server import Server
from harness.zookeeper import ZooKeeper
from trials.chaos.fleet import LEASE_S, MAX_SKEW_S, Broken, Fleet
from trials.frame import stop_cleanly

HUGE_STEPS_S = (60, 3600, 86_400, 10 * 365 * 86_400)
SMALL_STEPS_S = (0.005, 0.3, 1.0, MAX_SKEW_S - 0.2)  # under and over the rollback that calls wait out

PAST_THE_LEASE_S = (LEASE_S + 0.7, LEASE_S + 1.5)
EITHER_SIDE_S = (0.0, LEASE_S + 1)

Injection = contextlib.AbstractContextManager[None]


@dataclass(frozen=True)
class Kind:
    name: str
    breaks: str  # two faults may overlap unless they break the same thing
    lasts_s: tuple[float, float]
    inject: Callable[[Fleet, Server, Random], Injection]


@contextlib.contextmanager
def _killed(*processes: Server | ZooKeeper) -> Iterator[None]:
    for process in processes:
        process.kill()
    yield
    for process in processes:
        process.launch()


@contextlib.contextmanager
def _paused(*processes: Server | ZooKeeper) -> Iterator[None]:
    for process in processes:
        process.pause()
    try:
        yield
    finally:
        for process in processes:
            process.resume()


@contextlib.contextmanager
def _wipe(_: Fleet, server: Server, __: Random) -> Iterator[None]:
    with _killed(server):
        shutil.rmtree(server.state_dir)
        yield


@contextlib.contextmanager
def _restart(_: Fleet, server: Server, __: Random) -> Iterator[None]:
    if problem := stop_cleanly(server):
        raise Broken(problem)
    yield
    server.launch()


@contextlib.contextmanager
def _black_hole(fleet: Fleet, server: Server, _: Random) -> Iterator[None]:
    for link in fleet.links[server]:
        link.black_hole = True
    yield
    for link in fleet.links[server]:
        link.black_hole = False


def _lose_leader(fleet: Fleet, _: Server, random: Random) -> Injection:
    leaders = wait_for(lambda: [node for node in fleet.nodes if node.mode() == "leader"], "a leader")
    return random.choice([_killed, _paused])(*leaders)


def _lose_quorum(fleet: Fleet, _: Server, random: Random) -> Injection:
    return random.choice([_killed, _paused])(*random.sample(fleet.nodes, 2))


def _step_clock(sign: int, steps_s: tuple[float, ...]) -> Callable[[Fleet, Server, Random], Injection]:
    @contextlib.contextmanager
    def step(_: Fleet, server: Server, random: Random) -> Iterator[None]:
        server.set_clock(sign * 1000 * random.choice(steps_s))
        yield
        server.set_clock(0)

    return step


KINDS = (
    Kind("kill -9", "process", EITHER_SIDE_S, lambda _, server, __: _killed(server)),
    Kind("SIGSTOP past the lease", "process", PAST_THE_LEASE_S, lambda _, server, __: _paused(server)),
    Kind("wiped state", "process", (0, 1), _wipe),
    Kind("clean restart", "process", (0, 1), _restart),
    Kind("black-holed link", "link", PAST_THE_LEASE_S, _black_hole),
    Kind("loss of the leader", "zookeeper", (1, LEASE_S + 1.5), _lose_leader),
    Kind("loss of quorum", "zookeeper", (1, LEASE_S + 1.5), _lose_quorum),
    Kind("small clock step back", "clock", (1, LEASE_S + 1), _step_clock(-1, SMALL_STEPS_S)),
    Kind("huge clock step back", "clock", (1, LEASE_S + 1), _step_clock(-1, HUGE_STEPS_S)),
    Kind("small clock step forward", "clock", (1, LEASE_S + 1), _step_clock(1, SMALL_STEPS_S)),
    Kind("huge clock step forward", "clock", (1, LEASE_S + 1), _step_clock(1, HUGE_STEPS_S)),
)
