"""What the calls return. Fields are named as in the IDL."""

from dataclasses import dataclass
from typing import Literal

Algorithm = Literal["ketama", "libmemcached", "fnv1_32", "crc32"]
TraceStatus = Literal["issued", "not_issued", "unknown"]


@dataclass(frozen=True)
class IdParts:
    timestamp_ms: int
    datacenter_id: int
    worker_id: int
    sequence: int


@dataclass(frozen=True)
class IdLayout:
    epoch_ms: int
    datacenter_bits: int
    worker_bits: int
    sequence_bits: int


@dataclass(frozen=True)
class ServerInfo:
    version: str
    layout: IdLayout
    ready: bool
    reason: str | None
    datacenter_id: int
    worker_id: int | None
    address: str
    cluster_id: str | None
    timestamp_ms: int


@dataclass(frozen=True)
class Ring:
    """`nodes` has each node's weight by its name."""

    name: str
    nodes: dict[str, int]
    algorithm: Algorithm
    virtual_nodes: int
    version: int


@dataclass(frozen=True)
class Quota:
    useragent: str
    rate: float
    burst_s: float
    warmup_s: float
    max_wait_ms: int
    source: str


@dataclass(frozen=True)
class Trace:
    status: TraceStatus
    useragent: str | None


@dataclass(frozen=True)
class LedgerChunk:
    datacenter_id: int
    worker_id: int
    useragent: str
    segment: int
    bitmap: bytes


@dataclass(frozen=True)
class LedgerSpan:
    datacenter_id: int
    worker_id: int
    first_id: int
    last_id: int


@dataclass(frozen=True)
class LedgerPage:
    """`cursor` asks for the next page, and is None on the last."""

    chunks: list[LedgerChunk]
    covered: list[LedgerSpan]
    cursor: str | None
