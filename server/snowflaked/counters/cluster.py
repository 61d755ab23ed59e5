"""The counters of a cluster: a znode for each, which every server watches."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import Protocol

from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.base.waiting import wait
from snowflaked.counters import rules
from snowflaked.counters.keeper import Copies, Found, Keeper
from snowflaked.counters.record import NewerFormat, Record, is_name
from snowflaked.zookeeper.session import Session, Unreachable
from snowflaked_client.errors import Unavailable

READS_AT_ONCE = 16
PAUSE_S = 0.05  # between rounds of reads, since an ordered counter changes with every batch
IDLE_S = 5.0
RETRY_S = 0.5
TURN_S = 0.1  # how long we leave a counter to a server that asks; it needs two round trips
# A renewal shows that every earlier watch has been sent. This covers its round trip, and their way to us.
WATCH_DELAY_MS = 10_000

log = logging.getLogger(__name__)


class Cluster(Protocol):
    """What counters need from the part that keeps this server in its cluster."""

    session: Session
    on_new_fence: list[Callable[[], None]]

    async def checked_cluster(self) -> tuple[str, int]:
        """The cluster's ID and fence, once ZooKeeper is known to need no repair."""

    async def settled(self) -> object:
        """Waits until other servers have had time to notice data loss, after a new connection."""

    async def report_data_loss(self, evidence: str, fence_ms: int) -> None:
        """Raises the fence above `fence_ms`, unless it is there already."""

    def trusted_now(self) -> int | None:
        """The time, if the clock has passed its check."""

    def last_renewal_ms(self) -> int:
        """When ZooKeeper last confirmed the lease; 0 if it has not."""


class Unreadable(Unavailable):
    """A counter's znode is damaged, or a newer snowflaked wrote it."""


def counter_path(session: Session, name: str = "") -> str:
    """The znode of a counter, or the parent of them all."""
    return f"{session.root}/counters/{name}".removesuffix("/")


class ZooKeeperStore:
    """The keeper's store in a cluster. `changed` holds the names that it should read again."""

    shared = True

    def __init__(self, cluster: Cluster, copies: Copies) -> None:
        self.changed: set[str] = set()
        self.news = asyncio.Event()
        self._cluster = cluster
        self._session = cluster.session
        self._copies = copies
        self._turns: dict[str, int] = {}  # as last seen
        self._asked: set[str] = set()

    @property
    def connection(self) -> int:
        """The session's."""
        return self._session.connection

    def now_ms(self) -> int:
        """The time, by a clock that agrees with the cluster's."""
        if (now_ms := self._cluster.trusted_now()) is None:
            raise Unavailable("This server's clock has not passed the clock check. See its /readyz.")
        return now_ms

    async def read(self, name: str, *, fresh: bool) -> Found:
        """Reads a counter and watches it."""
        session, path = self._session, counter_path(self._session, name)
        fence_ms, connection = await self._checked()
        if fresh:
            await session.sync()
        znode = await session.get_watched(path, self._note_change)
        await self._check_unchanged(fence_ms, connection)
        if znode is None:
            return Found(None, 0, fence_ms, connection)
        try:
            return Found(
                Record.from_json(znode.data), znode.version, fence_ms, connection, znode.child_version
            )
        except NewerFormat as error:
            raise Unreadable(f"The znode {path} {error}. It is left untouched: upgrade snowflaked.") from None
        except ValueError as error:
            raise Unreadable(f"The znode {path} {error}. Delete it: servers put their copy back.") from None

    async def write(self, name: str, record: Record, found: Found) -> bool:
        """Compare-and-set, on the connection and under the fence of the read."""
        session, path = self._session, counter_path(self._session, name)
        if found.turns != self._turns.get(name, 0):
            self._turns[name] = found.turns
            if name not in self._asked:
                await asyncio.sleep(TURN_S)
        self._asked.discard(name)
        await self._cluster.settled()
        await self._check_unchanged(found.fence_ms, found.connection)
        if found.record is None:
            won = await session.create(path, record.to_json())
        else:
            won = await session.set(path, record.to_json(), found.version) is not None
        await self._check_unchanged(found.fence_ms, found.connection)  # a new fence may have come first
        return won

    async def ask_for_turn(self, name: str) -> None:
        """Others see the request in their next read, which costs them nothing."""
        self._asked.add(name)
        await self._session.raise_child_version(counter_path(self._session, name))

    async def count(self) -> int:
        """How many znodes there are."""
        return await self._session.count_children(counter_path(self._session))

    async def report_loss(self, evidence: str, fence_ms: int) -> None:
        """Has the cluster repaired, which makes every counter jump."""
        await self._cluster.report_data_loss(evidence, fence_ms)

    async def _checked(self) -> tuple[int, int]:
        cluster_id, fence_ms = await self._cluster.checked_cluster()
        if self._copies.cluster_id != cluster_id:
            if self._copies.records:
                raise Unavailable("This server is moving its counters into the cluster.")
            self._copies.change_owner(cluster_id, {}, 0)
        return fence_ms, self._session.connection

    async def _check_unchanged(self, fence_ms: int, connection: int) -> None:
        if await self._checked() != (fence_ms, connection):
            raise Unreachable("The connection to ZooKeeper was lost, or the cluster was repaired. Try again.")

    def _note_change(self, path: str) -> None:
        self.changed.add(path.rpartition("/")[2])
        self.news.set()


class Follower:
    """Keeps this server's copies current, which also makes every counter jump after data loss."""

    def __init__(self, cluster: Cluster, store: ZooKeeperStore, keeper: Keeper, copies: Copies) -> None:
        self.loaded = False
        self.unreadable: set[str] = set()
        self.on_caught_up: Callable[[], None] = lambda: None
        self._cluster = cluster
        self._store = store
        self._keeper = keeper
        self._copies = copies
        self._read_on: tuple[int, int] | None = None  # the connection and the fence of the last full read
        self._list_is_old = True
        self._watched: set[str] = set()
        self._log = ThrottledLog(log)
        cluster.session.on_connect(store.news.set)
        cluster.on_new_fence.append(store.news.set)

    async def run(self) -> None:
        """Follows ZooKeeper until it is cancelled. While no counter changes, it sends nothing."""
        while True:
            try:
                await self._catch_up()
            except Unavailable as error:
                if self._cluster.session.connected and self._copies.records:
                    self._log.warning("Cannot read the counters: %s", error)
                self._read_on = None
                await wait(self._store.news, RETRY_S if self.loaded else PAUSE_S)
            else:
                await wait(self._store.news, IDLE_S)
            await asyncio.sleep(PAUSE_S)

    async def _catch_up(self) -> None:
        cluster, session, copies = self._cluster, self._cluster.session, self._copies
        cluster_id, fence_ms = await cluster.checked_cluster()
        place, known_ms = (session.connection, fence_ms), cluster.last_renewal_ms() - WATCH_DELAY_MS
        if copies.records and copies.cluster_id != cluster_id:
            await self._bring_counters(cluster_id)
        names, self._store.changed = self._store.changed, set()
        if whole := place != self._read_on:
            self._watched, self._list_is_old = set(), True
            await session.sync()
        if self._list_is_old:
            self._list_is_old = False
            listed = await session.children(counter_path(session), self._note_new_name)
            names |= {name for name in {*listed, *copies.records} - self._watched if is_name(name)}
        # The busiest first: they show a rollback soonest, and other servers wait only so long.
        known = copies.records
        ordered = sorted(names, key=lambda name: -known[name].reserved_ms if name in known else 0)
        for at in range(0, len(ordered), READS_AT_ONCE):
            reads = map(self._read, ordered[at : at + READS_AT_ONCE])
            for failure in await asyncio.gather(*reads, return_exceptions=True):
                if failure:
                    raise failure
        self.loaded = True
        await cluster.settled()  # or we might take a ZooKeeper that was rolled back as current
        if (session.connection, (await cluster.checked_cluster())[1]) != place:
            raise Unavailable("ZooKeeper changed while the counters were read.")
        self._read_on = place
        if not self.unreadable:  # the copy of such a counter is not current
            copies.known_ms = max(copies.known_ms, known_ms)
        if whole:
            self.on_caught_up()

    async def _read(self, name: str) -> None:
        try:
            exists = await self._keeper.read(name) is not None
            self.unreadable.discard(name)
        except Unreadable as error:
            exists = True
            self.unreadable.add(name)
            self._log.warning("%s", error)
        (self._watched.add if exists else self._watched.discard)(name)

    def _note_new_name(self) -> None:
        self._list_is_old = True
        self._store.news.set()

    async def _bring_counters(self, cluster_id: str) -> None:
        """Merges the counters that this server had before it joined. A crash only makes it start again."""
        copies, keeper = self._copies, self._keeper
        may_be_old = copies.cluster_id or copies.was_copied
        brought = keeper.jump_copies("this server's copy may be old") if may_be_old else copies.records
        # Through a keeper of its own, whose copies are the cluster's: ours stay on disk until the end.
        merged = Copies(cluster_id)
        merger = Keeper(ZooKeeperStore(self._cluster, merged), merged, keeper.skew_ms)
        for name, record in brought.items():
            await merger.update(name, partial(rules.adopt, record), fresh=True)
        copies.change_owner(cluster_id, merged.records, 0)
        await copies.save()
        log.info("Moved %d counters into the cluster", len(brought))
