"""The metrics of the Thrift port, and of the event loop."""

import asyncio
from collections.abc import Iterator
from time import monotonic

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from snowflaked.base.counts import Durations
from snowflaked.ops.metrics.scrape import counter_by, histogram
from snowflaked.rpc.api_port import ApiPort

LAG_PROBE_EVERY_S = 0.25
# Exported from 0, since Prometheus sees no increase in a series that starts at 1.
_EXPECTED_ERRORS = [
    (method, error)
    for method in ("get_id", "get_ids")
    for error in ("InvalidSystemClock", "RateLimited", "Unavailable")
]


class RpcCollector(Collector):
    """Exports the server's counts of calls and connections."""

    def __init__(self, server: ApiPort) -> None:
        self._server = server
        self._lag = Durations()

    async def probe_lag(self) -> None:
        """Measures the loop's lag until cancelled. A call's duration leaves out its wait to be read."""
        while True:
            due_s = monotonic() + LAG_PROBE_EVERY_S
            await asyncio.sleep(LAG_PROBE_EVERY_S)
            self._lag.add(max(monotonic() - due_s, 0))

    def collect(self) -> Iterator[Metric]:
        """Yields the counts of calls, errors and connections, and the latency histograms."""
        server = self._server
        calls = server.dispatcher.calls.copy()
        calls.update(server.fast_path.calls())
        calls.update(server.http.calls)
        yield counter_by("snowflaked_calls", "Thrift and HTTP calls, failed ones included.", "method", calls)
        errors = CounterMetricFamily(
            "snowflaked_errors", "Thrift and HTTP calls that failed.", labels=["method", "error"]
        )
        for labels, count in (dict.fromkeys(_EXPECTED_ERRORS, 0) | server.dispatcher.errors).items():
            errors.add_metric(labels, count)
        yield errors
        statuses = {str(status): count for status, count in server.http.responses.items()}
        yield counter_by(
            "snowflaked_http_responses", "HTTP responses on the Thrift port.", "status", statuses
        )
        yield histogram(
            "snowflaked_call_duration_seconds",
            "Time from reading a call to its reply. The fast path is sampled.",
            server.latency,
        )
        yield histogram("snowflaked_loop_lag_seconds", "How late the event loop runs a timer.", self._lag)
        yield GaugeMetricFamily(
            "snowflaked_connections", "Open connections to the Thrift port.", len(server.connections)
        )
        yield CounterMetricFamily(
            "snowflaked_connections_accepted", "Connections made to the Thrift port.", server.accepted
        )
        yield counter_by(
            "snowflaked_connections_dropped", "Connections that the server closed.", "reason", server.closed
        )
        yield GaugeMetricFamily(
            "snowflaked_buffered_bytes", "Bytes held for calls and for unread replies.", server.buffered_bytes
        )
