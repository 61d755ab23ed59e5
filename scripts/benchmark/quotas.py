"""Whether a quota holds, and what it costs."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from benchmark.rig import MANY_CONNECTIONS, PIPELINED, Rig, Row, latency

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
