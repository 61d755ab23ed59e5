"""A server's checks of itself, and its reply to `read_health`. The thresholds are those of the alerts."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from snowflaked.base.certificates import Validity
from snowflaked.base.steps import Steps, in_slices
from snowflaked.base.times import format_duration, format_time, wall_ms
from snowflaked.config.settings import Settings, flag
from snowflaked.counters.record import Record
from snowflaked.counters.service import Counters
from snowflaked.ids.status import ServerStatus
from snowflaked.leases.renewer import Renewer
from snowflaked.ledger.gaps import Reason
from snowflaked.ledger.ledger import Ledger
from snowflaked.limits.use import Meter
from snowflaked.ops.health.diagnosis import ALL_RINGS, fence
from snowflaked.ops.health.shared import Shared
from snowflaked.ops.health.snapshot import Problem, some
from snowflaked.rings.editor import SERVERS
from snowflaked.rings.service import RingService
from snowflaked_client._common.wire.idl import load_idl

if TYPE_CHECKING:
    from snowflaked.leases.cluster.renewer import ClusterRenewer

MAX_LEAD_MS = 5000
MAX_RENEWAL_AGE_S = 15
MAX_COUNTER_USE = 0.75
CERTIFICATE_NOTICE_MS = 14 * 86_400_000  # or a fifth of its life, if that is less
LAYOUT_NOTICE_MS = 365 * 86_400_000
MAX_RINGS_NAMED = 32
SAFETY_SETTINGS = "lease_s", "max_clock_skew_ms", "max_lead_ms", "claim_wait_ms"

_GAPS: dict[Reason, tuple[str, str]] = {
    "behind": ("its disk is too slow", "Check the disk, and whether another process has locked the file."),
    "disk_full": ("its disk is full", "Free some space, or raise --ledger-max-mb."),
    "disk_error": ("its file cannot be used", "Check the disk and the permissions."),
    "damaged": ("its file is damaged", "Check the disk."),
    "newer_format": ("a newer version wrote its file", "Upgrade, or move the file away and restart."),
}


@dataclass(frozen=True)
class Parts:
    """The parts of a server that the checks read."""

    settings: Settings
    status: ServerStatus
    describe: Callable[[], Any]
    renewer: Renewer
    cluster: "ClusterRenewer | None"
    ledger: Ledger | None
    rings: RingService
    counters: Counters
    certificates: Mapping[str, Validity]  # by flag


class HealthHandlers:
    """Answers `read_health`."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._run = secrets.randbits(63)
        self._meter = Meter(time.monotonic())
        self._counters_near_end = Shared(lambda: in_slices(self._find_counters_near_end()), lambda _: 1)

    async def measure(self) -> None:
        """Samples the count of IDs, until it is cancelled."""
        while True:
            await asyncio.sleep(1)
            self._meter.sample(self._issued(), time.monotonic())

    async def read_health(self) -> Any:
        """Returns what `describe` does, with the lease, the rate and the server's own problems."""
        counters = await self._counters_near_end.get()
        idl, parts, cluster = load_idl(), self._parts, self._parts.cluster
        problems = [*self._disk(), *self._clock(), *self._lease(), *counters, *self._certificates()]
        health = idl.ServerHealth(
            info=parts.describe(),
            run=self._run,
            ids_per_s=round(self._meter.rates(self._issued(), time.monotonic())[""]),
            problems=[idl.HealthProblem(each.kind, each.message, each.fix) for each in problems],
            settings=[
                idl.HealthValue(flag(name), f"{getattr(parts.settings, name):.10g}")
                for name in SAFETY_SETTINGS
            ],
            rings=[idl.HealthValue(*ring) for ring in self._ring_digests()],
        )
        if cluster:
            health.lease_left_ms = cluster.lease_left_ms
            if cluster.session.connected:
                health.clock_skew_ms = cluster.skew_ms
            else:
                health.zookeeper_problem = cluster.session.why_unreachable
        return health

    def _issued(self) -> dict[str, int]:
        return {"": sum(self._parts.status.issuer.issued.counts.values())}

    def _ring_digests(self) -> list[tuple[str, str]]:
        digests = [(name, ring.digest) for name, ring in self._parts.rings.built.items() if name != SERVERS]
        if len(digests) <= MAX_RINGS_NAMED:
            return digests
        return [(ALL_RINGS, hashlib.sha256("\n".join(sorted(map(" ".join, digests))).encode()).hexdigest())]

    def _disk(self) -> Iterator[Problem]:
        parts = self._parts
        if problem := parts.renewer.disk_problem:
            yield Problem("disk", problem, "Fix the disk. IDs then resume with no restart.")
        for reason in sorted(parts.ledger.gaps.lasting) if parts.ledger else ():
            cause, fix = _GAPS[reason]
            yield Problem(
                "ledger", f"The ledger is not recording, because {cause}. IDs are not affected.", fix
            )
        if damaged := parts.rings.damaged:
            message = f"These rings are damaged or in a newer format: {some(sorted(damaged))}."
            yield Problem("ring_damaged", message, "Put them again, or upgrade this server.")

    def _clock(self) -> Iterator[Problem]:
        issuer = self._parts.status.issuer
        if (lead_ms := issuer.lead_ms) > MAX_LEAD_MS:
            yield Problem(
                "lead",
                f"Its clock stepped back, so timestamps run {format_duration(lead_ms)} ahead of it.",
                "If the clock is wrong, set it right. Otherwise wait: the lead ends after twice its length.",
            )
        if (last_ms := issuer.generator.layout.last_ms) < wall_ms() + LAYOUT_NOTICE_MS:
            fix = "Check the clock and --epoch-ms. If they are right, plan a new cluster."
            yield Problem("layout_ending", f"The layout has no IDs after {format_time(last_ms)}.", fix)

    def _lease(self) -> Iterator[Problem]:
        if (cluster := self._parts.cluster) is None:
            return
        record, terms = cluster.holder.membership.record, cluster.holder.terms
        if cluster.session.connected and cluster.renewal_age_s > MAX_RENEWAL_AGE_S:
            ago, left = format_duration(cluster.renewal_age_s * 1000), format_duration(cluster.lease_left_ms)
            yield Problem(
                "lease_not_renewed",
                f"It is connected to ZooKeeper, but last renewed its lease {ago} ago. Lease left: {left}.",
                "Its log says why. A renewal needs ZooKeeper's quorum, a working disk and a correct clock.",
            )
        free, pool = cluster.free_slots, len(terms.worker_ids)
        if fenced := list(fence(record.fence_ms if record else 0, wall_ms())):
            yield from fenced
        elif free is not None and pool > 1 and free < pool / 8:
            yield Problem(
                "few_free_slots",
                f"{free} of {pool} slots are free in datacenter {terms.datacenter_id}.",
                "If `snowflaked workers` shows many dead holders, look for a crash loop. Otherwise widen"
                " --worker-ids, or use another --datacenter-id.",
            )

    def _find_counters_near_end(self) -> Steps[list[Problem]]:
        records, names = self._parts.counters.records, []
        for name in list(records):
            if (record := records.get(name)) and not record.deleted and used_part(record) > MAX_COUNTER_USE:
                names.append(name)
            yield
        message = f"Over {MAX_COUNTER_USE:.0%} of the numbers are used in counter {some(sorted(names))}."
        fix = "Widen the column that holds the numbers, then run `snowflaked counter raise NAME --max N`."
        return [Problem("counter_near_end", message, fix)] if names else []

    def _certificates(self) -> Iterator[Problem]:
        for name, (from_ms, until_ms) in self._parts.certificates.items():
            if (left_ms := until_ms - wall_ms()) < min(CERTIFICATE_NOTICE_MS, (until_ms - from_ms) / 5):
                verb = "expires" if left_ms > 0 else "expired"
                reload = "send SIGHUP" if name == "--tls-cert" else "restart the server"
                yield Problem(
                    "certificate_expiring",
                    f"A certificate in its {name} {verb} at {format_time(until_ms)}.",
                    f"Replace the file, then {reload}.",
                )


def used_part(record: Record) -> float:
    """The part of a counter's numbers that is reserved."""
    return (record.next - record.start) / (record.max + 1 - record.start)
