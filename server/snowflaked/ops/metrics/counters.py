"""Metrics of counters. Each gauge names only the counters that are nearest to trouble."""

import heapq
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from snowflaked.counters.record import LARGEST
from snowflaked.counters.service import Counters

MAX_NAMED = 100


class CounterCollector(Collector):
    """Reads the reserves and this server's copies of the counters."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters

    def collect(self) -> Iterator[Metric]:
        """The number of counters and of jumps, the shortest reserves, and the counters nearest their max."""
        counters = self._counters
        live = {name: record for name, record in counters.records.items() if not record.deleted}
        yield GaugeMetricFamily("snowflaked_counters", "Counters that exist.", len(live))
        yield CounterMetricFamily(
            "snowflaked_counters_jumps", "Jumps that this server made after data loss.", counters.keeper.jumps
        )
        reserve = GaugeMetricFamily(
            "snowflaked_counters_reserve_seconds",
            "How long this server's reserve lasts at its recent rate.",
            labels=["counter"],
        )
        lasting = ((seconds, name) for name, seconds in counters.reserve_seconds().items() if name in live)
        for seconds, name in heapq.nsmallest(MAX_NAMED, lasting):
            reserve.add_metric([name], seconds)
        yield reserve
        used = GaugeMetricFamily(
            "snowflaked_counters_used_ratio",
            "The part of the numbers from start to max that is reserved.",
            labels=["counter"],
        )
        shares = (
            ((record.next - record.start) / (record.max + 1 - record.start), name)
            for name, record in live.items()
            if record.max < LARGEST or record.next > LARGEST // 2
        )
        for share, name in heapq.nlargest(MAX_NAMED, shares):
            used.add_metric([name], share)
        yield used
