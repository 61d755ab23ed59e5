"""Metrics of the mark and the lease."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from snowflaked.leases.renewer import Renewer

if TYPE_CHECKING:
    from snowflaked.leases.cluster.renewer import ClusterRenewer


class MarkCollector(Collector):
    """Exports the metrics of the state file."""

    def __init__(self, renewer: Renewer) -> None:
        self._renewer = renewer

    def collect(self) -> Iterator[Metric]:
        """Yields the count of failed writes."""
        yield CounterMetricFamily(
            "snowflaked_mark_write_failures", "Failed writes to the state file.", self._renewer.mark_failures
        )


class LeaseCollector(Collector):
    """Exports the metrics of a clustered server."""

    def __init__(self, renewer: "ClusterRenewer") -> None:
        self._renewer = renewer

    def collect(self) -> Iterator[Metric]:
        """Yields the state of the ZooKeeper connection, the lease, the slot pool and the clock skew."""
        renewer = self._renewer
        yield GaugeMetricFamily(
            "snowflaked_zookeeper_connected", "1 while the server has ZooKeeper.", renewer.session.connected
        )
        yield GaugeMetricFamily(
            "snowflaked_lease_remaining_seconds",
            "How long the server can go on without ZooKeeper.",
            renewer.lease_left_ms / 1000,
        )
        yield GaugeMetricFamily(
            "snowflaked_lease_renewal_age_seconds",
            "Time since ZooKeeper last confirmed the lease; 0 with no lease.",
            renewer.renewal_age_s,
        )
        yield CounterMetricFamily(
            "snowflaked_cluster_repairs",
            "Times that the cluster was fenced after a loss of ZooKeeper's data, by a server or by restore.",
            renewer.holder.membership.repairs,
        )
        terms = renewer.holder.terms
        yield GaugeMetricFamily(
            "snowflaked_lease_max_seconds",
            "The longest lease that the server asks for.",
            terms.lease_ms / 1000,
        )
        yield GaugeMetricFamily(
            "snowflaked_pool_slots", "Slots in this server's pool, free or not.", len(terms.worker_ids)
        )
        if renewer.free_slots is not None:
            yield GaugeMetricFamily(
                "snowflaked_free_slots",
                "Slots in this server's pool that could be claimed.",
                renewer.free_slots,
            )
        if renewer.skew_ms is not None:
            yield GaugeMetricFamily(
                "snowflaked_clock_skew_seconds",
                "This server's clock minus the cluster's.",
                renewer.skew_ms / 1000,
            )
