"""One server's rings, quotas and counters, for the status page. Each list has a bounded length."""

import heapq
import math
from collections.abc import Mapping

from snowflaked.base.steps import Steps
from snowflaked.base.times import monotonic_ms
from snowflaked.counters.service import Counters
from snowflaked.limits.quota import CLUSTER, Quota
from snowflaked.limits.use import Use
from snowflaked.ops.health.own import MAX_COUNTER_USE, used_part
from snowflaked.ops.health.snapshot import Contents, CounterReserve, NodeShare, QuotaUse, RingBalance
from snowflaked.rings.catalog import Built
from snowflaked.rings.continuum import Continuum
from snowflaked.rings.service import RingService

MAX_RINGS = 50
MAX_NODES = 16  # of one ring
MAX_ROWS = 100  # of quotas, and of counters
IDLE_RATE = 0.001  # numbers a second


class ContentReader:
    """Reads in steps. It keeps each ring's balance until the ring changes, since that takes every point."""

    def __init__(self, rings: RingService, counters: Counters) -> None:
        self._rings = rings
        self._counters = counters
        self._shares: dict[str, list[NodeShare]] = {}  # by the ring's digest

    def read(self, quotas: Mapping[str, Quota], use: Use) -> Steps[Contents]:
        """The first rings by name, and the quotas and counters that are nearest to their limits."""
        built = dict(self._rings.built)
        rings = yield from self._balances({name: built[name] for name in sorted(built)[:MAX_RINGS]})
        used = yield from _quota_uses(quotas, use)
        counters, counter_count = yield from self._reserves()
        return Contents(rings, len(built), used, len(quotas), use.servers_counted, counters, counter_count)

    def _balances(self, rings: Mapping[str, Built]) -> Steps[list[RingBalance]]:
        kept, balances = {}, []
        for name, (continuum, document, digest) in rings.items():
            kept[digest] = self._shares.get(digest) or (yield from _node_shares(continuum))
            balances.append(RingBalance(name, document.version, len(continuum.spec.nodes), kept[digest]))
        self._shares = kept
        return balances

    def _reserves(self) -> Steps[tuple[list[CounterReserve], int]]:
        records, in_use, count = self._counters.records, self._counters.in_use, 0
        worst: list[tuple[float, float, str, CounterReserve]] = []  # a heap, with the least urgent on top
        for name in list(records):
            yield
            if (record := records.get(name)) is None or record.deleted:
                continue
            count, used, counter = count + 1, used_part(record), in_use.get(name)
            left, rate = (counter.left, counter.measure(monotonic_ms())) if counter else (0, 0)
            lasts_s = round(left / rate, 1) if rate > IDLE_RATE else None
            row = CounterReserve(name, str(record.next), used, record.ordered, str(left), lasts_s)
            urgency = math.inf if used > MAX_COUNTER_USE else -math.inf if lasts_s is None else -lasts_s
            (heapq.heappush if len(worst) < MAX_ROWS else heapq.heappushpop)(
                worst, (urgency, used, name, row)
            )
        return sorted((row for *_, row in worst), key=lambda row: row.name), count


def _node_shares(continuum: Continuum) -> Steps[list[NodeShare]]:
    spec, space = continuum.spec, 1 << continuum.algorithm.bits
    hashes, previous = dict.fromkeys(spec.nodes, 0), -1
    for count, (last, name) in enumerate(continuum.arcs()):
        hashes[name] += last - previous
        previous = last
        if not count % 512:
            yield
    weight_up, nodes = sum(spec.nodes[name] for name in continuum.names), []
    for name, weight in spec.nodes.items():
        nodes.append(NodeShare(name, hashes[name] / space, 0 if name in spec.down else weight / weight_up))
        yield
    furthest = heapq.nlargest(
        MAX_NODES,
        nodes,
        key=lambda node: abs(node.share / node.fair_share - 1) if node.fair_share else math.inf,
    )
    return sorted(furthest, key=lambda node: node.name)


def _quota_uses(quotas: Mapping[str, Quota], use: Use) -> Steps[list[QuotaUse]]:
    rows = []
    for useragent, quota in quotas.items():
        ids_per_s = use.ids_per_s.get(useragent, 0)
        allowed = quota.rate * (1 if quota.scope == CLUSTER else use.servers_counted)
        used = ids_per_s / allowed if allowed and useragent != "*" else None
        rows.append(QuotaUse(useragent, quota.scope, quota.rate, round(ids_per_s, 1), used))
        yield
    fullest = heapq.nlargest(MAX_ROWS, rows, key=lambda row: math.inf if row.used is None else row.used)
    return sorted(fullest, key=lambda row: row.useragent)
