"""What a state directory remembers."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.rules.cluster_record import ClusterRecord

MAX_MARKS = 512
MAX_SERVERS = 32
MAX_ADDRESS_BYTES = 300


@dataclass(frozen=True)
class Lease:
    """A lease as it is kept on disk, so that a restart can resume it without ZooKeeper."""

    slot: Slot
    address: str
    tokens: tuple[str, ...]  # the slot's znode holds one of these, if the slot is still ours
    until_ms: int  # as ZooKeeper confirmed it; 0 if ZooKeeper must confirm it before any use
    held_ms: int
    inode: int  # the state file's inode: a copy has another, and must not resume the original's slot
    fence_ms: int = 0  # under which it was written
    version: int = 0  # of the znode; only version 1.1 reads it


@dataclass(frozen=True)
class Written:
    """The last write to a slot that ZooKeeper confirmed. If that is gone, ZooKeeper has lost data."""

    slot: Slot
    fence_ms: int
    cluster_created_ms: int | None  # None in a state of version 1.1
    version: int
    leased_until_ms: int


@dataclass(frozen=True)
class State:
    """The contents of the state file: the layout, the marks, the cluster and the lease."""

    layout: Layout
    marks: Mapping[Slot, int] = field(default_factory=dict)  # no ID of the slot was stamped later, here
    other_marks_ms: int = 0  # stands for the marks that did not fit
    not_before_ms: int = 0
    cluster_id: str | None = None
    # With the ID and the layout, the cluster's record as it was last read, and from where.
    fence: tuple[int, int] = (0, 0)  # its end, and the length of a new one
    zookeeper: str | None = None
    lease: Lease | None = None
    lock_changed_ns: int = 0  # the lock file's ctime, which no copy or restore can keep
    cluster_znode: tuple[int, int] | None = None  # the time of creation and the version of that record
    on_ensemble: bool = False  # whether that ZooKeeper had several members
    written: Written | None = None
    servers: tuple[str, ...] = ()  # the addresses last seen in discovery, for `restore --all-stopped`

    @property
    def cluster(self) -> ClusterRecord | None:
        """The record of the cluster that the directory belongs to."""
        return ClusterRecord(self.cluster_id, self.layout, *self.fence) if self.cluster_id else None

    def mark(self, slot: Slot) -> int:
        """The time after which this directory has issued no ID of the slot."""
        return self.marks.get(slot, self.other_marks_ms)

    def with_lease_unconfirmed(self) -> "State":
        """A copy whose lease keeps its tokens, and cannot be resumed without ZooKeeper."""
        return replace(self, lease=self.lease and replace(self.lease, until_ms=0))

    def with_mark(self, slot: Slot, mark_ms: int) -> "State":
        """A copy with the slot's mark set. Beyond MAX_MARKS, the oldest goes into `other_marks_ms`."""
        marks, other_marks_ms = {**self.marks, slot: mark_ms}, self.other_marks_ms
        if len(marks) > MAX_MARKS:
            oldest = min(marks.keys() - {slot}, key=marks.__getitem__)
            other_marks_ms = max(other_marks_ms, marks.pop(oldest))
        return replace(self, marks=marks, other_marks_ms=other_marks_ms)

    def with_servers(self, live: Iterable[str]) -> "State":
        """A copy that lists these addresses first, and then as many of the earlier ones as fit."""
        short = (address for address in live if len(json.dumps(address)) <= MAX_ADDRESS_BYTES)
        return replace(self, servers=tuple(dict.fromkeys([*short, *self.servers]))[:MAX_SERVERS])

    def without_cluster(self) -> "State":
        """A copy that knows nothing of any cluster, and keeps the marks."""
        kept = self.layout, self.marks, self.other_marks_ms, self.not_before_ms
        return State(*kept, lock_changed_ns=self.lock_changed_ns)

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the state file."""
        lease = self.lease and {**asdict(self.lease), "slot": str(self.lease.slot)}
        if lease:
            lease["home"] = lease.pop("inode")
        return {
            "layout": asdict(self.layout),
            "marks": {str(slot): mark_ms for slot, mark_ms in self.marks.items()},
            "other_marks_ms": self.other_marks_ms,
            "not_before_ms": self.not_before_ms,
            "cluster_id": self.cluster_id,
            "fence": self.fence,
            "zookeeper": self.zookeeper,
            "lock_changed_ns": self.lock_changed_ns,
            "cluster_znode": self.cluster_znode,
            "on_ensemble": self.on_ensemble,
            "written": self.written and {**asdict(self.written), "slot": str(self.written.slot)},
            "servers": self.servers,
            # Apart from the lease, where version 1.0 would fail on keys that it does not know.
            "lease_znode": lease and {key: lease.pop(key) for key in ("fence_ms", "version")},
            "lease": lease,
        }

    @classmethod
    def from_dict(cls, body: Mapping[str, Any]) -> "State":
        """Reads what `to_dict` made, also in versions 1.0 and 1.1."""
        lease = body["lease"] and body["lease"] | body.get("lease_znode", {})
        if lease:
            lease["inode"] = lease.pop("home")
            lease = Lease(**lease | {"slot": Slot.parse(lease["slot"]), "tokens": tuple(lease["tokens"])})
        if written := body.get("written"):
            written = Written(**written | {"slot": Slot.parse(written["slot"])})
        elif "written" not in body and lease and lease.until_ms:
            written = Written(lease.slot, lease.fence_ms, None, lease.version, lease.until_ms)
        znode = body.get("cluster_znode")
        return cls(
            layout=Layout(**body["layout"]),
            marks={Slot.parse(slot): mark_ms for slot, mark_ms in body["marks"].items()},
            other_marks_ms=body["other_marks_ms"],
            not_before_ms=body["not_before_ms"],
            cluster_id=body["cluster_id"],
            fence=tuple(body.get("fence", (0, 0))),
            zookeeper=body.get("zookeeper"),
            lock_changed_ns=body.get("lock_changed_ns", 0),
            lease=lease,
            cluster_znode=znode and tuple(znode),
            on_ensemble=body.get("on_ensemble", False),
            written=written,
            servers=tuple(body.get("servers", ())),
        )
