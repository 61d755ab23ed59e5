"""Turns the servers' reports into problems and a verdict. There is no I/O."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from snowflaked.base.steps import Steps
from snowflaked.base.times import format_duration, format_time
from snowflaked.leases.rules.clock import describe_skew
from snowflaked.ops.health.members import Members
from snowflaked.ops.health.snapshot import Problem, Snapshot, State, Verdict, some
from snowflaked.ops.health.survey import Report

MAX_SKEW_MS = 1000  # as in the alert
ALL_RINGS = "*"  # a server with many rings gives one digest, under this name

# What can repeat IDs comes first, then what stops them. Other kinds follow in the order that they are found.
_FIRST = "slot_held_twice", "layouts_differ", "clusters_differ", "zookeeper", "dead", "frozen", "unreachable"
_SILENT = {
    State.DEAD: (
        "Start it. If it has exited, its last log line says why. If it is gone for good, any slot that it"
        " leased is free when the lease ends."
    ),
    State.FROZEN: "Check whether it is paused, overloaded or behind a firewall, and whether its host is up.",
    State.UNREACHABLE: "Check that this is the address of its Thrift port, and check the TLS options.",
}

K = TypeVar("K", bound=Hashable)


def diagnose(
    reports: Iterable[Report], members: Members, now_ms: int, known: Iterable[Problem] = ()
) -> Steps[Snapshot]:
    """The snapshot for these reports. `known` are problems that the caller has found itself."""
    distinct: dict[str, Report] = {}
    for report in reports:
        server = members.complete(report.server)
        distinct.setdefault(report.process or server.address, replace(report, server=server))
        yield
    reports = list(distinct.values())

    found = [*known, *fence(members.fence_ms, now_ms)]
    for compare in (_slots, _clusters, _layouts, _versions, _settings, _rings, _zookeeper):
        found += compare(reports)
        yield
    for report in reports:
        found += (replace(problem, servers=(report.server.address,)) for problem in problems_of(report))
        yield

    merged: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for problem in found:
        merged[problem.kind, problem.message, problem.fix] += problem.servers
    yield
    problems = [Problem(*words, tuple(servers)) for words, servers in merged.items()]
    problems.sort(key=lambda problem: _FIRST.index(problem.kind) if problem.kind in _FIRST else len(_FIRST))
    yield
    servers = sorted((report.server for report in reports), key=lambda s: (s.slot is None, s.slot, s.address))
    if not any(server.issuing for server in servers):
        return Snapshot(now_ms, Verdict.DOWN, problems, servers)
    return Snapshot(now_ms, Verdict.DEGRADED if problems else Verdict.OK, problems, servers)


def fence(fence_ms: int, now_ms: int) -> Iterator[Problem]:
    """The problem of a fence that has not ended."""
    if fence_ms > now_ms:
        yield Problem(
            "fence",
            f"ZooKeeper lost data or was restored, so free slots are fenced until {format_time(fence_ms)}.",
            "Leave the servers running, and delay rollouts until then. Check your rings and quotas.",
        )


def problems_of(report: Report) -> Iterator[Problem]:
    """What one report shows by itself."""
    server = report.server
    if not server.answered:
        yield Problem(server.state.value, f"No answer: {server.reason}.", _SILENT[server.state])
    elif server.state is State.DRAINING:
        yield Problem(
            "draining",
            "It was told to stop, and serves only until its --drain-s ends.",
            "Nothing, if you are restarting it. Wait until it is ready before you stop another.",
        )
    elif server.state is State.NOT_READY and all(own.message != server.reason for own in report.problems):
        fix = "It resumes by itself when the cause is gone. Do not delete its state directory."
        yield Problem("not_ready", server.reason or "It is not ready.", fix)
    yield from report.problems
    if (skew_ms := server.clock_skew_ms) and abs(skew_ms) > MAX_SKEW_MS + (report.skew_error_ms or 0):
        whose = "the cluster's" if report.skew_error_ms is None else "this machine's"
        yield Problem(
            "clock_skew",
            f"Its clock is {describe_skew(skew_ms, whose)}.",
            "Fix its time daemon. If all servers show the same skew, the other clock is the wrong one.",
        )


def _slots(reports: Sequence[Report]) -> Iterator[Problem]:
    for slot, holders in _group(reports, lambda r: r.server.slot if r.server.issuing else None).items():
        if len(holders) > 1:
            yield Problem(
                "slot_held_twice",
                f"{len(holders)} servers hold slot {slot}, so they may be issuing DUPLICATE IDs.",
                "Stop all but one now. Give each its own --worker-id, or join them in one cluster.",
                _addresses(holders),
            )


def _clusters(reports: Sequence[Report]) -> Iterator[Problem]:
    issuing = _group(reports, lambda r: r.server.datacenter_id if r.server.issuing else None)
    for datacenter_id, together in issuing.items():
        yield from _difference(
            _group(together, lambda report: report.server.cluster_id or "none"),
            "clusters_differ",
            f"Servers of datacenter {datacenter_id} are in different clusters, so they can take one slot",
            "Give them one --zookeeper and --cluster-id, or give each cluster its own --datacenter-id.",
        )


def _layouts(reports: Sequence[Report]) -> Iterator[Problem]:
    fix = "Stop the servers with the wrong layout, and start them with the right one."
    groups = _group(reports, lambda report: report.server.layout)
    return _difference(groups, "layouts_differ", "Layouts differ, so IDs can repeat", fix)


def _versions(reports: Sequence[Report]) -> Iterator[Problem]:
    fix = "Finish the upgrade, one server at a time."
    return _difference(_group(reports, lambda r: r.server.version), "versions_differ", "Versions differ", fix)


def _settings(reports: Sequence[Report]) -> Iterator[Problem]:
    fix = "Give every server the same value, because the fence depends on it. Restart one at a time."
    for cluster in _group(reports, lambda report: report.server.cluster_id).values():
        for flag in dict.fromkeys(flag for report in cluster for flag in report.settings):
            groups = _group(cluster, lambda report: report.settings.get(flag))  # noqa: B023 (used at once)
            yield from _difference(groups, "settings_differ", f"The setting {flag} differs", fix)


def _rings(reports: Sequence[Report]) -> Iterator[Problem]:
    known = [report for report in reports if report.rings is not None]
    for cluster in _group(known, lambda report: report.server.cluster_id or "").values():
        groups = _group(cluster, lambda report: frozenset((report.rings or {}).items()))
        if len(groups) > 1:
            usual = max(groups, key=lambda rings: len(groups[rings]))
            names = sorted({name for rings in groups for name, _ in rings ^ usual})
            which = "" if ALL_RINGS in names else f": {some(names)}"
            yield Problem(
                "rings_differ",
                f"Rings differ from those of {some(_addresses(groups.pop(usual)))}{which}.",
                "A change takes a moment to arrive. If this lasts, check the server's log and its"
                " connection to ZooKeeper. Standalone servers each need their own `snowflaked ring put`.",
                _addresses(report for odd in groups.values() for report in odd),
            )


def _zookeeper(reports: Sequence[Report]) -> Iterator[Problem]:
    cut_off = [report for report in reports if report.zookeeper_problem]
    cut_off.sort(key=lambda report: report.server.lease_left_ms or 0)
    if cut_off:
        left = [f"{format_duration(r.server.lease_left_ms or 0)} on {r.server.address}" for r in cut_off]
        yield Problem(
            "zookeeper",
            f"{cut_off[0].zookeeper_problem} Lease left: {some(left)}.",
            "Bring ZooKeeper back before the leases end, when IDs stop. A restart does not extend a lease.",
            _addresses(cut_off),
        )


def _difference(groups: dict[K, list[Report]], kind: str, what: str, fix: str) -> Iterator[Problem]:
    """If there are several values, a problem that names the servers without the most common one."""
    if len(groups) > 1:
        ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
        values = some([f"{value} ({some(_addresses(reports))})" for value, reports in ranked])
        odd = _addresses(report for _, reports in ranked[1:] for report in reports)
        yield Problem(kind, f"{what}: {values}.", fix, odd)


def _group(reports: Iterable[Report], key: Callable[[Report], K | None]) -> dict[K, list[Report]]:
    """The reports by a value, without those that have none."""
    groups = defaultdict(list)
    for report in reports:
        if (value := key(report)) is not None:
            groups[value].append(report)
    return groups


def _addresses(reports: Iterable[Report]) -> tuple[str, ...]:
    return tuple(report.server.address for report in reports)
