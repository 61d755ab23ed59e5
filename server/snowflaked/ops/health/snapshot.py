"""The cluster at one moment. The field names are the keys of the JSON, so they are public."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum

from snowflaked.base.steps import Steps
from snowflaked.base.times import format_duration
from snowflaked.ids.layout import Layout, Slot

MAX_NAMED = 5


class Verdict(StrEnum):
    """No problem; a problem; no server that can issue an ID."""

    OK = "ok"
    DEGRADED = "degraded"
    DOWN = "down"


class State(StrEnum):
    """What a server is doing. In the last three, it gave no answer."""

    READY = "ready"
    DRAINING = "draining"
    NOT_READY = "not_ready"
    DEAD = "dead"  # nothing listens
    FROZEN = "frozen"  # no answer in time
    UNREACHABLE = "unreachable"  # DNS, TLS or the protocol failed


@dataclass(frozen=True)
class Problem:
    """What is wrong, and what to do. With no `servers`, it concerns the whole cluster."""

    kind: str
    message: str
    fix: str
    servers: tuple[str, ...] = ()


@dataclass(frozen=True)
class Server:
    """One server. A field is None where it is not known: versions 1.0 and 1.1 only answer `describe`."""

    address: str
    state: State
    reason: str | None = None
    version: str | None = None
    cluster_id: str | None = None
    layout: Layout | None = None
    datacenter_id: int | None = None
    worker_id: int | None = None
    lease_left_ms: int | None = None
    clock_skew_ms: int | None = None
    ids_per_s: int | None = None

    @property
    def slot(self) -> Slot | None:
        """The slot that it holds."""
        if self.datacenter_id is None or self.worker_id is None:
            return None
        return Slot(self.datacenter_id, self.worker_id)

    @property
    def answered(self) -> bool:
        """Whether it said anything of itself."""
        return self.version is not None

    @property
    def issuing(self) -> bool:
        """Whether it can issue an ID. A draining server still does."""
        return self.state in (State.READY, State.DRAINING) and self.slot is not None

    def cells(self) -> dict[str, str]:
        """Its row in a table, by heading."""
        return {
            "Server": self.address,
            "State": self.state.replace("_", " "),
            "Slot": str(self.slot or "-"),
            "Lease left": "-" if self.lease_left_ms is None else format_duration(self.lease_left_ms),
            "Clock skew": "-" if self.clock_skew_ms is None else f"{self.clock_skew_ms:+,} ms",
            "IDs/s": "-" if self.ids_per_s is None else f"{self.ids_per_s:,}",
            "Version": self.version or "-",
        }


@dataclass(frozen=True)
class NodeShare:
    """A node's part of a ring's hash space, and the part that its weight asks for. Both are 0 while down."""

    name: str
    share: float
    fair_share: float


@dataclass(frozen=True)
class RingBalance:
    """A ring, and those of its nodes that are down or furthest from their fair share."""

    name: str
    version: int
    node_count: int
    nodes: list[NodeShare]


@dataclass(frozen=True)
class QuotaUse:
    """A quota's rate, and the IDs a second that all servers together grant under it."""

    useragent: str
    scope: str
    rate: float
    ids_per_s: float
    used: float | None  # None for "*", which gives each useragent a rate of its own


@dataclass(frozen=True)
class CounterReserve:
    """A counter on one server. Its numbers are text, because JavaScript would round them."""

    name: str
    next_value: str
    used: float
    ordered: bool
    reserve: str
    reserve_s: float | None  # None while it is idle


@dataclass(frozen=True)
class Contents:
    """What one server holds, which only the status page has. The lists are cut short; the counts are not."""

    rings: list[RingBalance]
    ring_count: int
    quotas: list[QuotaUse]
    quota_count: int
    quota_servers_counted: int
    counters: list[CounterReserve]
    counter_count: int


@dataclass(frozen=True)
class Snapshot:
    """The one source of `snowflaked health`, the status page and their JSON."""

    taken_ms: int
    verdict: Verdict
    problems: list[Problem]
    servers: list[Server]
    contents: Contents | None = None

    @property
    def summary(self) -> str:
        """One sentence to follow the verdict."""
        issuing, count = sum(server.issuing for server in self.servers), len(self.servers)
        return f"{issuing:,} of {count:,} server{'s' * (count != 1)} can issue IDs."

    def to_json(self) -> Steps[str]:
        """One line of JSON, with the fields of `contents` at the top level."""
        values = vars(self) | (vars(self.contents) if self.contents else {})
        del values["contents"]
        members = []
        for key, value in values.items():
            items = []
            for item in value if isinstance(value, list) else ():
                items.append(json.dumps(asdict(item)))
                yield
            members.append(f'"{key}": ' + (f"[{', '.join(items)}]" if items else json.dumps(value)))
        return "{" + ", ".join(members) + "}"


def some(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - MAX_NAMED
    return ", ".join(names[:MAX_NAMED]) + (f" and {more:,} more" if more > 0 else "")
