"""The well-behaved load: every feature, each at a steady rate, with its answers checked."""

import contextlib
import itertools
import json
import signal
import ssl
import time

from harness.processes import wait_for
from snowflaked.base.counts import MAX_LABELS
from snowflaked.base.times import wall_ms
from snowflaked_client.errors import RateLimited
from trials import stub
from trials.id_log import IdLog
from trials.pacing import Pacer
from trials.soak.rig import Rig, expect, fetch

RING = "cache"
NODES = [f"cache-{number}:11211" for number in range(20)]
EXTRA_NODE = "cache-extra:11211"
QUOTA_RATES = (100, 200)
AUDITED_MS = 30_000


class Load:
    def __init__(self, rig: Rig) -> None:
        self.ids = IdLog()
        self.latencies_s: list[float] = []  # of get_id; the caller swaps in a new list for each period
        self._rig = rig
        self._timed = stub.connect(rig.server, rig.tls)
        self._client = rig.client("steady")
        self._limited = rig.client("limited")
        self._https = rig.clients.enter_context(contextlib.closing(rig.https()))
        self._numbers = itertools.count()
        self._visitors = itertools.cycle(range(MAX_LABELS + 200))  # more than the metrics will label
        self._quota_rates = itertools.cycle(QUOTA_RATES)
        self._client.put_ring(RING, NODES)
        self._change_quota()

    def start(self, pacer: Pacer) -> None:
        pacer.repeat("timed get_id", 500, self._time_one_id)
        pacer.repeat("batch of 1,000", 20, lambda: self.ids.add(self._client.get_ids(1000)))
        pacer.repeat("new connection", 10, self._visit)
        pacer.repeat("HTTP IDs", 50, self._get_ids_over_http)
        pacer.repeat("new HTTP connection", 5, self._visit_over_http)
        pacer.repeat("quota overrun", 5, self._overrun_quota)
        pacer.repeat("quota change", 0.5, self._change_quota)
        pacer.repeat("ring lookups", 50, self._look_up)
        pacer.repeat("ring changes", 0.5, self._change_rings)
        pacer.repeat("audit queries", 0.5, self._audit)
        pacer.repeat("metrics scrape", 1, self._scrape)
        pacer.repeat("certificate reload", 0.2, self._renew_certificate)

    def _time_one_id(self) -> None:
        started_s = time.perf_counter()
        id_ = self._timed.get_id("timed")
        self.latencies_s.append(time.perf_counter() - started_s)
        self.ids.add([id_])

    def _visit(self) -> None:
        with contextlib.closing(stub.connect(self._rig.server, self._rig.tls)) as visitor:
            for number in itertools.islice(self._visitors, 6):
                self.ids.add([visitor.get_id(f"visitor-{number}")])

    def _get_ids_over_http(self) -> None:
        self.ids.add([int(fetch(self._https, "/v1/id")) for _ in range(3)])

    def _visit_over_http(self) -> None:
        number = next(self._numbers)
        with contextlib.closing(self._rig.https()) as visitor:
            id_ = fetch(visitor, f"/api/snowflake/get/{number}_order", body=b"unread")
            batch = json.loads(fetch(visitor, "/v1/ids?count=100"))["ids"]
            self.ids.add([int(id_), *map(int, batch)])
            expect(json.loads(fetch(visitor, f"/v1/decode/{id_}"))["id"] == id_, "the ID decoded")
            owners = fetch(visitor, f"/v1/rings/{RING}/lookup?key={number}&replicas=3").split()
            expect(len(set(owners) & {*NODES, EXTRA_NODE}) == 3, "three nodes of the ring")

    def _overrun_quota(self) -> None:
        with contextlib.suppress(RateLimited):
            for _ in range(1000):
                self.ids.add(self._limited.get_ids(min(QUOTA_RATES) // 2))
            expect(False, "a refusal, far over the quota")

    def _change_quota(self) -> None:
        rate, passing = next(self._quota_rates), f"passing-{next(self._numbers)}"
        self._client.put_quota("limited", rate)
        self._client.put_quota(passing, rate)
        self._client.delete_quota(passing)
        rates = {quota.useragent: quota.rate for quota in self._client.list_quotas()}
        expect(rates["limited"] == rate and passing not in rates, "the quotas as they were just set")

    def _look_up(self) -> None:
        key = f"user:{next(self._numbers)}"
        owners = [
            self._client.lookup(RING, key),
            *self._client.lookup_replicas(RING, key, 3),
            *self._client.lookup_many(RING, [f"{key}:{part}" for part in range(20)]),
        ]
        expect(len(owners) == 24 and set(owners) <= {*NODES, EXTRA_NODE}, "a node of the ring for each key")

    def _change_rings(self) -> None:
        expect(EXTRA_NODE in self._client.add_ring_nodes(RING, [EXTRA_NODE]).nodes, "the added node")
        expect(EXTRA_NODE not in self._client.remove_ring_nodes(RING, [EXTRA_NODE]).nodes, "the node gone")
        passing = f"passing-{next(self._numbers)}"  # a new name each time, to show what a name leaves behind
        self._client.put_ring(passing, ["only"])
        expect(self._client.lookup(passing, "key") == "only", "a new ring's one node")
        self._client.delete_ring(passing)

    def _audit(self) -> None:
        id_ = self._client.get_id()
        self.ids.add([id_])
        trace = self._client.trace_id(id_)
        expect((trace.status, trace.useragent) == ("issued", "steady"), "the ledger to know a new ID")
        from_ms, cursor, chunks = wall_ms() - AUDITED_MS, None, 0
        while True:
            page = self._client.read_ledger(useragent="steady", from_ms=from_ms, cursor=cursor)
            chunks += len(page.chunks)
            if (cursor := page.cursor) is None:
                break
        expect(chunks, "recent IDs in the ledger")

    def _scrape(self) -> None:
        status, text = self._rig.server.http("/metrics", 20)
        expect(status == 200 and "snowflaked_" in text, "metrics")
        expect(self._rig.server.http("/readyz", 20)[0] == 200, "a server that is ready")

    def _renew_certificate(self) -> None:
        renewed = ssl.PEM_cert_to_DER_cert(self._rig.authority.issue("server").cert.read_text())
        self._rig.server.send(signal.SIGHUP)

        def is_served() -> bool:
            with self._rig.tls_socket() as connection:
                return connection.getpeercert(binary_form=True) == renewed

        wait_for(is_served, "the renewed certificate")
