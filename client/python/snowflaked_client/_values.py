"""What the calls return. Fields are named as in the IDL. Pickles name this module, so it cannot move."""

from dataclasses import dataclass, field
from typing import Literal

Algorithm = Literal["ketama", "libmemcached", "fnv1_32", "crc32", "twemproxy", "nginx"]
TraceStatus = Literal["issued", "not_issued", "unknown"]


@dataclass(frozen=True)
class IdParts:
    """The fields of an ID. `timestamp_ms` counts from 1970."""

    timestamp_ms: int
    datacenter_id: int
    worker_id: int
    sequence: int


@dataclass(frozen=True)
class IdLayout:
    """How a server packs IDs: the epoch, in milliseconds since 1970, and the width of each field."""

    epoch_ms: int
    datacenter_bits: int
    worker_bits: int
    sequence_bits: int


@dataclass(frozen=True)
class ServerInfo:
    """A server's status. `reason` says why it is not `ready`; with no slot, `worker_id` is None."""

    version: str
    layout: IdLayout
    ready: bool
    reason: str | None
    datacenter_id: int
    worker_id: int | None
    address: str
    cluster_id: str | None
    timestamp_ms: int
    warning: str | None = None


@dataclass(frozen=True)
class Ring:
    """A hash ring's definition and version. `nodes` has each node's weight by its name.

    `down` names the nodes that are down, and `zones` has the zone of each node that has one.
    """

    name: str
    nodes: dict[str, int]
    algorithm: Algorithm
    virtual_nodes: int
    version: int
    hash_tag: str | None = None
    down: tuple[str, ...] = ()
    zones: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"zones": {}} | state)  # a pickle of version 1.1 has none


@dataclass(frozen=True)
class Quota:
    """A limit in IDs a second. `source` is "stored" or "settings", and `scope` is "server" or "cluster"."""

    useragent: str
    rate: float
    burst_s: float
    warmup_s: float
    max_wait_ms: int
    source: str
    scope: str = "server"


@dataclass(frozen=True)
class QuotaUse:
    """IDs a second by quota, over about ten seconds, on `servers_counted` of the live `servers`."""

    ids_per_s: dict[str, float]
    servers: int
    servers_counted: int


@dataclass(frozen=True)
class Counter:
    """A counter's settings. `next_value` is the lowest number that no server has reserved."""

    name: str
    start: int
    max_value: int
    ordered: bool
    rate: int
    burst: int
    next_value: int


@dataclass(frozen=True)
class Trace:
    """Whether a server issued an ID, and to which useragent. "unknown" means its ledger does not cover it."""

    status: TraceStatus
    useragent: str | None


@dataclass(frozen=True)
class LedgerChunk:
    """The IDs that one useragent got from one slot in one segment of time, as a portable Roaring bitmap."""

    datacenter_id: int
    worker_id: int
    useragent: str
    segment: int
    bitmap: bytes


@dataclass(frozen=True)
class LedgerSpan:
    """A range of one slot's IDs, both ends included, for which the ledger knows every ID that was issued."""

    datacenter_id: int
    worker_id: int
    first_id: int
    last_id: int


@dataclass(frozen=True)
class LedgerPage:
    """One page of a server's ledger. `cursor` asks for the next page, and is None on the last."""

    chunks: list[LedgerChunk]
    covered: list[LedgerSpan]
    cursor: str | None
