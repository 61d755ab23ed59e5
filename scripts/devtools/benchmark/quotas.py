"""Whether a quota holds, and what it costs."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from benchmark.rig import MANY_CONNECTIONS, PIPELINED, Rig, Row, latency
from harness.processes import wait_for
from harness.server import Server
from harness.zookeeper import ZooKeeper
from snowflaked_client import Client

QUOTA = 10_000


def measure_quotas(rig: Rig) -> Iterator[Row]:
    flooded, seconds = rig.server("--quota", f"flood={QUOTA}"), 10 * rig.seconds
    with ThreadPoolExecutor(1) as pool:
        flood = pool.submit(rig.load(flooded.port, agent="flood", refusals=1, seconds=seconds, **PIPELINED))
        p99_us = rig.load(flooded.port, agent="polite", rate=500, seconds=seconds)()["p99_us"]
    per_s = (flood.result()["served"] - QUOTA) / seconds
    what = f"A flood of 512 calls at a time for {seconds:g} s, first burst aside"
    yield Row(what, f"{per_s:,.0f}/s", f"its quota: {QUOTA:,}/s", per_s / QUOTA)
    yield Row("p99 of another useragent beside it", latency(p99_us))
    yield from _cluster_quota(rig)

    servers = {
        "limited": rig.server("--quota", "load=100000000"),
        "prefix": rig.server("--quota", "lo*=100000000"),
        "another's": rig.server("--quota", "other=100"),
        "no quota": rig.server(),
    }
    for what, options in (("50 connections", MANY_CONNECTIONS), ("pipelined", PIPELINED)):
        rounds = rig.close_race(servers, None, **options)
        yield rounds.ratio_row(f"`get_id`, {what}, within its quota", "limited", "no quota")
        yield rounds.ratio_row(f"`get_id`, {what}, within a prefix's quota", "prefix", "no quota")
        yield rounds.ratio_row(f"`get_id`, {what}, where only another has a quota", "another's", "no quota")


def _cluster_quota(rig: Rig) -> Iterator[Row]:
    zookeeper, seconds = rig.own(ZooKeeper(rig.folder())).start(), 30 * rig.seconds
    servers = [rig.server("--zookeeper", zookeeper.address) for _ in range(3)]
    with Client(servers[0].address, admin_token=servers[0].admin_token) as client:
        client.put_quota("flood", QUOTA / 10, scope="cluster")
    wait_for(lambda: all(server.metric("snowflaked_quotas") for server in servers), "the quota")

    def flood(targets: list[Server], seconds: float) -> float:
        loads = [
            rig.load(each.port, agent="flood", refusals=1, rate=QUOTA // 2, seconds=seconds)
            for each in targets
        ]
        with ThreadPoolExecutor(len(loads)) as pool:
            return sum(pool.map(lambda load: load()["served"], loads)) / seconds

    for where, targets in (("all three servers", servers), ("one of three servers", servers[:1])):
        flood(targets, seconds / 6)
        per_s = flood(targets, seconds)
        what = f"A flood at {where} for {seconds:g} s, first burst aside"
        yield Row(what, f"{per_s:,.0f}/s", f"its cluster quota: {QUOTA // 10:,}/s", per_s / (QUOTA / 10))
    for process in (*servers, zookeeper):
        process.kill()
