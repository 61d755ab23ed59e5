"""The file `counters` in the state directory: a standalone server's counters, or a clustered one's copies.

Each line is a CRC-32 and a JSON object. The first is the header, and a later line about a counter replaces an
earlier one. Lines are appended, so any beginning of the file is a true earlier state.
"""

import asyncio
import io
import json
import logging
import os
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from snowflaked.base.disk_thread import DiskThread
from snowflaked.base.durable import write_durably
from snowflaked.base.errors import UserError
from snowflaked.counters.keeper import Copies
from snowflaked.counters.record import FORMAT, NewerFormat, Record, is_name
from snowflaked_client.errors import Unavailable

FILE_NAME = "counters"
SPARE_LINES = 10_000  # the file is written anew when it has this many lines more than twice its counters
WRITE_SLACK_NS = 10**9  # a file that changed this long after our last write was changed by someone else

log = logging.getLogger(__name__)


class Journal(Copies):
    """Copies on disk. The file is made with the first counter, and its directory must be locked."""

    def __init__(self, state_dir: Path) -> None:
        super().__init__()
        self.path = state_dir / FILE_NAME
        # Copying or restoring a directory gives its lock file a new change time.
        lock = state_dir / "lock"  # a copy that `state backup` reads may have none
        self._lock_changed_ns = lock.stat().st_ctime_ns if lock.exists() else 0
        self._unsaved: dict[str, Record] = {}
        self._synced = True
        self._saved_known_ms = self._written_ns = 0
        self._lines: int | None = None  # None until this process has written the file whole
        self._saving = asyncio.Lock()
        self._thread: DiskThread | None = None
        self._load()

    @property
    def has_news(self) -> bool:
        """Whether a power cut would lose the latest state of a counter."""
        return bool(self._unsaved) or not self._synced

    def put(self, name: str, record: Record) -> None:
        """Replaces a copy in memory."""
        self.records[name] = self._unsaved[name] = record

    def change_owner(self, cluster_id: str | None, records: Mapping[str, Record], known_ms: int) -> None:
        """Replaces everything. The next save writes all of it, or none."""
        super().change_owner(cluster_id, records, known_ms)
        self._unsaved, self._lines = dict(records), None

    async def save(self, *, sync: bool = True) -> None:
        """Writes what is new. Those who wait meanwhile share the next write. Raises Unavailable."""
        async with self._saving:
            is_due = self._unsaved or (sync and (not self._synced or self.known_ms != self._saved_known_ms))
            if not (self.records and is_due):
                return
            new, known_ms, lines, cluster_id = self._unsaved, self.known_ms, self._lines, self.cluster_id
            # If this fails or is cancelled, the file may end in half a line, so the next save replaces it.
            self._unsaved, self._lines, self._synced = {}, None, False
            if whole := lines is None or lines > 2 * len(self.records) + SPARE_LINES:
                header = {"format": FORMAT, "cluster_id": cluster_id, "lock_ns": self._lock_changed_ns}
                new, lines = dict(self.records), 0
                job = partial(self._replace, header, new, known_ms)
            else:
                job = partial(self._append, new, known_ms, sync)
            self._thread = self._thread or DiskThread("counters")
            try:
                await self._thread.run(job)
            except BaseException as error:
                self._unsaved = new | self._unsaved
                if not isinstance(error, OSError):
                    raise
                raise Unavailable(f"Cannot write {self.path}: {error.strerror}. Check its disk.") from None
            if cluster_id == self.cluster_id:
                self._lines = (lines or 0) + len(new) + 1
            self._synced = sync or whole
            self._saved_known_ms = known_ms

    def close(self) -> None:
        """Ends the thread."""
        if self._thread:
            self._thread.stop()

    def _replace(self, header: dict[str, Any], records: dict[str, Record], known_ms: int) -> None:
        write_durably(self.path, _line(header) + _lines(records, known_ms, 0))
        self._append({}, known_ms, sync=True)  # the rename has changed the file's time

    def _append(self, records: dict[str, Record], known_ms: int, sync: bool) -> None:
        with open(os.open(self.path, os.O_WRONLY | os.O_APPEND), "wb") as file:
            os.utime(file.fileno())  # to learn the time by the file system's clock
            file.write(_lines(records, known_ms, os.fstat(file.fileno()).st_ctime_ns))
            if sync:
                file.flush()
                os.fsync(file.fileno())

    def _load(self) -> None:
        number = 1
        try:
            with self.path.open("rb") as file:
                header = _parse(file.readline())
                if header["format"] > FORMAT:
                    raise NewerFormat(
                        f"has format {header['format']}, and this snowflaked knows only {FORMAT}"
                    )
                self.cluster_id = header["cluster_id"]
                for line in file:
                    number += 1
                    if line.endswith(b"\n"):  # otherwise a crash cut it short, and it was never used
                        self._apply(_parse(line))
                # The lock alone would miss a restore by rsync, which skips files that are the same.
                was_changed = os.fstat(file.fileno()).st_ctime_ns > self._written_ns + WRITE_SLACK_NS
                self.was_copied = was_changed or header["lock_ns"] != self._lock_changed_ns
        except FileNotFoundError:
            pass
        except OSError as error:
            raise UserError(f"Cannot read {self.path}: {error.strerror}. Check its owner and mode.") from None
        except NewerFormat as error:
            raise UserError(f"{self.path} {error}. It is left untouched: upgrade snowflaked.") from None
        except (ValueError, TypeError, KeyError):
            if self.cluster_id:  # copies, which a power cut can damage since not all are synced
                log.warning(
                    "%s is damaged at line %d, so only what is before that is used", self.path, number
                )
                return
            raise UserError(
                f"{self.path} is damaged at line {number}. In a cluster, delete it: it holds only copies. On"
                " a standalone server, restore the whole state directory from a copy; or delete the file,"
                " and create each counter again with a --start above every number that it has issued."
            ) from None

    def _apply(self, body: Any) -> None:
        if "known_ms" in body:
            # Counted as saved: a save with no news would hide that the file was copied.
            self.known_ms = self._saved_known_ms = int(body["known_ms"])
            self._written_ns = int(body["written_ns"])
        elif is_name(body["name"]):
            self.records[body["name"]] = Record.from_dict(body)
        else:
            raise ValueError(body["name"])


def _lines(records: dict[str, Record], known_ms: int, written_ns: int) -> bytes:
    lines = io.BytesIO()
    lines.writelines(_line({"name": name, **record.to_dict()}) for name, record in records.items())
    # Last, because it is true only with the lines before it.
    lines.write(_line({"known_ms": known_ms, "written_ns": written_ns}))
    return lines.getvalue()


def _line(body: dict[str, Any]) -> bytes:
    text = json.dumps(body, separators=(",", ":")).encode()
    return b"%08x %b\n" % (zlib.crc32(text), text)


def _parse(line: bytes) -> Any:
    if int(line[:8], 16) != zlib.crc32(text := line[9:-1]):
        raise ValueError(line)
    return json.loads(text)
