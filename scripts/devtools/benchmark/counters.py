"""Counters: the default kind against `get_id`, the ordered kind against PostgreSQL, and idle ones."""

import itertools
import math
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from kazoo.client import KazooClient

from benchmark.rig import MANY_CONNECTIONS, PIPELINED, Rig, Row, Sample, resident_mb
from harness.processes import Process, accepts, free_port, wait_for
from harness.server import Server
from harness.zookeeper import ZooKeeper, ensemble
from snowflaked.base.times import wall_ms
from snowflaked.counters import rules
from snowflaked_client import Client

NO_LIMIT = 10**12  # as a rate: the benchmark is far over the default
CALLERS = (17, 17, 16)  # on three servers
IDLE_COUNTERS = 10_000
POSTGRESQL = "PostgreSQL `UPDATE … RETURNING`"


def measure_counters(rig: Rig) -> Iterator[Row]:
    zookeeper = rig.own(ZooKeeper(rig.folder())).start()
    server = rig.server("--zookeeper", zookeeper.address)
    admin = _admin(rig, server)
    admin.create_counter("bench", rate=NO_LIMIT)
    for what, options in (("50 connections", MANY_CONNECTIONS), ("8 connections pipelining 64", PIPELINED)):
        short = {"seconds": rig.seconds / 2, **options}
        loads = {
            "ours": rig.load(server.port, kind="counter", **short),
            "`get_id`": rig.load(server.port, **short),
        }
        yield rig.compare(loads, times=3).rate_row(f"The default kind, {what}", *loads)

    number = itertools.count()

    def changing() -> Sample:
        """A new counter's rate keeps growing, so it reserves far more often than a settled one."""
        admin.create_counter(name := f"new-{next(number)}", rate=NO_LIMIT)
        return rig.load(server.port, kind="counter", counter=name, **MANY_CONNECTIONS)()

    rounds = rig.compare({"ours": changing, "`get_id`": rig.load(server.port, **MANY_CONNECTIONS)})
    yield rounds.time_row("Its p99 while ranges change, 50 connections", "ours", "`get_id`", "p99_us")


def measure_ordered(rig: Rig) -> Iterator[Row]:
    """Both sync each commit. PostgreSQL is one node, so ZooKeeper runs as one node and as three."""
    postgresql = _postgresql(rig)
    for what, nodes in (("one node", [ZooKeeper(rig.folder())]), ("three nodes", ensemble(rig.folder()))):
        for node in nodes:
            rig.own(node).launch()
        hosts = ",".join(node.wait_until_serving().address for node in nodes)
        servers = [rig.server("--zookeeper", hosts) for _ in CALLERS]
        _admin(rig, servers[0]).create_counter("bench", ordered=True, rate=NO_LIMIT)
        for server in servers:  # a JVM that has just started is slow
            client = _admin(rig, server)
            for _ in range(int(300 * rig.seconds)):
                client.get_counter_ids("bench", 1)
        loads = [
            rig.load(server.port, kind="counter", connections=callers, seconds=_long_run_s(rig))
            for server, callers in zip(servers, CALLERS, strict=True)
        ]
        rounds = rig.compare({"ours": _together(loads), POSTGRESQL: postgresql})
        yield rounds.rate_row(
            f"The ordered kind, 50 callers on 3 servers, ZooKeeper on {what}", "ours", POSTGRESQL
        )
        yield rounds.p99_row("Its p99, on the slowest server", "ours")
        for process in (*servers, *nodes):
            process.kill()


def measure_idle(rig: Rig) -> Iterator[Row]:
    zookeeper = rig.own(ZooKeeper(rig.folder())).start()
    server = rig.server("--zookeeper", zookeeper.address)
    admin, count = _admin(rig, server), int(IDLE_COUNTERS * min(rig.seconds, 1))

    def packets_a_second() -> float:
        before, seconds = _packets(zookeeper), 15 * rig.seconds
        time.sleep(seconds)
        return (_packets(zookeeper) - before - 1) / seconds  # the question counts as one

    without, before_mb = packets_a_second(), resident_mb(server)
    names, record = [f"business-key-{n}" for n in range(count)], rules.create("", None, wall_ms()).to_json()
    kazoo = KazooClient(zookeeper.address)  # far quicker than as many calls to create_counter
    kazoo.start()
    kazoo.ensure_path("/snowflaked/counters")
    for created in [kazoo.create_async(f"/snowflaked/counters/{name}", record) for name in names]:
        created.get()
    kazoo.stop()
    kazoo.close()
    wait_for(lambda: server.metric("snowflaked_counters") == count, "the counters", 120)
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda name: admin.get_counter_ids(name, 1), names))
    time.sleep(2)  # for the last watches to be set again
    with_them = packets_a_second()
    yield Row(f"Memory for {count:,} counters, each used once", f"{resident_mb(server) - before_mb:.1f} MB")
    yield Row("Requests to ZooKeeper while they are idle", f"{with_them:.1f}/s", f"none: {without:.1f}/s")


def _long_run_s(rig: Rig) -> int:
    """Whole seconds, for pgbench. In fewer than 3, a busy machine may not finish a call."""
    return math.ceil(3 * max(rig.seconds, 1))


def _admin(rig: Rig, server: Server) -> Client:
    return rig.cleanup.enter_context(Client(server.address, admin_token=server.admin_token, timeout_s=30))


def _packets(zookeeper: ZooKeeper) -> int:
    return int(zookeeper.ask("srvr").partition("Received: ")[2].split()[0])


def _together(loads: list[Callable[[], Sample]]) -> Callable[[], Sample]:
    def run() -> Sample:
        with ThreadPoolExecutor(len(loads)) as pool:
            samples = list(pool.map(lambda load: load(), loads))
        return {"per_s": sum(s["per_s"] for s in samples), "p99_us": max(s["p99_us"] for s in samples)}

    return run


def _postgresql(rig: Rig) -> Callable[[], Sample]:
    """Starts Debian's PostgreSQL with default settings, and returns pgbench's load on one row."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    home, port = Path(rig.cleanup.enter_context(TemporaryDirectory())), free_port()
    as_user = []
    if os.getuid() == 0:  # it refuses to run as root
        shutil.chown(home, "postgres")
        as_user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups", "--pdeathsig=keep"]

    def run(program: str, *arguments: object) -> str:
        command = [*as_user, programs / program, *arguments]
        return subprocess.run(
            list(map(str, command)), cwd=home, check=True, capture_output=True, text=True
        ).stdout

    run("initdb", "--auth=trust", "--username=bench", "--no-sync", home / "data")
    server = Process(home / "log")
    places = ["-D", home / "data", "-h", "127.0.0.1", "-p", port, "-k", home]
    server.spawn([*as_user, programs / "postgres", *places])
    rig.cleanup.callback(server.stop)
    wait_for(lambda: accepts(port) and "ready to accept connections" in server.log(), "PostgreSQL")
    login = "-h", "127.0.0.1", "-p", port, "-U", "bench"
    table = "CREATE TABLE counters (name text PRIMARY KEY, next bigint); INSERT INTO counters VALUES ('c', 0)"
    run("psql", *login, "-c", table, "postgres")
    (script := home / "next.sql").write_text(
        "UPDATE counters SET next = next + 1 WHERE name = 'c' RETURNING next;"
    )

    def load() -> Sample:
        callers = "-c", sum(CALLERS), "-T", _long_run_s(rig)
        report = run("pgbench", *login, *callers, "-n", "-M", "prepared", "-f", script, "postgres")
        return {"per_s": float(re.findall(r"tps = ([0-9.]+)", report)[0])}

    return load
