"""Asks servers how they are."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from snowflaked.base.errors import UserError, printable
from snowflaked.base.peer import OlderPeer, Peer, PeerError
from snowflaked.base.times import monotonic_ms, wall_ms
from snowflaked.ids.layout import Layout
from snowflaked.ids.status import STOPPING
from snowflaked.ops.health.snapshot import Problem, Server, State

MAX_TEXT = 1000  # characters of one string in a reply
MAX_ITEMS = 64  # of one list in a reply


@dataclass(frozen=True)
class Report:
    """A server's row, and what else the diagnosis needs."""

    server: Server
    process: str | None = None  # the same for one server under two addresses
    problems: Sequence[Problem] = ()
    zookeeper_problem: str | None = None
    skew_error_ms: int | None = None  # set if the skew is from the asker's clock, and not from ZooKeeper's
    settings: dict[str, str] = field(default_factory=dict)
    rings: dict[str, str] | None = None


async def ask_all(
    addresses: Sequence[str], tls: ssl.SSLContext | None, timeout_s: float, at_once: int, gap_s: float = 0
) -> list[Report]:
    """A report for each address, in their order. Each call starts `gap_s` after the one before."""
    tasks, room = [], asyncio.Semaphore(at_once)
    async with asyncio.TaskGroup() as group:
        for address in addresses:
            await room.acquire()
            tasks.append(group.create_task(_ask(address, tls, timeout_s)))
            tasks[-1].add_done_callback(lambda _: room.release())
            await asyncio.sleep(gap_s)
    return [task.result() for task in tasks]


def read_reply(address: str, info: Any, health: Any = None, took_ms: int = 0) -> Report:
    """The report for a ServerInfo, and for a ServerHealth if there is one. They have just arrived."""
    try:
        report = _from_info(address, info, took_ms)
        return _with_health(report, health) if health else report
    except (AttributeError, TypeError, UserError):  # a field is missing, or the layout is impossible
        return Report(Server(address, State.UNREACHABLE, "its reply makes no sense"))


async def _ask(address: str, tls: ssl.SSLContext | None, timeout_s: float) -> Report:
    started_ms = monotonic_ms()
    try:
        with contextlib.closing(Peer(address)) as peer:
            try:
                health = await peer.call("read_health", tls, timeout_s)
                return read_reply(address, health.info, health, monotonic_ms() - started_ms)
            except OlderPeer:
                again_ms = monotonic_ms()
                info = await peer.call("describe", tls, timeout_s - (again_ms - started_ms) / 1000)
                return read_reply(address, info, None, monotonic_ms() - again_ms)
    except PeerError as error:
        return Report(Server(address, *_why_silent(error)))


def _why_silent(error: PeerError) -> tuple[State, str]:
    match cause := error.__cause__:
        case ssl.SSLError():
            reason = getattr(cause, "verify_message", None) or getattr(cause, "reason", None) or cause
            return State.UNREACHABLE, f"TLS failed ({str(reason).rstrip('.')})"
        case socket.gaierror():
            return State.UNREACHABLE, "its host name cannot be resolved"
        case TimeoutError():
            return State.FROZEN, "it did not answer in time"
        case ConnectionRefusedError():
            return State.DEAD, "the connection was refused"
        case OSError(strerror=str(reason)) if "Connect call failed" in reason:  # it repeats the address
            return State.DEAD, "its host cannot be reached"
    if isinstance(error, OlderPeer):
        return State.UNREACHABLE, "it is a Thrift server, but not snowflaked"
    return State.UNREACHABLE, _text(str(error)).rstrip(".")


def _from_info(address: str, info: Any, took_ms: int) -> Report:
    state = State.READY if info.ready else State.DRAINING if info.reason == STOPPING else State.NOT_READY
    server = Server(
        address,
        state,
        reason=None if info.reason is None else _text(info.reason),
        version=_text(info.version),
        cluster_id=None if info.cluster_id is None else _text(info.cluster_id),
        layout=Layout(**vars(info.layout)),
        datacenter_id=info.datacenter_id,
        worker_id=info.worker_id,
        clock_skew_ms=info.timestamp_ms - wall_ms() + took_ms // 2,
    )
    warnings = [info.warning] if info.warning else []
    problems = [Problem("warning", f"{_text(text)}.", "Restart it with that setting.") for text in warnings]
    return Report(server, _text(info.address), problems, skew_error_ms=took_ms // 2 + 1)


def _with_health(report: Report, health: Any) -> Report:
    server = replace(report.server, lease_left_ms=health.lease_left_ms, ids_per_s=health.ids_per_s)
    if health.clock_skew_ms is not None:
        server, report = (
            replace(server, clock_skew_ms=health.clock_skew_ms),
            replace(report, skew_error_ms=None),
        )
    own = [Problem(_text(p.kind), _text(p.message), _text(p.fix)) for p in health.problems[:MAX_ITEMS]]
    return replace(
        report,
        server=server,
        process=f"{report.process} {health.run}",
        problems=[*report.problems, *own],
        zookeeper_problem=None if health.zookeeper_problem is None else _text(health.zookeeper_problem),
        settings=_by_name(health.settings),
        rings=None if health.rings is None else _by_name(health.rings),
    )


def _by_name(values: list[Any]) -> dict[str, str]:
    return {_text(each.name): _text(each.value) for each in values[:MAX_ITEMS]}


def _text(value: str | bytes) -> str:
    """Another process's text, with a bounded length and no control characters."""
    return printable(value[:MAX_TEXT])
