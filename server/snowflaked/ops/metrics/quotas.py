"""Metrics of the quotas."""

from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from snowflaked.limits.exchange import Exchange
from snowflaked.limits.quotas import Quotas


class QuotaCollector(Collector):
    """Exports the metrics of the quotas."""

    def __init__(self, quotas: Quotas, exchange: Exchange) -> None:
        self._exchange = exchange
        self._quotas = quotas

    def collect(self) -> Iterator[Metric]:
        """Yields the refusals and waits by useragent, and the numbers of quotas and buckets."""
        quotas = self._quotas
        yield _by_useragent("refusals", "Calls refused by a quota.", quotas.refusals.counts)
        yield _by_useragent("waits", "Calls that a quota made wait.", quotas.waits.counts)
        waited_s = {useragent: us / 1e6 for useragent, us in quotas.waited_us.counts.items()}
        yield _by_useragent("wait_seconds", "Time that a quota made calls wait.", waited_s)
        yield GaugeMetricFamily("snowflaked_quotas", "Quotas in force.", len(quotas.in_force()))
        yield GaugeMetricFamily(
            "snowflaked_quotas_damaged",
            "Stored quotas that are damaged or of a newer format.",
            quotas.damaged,
        )
        yield GaugeMetricFamily("snowflaked_quota_buckets", "Buckets in memory.", quotas.bucket_count)
        yield GaugeMetricFamily(
            "snowflaked_quota_peers_failing",
            "Live servers whose IDs the cluster quotas do not count, because the last call to them failed.",
            self._exchange.peers_failing,
        )


def _by_useragent(name: str, documentation: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"snowflaked_quota_{name}", documentation, labels=["useragent"])
    for useragent, value in values.items():
        family.add_metric([useragent], value)
    return family
