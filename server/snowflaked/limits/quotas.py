"""The quotas in force on this server, and the buckets of the useragents that they apply to."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping

from snowflaked.base.counts import LabelCounts
from snowflaked.limits.bucket import Bucket, Pace
from snowflaked.limits.grants import Grants, Report
from snowflaked.limits.quota import (
    CLUSTER,
    EVERYONE,
    Quota,
    format_number,
    from_document,
    is_prefix,
    quota_name_for,
)
from snowflaked.store.documents import Document, DocumentStore
from snowflaked_client.errors import InvalidRequest, RateLimited

MAX_BUCKETS = 10_000  # a useragent or prefix with a quota of its own gets one even beyond that
MAX_MATCHES = 20_000
EVICTION_TRIES = 16


class Quotas:
    """Enforces the quotas, on one event loop.

    A stored quota wins over the settings, and an exact name over the longest prefix, and that over `*`.
    """

    def __init__(
        self,
        configured: Mapping[str, Quota],
        store: DocumentStore,
        *,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.active = False
        self.any_for_cluster = False
        self.grants = Grants(clock())
        self.store = store
        self.configured = dict(configured)
        self.stored: dict[str, Quota] = {}
        self.loaded = False
        self.damaged = 0
        self.refusals = LabelCounts()
        self.waits = LabelCounts()
        self.waited_us = LabelCounts()
        self._clock = clock
        self._documents: Mapping[str, Document] = {}
        self._paces: dict[str, Pace] = {}
        self._any_prefix = False
        self._matches: dict[str, Pace | None] = {}  # a cache, by useragent
        # Under the key `*` is the bucket that newcomers share while every other is busy.
        self._buckets: OrderedDict[str, Bucket] = OrderedDict()
        self._apply()
        store.watch(self._store_changed, from_document)

    @property
    def bucket_count(self) -> int:
        """How many buckets are in memory."""
        return len(self._buckets)

    def in_force(self) -> dict[str, Quota]:
        """The quotas that apply now, by useragent."""
        return self.configured | self.stored

    def taken(self) -> dict[str, int]:
        """How many IDs this server has granted under each quota in force."""
        return {name: pace.taken for name, pace in self._paces.items()}

    def admit(self, useragent: str, count: int) -> bool:
        """Takes the permits if they are there now. Otherwise it changes nothing and counts nothing."""
        now = self._clock()
        bucket = self._bucket(useragent, now)
        return bucket is None or not bucket.take(count, now, 0.0)

    def reserve(self, useragent: str, count: int) -> float:
        """Takes the permits, and returns the seconds that the call must wait for them."""
        now = self._clock()
        bucket = self._bucket(useragent, now)
        if bucket is None:
            return 0.0
        quota, max_count = bucket.pace.quota, bucket.pace.max_count
        if count > max_count:
            self.refusals.add(useragent)
            raise InvalidRequest(
                f"A batch of {count} is more than the quota of {useragent} can ever hold. Ask for"
                f" {max_count} at most, or raise the quota's rate or burst_s.",
                max_count,
            )
        max_wait_s = quota.max_wait_ms / 1000
        wait_s = bucket.take(count, now, max_wait_s)
        if not wait_s:
            return 0.0
        bucket.ran_dry = True
        if wait_s > max_wait_s:
            self.refusals.add(useragent)
            whose = f", which all of {bucket.name} share" if is_prefix(bucket.name) else ""
            where = "across the cluster" if quota.scope == CLUSTER else "on this server"
            raise RateLimited(
                f"{useragent} is over its quota of {format_number(quota.rate)} IDs a second {where}{whose}."
                " Slow down, or raise the quota.",
                math.ceil((wait_s - max_wait_s) * 1000 + 0.001),  # the extra is for rounding
            )
        self.waits.add(useragent)
        self.waited_us.add(useragent, round(wait_s * 1e6))
        return wait_s

    def refund(self, useragent: str, count: int) -> None:
        """Gives back the permits of a call that got no IDs."""
        if self.active and (pace := self._matches.get(useragent) or self._match(useragent)):
            bucket = self._buckets.get(pace.bucket_name or useragent) or self._buckets.get(EVERYONE)
            if bucket:
                bucket.give_back(count, self._clock())

    def debit(self, report: Report, delay_s: float) -> None:
        """Takes what a peer has granted out of the cluster quotas' buckets. It was asked `delay_s` ago."""
        now = self._clock()
        for name, count in report.counts.items():
            pace = self._matches.get(name) or self._match(name)
            # The peer's quotas can differ from ours, and its shared bucket serves other useragents.
            if pace and pace.grants and name != EVERYONE:
                bucket = self._bucket(name, now)
                if bucket and bucket.name == name:
                    bucket.debit(count, report.age_s + delay_s, now)

    def _bucket(self, useragent: str, now: float) -> Bucket | None:
        """The useragent's bucket, at the current pace. None where no quota applies."""
        try:
            pace = self._matches[useragent]
        except KeyError:
            pace = self._match(useragent)
        if pace is None:
            return None
        name = pace.bucket_name or useragent
        if (bucket := self._buckets.get(name)) is None:
            if not self._make_space(now) and not pace.bucket_name:
                name = EVERYONE
            bucket = self._buckets.setdefault(name, Bucket(name, pace, now))
        if bucket.pace is not pace:
            bucket.change_pace(pace, now)
        return bucket

    def _match(self, useragent: str) -> Pace | None:
        """Finds the useragent's pace and caches it. Drops a bucket of its own that it no longer uses."""
        if self._any_prefix:
            pace = self._paces.get(quota_name_for(useragent, self._paces) or EVERYONE)
        else:
            pace = self._paces.get(useragent) or self._paces.get(EVERYONE)
        if pace is None or pace.bucket_name not in (None, useragent):
            self._buckets.pop(useragent, None)
        if len(self._matches) >= MAX_MATCHES:
            self._matches.clear()
        self._matches[useragent] = pace
        return pace

    def _make_space(self, now: float) -> bool:
        """Looks at a few buckets, in rotation, and drops the first that nobody would miss."""
        if len(self._buckets) < MAX_BUCKETS:
            return True
        for _ in range(EVICTION_TRIES):
            useragent = next(iter(self._buckets))
            if useragent not in self._paces and not self._buckets[useragent].is_busy(now):
                del self._buckets[useragent]
                return True
            self._buckets.move_to_end(useragent)
        return False

    def _store_changed(self, documents: Mapping[str, Document]) -> None:
        self.stored = {
            name: self.stored[name]
            if document is self._documents.get(name)
            else from_document(name, document.body)
            for name, document in documents.items()
            if document.body is not None
        }
        self.damaged = sum(document.problem is not None for document in documents.values())
        self._documents, self.loaded = documents, True
        self._apply()

    def _apply(self) -> None:
        now, old = self._clock(), self._paces
        self._paces = {
            name: old[name] if name in old and old[name].quota is quota else Pace(name, quota, self.grants)
            for name, quota in self.in_force().items()
        }
        self._matches.clear()
        self._any_prefix = any(map(is_prefix, self._paces))
        for name, pace in old.items():
            if (successor := self._paces.get(name)) is not pace:
                pace.retire(now)
                if successor:
                    successor.taken = pace.taken
                elif is_prefix(name):
                    self._buckets.pop(name, None)
        for name in self._paces.keys() - old.keys():
            if name in self._buckets:  # it leaves the pace of `*`, which is not retired
                self._bucket(name, now)
        self.active = bool(self._paces)
        self.any_for_cluster = any(pace.grants for pace in self._paces.values())
