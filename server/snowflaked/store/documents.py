"""A collection of named, versioned documents, whatever keeps it."""

import asyncio
import contextlib
import logging
import random
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from snowflaked.base.errors import UserError
from snowflaked.store import forms
from snowflaked_client.errors import Conflict, InvalidRequest, Unavailable

MAX_DOCUMENTS = 1000
MAX_DOCUMENT_BYTES = 900_000  # a znode holds 1 MB
MAX_ESCAPED_NAME = 190  # with its mask of capitals, and as a draft, it fits a file name's 255 bytes
MAX_LOCK_WAIT_S = 10.0
MAX_ATTEMPTS = 50
MAX_BACKOFF_S = 0.05

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Document:
    """A JSON body and its version.

    `body` is None where the stored document is damaged or of a newer format, and `problem` says why.

    Watchers get the last good body and its version in that case, if there is one, with `problem` set.
    Versions count from 1, and do so again after a deletion. Nobody may change a body.
    """

    body: Mapping[str, Any] | None
    version: int
    problem: str | None = None
    # In a cluster, this tells which of two copies is the later one: versions do not survive a loss of data.
    changed_ms: int = field(default=0, compare=False)


Listener = Callable[[Mapping[str, Document]], None]
Check = Callable[[str, Mapping[str, Any]], object]


class Stored(NamedTuple):
    """A document's raw bytes, as they were read from a file or a znode."""

    data: bytes
    version: int | None = None  # None where it is in the data
    modified_ms: int = 0  # stands in where the data does not say when it was changed


class _Seen(NamedTuple):
    """A decoded document, with a hash of its raw form that shows when it changes."""

    fingerprint: int
    document: Document
    newer: bool


class DocumentStore(ABC):
    """Reads, changes and watches a collection of documents.

    Reads and changes run one at a time, so watchers never see an older state after a newer one.
    """

    def __init__(self, collection: str) -> None:
        self._collection = collection
        self._loaded = False
        self._changed = False
        self._seen: dict[str, _Seen] = {}  # as stored
        self._served: dict[str, Document] = {}  # as watchers see it
        self._listeners: list[Listener] = []
        self._checks: list[Check] = []
        self._lock = asyncio.Lock()
        self._updating = asyncio.Lock()  # so that this server's own updates never conflict

    def watch(self, listener: Listener, check: Check | None = None) -> None:
        """Calls the listener with the whole collection once it is loaded, and after every change.

        A document that did not change is the same object as last time. `check(name, body)` raises
        UserError or InvalidRequest for a body that makes no sense, which then counts as damaged and so
        never replaces the last good copy. Give it before `start`.
        """
        self._listeners.append(listener)
        if check:
            self._checks.append(check)
        if self._loaded:
            listener(dict(self._served))

    @abstractmethod
    async def start(self) -> None:
        """Loads the documents that are available without waiting for ZooKeeper."""

    @abstractmethod
    async def close(self) -> None:
        """Stops any background work, and stops calling the listeners."""

    async def read(self, name: str) -> Document | None:
        """The document as it is stored now."""
        async with self._locked():
            seen = await self._current(name)
        return seen.document if seen else None

    async def update(
        self, name: str, change: Callable[[Document | None], Awaitable[Mapping[str, Any] | None]]
    ) -> Document | None:
        """Stores the body that `change` makes of the present document, or deletes the document for None.

        If another server writes in between, `change` runs again. Returns the document as stored.
        """
        async with self._holding(self._updating):
            for attempt in range(MAX_ATTEMPTS):
                current = await self.read(name)
                body, version = await change(current), current.version if current else 0
                with contextlib.suppress(Conflict):
                    if body is not None:
                        return await self.write(name, body, version)
                    await self.delete(name, version)
                    return None
                await asyncio.sleep(random.uniform(0, min(0.002 * 2**attempt, MAX_BACKOFF_S)))
        raise Unavailable(
            f"Others changed {self._title(name)} first, {MAX_ATTEMPTS} times in a row. Try again."
        )

    async def write(self, name: str, body: Mapping[str, Any], expected_version: int) -> Document:
        """Writes a document by compare-and-set, or raises Conflict. Version 0 means that it must be new."""
        # Shielded, so that watchers hear of the change even if the caller has gone.
        return await asyncio.shield(self._write(name, body, expected_version))

    async def delete(self, name: str, expected_version: int) -> None:
        """Deletes a document. Raises Conflict if it is gone, or is at another version."""
        await asyncio.shield(self._delete(name, expected_version))

    @abstractmethod
    async def _fetch(self, name: str) -> Stored | None: ...

    @abstractmethod
    async def _count(self) -> int: ...

    @abstractmethod
    def _encode(self, name: str, body: Mapping[str, Any], version: int) -> bytes: ...

    @abstractmethod
    async def _put(self, name: str, data: bytes, expected_version: int) -> Stored | None:
        """Stores the bytes. None if someone else changed the document first."""

    @abstractmethod
    async def _remove(self, name: str, expected_version: int) -> bool:
        """Removes the document. False if someone else changed it first."""

    async def _write(self, name: str, body: Mapping[str, Any], expected_version: int) -> Document:
        async with self._locked():
            await self._expect(name, expected_version)
            data = self._encode(name, body, expected_version + 1)
            if len(data) > MAX_DOCUMENT_BYTES:
                raise InvalidRequest(
                    f"{self._title(name)} would take {len(data):,} bytes to store, and the limit is"
                    f" {MAX_DOCUMENT_BYTES:,}. Make it smaller."
                )
            if expected_version == 0 and await self._count() >= MAX_DOCUMENTS:
                raise InvalidRequest(
                    f"There are {MAX_DOCUMENTS:,} stored {self._collection}, the limit. Remove one first."
                )
            stored = await self._put(name, data, expected_version)
            if stored is None:
                raise self._conflict(name)
            self._note(name, stored)
            return self._seen[name].document

    async def _delete(self, name: str, expected_version: int) -> None:
        async with self._locked():
            await self._expect(name, expected_version)
            if expected_version == 0 or not await self._remove(name, expected_version):
                raise self._conflict(name)
            self._note(name, None)

    async def _expect(self, name: str, version: int) -> None:
        seen = await self._current(name)
        if seen and seen.newer:
            raise InvalidRequest(f"{seen.document.problem} Change it through a newer server.")
        if version != (seen.document.version if seen else 0):
            raise self._conflict(name)

    async def _current(self, name: str) -> _Seen | None:
        if not 0 < len(forms.to_znode_name(name)) <= MAX_ESCAPED_NAME:
            raise InvalidRequest(f"{name!r:.80} cannot be stored. Use a name of 1 to 128 letters and digits.")
        self._note(name, await self._fetch(name))
        return self._seen.get(name)

    @contextlib.asynccontextmanager
    async def _holding(self, lock: asyncio.Lock) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(MAX_LOCK_WAIT_S):
                await lock.acquire()
        except TimeoutError:
            raise Unavailable(f"The store of {self._collection} is busy or stalled. Try again.") from None
        try:
            yield
        finally:
            lock.release()

    @contextlib.asynccontextmanager
    async def _locked(self) -> AsyncIterator[None]:
        """Holds the lock, and then tells the watchers of whatever was noted meanwhile."""
        async with self._holding(self._lock):
            try:
                yield
            finally:
                self._publish()

    def _note(self, name: str, stored: Stored | None) -> None:
        """Records what is stored under a name now."""
        if stored is None:
            self._seen.pop(name, None)
            self._changed |= self._served.pop(name, None) is not None
            return
        before = self._seen.get(name)
        if before and before.fingerprint == hash(stored):
            return
        decoded = self._decode(name, stored.data)
        version = stored.version or decoded.version or (before.document.version if before else 1)
        problem = decoded.problem and f"{self._title(name)} {decoded.problem.removesuffix('.')}."
        document = Document(decoded.body, version, problem, decoded.changed_ms or stored.modified_ms)
        self._seen[name] = _Seen(hash(stored), document, decoded.newer)
        last = self._served.get(name)
        if problem and last and last.body is not None:
            log.error("%s Its last good version, %d, stays in use.", problem, last.version)
            document = replace(last, problem=problem)
        elif problem:
            log.error("%s There is no good copy to use.", problem)
        if last is None or (document, document.changed_ms) != (last, last.changed_ms):
            self._served[name] = document
            self._changed = True

    def _decode(self, name: str, data: bytes) -> forms.Decoded:
        decoded = forms.decode(data)
        if decoded.body is not None:
            try:
                for check in self._checks:
                    check(name, decoded.body)
            except (UserError, InvalidRequest) as error:
                return forms.Decoded(None, decoded.version, f"is damaged: {error}")
        return decoded

    def _mark_loaded(self) -> None:
        self._changed |= not self._loaded
        self._loaded = True

    def _publish(self) -> None:
        if not (self._loaded and self._changed):
            return
        self._changed = False
        for listener in self._listeners:
            try:
                listener(dict(self._served))
            except Exception:  # one watcher's fault must not end the watching
                log.exception("A watcher of the %s failed", self._collection)

    def _title(self, name: str) -> str:
        return f"{name!r} in the stored {self._collection}"

    def _conflict(self, name: str) -> Conflict:
        return Conflict(f"{self._title(name)} was changed by someone else. Read it again.")
