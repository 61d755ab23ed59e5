"""Saves a cluster's znodes, and loads them into an empty ensemble without letting any ID repeat."""

import asyncio
import json
import re
from dataclasses import dataclass, replace
from typing import Any

from snowflaked.errors import UserError
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster_record import ClusterRecord
from snowflaked.leases.slots import RESTORED_TOKEN, SlotRecord
from snowflaked.store import forms
from snowflaked.times import wall_ms
from snowflaked.zookeeper import Session

FORMAT = 1
COLLECTIONS = ("rings", "quotas")
MAX_FENCED_SLOTS = 4096  # past this, only the datacenters that the backup knows are fenced
CLOCK_MARGIN_MS = 30_000


@dataclass(frozen=True)
class Backup:
    taken_ms: int
    cluster: ClusterRecord
    slots: dict[Slot, SlotRecord]
    documents: dict[str, dict[str, bytes]]  # by collection, then by the znode's name

    def to_json(self) -> bytes:
        body = {
            "snowflaked_backup": FORMAT,
            "taken_ms": self.taken_ms,
            "cluster": json.loads(self.cluster.to_json()),
            "slots": {str(slot): json.loads(record.to_json()) for slot, record in self.slots.items()},
        }
        for collection, documents in self.documents.items():
            body[collection] = {name: json.loads(data) for name, data in documents.items()}
        return json.dumps(body, indent=1).encode() + b"\n"

    @classmethod
    def from_json(cls, text: str, where: str) -> "Backup":
        try:
            body = json.loads(text)
            if body["snowflaked_backup"] > FORMAT:
                raise UserError(
                    f"{where} has format {body['snowflaked_backup']}, and this snowflaked knows only"
                    f" {FORMAT}. Upgrade snowflaked."
                )
            return cls(
                int(body["taken_ms"]),
                ClusterRecord.from_json(json.dumps(body["cluster"]).encode(), f"cluster in {where}"),
                {Slot.parse(name): _slot_record(record) for name, record in body["slots"].items()},
                {name: dict(map(_document, body[name].items())) for name in COLLECTIONS},
            )
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            raise UserError(
                f"{where} is not a whole snowflaked backup. Give a file that `snowflaked backup` wrote."
            ) from None

    def fenced_slots(self, lease_ms: int, now_ms: int) -> dict[Slot, SlotRecord]:
        """Since the backup, any slot may have been claimed or renewed, but not for longer than one lease.

        So nobody may claim a slot until that has passed. A server with a running lease takes its own back.
        """
        layout = self.cluster.layout
        datacenters = set(range(1 << layout.datacenter_bits))
        if len(datacenters) << layout.worker_bits > MAX_FENCED_SLOTS:
            datacenters = {slot.datacenter_id for slot in self.slots}
        held = [record for record in self.slots.values() if record.token not in (None, RESTORED_TOKEN)]
        lease_ms = max([lease_ms, *(record.leased_until_ms - record.heartbeat_ms for record in held)])
        fence = SlotRecord("", RESTORED_TOKEN, 0, now_ms + lease_ms + CLOCK_MARGIN_MS)
        fenced = {Slot(dc, worker): fence for dc in datacenters for worker in range(1 << layout.worker_bits)}
        for slot, record in self.slots.items():
            until_ms = max(fence.leased_until_ms, record.leased_until_ms)
            fenced[slot] = replace(fence, address=record.address, leased_until_ms=until_ms)
        return fenced


def _slot_record(body: Any) -> SlotRecord:
    if (record := SlotRecord.from_json(json.dumps(body).encode())) is None:
        raise ValueError(body)
    return record


def _document(entry: tuple[str, Any]) -> tuple[str, bytes]:
    name, data = entry[0], json.dumps(entry[1], ensure_ascii=False).encode()
    if not name or forms.from_znode_name(name) is None or forms.decode(data).problem:
        raise ValueError(name)
    return name, data


async def take_backup(session: Session, cluster: ClusterRecord) -> tuple[Backup, list[str]]:
    """The backup, and a line for each damaged ring or quota that it leaves out."""
    slots = {}
    for name, znode in (await session.get_children(f"{session.root}/slots")).items():
        if re.fullmatch(r"[0-9]+-[0-9]+", name):
            if (record := SlotRecord.from_json(znode.data)) is None:
                raise UserError(
                    f"Slot {name} is damaged, or written by a newer snowflaked, and a backup without it would"
                    " not be safe. Upgrade; or, once any lease on it has surely ended, delete its znode."
                )
            slots[Slot.parse(name)] = record
    documents: dict[str, dict[str, bytes]] = {collection: {} for collection in COLLECTIONS}
    left_out = []
    for collection in COLLECTIONS:
        for name, znode in (await session.get_children(f"{session.root}/{collection}")).items():
            decoded = forms.decode(znode.data)
            if decoded.newer:
                raise UserError(f"{collection}/{name} {decoded.problem}. Upgrade snowflaked.")
            if decoded.problem or forms.from_znode_name(name) is None:
                left_out.append(f"{collection}/{name} {decoded.problem or 'is not ours'}, and is left out.")
            else:
                documents[collection][name] = znode.data
    return Backup(wall_ms(), cluster, slots, documents), left_out


async def restore_backup(session: Session, backup: Backup, slots: dict[Slot, SlotRecord]) -> list[str]:
    """Creates what is missing, and overwrites nothing. Returns the paths that were there already."""
    cluster_path = f"{session.root}/cluster"
    if znode := await session.get(cluster_path):
        there = ClusterRecord.from_json(znode.data, cluster_path)
        if there != backup.cluster:
            raise UserError(
                f"{session.config.hosts} holds cluster {there.cluster_id}, and the backup is of cluster"
                f" {backup.cluster.cluster_id}. Nothing was changed. Restore into an empty ZooKeeper."
            )
    znodes = [(f"slots/{slot}", record.to_json()) for slot, record in slots.items()]
    znodes += [
        (f"{name}/{child}", data) for name in COLLECTIONS for child, data in backup.documents[name].items()
    ]
    kept = []
    for at in range(0, len(znodes), 64):
        step = znodes[at : at + 64]
        made = await asyncio.gather(*(session.create(f"{session.root}/{path}", data) for path, data in step))
        kept += [path for (path, _), new in zip(step, made, strict=True) if not new]
    # Last, so that a restore that was cut short lets no server in, and can be run again.
    await session.create(cluster_path, backup.cluster.to_json())
    return kept
