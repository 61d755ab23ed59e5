"""The kinds of fault. Each is a context: entering it breaks something, and leaving it mends that."""

import contextlib
import shutil
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from random import Random

from harness.data_loss import copy_data, lose_data
from harness.processes import wait_for
from harness.server import Server
from harness.zookeeper import ZooKeeper
from trials.chaos.fleet import LEAD_S, MAX_SKEW_S, Broken, Fleet
from trials.frame import stop_cleanly

HUGE_STEPS_S = (60, 3600, 86_400, 10 * 365 * 86_400)
SMALL_STEPS_S = (0.005, 0.3, 1.0, MAX_SKEW_S - 0.2)  # under and over the rollback that calls wait out

FLEET_STEPS_S = (1.0, 60, LEAD_S - 60)
MAX_CLIENT_CONNECTIONS = 60  # ZooKeeper's default, for each address

# How long a fault lasts, in the profile's `long_s`.
LONG = (1.0, 1.3)
ANY_LENGTH = (0.3, 1.3)
BRIEF = (0.0, 0.3)

Injection = contextlib.AbstractContextManager[None]


@dataclass(frozen=True)
class Kind:
    name: str
    breaks: str  # two faults may overlap unless they break the same thing, or one breaks "everything"
    lasts: tuple[float, float]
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


def _freeze_follower(fleet: Fleet, _: Server, random: Random) -> Injection:
    followers = wait_for(lambda: [node for node in fleet.nodes if node.mode() == "follower"], "a follower")
    return _paused(random.choice(followers))


@contextlib.contextmanager
def _slow_replies(fleet: Fleet, _: Server, random: Random) -> Iterator[None]:
    links, delay_s = [link for links in fleet.links.values() for link in links], random.choice((0.4, 1.0))
    for link in links:
        link.delay_s = delay_s
    yield
    for link in links:
        link.delay_s = 0


@contextlib.contextmanager
def _switch_off_host(fleet: Fleet, _: Server, random: Random) -> Iterator[None]:
    number = random.randrange(len(fleet.nodes))
    for links in fleet.links.values():
        links[number].drop_syns = links[number].black_hole = True
    with _killed(fleet.nodes[number]):
        yield
    for links in fleet.links.values():
        links[number].drop_syns = links[number].black_hole = False


@contextlib.contextmanager
def _slow_dns(fleet: Fleet, server: Server, _: Random) -> Iterator[None]:
    server.slow_dns(5)
    with _killed(server):  # a new process has to look every name up
        pass
    yield
    server.slow_dns(0)


@contextlib.contextmanager
def _use_up_connections(fleet: Fleet, server: Server, _: Random) -> Iterator[None]:
    with contextlib.ExitStack() as idle:
        with _killed(server):  # a new process needs a new connection
            for node in MAX_CLIENT_CONNECTIONS * fleet.nodes:
                with contextlib.suppress(OSError):
                    idle.enter_context(socket.create_connection(("127.0.0.1", node.port), 1))
        yield


def _lose_data(*, back_to_copy: bool) -> Callable[[Fleet, Server, Random], Injection]:
    @contextlib.contextmanager
    def lose(fleet: Fleet, _: Server, __: Random) -> Iterator[None]:
        def repairs() -> list[float]:
            return [server.metric("snowflaked_cluster_repairs_total") for server in fleet.servers]

        before = repairs()
        if back_to_copy:
            copy_data(fleet.nodes)
            yield  # for renewals that the copy does not have
        lose_data(fleet.nodes, back_to_copy=back_to_copy)
        if not back_to_copy:
            yield
        for node in fleet.nodes:
            node.launch()
        try:
            wait_for(lambda: sum(repairs()) > sum(before), "a repair", 90)
        except TimeoutError as error:
            raise Broken(f"ZooKeeper lost data, and we {error}.") from None
        if fleet.profile.single_faults:
            fleet.free_spare_slots()

    return lose


@contextlib.contextmanager
def _step_all_clocks(fleet: Fleet, _: Server, random: Random) -> Iterator[None]:
    step_s = random.choice(FLEET_STEPS_S)
    for server in fleet.servers:
        server.set_clock(-1000 * step_s)
    yield
    for server in fleet.servers:
        server.set_clock(0)


def _step_clock(sign: int, steps_s: tuple[float, ...]) -> Callable[[Fleet, Server, Random], Injection]:
    @contextlib.contextmanager
    def step(_: Fleet, server: Server, random: Random) -> Iterator[None]:
        server.set_clock(sign * 1000 * random.choice(steps_s))
        yield
        server.set_clock(0)

    return step


KINDS = (
    Kind("kill -9", "process", (0, 1.1), lambda _, server, __: _killed(server)),
    Kind("long SIGSTOP", "process", LONG, lambda _, server, __: _paused(server)),
    Kind("wiped state", "process", BRIEF, _wipe),
    Kind("clean restart", "process", BRIEF, _restart),
    Kind("restart with slow DNS", "process", LONG, _slow_dns),
    Kind("black-holed link", "link", LONG, _black_hole),
    Kind("loss of the leader", "zookeeper", ANY_LENGTH, _lose_leader),
    Kind("loss of quorum", "zookeeper", ANY_LENGTH, _lose_quorum),
    Kind("frozen follower", "zookeeper", LONG, _freeze_follower),
    Kind("slow replies", "zookeeper", LONG, _slow_replies),
    Kind("host drops SYNs", "zookeeper", LONG, _switch_off_host),
    Kind("restart at maxClientCnxns", "everything", ANY_LENGTH, _use_up_connections),
    # With a second fault, these two can reach the limits in docs/uniqueness.md.
    Kind("ZooKeeper wiped", "everything", BRIEF, _lose_data(back_to_copy=False)),
    Kind("ZooKeeper rolled back", "everything", LONG, _lose_data(back_to_copy=True)),
    Kind("small clock step back", "clock", ANY_LENGTH, _step_clock(-1, SMALL_STEPS_S)),
    Kind("huge clock step back", "clock", ANY_LENGTH, _step_clock(-1, HUGE_STEPS_S)),
    Kind("small clock step forward", "clock", ANY_LENGTH, _step_clock(1, SMALL_STEPS_S)),
    Kind("huge clock step forward", "clock", ANY_LENGTH, _step_clock(1, HUGE_STEPS_S)),
    Kind("step back on all servers", "all clocks", ANY_LENGTH, _step_all_clocks),
)
