"""The counters in a backup. They are under a key of their own, which earlier releases ignore."""

import asyncio
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from snowflaked.base.errors import UserError
from snowflaked.counters import rules
from snowflaked.counters.cluster import counter_path
from snowflaked.counters.journal import Journal
from snowflaked.counters.record import NewerFormat, Record, is_name
from snowflaked.zookeeper.session import Session

SKEW_MS = 70_000  # the least that a restore allows for; a record holds what its servers allow
BATCH = 64


@dataclass(frozen=True)
class SavedCounters:
    """Every counter's record, the deleted ones too. All were current at `known_ms`."""

    known_ms: int = 0
    records: dict[str, Record] = field(default_factory=dict)

    def to_keys(self) -> dict[str, Any]:
        """The keys to add to a backup: none, if there is no counter."""
        records = {name: record.to_dict() for name, record in self.records.items()}
        return {"counters": {"known_ms": self.known_ms, "records": records}} if records else {}

    @classmethod
    def from_keys(cls, backup: Any, where: str) -> "SavedCounters":
        """Reads a backup's JSON. Raises UserError if it is too new, and built-in errors if it is damaged."""
        saved = backup.get("counters", {"known_ms": 0, "records": {}})
        if type(saved["known_ms"]) is not int or not all(map(is_name, saved["records"])):
            raise ValueError("`counters` has a wrong time or name")
        try:
            return cls(saved["known_ms"], {name: Record.from_dict(r) for name, r in saved["records"].items()})
        except NewerFormat as error:
            raise UserError(f"A counter in {where} {error}. Upgrade snowflaked.") from None

    @classmethod
    def from_copies(cls, state_dir: Path, cluster_id: str) -> "SavedCounters":
        """What a stopped server of this cluster knew."""
        journal = Journal(state_dir)
        return cls(journal.known_ms, journal.records) if journal.cluster_id == cluster_id else cls()

    @classmethod
    async def read(cls, session: Session, fence_ms: int) -> "SavedCounters":
        """Reads ZooKeeper, whose fence is given. Raises UserError for a counter that cannot be read."""
        await session.sync()
        # Not the present time: this ZooKeeper may itself have been rolled back, to about its last renewal.
        slots = await session.get_children(f"{session.root}/slots")
        known_ms, records = max((znode.modified_ms for znode in slots.values()), default=0), {}
        for name, znode in (await session.get_children(counter_path(session))).items():
            try:
                if is_name(name):
                    records[name] = Record.from_json(znode.data)
            except ValueError as error:
                raise UserError(
                    f"Counter {name} {error}, and a backup without it would not be safe. Upgrade; or delete"
                    " its znode if it is damaged, and let a server put its copy back."
                ) from None
        must_jump = any(record.fence_ms < fence_ms for record in records.values())
        return cls(0 if must_jump else known_ms, records)

    async def restore(self, session: Session, fence_ms: int | None = None, now_ms: int = 0) -> list[str]:
        """Raises each counter above all that it can have reached; with no fence, only to its saved state.

        `now_ms` is ZooKeeper's time. Returns the znodes that were left as they are.
        """
        names, kept = list(self.records), []
        for at in range(0, len(names), BATCH):
            step = names[at : at + BATCH]
            written = await asyncio.gather(*(self._restore(session, name, fence_ms, now_ms) for name in step))
            kept += [f"counters/{name}" for name, done in zip(step, written, strict=True) if not done]
        return kept

    async def _restore(self, session: Session, name: str, fence_ms: int | None, now_ms: int) -> bool:
        path, saved = counter_path(session, name), self.records[name]
        for _ in range(100):  # servers may be using it
            znode = await session.get(path)
            try:
                found = znode and Record.from_json(znode.data)
            except ValueError:
                return False
            if fence_ms is not None:
                record = rules.recover(found, saved, self.known_ms, fence_ms, now_ms, SKEW_MS)
            elif found and found.position < saved.position:
                raise UserError(
                    f"ZooKeeper holds an older record of counter {name} than the backup, so it was rolled"
                    " back. Run this without --exact."
                )
            else:
                record = found or saved
            if record is None or record == found:
                return False
            data = record.to_json()
            if await (session.set(path, data, znode.version) if znode else session.create(path, data)):
                return True
        raise UserError(f"Counter {name} keeps changing. Run this again.")
