"""The store of a cluster: a znode for each document, watched by every server."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from snowflaked.base.times import wall_ms
from snowflaked.store import forms
from snowflaked.store.cache import Cache
from snowflaked.store.documents import Document, DocumentStore, Stored
from snowflaked.zookeeper.errors import failed_change
from snowflaked.zookeeper.session import Session, Unreachable, Znode
from snowflaked_client.errors import Unavailable

# A watch does not say which znode fired it. One callback for each name would grow without bound, so names
# share this many, and a change rereads only the names that share its callback.
WATCH_GROUPS = 256
READS_AT_ONCE = 16
RETRY_S = 0.5

_IN_REPAIR = "The cluster is being repaired. Try again."

T = TypeVar("T")

log = logging.getLogger(__name__)


class ZooKeeperStore(DocumentStore):
    """Keeps each document in a znode, and a copy on disk.

    A document's version is its znode's plus one.

    `checked_cluster()` gives the ID and the fence of the cluster, and raises Unavailable while ZooKeeper is
    not known to hold it. A new fence means that data was lost, so our copies are put back before any is
    replaced or dropped.
    """

    def __init__(
        self,
        session: Session,
        collection: str,
        cache_directory: Path,
        checked_cluster: Callable[[], Awaitable[tuple[str, int]]],
    ) -> None:
        super().__init__(collection)
        self._checked_cluster = checked_cluster
        self._session = session
        self._path = f"{session.root}/{collection}"
        self._cache = Cache(cache_directory)
        self._cache_is_whole = False
        self._watched: set[str] = set()  # the names whose watch has not fired since they were read
        self._watches = [functools.partial(self._group_changed, group) for group in range(WATCH_GROUPS)]
        self._stale_groups: set[int] = set()
        self._stale = asyncio.Event()
        self._follower: asyncio.Task[None] | None = None
        self.watch(self._cache.keep)

    async def start(self) -> None:
        """Loads the copies on disk, and starts following ZooKeeper in the background."""
        async with self._locked():
            copies, self._cache_is_whole = await self._cache.load()
            for name, data in copies.items():
                self._note(name, Stored(data))
                await asyncio.sleep(0)
            if self._cache_is_whole and not self._session.connected:
                self._mark_loaded()
        self._session.on_connect(self.read_again)
        self.read_again()
        self._follower = asyncio.create_task(self._follow())

    def read_again(self) -> None:
        """Reads every document anew, in the background."""
        self._stale_groups.update(range(WATCH_GROUPS))
        self._stale.set()

    async def close(self) -> None:
        """Stops following ZooKeeper, and finishes saving the copies."""
        if self._follower:
            self._follower.cancel()
            await asyncio.wait([self._follower])
        self._listeners.clear()
        await self._cache.close()

    async def write(self, name: str, body: Mapping[str, Any], expected_version: int) -> Document:
        """Writes a document by compare-and-set, then waits briefly for its copy to reach the disk."""
        document = await super().write(name, body, expected_version)
        await self._cache.flush()
        return document

    async def delete(self, name: str, expected_version: int) -> None:
        """Deletes a document at that version, then waits briefly for its copy to leave the disk."""
        await super().delete(name, expected_version)
        await self._cache.flush()

    async def _fetch(self, name: str) -> Stored | None:
        await self._session.sync()
        # Unless it is loaded, watchers would not hear of this server's own write before it returns.
        if not self._loaded or await self._checked_cluster() != self._cache.source:
            await self._refresh()
        return _stored(await self._checked(self._session.get(self._znode(name))))

    async def _count(self) -> int:
        return len(await self._session.children(self._path))

    def _encode(self, name: str, body: Mapping[str, Any], version: int) -> bytes:
        before = self._served.get(name)
        return forms.encode(body, changed_ms=max(wall_ms(), before.changed_ms + 1 if before else 0))

    async def _put(self, name: str, data: bytes, expected_version: int) -> Stored | None:
        with self._in_doubt(name):
            if expected_version == 0:
                return Stored(data, 1) if await self._session.create(self._znode(name), data) else None
            return _stored(await self._session.set(self._znode(name), data, expected_version - 1))

    async def _remove(self, name: str, expected_version: int) -> bool:
        with self._in_doubt(name):
            return await self._session.delete(self._znode(name), expected_version - 1)

    @contextlib.contextmanager
    def _in_doubt(self, name: str) -> Iterator[None]:
        try:
            yield
        except Unreachable as error:
            raise failed_change(error, self._title(name)) from None

    def _znode(self, name: str) -> str:
        return f"{self._path}/{forms.to_znode_name(name)}"

    def _group_changed(self, group: int) -> None:
        self._stale_groups.add(group)
        self._stale.set()

    async def _follow(self) -> None:
        complaint = None
        while True:
            await self._stale.wait()
            self._stale.clear()
            try:
                async with self._locked():
                    await self._refresh()
                complaint = None
            except Unavailable as error:
                if self._cache_is_whole:
                    self._mark_loaded()
                    self._publish()
                if self._session.connected:  # otherwise the next connection wakes us
                    if complaint != str(error):
                        log.warning("Cannot read the %s: %s", self._collection, complaint := str(error))
                    await asyncio.sleep(RETRY_S)
                    self._stale.set()

    async def _refresh(self) -> None:
        """Reads every document that is new, or whose watch has fired, and sets its watch again."""
        await self._put_back_copies()
        listed = await self._checked(self._session.children(self._path, self._stale.set))
        names = {name for child in listed if (name := _name_of(child))}
        groups, self._stale_groups = self._stale_groups, set()
        self._watched = {name for name in self._watched & names if hash(name) % WATCH_GROUPS not in groups}
        for name in self._seen.keys() - names:
            self._note(name, None)
        unread = sorted(names - self._watched)
        for at in range(0, len(unread), READS_AT_ONCE):
            reads = (self._read_and_watch(name) for name in unread[at : at + READS_AT_ONCE])
            # All are awaited even if one fails: a straggler must not note anything after the lock is freed.
            for failure in await asyncio.gather(*reads, return_exceptions=True):
                if failure:
                    raise failure
        self._mark_loaded()

    async def _put_back_copies(self) -> None:
        before, now = self._cache.source, await self._checked_cluster()
        if before == now:
            return
        if before and before[0] == now[0]:
            for name, copy in list(self._served.items()):
                if await self._checked_cluster() != now:
                    raise Unavailable(_IN_REPAIR)
                path = self._znode(name)
                if copy.body is not None and await put_back(self._session, path, copy.body, copy.changed_ms):
                    log.warning("Put %s back into ZooKeeper, from this server's copy", self._title(name))
        self._cache.source = now
        self._watched.clear()
        self._changed = True  # so that the cache saves its new source

    async def _checked(self, read: Awaitable[T]) -> T:
        """The result of a read, unless it may come from a ZooKeeper that has just lost data."""
        result = await read
        if await self._checked_cluster() != self._cache.source:
            raise Unavailable(_IN_REPAIR)
        return result

    async def _read_and_watch(self, name: str) -> None:
        watch = self._watches[hash(name) % WATCH_GROUPS]
        znode = await self._checked(self._session.get(self._znode(name), watch))
        self._note(name, _stored(znode))
        if znode:
            self._watched.add(name)


async def put_back(session: Session, path: str, body: Mapping[str, Any], changed_ms: int) -> bool:
    """Writes a copy of a document, unless ZooKeeper has one that is as late, or that we cannot read."""
    data = forms.encode(body, changed_ms=changed_ms or 1)
    for _ in range(10):  # every server may be doing this
        if (znode := await session.get(path)) is None:
            if await session.create(path, data):
                return True
            continue
        there = forms.decode(znode.data)
        if there.body in (None, body) or (there.changed_ms or znode.modified_ms) >= changed_ms:
            return False
        if await session.set(path, data, znode.version):
            return True
    raise Unavailable(f"{path} keeps changing. Try again.")


_name_of = functools.lru_cache(maxsize=4096)(forms.from_znode_name)  # every change lists every name


def _stored(znode: Znode | None) -> Stored | None:
    return Stored(znode.data, znode.version + 1, znode.modified_ms) if znode else None
