"""Saves a cluster's znodes, and loads them into an empty or older ensemble without letting any ID repeat."""

import asyncio
import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from snowflaked.base.errors import UserError, printable
from snowflaked.base.times import format_time, wall_ms
from snowflaked.counters.backup import SavedCounters
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.admin import read_slots
from snowflaked.leases.cluster.discovery import read_live_servers
from snowflaked.leases.cluster.registry import ZooKeeperRegistry
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.fence import fence_znode, raise_fence, slots_to_write
from snowflaked.leases.rules.registry import FoundCluster, Registry
from snowflaked.leases.rules.slots import FENCE_TOKEN, SlotRecord
from snowflaked.leases.rules.state import State
from snowflaked.limits.quota import from_document
from snowflaked.rings.spec import RingSpec
from snowflaked.store import folder, forms
from snowflaked.store.zookeeper import put_back
from snowflaked.zookeeper.session import Session
from snowflaked_client._common.address import parse_address

FORMAT = 2  # the newest that we know. A backup has the format of its newest ring or quota
COLLECTIONS = ("rings", "quotas")
CLOCK_MARGIN_MS = 30_000
CONNECT_WAIT_S = 2.0
CONNECTIONS_AT_ONCE = 256


@dataclass(frozen=True)
class Backup:
    """A snapshot of a cluster's record, slots, rings, quotas and counters."""

    taken_ms: int
    cluster: ClusterRecord
    slots: dict[Slot, SlotRecord]
    documents: dict[str, dict[str, bytes]]  # by collection, then by the znode's name
    servers: tuple[str, ...] = ()  # addresses that the slots do not show
    counters: SavedCounters = field(default_factory=SavedCounters)
    mark_ms: int = 0  # of the server whose state this was made from

    def free_from_ms(self, now_ms: int, max_skew_ms: int) -> int:
        """A time after every stopped server's last ID.

        Timestamps are ahead of ZooKeeper's clock if all clocks stepped back, so one lead counts for all.
        """
        heartbeats_ms = (record.heartbeat_ms for record in self.slots.values())
        return max(now_ms, self.mark_ms, *heartbeats_ms) + 3 * max_skew_ms

    def to_json(self) -> bytes:
        """The contents of the backup file."""
        stored = {
            collection: {name: json.loads(data) for name, data in documents.items()}
            for collection, documents in self.documents.items()
        }
        formats = (document["format"] for documents in stored.values() for document in documents.values())
        body = {
            "snowflaked_backup": max(formats, default=1),
            "taken_ms": self.taken_ms,
            "cluster": json.loads(self.cluster.to_json()),
            "slots": {str(slot): json.loads(record.to_json()) for slot, record in self.slots.items()},
        }
        if self.servers:
            body["servers"] = self.servers
        if self.mark_ms:
            body["mark_ms"] = self.mark_ms
        return json.dumps(body | stored | self.counters.to_keys(), indent=1).encode() + b"\n"

    @classmethod
    def from_json(cls, text: str, where: str) -> "Backup":
        """Parses a backup file, which `where` names. Raises UserError if it is damaged or too new."""
        try:
            body = json.loads(text)
            if body["snowflaked_backup"] > FORMAT:
                raise UserError(
                    f"{where} has format {body['snowflaked_backup']}, and this snowflaked knows only"
                    f" formats up to {FORMAT}. Upgrade snowflaked."
                )
            return cls(
                int(body["taken_ms"]),
                _cluster_record(body["cluster"]),
                {Slot.parse(name): _slot_record(name, record) for name, record in body["slots"].items()},
                {name: _documents(name, body[name]) for name in COLLECTIONS},
                tuple(str(parse_address(address)) for address in body.get("servers", ())),
                SavedCounters.from_keys(body, where),
                int(body.get("mark_ms", 0)),
            )
        except json.JSONDecodeError as error:
            cause = f"at line {error.lineno} it is cut off, or is not JSON" if text.strip() else "it is empty"
        except KeyError as error:
            cause = f"it lacks the key {error}"
        except ValueError as error:
            cause = printable(str(error)).removesuffix(".")
        except (TypeError, AttributeError, OverflowError, RecursionError) as error:
            cause = f"a value has the wrong type ({error})"
        raise UserError(
            f"{where} is not a whole snowflaked backup: {cause:.400}. Nothing was changed. Fix it, or give"
            " another file that `snowflaked backup` wrote."
        )

    async def fence(
        self, registry: Registry, lease_ms: int, now_ms: int, margin_ms: int = CLOCK_MARGIN_MS
    ) -> int:
        """Writes the cluster's record with a fence that outlasts every lease, and returns the fence's end."""
        held = [record for record in self.slots.values() if record.token not in (None, FENCE_TOKEN)]
        # Servers of version 1.0 leave the cluster's length alone, so their leases are measured. One that was
        # written under a fence may end with the fence.
        older = [r for r in held if not r.fence_length_ms and r.leased_until_ms != r.fence_ms]
        seen_ms = [record.leased_until_ms - record.heartbeat_ms for record in older]
        length_ms = max(max([lease_ms, *seen_ms]) + margin_ms, self.cluster.fence_length_ms)
        for _ in range(10):  # running servers may be repairing it too
            found = await self.read_cluster(registry)
            if record := await raise_fence(
                registry, found, replace(self.cluster, fence_length_ms=length_ms), now_ms
            ):
                return record.fence_ms
        raise UserError("The cluster's record in ZooKeeper keeps changing. Run this again.")

    async def read_cluster(self, registry: Registry) -> FoundCluster | None:
        """The cluster's record in ZooKeeper. Raises UserError if it is another cluster's."""
        found = await registry.read_cluster(fresh=True)
        ours = self.cluster
        if found and (found.record.cluster_id, found.record.layout) != (ours.cluster_id, ours.layout):
            raise UserError(
                f"{registry.name} holds cluster {found.record.cluster_id}, and the backup is of cluster"
                f" {ours.cluster_id}. Nothing was changed. Restore into an empty ZooKeeper, or stop that"
                f" cluster's servers and delete the znode {registry.cluster_path}."
            )
        return found


def _cluster_record(body: Any) -> ClusterRecord:
    try:
        return ClusterRecord.from_json(json.dumps(body).encode(), "")
    except UserError:  # whose advice is for a znode
        raise ValueError("`cluster` is damaged, or written by a newer snowflaked") from None


def _slot_record(name: str, body: Any) -> SlotRecord:
    if (record := SlotRecord.from_json(json.dumps(body).encode())) is None:
        raise ValueError(f"slot {name} is damaged, or written by a newer snowflaked")
    return record


def _documents(collection: str, saved: dict[str, Any]) -> dict[str, bytes]:
    documents = {name: json.dumps(stored, ensure_ascii=False).encode() for name, stored in saved.items()}
    for name, data in documents.items():
        if problem := _problem(collection, name, forms.decode(data)):
            raise ValueError(f"{collection}/{name} {problem}")
    return documents


def _problem(collection: str, znode_name: str, decoded: forms.Decoded) -> str | None:
    """Why a server could not use a ring or quota, as the end of a sentence."""
    if not (name := forms.from_znode_name(znode_name)) or decoded.body is None:
        return decoded.problem or "is not ours"
    try:
        if collection == "rings":
            RingSpec.from_body(decoded.body)
        else:
            from_document(name, decoded.body)
    except (ValueError, UserError) as error:
        return f"is damaged ({str(error).removesuffix('.')})"
    return None


async def take_backup(session: Session, cluster: ClusterRecord, now_ms: int) -> tuple[Backup, list[str]]:
    """Reads a backup from ZooKeeper. Also returns a line for each damaged ring or quota left out."""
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
            if problem := _problem(collection, name, decoded):
                left_out.append(f"{collection}/{name} {problem}, and is left out.")
            elif decoded.body is not None:
                changed_ms = decoded.changed_ms or znode.modified_ms
                documents[collection][name] = forms.encode(decoded.body, changed_ms=changed_ms)
    counters = await SavedCounters.read(session, cluster.fence_ms)
    return Backup(now_ms, cluster, slots, documents, counters=counters), left_out


def backup_from_copies(cluster: ClusterRecord, cache: Path, state: State) -> Backup:
    """A backup of what one server knew: the cluster's record, and its copies of the rings and quotas."""
    documents: dict[str, dict[str, bytes]] = {collection: {} for collection in COLLECTIONS}
    for collection in COLLECTIONS:
        for name, data in folder.read_all(cache / collection).items():
            copy = forms.decode(data)
            if copy.body is not None and not _problem(collection, forms.to_znode_name(name), copy):
                documents[collection][forms.to_znode_name(name)] = forms.encode(
                    copy.body, None, copy.changed_ms or 1
                )
    counters = SavedCounters.from_copies(cache.parent, cluster.cluster_id)
    mark_ms = state.mark(state.written.slot) if state.written else 0
    return Backup(wall_ms(), cluster, {}, documents, state.servers, counters, mark_ms)


async def refuse_running_servers(session: Session, backup: Backup) -> None:
    """Raises UserError if anything listens at an address that the backup or ZooKeeper knows."""
    stored = [entry.record for entry in await read_slots(session, 0) if entry.record]
    known = {record.address for record in (*backup.slots.values(), *stored)}
    known |= {*backup.servers, *(str(server.address) for server in await read_live_servers(session))}
    addresses = sorted(known - {""})
    for at in range(0, len(addresses), CONNECTIONS_AT_ONCE):
        step = addresses[at : at + CONNECTIONS_AT_ONCE]
        for address, listens in zip(step, await asyncio.gather(*map(_listens, step)), strict=True):
            if listens:
                raise UserError(
                    f"The server at {printable(address)} answers, so not all are stopped. Nothing was"
                    " changed. Stop it, or run this without --all-stopped."
                )


async def _listens(address: str) -> bool:
    """A connection is enough: a server that is paused, or wants a certificate, accepts one too."""
    try:
        _, writer = await asyncio.wait_for(asyncio.open_connection(*parse_address(address)), CONNECT_WAIT_S)
    except (OSError, ValueError):
        return False
    writer.close()
    return True


async def restore_fenced(
    session: Session, backup: Backup, lease_ms: int, now_ms: int, free_from_ms: int | None = None
) -> tuple[int, list[str]]:
    """Restores a backup behind a fence. Returns the fence's end, and the znodes left unchanged.

    With `free_from_ms`, the slots are then released. The fence is as long as ever, because a server takes a
    lower one than it has known for a sign of lost data.
    """
    registry = ZooKeeperRegistry(session)
    await backup.read_cluster(registry)
    if now_ms + CLOCK_MARGIN_MS < backup.taken_ms:
        raise UserError(
            f"The backup dates from {format_time(backup.taken_ms)}, which is the future by ZooKeeper's clock."
            " Nothing was changed. Correct that clock or, if it is right, `taken_ms` in the backup."
        )
    # The fence first: in an ensemble that was rolled back, servers can claim slots until it is there.
    fence_ms = await backup.fence(registry, lease_ms, now_ms)
    kept = await backup.counters.restore(session, fence_ms, now_ms)
    kept += await _restore_documents(session, backup)
    for step in slots_to_write(backup.cluster.layout, backup.slots):
        done = await asyncio.gather(
            *(fence_znode(registry, slot, fence_ms, backup.slots.get(slot), free_from_ms) for slot in step)
        )
        kept += [f"slots/{slot}" for slot, fenced in zip(step, done, strict=True) if not fenced]
    return fence_ms, kept


async def restore_exactly(session: Session, backup: Backup) -> list[str]:
    """Creates what is missing, with no fence. Returns the znodes that were left as they are."""
    registry = ZooKeeperRegistry(session)
    await backup.read_cluster(registry)
    if not backup.slots:
        raise UserError(
            "This backup has no slots, like one from `snowflaked state backup`, so it needs a fence. Nothing"
            " was changed. Run this without --exact."
        )
    there = await session.get_children(f"{session.root}/slots")
    for slot, record in backup.slots.items():
        znode = there.get(str(slot))
        if znode and znode.modified_ms <= backup.taken_ms and SlotRecord.from_json(znode.data) != record:
            raise UserError(
                f"{registry.name} holds an older record of slot {slot} than the backup, so it was rolled"
                " back. Nothing was changed. Run this without --exact."
            )
    kept = [
        f"slots/{slot}"
        for slot, record in backup.slots.items()
        if not await registry.write(slot, record, None)
    ]
    kept += await backup.counters.restore(session)
    kept += await _restore_documents(session, backup)
    # Last, so that a restore that was cut short lets no server in, and can be run again.
    await registry.write_cluster(backup.cluster, None)
    return kept


async def _restore_documents(session: Session, backup: Backup) -> list[str]:
    kept = []
    for collection, documents in backup.documents.items():
        for name, data in documents.items():
            saved, path = forms.decode(data), f"{collection}/{name}"
            # A backup of version 1.0 does not say when a document changed, so any other copy wins.
            if not await put_back(session, f"{session.root}/{path}", saved.body or {}, saved.changed_ms or 1):
                kept.append(path)
    return kept
