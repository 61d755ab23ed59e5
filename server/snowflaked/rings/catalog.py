"""The rings in memory, built from their documents a slice at a time."""

import asyncio
import contextlib
import hashlib
import json
from collections.abc import Mapping
from typing import NamedTuple

from snowflaked.base.steps import in_slices
from snowflaked.rings.continuum import Continuum, build
from snowflaked.rings.spec import RingSpec
from snowflaked.store.documents import Document


class Built(NamedTuple):
    """A ring's points, and the document that they were made from.

    `digest` tells rings apart by their content, since a version can repeat after a deletion or a restore.
    """

    continuum: Continuum
    document: Document
    digest: str


class Catalog:
    """Builds the rings in the background, so that `built` follows `documents`.

    A ring keeps its old points until the new ones are complete.
    """

    def __init__(self) -> None:
        self.documents: Mapping[str, Document] = {}
        self.built: dict[str, Built] = {}
        self._stale: dict[str, None] = {}  # in the order of their changes
        self._building = asyncio.Lock()  # two builds at once would double each pause
        self._builder: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()  # pulsed when `documents` or `built` changes

    def follow(self, documents: Mapping[str, Document]) -> None:
        """Starts building the rings that changed, and drops those that are gone. Bodies must be valid."""
        for name in self.documents.keys() - documents.keys():
            self.built.pop(name, None)
        # By identity: a ring that is deleted and made again may be back at the same version.
        self._stale |= {name: None for name, new in documents.items() if new is not self.documents.get(name)}
        self.documents = documents
        self._wake_waiters()
        if self._builder is None or self._builder.done():
            self._builder = asyncio.create_task(self._build_all())

    async def catch_up(self, name: str) -> None:
        """Returns once lookups see the ring's present document, or a later one."""
        async with self._building:
            document = self.documents.get(name)
            old = self.built.get(name)
            if document is None or document.body is None:
                self.built.pop(name, None)
            elif old and old.document.body == document.body:
                self.built[name] = old._replace(document=document)
            else:
                continuum = await in_slices(build(RingSpec.from_checked_body(document.body)))
                if name in self.documents:
                    content = json.dumps(document.body, sort_keys=True).encode()
                    self.built[name] = Built(continuum, document, hashlib.sha256(content).hexdigest()[:32])
            self._wake_waiters()

    def is_building(self, name: str) -> bool:
        """Whether the ring exists, but has no points to serve until its build ends."""
        return name not in self.built and name in self.documents and self.documents[name].body is not None

    async def wait_for(self, name: str, timeout_s: float) -> None:
        """Has the ring built next, and waits until it is built or gone, or the time is up."""
        if name in self._stale:
            self._stale = {name: None} | self._stale
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while self.is_building(name):
                    await self._changed.wait()

    async def settle(self, timeout_s: float) -> None:
        """Waits until every ring is built, or the time is up."""
        if self._builder:
            await asyncio.wait([self._builder], timeout=timeout_s)

    async def close(self) -> None:
        """Stops building."""
        if self._builder:
            self._builder.cancel()
            await asyncio.wait([self._builder])

    def _wake_waiters(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def _build_all(self) -> None:
        while self._stale:
            name = next(iter(self._stale))
            del self._stale[name]
            await self.catch_up(name)
            await asyncio.sleep(0)
