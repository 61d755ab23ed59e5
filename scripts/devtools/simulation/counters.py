"""Runs the counters of three servers through seeded faults, on a virtual clock.

The service, the keeper, the store, the follower and `restore` are the production code. ZooKeeper is one node,
and the lease code is reduced to its result: a fence that a restore or a server with evidence raises. Faults
stay within the promise of docs/counters.md. Run it with `scripts/simulate --counters`.
"""

import asyncio
import contextlib
import logging
import selectors
from collections import Counter
from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any, cast

from simulation.history import Outcome
from simulation.world import Violation
from snowflaked.counters import rules
from snowflaked.counters.backup import SavedCounters
from snowflaked.counters.cluster import Cluster, Follower, ZooKeeperStore
from snowflaked.counters.keeper import Copies, Keeper
from snowflaked.counters.record import Record
from snowflaked.counters.rules import shows_loss
from snowflaked.counters.service import Counters
from snowflaked.zookeeper.session import Session, Unreachable, Znode
from snowflaked_client.errors import SnowflakedError

NAMES = {"plain": False, "ordered": True}
# Rate and burst. With the first, callers keep the bucket empty and so come near the bound.
LIMITS = [(30, 40), (30, 40), (1000, 2000)]
SKEW_MS = 200
SETTLE_S = 2.0
START_MS = 1_800_000_000_000


class Broken(Violation):
    """A promise was broken."""


class VirtualLoop(asyncio.SelectorEventLoop):
    """Skips ahead where a real loop would sleep."""

    def __init__(self) -> None:
        self.now_s = 0.0
        loop = self

        class Selector(selectors.SelectSelector):
            def select(self, timeout: float | None = None) -> list[Any]:
                loop.now_s += timeout or 0
                return []

        super().__init__(Selector())

    def time(self) -> float:
        return self.now_s


def _now_ms() -> int:
    return START_MS + int(asyncio.get_running_loop().time() * 1000)


class _ZooKeeper:
    def __init__(self) -> None:
        self.znodes: dict[str, Znode] = {}
        self.fence_ms = 0
        self.links: list[_Link] = []

    def put(self, path: str, data: bytes, version: int) -> Znode:
        self.znodes[path] = self.znodes.get(path, Znode(b"", 0, 0, 0, 0))._replace(data=data, version=version)
        for link in self.links:
            link.fire(path, created=version == 0)
        return self.znodes[path]

    def raise_fence(self) -> None:
        self.fence_ms = max(_now_ms(), self.fence_ms + 1)
        for link in self.links:
            for listener in link.on_new_fence:
                listener()

    def records(self) -> dict[str, Record]:
        return {path.rpartition("/")[2]: Record.from_json(node.data) for path, node in self.znodes.items()}


class _Link:
    """One process's Session, and its Cluster."""

    root = ""

    def __init__(self, zookeeper: _ZooKeeper, random: Random) -> None:
        self.session = self
        self.connected, self.connection = False, 0
        self.lose_next_reply = False
        self.on_new_fence: list[Callable[[], None]] = []
        self._zookeeper, self._random = zookeeper, random
        self._offset_ms = random.randint(0, SKEW_MS)
        self._listeners: list[Callable[[], None]] = []
        self._watches: dict[str, Callable[[str], None]] = {}
        self._on_new_child: Callable[[], None] | None = None
        self._connected_ms = 0
        zookeeper.links.append(self)

    def cut(self, for_s: float) -> None:
        self.connected, self.connection = False, self.connection + 1
        self._watches, self._on_new_child = {}, None
        asyncio.get_running_loop().call_later(for_s, self._connect, self.connection)

    def _connect(self, connection: int) -> None:
        if connection == self.connection:
            self.connected, self._connected_ms = True, _now_ms()
            for listener in self._listeners:
                listener()

    def fire(self, path: str, *, created: bool) -> None:
        if watch := self._watches.pop(path, None):
            watch(path)
        if created and self._on_new_child:
            self._on_new_child()

    def on_connect(self, listener: Callable[[], None]) -> None:
        self._listeners.append(listener)

    async def _call(self, work: Callable[[], Any], *, writes: bool = False) -> Any:
        connection = self.connection
        await self._travel(connection)
        result = work()
        if writes and self.lose_next_reply:
            self.lose_next_reply = False
            self.cut(0.1)
        await self._travel(connection)
        return result

    async def _travel(self, connection: int) -> None:
        if self.connected:
            await asyncio.sleep(self._random.expovariate(1 if self._random.random() < 0.01 else 100))
        if not self.connected or connection != self.connection:
            raise Unreachable("ZooKeeper is out of reach.")

    async def sync(self) -> None:
        await self._call(lambda: None)

    async def get(self, path: str) -> Any:
        return await self._call(lambda: self._zookeeper.znodes.get(path))

    async def get_watched(self, path: str, watch: Callable[[str], None]) -> Any:
        def work() -> Znode | None:
            self._watches[path] = watch
            return self._zookeeper.znodes.get(path)

        return await self._call(work)

    async def children(self, path: str, watch: Callable[[], None]) -> Any:
        self._on_new_child = watch
        return await self._call(lambda: list(self._zookeeper.records()))

    async def count_children(self, path: str) -> int:
        return len(self._zookeeper.znodes)

    async def create(self, path: str, data: bytes) -> Any:
        znodes, put = self._zookeeper.znodes, self._zookeeper.put
        return await self._call(lambda: path not in znodes and bool(put(path, data, 0)), writes=True)

    async def set(self, path: str, data: bytes, version: int) -> Any:
        def work() -> Znode | None:
            old = self._zookeeper.znodes.get(path)
            return self._zookeeper.put(path, data, version + 1) if old and old.version == version else None

        return await self._call(work, writes=True)

    async def raise_child_version(self, path: str) -> None:
        def work() -> None:
            if old := self._zookeeper.znodes.get(path):
                self._zookeeper.znodes[path] = old._replace(child_version=old.child_version + 2)

        await self._call(work)

    async def checked_cluster(self) -> tuple[str, int]:
        if not self.connected:
            raise Unreachable("ZooKeeper is out of reach.")
        return "cluster", self._zookeeper.fence_ms

    async def settled(self) -> None:
        while (wait_ms := self._connected_ms + SETTLE_S * 1000 - _now_ms()) > 0:
            await asyncio.sleep(wait_ms / 1000)

    async def report_data_loss(self, evidence: str, fence_ms: int) -> None:
        await self.checked_cluster()
        if self._zookeeper.fence_ms <= fence_ms:
            self._zookeeper.raise_fence()

    def trusted_now(self) -> int:
        return _now_ms() + self._offset_ms

    def last_renewal_ms(self) -> int:
        return self.trusted_now() if self.connected else 0


class _Disk(Copies):
    def __init__(self, before: "_Disk | None") -> None:
        super().__init__("cluster")
        self.saved: tuple[dict[str, Record], int] = before.saved if before else ({}, 0)
        self.change_owner("cluster", *self.saved)

    async def save(self, *, sync: bool = True) -> None:
        state = dict(self.records), self.known_ms
        await asyncio.sleep(0.002)
        self.saved = state


class _Server:
    def __init__(self, history: "History", disk: _Disk | None) -> None:
        self.running, self.disk = True, _Disk(disk)
        self.link = _Link(history.zookeeper, history.random)
        self.link.cut(0.05)
        cluster = cast(Cluster, self.link)
        store = ZooKeeperStore(cluster, self.disk)
        keeper = Keeper(store, self.disk, SKEW_MS)
        self.counters = Counters(keeper, _now_ms)
        self.highest = dict.fromkeys(NAMES, 0)
        follower = Follower(cluster, store, keeper, self.disk)
        self._tasks = [asyncio.create_task(follower.run()), asyncio.create_task(self._keep_saved())]

    async def _keep_saved(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self.disk.save()

    def crash(self) -> None:
        """Nothing that it does from now on reaches ZooKeeper, its next start or a caller."""
        self.running = False
        self.link.cut(10**6)
        self.disk = _Disk(self.disk)
        for task in self._tasks:
            task.cancel()


class History:
    """One seed's run. `faults` counts what happened, and `issued` holds each counter's numbers."""

    def __init__(self, seed: int, trace: Callable[[str], None] | None = None) -> None:
        self._trace = trace or (lambda line: None)
        self.random = Random(seed)
        self.zookeeper = _ZooKeeper()
        self.issued: dict[str, set[int]] = {name: set() for name in NAMES}
        self.faults: Counter[str] = Counter()
        self._returned = 0  # the highest ordered number of a call that has returned
        self._servers: list[_Server] = []
        self._snapshots: list[tuple[dict[str, Znode], int]] = []
        self._backup = SavedCounters()

    def run(self, faults: int = 12) -> "History":
        """Raises Broken if a promise is broken."""
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(self._run(faults))
        return self

    async def _run(self, faults: int) -> None:
        self._servers = [_Server(self, None) for _ in range(3)]
        await asyncio.sleep(SETTLE_S + 1)
        rate, burst = self.random.choice(LIMITS)
        for name, ordered in NAMES.items():
            change = partial(rules.create, name, ordered=ordered, rate=rate, burst=burst)
            await self._servers[0].counters.create(name, change)
        callers = [asyncio.create_task(self._call_often(name)) for name in NAMES for _ in range(2)]
        for _ in range(faults):
            self._snapshots.append((dict(self.zookeeper.znodes), self.zookeeper.fence_ms))
            await asyncio.sleep(self.random.uniform(0, 5))
            await self._fault()
        for caller in callers:
            caller.cancel()
        for ending in await asyncio.gather(*callers, return_exceptions=True):
            if isinstance(ending, Exception):
                raise ending
        for at, server in enumerate(self._servers):
            self._servers[at] = server if server.running else _Server(self, server.disk)
        await asyncio.sleep(25)
        for server in self._servers:
            for name in NAMES:
                for _ in range(3):  # a reply may still be slow, or be the one that is to be lost
                    await asyncio.sleep(3)
                    if await self._call(server, name, 1):
                        break
                else:
                    raise Broken(f"{name} does not answer after the faults have ended")
        await self._servers[0].counters.stop()
        for server in self._servers[1:] * 2:  # a range that two servers hold shows only when both use it
            await self._call(server, "plain", server.counters.in_use["plain"].left + 1)

    def _say(self, news: str) -> None:
        self._trace(f"{_now_ms() - START_MS:>7} ms  {news}")

    async def _call_often(self, name: str) -> None:
        while True:
            await asyncio.sleep(self.random.expovariate(5))
            if running := [server for server in self._servers if server.running]:
                await self._call(self.random.choice(running), name, self.random.randint(1, 25))

    async def _call(self, server: _Server, name: str, count: int) -> bool:
        lowest = self._returned if NAMES[name] else server.highest[name]
        try:
            runs = server.counters.take(name, count)
            runs = runs if isinstance(runs, list) else await runs
        except SnowflakedError:
            return False
        if not server.running:
            return False
        numbers = [number for first, length in runs for number in range(first, first + length)]
        self._say(f"server {self._servers.index(server)} issues {runs} of {name}")
        if repeated := self.issued[name].intersection(numbers):
            raise Broken(f"{name} issued {min(repeated)} twice")
        if len(set(numbers)) != count or numbers != sorted(numbers) or numbers[0] <= lowest:
            raise Broken(f"{name} issued {runs} for {count}, after {lowest}")
        self.issued[name].update(numbers)
        server.highest[name] = max(server.highest[name], numbers[-1])
        self._returned = max(self._returned, numbers[-1] * NAMES[name])
        return True

    async def _fault(self) -> None:
        at, name = self.random.randrange(3), self.random.choice(list(NAMES))
        server = self._servers[at]
        kinds = ["crash", "stop", "cut", "lost reply", "raise", "backup", "rollback", "alone", "wipe"]
        kind = self.random.choice(kinds if server.running else ["start", "start", "rollback"])
        if kind == "start":
            self._servers[at] = _Server(self, server.disk)
        elif kind in ("crash", "stop"):
            if kind == "stop":
                await server.counters.stop()
            server.crash()
        elif kind == "cut":
            server.link.cut(self.random.uniform(0, 10))
        elif kind == "lost reply":
            server.link.lose_next_reply = True
        elif kind == "raise":
            to = max(self.issued[name], default=1) + self.random.randint(0, 3000)
            with contextlib.suppress(SnowflakedError):
                await server.counters.edit(name, partial(rules.raise_, name, to=to))
        elif kind == "backup":
            self._backup = SavedCounters(_now_ms(), self.zookeeper.records())
        elif kind == "alone":  # it reserves with no witness, and dies with ZooKeeper's data
            snapshot = dict(self.zookeeper.znodes), self.zookeeper.fence_ms
            for other in self._servers:
                if other.running and other is not server:
                    other.link.cut(21)
            await asyncio.sleep(self.random.uniform(0, 20))
            server.crash()
            kind = await self._lose_data(*snapshot)
        else:
            kind = await self._lose_data(
                *(self.random.choice(self._snapshots) if kind != "wipe" else ({}, 0))
            )
        self.faults[kind] += 1
        self._say(f"fault: {kind}")

    async def _lose_data(self, znodes: dict[str, Znode], fence_ms: int) -> str:
        zookeeper = self.zookeeper
        before, kept = zookeeper.records(), _ZooKeeper()
        kept.znodes = znodes
        after = kept.records()
        if len(before) < len(NAMES):
            return "none"

        def knows_every_raise(records: dict[str, Record]) -> bool:
            return all(name in records and records[name].floor == before[name].floor for name in before)

        if not (knows_every_raise(after) or all(knows_every_raise(s.disk.saved[0]) for s in self._servers)):
            return "none"  # outside the promise
        has_evidence = any(
            shows_loss(after.get(name), server.disk.records.get(name), fence_ms)
            for server in self._servers
            for name in NAMES
            if server.running
        )
        zookeeper.znodes.clear()
        zookeeper.znodes.update(znodes)
        zookeeper.fence_ms = fence_ms
        for server in self._servers:
            if server.running:
                server.link.cut(self.random.uniform(0.1, 0.5))
        if has_evidence and self.random.random() < 0.7:
            await asyncio.sleep(SETTLE_S + 2)  # no other fault meanwhile, or the evidence may be cut off
            return "loss that servers notice"
        zookeeper.raise_fence()
        if knows_every_raise(self._backup.records) or knows_every_raise(after):
            link = _Link(zookeeper, self.random)
            link.connected = True
            await self._backup.restore(cast(Session, link), zookeeper.fence_ms, _now_ms())
        return "loss and restore"


def run_history(seed: int, trace: Callable[[str], None] | None = None) -> Outcome:
    history, violations = History(seed, trace), dict[int, Violation]()
    logging.disable(logging.NOTSET if trace else logging.CRITICAL)
    try:
        history.run()
    except Broken as violation:
        violations[seed] = violation
    finally:
        logging.disable(logging.NOTSET)
    totals = Counter(histories=1, numbers=sum(map(len, history.issued.values())))
    return Outcome(totals + history.faults, violations)


def run_histories(seeds: range) -> Outcome:
    total = Outcome()
    for seed in seeds:
        total.add(run_history(seed))
    return total
