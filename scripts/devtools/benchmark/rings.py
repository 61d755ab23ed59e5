"""Lookups against uhashring, and what large ring work does to IDs."""

import itertools
import time
from collections.abc import Callable, Iterator

import uhashring

from benchmark.rig import MANY_CONNECTIONS, Rig, Row, Sample, beside
from snowflaked import HashRing
from snowflaked_client import Client

NODES = [f"10.0.0.{n}:11211" for n in range(10)]
KEYS = [f"key-{n}" for n in range(10_000)]


def per_second(work: Callable[[], object], items: int, seconds: float) -> Callable[[], Sample]:
    def run() -> Sample:
        started, done = time.perf_counter(), 0
        while (took := time.perf_counter() - started) < seconds:
            work()
            done += items
        return {"per_s": done / took}

    return run


def measure_rings(rig: Rig) -> Iterator[Row]:
    server = rig.server()
    client = rig.cleanup.enter_context(Client(server.address, admin_token=server.admin_token, timeout_s=30))
    client.put_ring("bench", NODES)
    ours, theirs = HashRing(NODES), uhashring.HashRing(NODES, hash_fn="ketama")
    bulk: dict[str, Callable[[], object]] = {
        "in process": lambda: ours.lookup_many(KEYS),
        "over the wire": lambda: client.lookup_many("bench", KEYS),
        "uhashring": lambda: list(map(theirs.get_node, KEYS)),
    }
    rounds = rig.compare({name: per_second(work, len(KEYS), rig.seconds) for name, work in bulk.items()})
    yield rounds.rate_row("`HashRing.lookup_many`, 10 nodes", "in process", "uhashring")
    yield rounds.rate_row("`lookup_many` of 10,000 keys, by the Python client", "over the wire", "uhashring")

    with client.follow_ring("bench") as followed:
        single: dict[str, Callable[[], object]] = {
            "followed": lambda: list(map(followed.lookup, KEYS)),
            "uhashring": bulk["uhashring"],
        }
        rounds = rig.compare(
            {name: per_second(work, len(KEYS), rig.seconds) for name, work in single.items()}
        )
    yield rounds.rate_row("`lookup` in a followed ring, in Python", "followed", "uhashring")

    kinds = {"lookup": "lookup", "get_id": "id"}
    rounds = rig.compare(
        {name: rig.load(server.port, kind=kind, **MANY_CONNECTIONS) for name, kind in kinds.items()}
    )
    yield rounds.ratio_row("`lookup`, 50 connections", "lookup", "get_id")

    versions, long_keys = itertools.count(), [key.ljust(410, "x") for key in KEYS]

    def build() -> None:
        version = next(versions)
        client.put_ring("largest", [f"node-{version}-{n}" for n in range(2000)])

    heavy: dict[str, Callable[[], object]] = {
        "building the largest ring": build,
        "answering `lookup_many` of 10,000 keys": lambda: client.lookup_many("largest", KEYS),
        "answering `lookup_many` of 4 MB of keys": lambda: client.lookup_many("largest", long_keys),
    }
    build()
    ids = rig.load(server.port, rate=1000)
    rounds = rig.compare({what: beside(ids, work) for what, work in heavy.items()})
    for what in heavy:
        yield rounds.p99_row(f"`get_id` p99 while {what}", what)
