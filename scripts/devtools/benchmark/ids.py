"""The ID server with default settings, against the JVM, Redis and the floor."""

import contextlib
import resource
import socket
import time
from collections.abc import Iterator

from benchmark import peers
from benchmark.rig import (
    BATCHES,
    MANY_CONNECTIONS,
    PIPELINED,
    Rig,
    Row,
    Sample,
    beside,
    latency,
    rate,
    resident_mb,
)
from harness.certificates import Authority
from harness.processes import wait_for
from snowflaked_client._common.wire.bounds import CALL
from snowflaked_client._common.wire.codec import envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY

LAYOUT_IDS_A_SECOND = 4_096_000
REDIS = "Redis INCR"
ENGINES = {"THsHaServer": "hsha", "TNonblockingServer": "selector"}

_GET_ID = envelope(FRAMED_BINARY, b"get_id", CALL, bytes(4), b"\x0b\0\1\0\0\0\4load\0")


def measure_ids(rig: Rig) -> Iterator[Row]:
    server = rig.server()
    ports = {"snowflaked": server.port} | {name: peers.jvm(rig, engine) for name, engine in ENGINES.items()}
    (redis, _), floor = peers.redis(rig), peers.floor(rig)

    for what, options in (
        ("`get_id`, 50 connections", MANY_CONNECTIONS),
        ("`get_id`, 8 connections pipelining 64", PIPELINED),
    ):
        short = {"seconds": rig.seconds / 2, **options}
        loads = {name: rig.load(port, **short) for name, port in (ports | {"floor.c": floor}).items()}
        rounds = rig.compare(loads | {REDIS: rig.load(redis, kind="incr", **short)}, times=3)
        jvm = max(ENGINES, key=rounds.of)
        yield rounds.rate_row(what, "snowflaked", jvm)
        for other in (REDIS, "floor.c") if options is MANY_CONNECTIONS else (REDIS,):
            yield rounds.rate_row("", "snowflaked", other)._replace(ours="")
        rig.charted[what.replace("`", "")] = {
            "snowflaked": rounds.of("snowflaked"),
            REDIS: rounds.of(REDIS),
            "JVM Thrift": rounds.of(jvm),
        }

    batches = rig.load(server.port, **BATCHES)
    per_s = rig.compare({"batches": batches}).of("batches")
    yield Row(
        "`get_ids(10000)`, 4 connections", rate(per_s), "the layout: 4,096,000/s", per_s / LAYOUT_IDS_A_SECOND
    )

    for what, options, figure, other in (
        ("Median, one connection", {}, "p50_us", "TNonblockingServer"),
        ("p99, 500 connections", {"connections": 500}, "p99_us", REDIS),
    ):
        short = {"seconds": rig.seconds / 2, **options}
        theirs = rig.load(redis, kind="incr", **short) if other == REDIS else rig.load(ports[other], **short)
        rounds = rig.compare({"ours": rig.load(server.port, **short), other: theirs}, times=2)
        yield rounds.time_row(what, "ours", other, figure)

    alone = rig.load(server.port, seconds=rig.seconds / 4)
    saturating = rig.load(server.port, **BATCHES, seconds=rig.seconds / 2)
    rounds = rig.compare({"alone": alone, "beside": beside(alone, saturating)})
    yield rounds.time_row("p99, one connection beside saturating batches", "beside", "alone", "p99_us")


def measure_redis(rig: Rig) -> Iterator[Row]:
    """Only the rows of `ids` that are beside Redis, which need no JVM to warm up."""
    ours, (redis, _) = rig.server().port, peers.redis(rig)
    for what, options, figure in (
        ("`get_id`, 50 connections", MANY_CONNECTIONS, None),
        ("`get_id`, 8 connections pipelining 64", PIPELINED, None),
        ("p99, 500 connections", {"connections": 500}, "p99_us"),
    ):
        short = {"seconds": rig.seconds / 2, **options}
        loads = {"ours": rig.load(ours, **short), REDIS: rig.load(redis, kind="incr", **short)}
        rounds = rig.compare(loads, times=2)
        yield rounds.time_row(what, "ours", REDIS, figure) if figure else rounds.rate_row(what, "ours", REDIS)


def measure_cpu(rig: Rig) -> Iterator[Row]:
    """A run is long enough to include the server's work in the background."""
    server, (port, redis) = rig.server(), peers.redis(rig)
    for per_s in (1000, 15_000):
        paced = {"rate": per_s, "connections": 8, "seconds": 2 * rig.seconds}
        ours = rig.with_cpu(server, rig.load(server.port, **paced))
        rounds = rig.compare({"ours": ours, REDIS: rig.with_cpu(redis, rig.load(port, kind="incr", **paced))})
        if rounds.of("ours") < 0.95 * per_s:
            raise RuntimeError(f"The load made only {rate(rounds.of('ours'))} of {rate(per_s)}.")
        yield rounds.time_row(f"Server CPU for a call, paced at {rate(per_s)}", "ours", REDIS, "cpu_us")


def measure_tls(rig: Rig) -> Iterator[Row]:
    certificate = Authority(rig.folder()).issue()
    server = rig.server("--tls-cert", certificate.cert, "--tls-key", certificate.key)
    options, (port, _) = (
        {"tls": 1, "seconds": rig.seconds / 2, **MANY_CONNECTIONS},
        peers.redis(rig, certificate),
    )
    loads = {
        "ours": rig.load(server.port, **options),
        f"{REDIS} over TLS": rig.load(port, kind="incr", **options),
    }
    yield rig.compare(loads, times=2).rate_row("`get_id` over TLS, 50 connections", *loads)


def measure_dialects(rig: Rig) -> Iterator[Row]:
    """Ratios alone: the part `ids` has the rate that they are relative to."""
    variants: dict[str, dict[str, object]] = {
        "5,000 active useragents": {"agents": 5000},
        "unframed": {"dialect": "unframed"},
        "compact": {"dialect": "compact"},
    }
    plain = rig.server()
    for name, more in variants.items():
        other = rig.server()  # of its own, so that its ledger's work falls on nobody else
        for what, options in (("50 connections", MANY_CONNECTIONS), ("pipelined", PIPELINED)):
            rounds = rig.close_race({"plain": plain, name: other}, {name: more}, **options)
            yield rounds.ratio_row(f"{what}, {name}", name, "plain", "framed binary, one useragent")
        other.kill()


def measure_scraping(rig: Rig) -> Iterator[Row]:
    server = rig.server()
    rig.load(server.port, agents=1000)()
    full = rig.load(server.port, **MANY_CONNECTIONS)
    rounds = rig.compare({"unscraped": full, "scraped": beside(full, lambda: server.http("/metrics"))})
    row = rounds.p99_row("`get_id` p99, 50 connections, 1,000 useragents scraped without pause", "scraped")
    yield row._replace(peer=f"not scraped: {latency(rounds.of('unscraped', 'p99_us'))}")


def measure_rest(rig: Rig) -> Iterator[Row]:
    yield Row("Memory at rest", f"{resident_mb(rig.server()):.0f} MB")


def measure_memory(rig: Rig) -> Iterator[Row]:
    server = rig.server()
    sizes = []
    for _ in range(2 * rig.rounds):
        for options in (MANY_CONNECTIONS, PIPELINED, BATCHES):
            rig.load(server.port, **options)()
        sizes.append(resident_mb(server))
    half, end = sizes[rig.rounds - 1], sizes[-1]
    what = f"Memory after {6 * rig.rounds * rig.seconds:.0f} s of the three loads"
    yield Row(what, f"{end:.0f} MB", f"half way: {half:.0f} MB", end / half)

    _allow_many_files()
    with contextlib.ExitStack() as connections:
        for _ in range(10_000):
            connection = connections.enter_context(socket.create_connection(("127.0.0.1", server.port), 10))
            connection.sendall(_GET_ID)
            assert len(connection.recv(100)) == 34
        size = resident_mb(server)
    yield Row("Memory with 10,000 connections", f"{size:.0f} MB")


def measure_overload(rig: Rig) -> Iterator[Row]:
    """The load exits if any of its own calls fails."""
    _allow_many_files()
    server = rig.server()

    def probe_and_connect() -> Sample:
        wait_for(lambda: server.metric("snowflaked_connections") >= 6000)
        started_s, failed = time.perf_counter(), 0
        for _ in range(10):
            failed += server.http("/readyz")[0] != 200
        probed_s = time.perf_counter()
        with contextlib.ExitStack() as stack:
            place = "127.0.0.1", server.port
            newcomers = [stack.enter_context(socket.create_connection(place, 30)) for _ in range(800)]
            for connection in newcomers:
                connection.sendall(_GET_ID)
            failed += sum(len(connection.recv(100)) != 34 for connection in newcomers)
        return {
            "failed": failed,
            "probe_s": (probed_s - started_s) / 10,
            "new_s": time.perf_counter() - probed_s,
        }

    sample = beside(probe_and_connect, rig.load(server.port, connections=6000, seconds=8 * rig.seconds))()
    yield Row("`/readyz` beside 6,000 busy connections", latency(sample["probe_s"] * 1e6))
    yield Row("800 new connections beside them, all answered", latency(sample["new_s"] * 1e6))
    yield Row("Probes and calls that failed", f"{sample['failed']:.0f}")


def _allow_many_files() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
