"""One useragent's permits. Times are seconds on a monotonic clock, and are handed in.

Unlike the public limiter, a bucket never lends: whoever asks for more than there is does the waiting, and a
refused call changes nothing. Its state is one time, `full_at`. Each permit taken pushes that on by the
permit's cost, and the bucket is empty when `full_at` lies `depth_s` ahead of now. With a warm-up a permit
costs more while the bucket is cold, and the bucket cools while it is full.

A cluster quota's bucket has a second time, `cluster_full_at`, which every server's permits push on. A peer's
permits arrive late and in lumps, so this time may lie `lag_s` in the past: the refill of those seconds pays
for them. That is why callers who keep within the quota are never refused, however small its burst.
"""

import math
from bisect import bisect_right

from snowflaked.limits.grants import Grants
from snowflaked.limits.quota import CLUSTER, EVERYONE, Quota
from snowflaked.limits.warmup import WarmUp


class Pace:
    """The values that follow from a quota's settings. All of that quota's buckets share them."""

    __slots__ = (
        "bucket_name",
        "coldest",
        "depth_s",
        "grants",
        "interval_s",
        "max_count",
        "quota",
        "retired_at",
        "taken",
        "warmup",
    )

    def __init__(self, name: str, quota: Quota, grants: Grants) -> None:
        self.quota = quota
        self.bucket_name = None if name == EVERYONE else name  # under `*`, each useragent has its own
        self.grants = grants if quota.scope == CLUSTER else None
        self.taken = 0  # on this server
        self.interval_s = 1 / quota.rate
        self.warmup = WarmUp(self.interval_s, quota.warmup_s) if quota.warmup_s >= 1e-6 else None
        self.coldest = self.warmup.coldest if self.warmup else 0.0
        # A single ID always fits. The extra is for rounding, and is far less than a permit.
        self.depth_s = max(quota.burst_s, self.cost_s(self.coldest, 1)) + min(self.interval_s / 100, 1e-5)
        sizes = range(1, int(self.depth_s * quota.rate) + 2)
        self.max_count = bisect_right(sizes, self.depth_s, key=lambda n: self.cost_s(self.coldest, n))
        self.retired_at: float | None = None

    def cost_s(self, coldness: float, count: int) -> float:
        """How many seconds of the rate `count` permits use up, starting at this coldness."""
        cold, cold_s = self.warmup.on_slope(coldness, count) if self.warmup else (0.0, 0.0)
        return cold_s + (count - cold) * self.interval_s

    def retire(self, now: float) -> None:
        """Marks the pace as replaced. Its buckets switch when next used, since there may be thousands."""
        self.retired_at = now


class Bucket:
    """The token bucket of one useragent or prefix. It starts full."""

    __slots__ = ("_coldness", "cluster_full_at", "full_at", "name", "pace", "ran_dry")

    def __init__(self, name: str, pace: Pace, now: float) -> None:
        self.name = name
        self.pace = pace
        self.full_at = now
        self.cluster_full_at = -math.inf
        self.ran_dry = False
        self._coldness = pace.coldest  # below 0 by as much as the last take overshot, for its refund

    def take(self, count: int, now: float, max_wait_s: float) -> float:
        """Returns the wait for `count` permits, in seconds, and takes them if it is within `max_wait_s`."""
        pace = self.pace
        if pace.warmup:
            coldness = self._coldness_at(now)
            cost_s = pace.cost_s(coldness, count)
        else:
            coldness, cost_s = 0.0, count * pace.interval_s
        debt_s = cost_s + (self.full_at - now if self.full_at > now else 0.0)
        wait_s = debt_s - pace.depth_s if debt_s > pace.depth_s else 0.0
        if grants := pace.grants:
            cluster_full_at = max(self.cluster_full_at, now - grants.lag_s) + cost_s
            wait_s = max(wait_s, cluster_full_at - now - pace.depth_s)
            if wait_s <= max_wait_s:
                self.cluster_full_at = cluster_full_at
                grants.add(self.name, count)
        if wait_s <= max_wait_s:
            self.full_at, self._coldness = now + debt_s, coldness - count
            pace.taken += count
        return wait_s

    def debit(self, count: int, age_s: float, now: float) -> None:
        """Takes the permits that a peer granted in the last `age_s` seconds. A negative count is a refund."""
        pace = self.pace
        assert pace.grants
        cost_s, lag_s = count * pace.interval_s, pace.grants.lag_s
        if count > 0:  # old news costs only what cannot have refilled since
            cost_s = max(cost_s - max(age_s - lag_s, 0.0), 0.0)
        latest = max(now + pace.grants.max_debts * (pace.depth_s + lag_s), self.cluster_full_at)
        self.cluster_full_at = min(max(self.cluster_full_at, now - lag_s) + cost_s, latest)

    def give_back(self, count: int, now: float) -> None:
        """Refunds permits that were taken and not used."""
        self.pace.taken -= count
        if grants := self.pace.grants:
            self.cluster_full_at -= count * self.pace.interval_s
            grants.add(self.name, -count)
        self._coldness = min(self._coldness + count, self.pace.coldest)
        # Not before now, unless it was: that would count as idle time, and cool the bucket.
        self.full_at = max(self.full_at - self.pace.cost_s(self._coldness, count), min(self.full_at, now))

    def change_pace(self, pace: Pace, now: float) -> None:
        """Switches to a new quota. Keeps the share that is spent, the promised waits, and the warm-up."""
        old = self.pace
        then = now if old.retired_at is None else old.retired_at
        debt_s = max(self.full_at - then, 0.0)
        self._coldness = self._coldness_at(then) / old.coldest * pace.coldest if old.coldest else 0.0
        self.full_at = then + min(debt_s / old.depth_s, 1) * pace.depth_s + max(debt_s - old.depth_s, 0.0)
        spent = min((self.cluster_full_at - then) / old.depth_s, 1)  # an overdraft is forgiven
        self.cluster_full_at = then + spent * pace.depth_s if spent > 0 else -math.inf
        self.pace = pace

    def is_busy(self, now: float) -> bool:
        """Whether the bucket must be kept: replacing it would forgive more than one ID, or a refusal."""
        debt_s, pace = max(self.full_at, self.cluster_full_at) - now, self.pace
        if pace.coldest - self._coldness_at(now) > 1.5:
            return True
        return debt_s > (0 if self.ran_dry else pace.cost_s(pace.coldest, 1) + pace.interval_s / 2)

    def _coldness_at(self, now: float) -> float:
        if self.pace.warmup is None:
            return 0.0
        return self.pace.warmup.cooled(max(self._coldness, 0.0), max(now - self.full_at, 0.0))
