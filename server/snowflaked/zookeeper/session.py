"""A ZooKeeper session for the event loop: every call is awaited, and has a deadline."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable, Container
from typing import Any, NamedTuple

from kazoo import exceptions as kazoo_errors
from kazoo.security import ANYONE_ID_UNSAFE, READ_ACL_UNSAFE

from snowflaked.zookeeper.acls import acl_for
from snowflaked.zookeeper.errors import Denied, OverLimit, Refused, Unreachable
from snowflaked_client._common.kazoo import Kazoo
from snowflaked_client._common.zookeeper import ZooKeeperConfig, root_path

__all__ = ["Session", "Unreachable", "Znode"]

CALL_TIMEOUT_S = 3.0
PROTECT_RETRY_S = 1.0
SMALL_WRITE_BYTES = 4096  # we assume that no jute.maxbuffer is lower
ACL_BYTES = 256  # more than the ACL and the headers of a request

log = logging.getLogger(__name__)


class Znode(NamedTuple):
    """A znode's data, and the parts of its stat that we use."""

    data: bytes
    version: int
    modified_ms: int  # by ZooKeeper's clock
    owner_session: int  # 0 unless it is ephemeral
    created_ms: int
    child_version: int = 0


class Session:
    """Reads and writes znodes, and reconnects for ever. Paths are absolute: ours start with `root`.

    Watches fire once, on the loop, and kazoo drops them with the connection. So whoever watches also
    registers with `on_connect`, and reads everything again there.
    """

    def __init__(self, config: ZooKeeperConfig, logger: logging.Logger | None = None) -> None:
        self.config = config
        self._logger = logger
        self.root = root_path(config)
        self.connected = False
        # Rises whenever a connection is made or lost, before any reply on the next one. While it stays the
        # same, ZooKeeper cannot have been replaced or rolled back. No call is sent on a later connection.
        self.connection = 0
        self._loop = asyncio.get_running_loop()
        self._client: Kazoo | None = None
        self._listeners: list[Callable[[], None]] = []
        self._watchers: dict[Callable[[], None], Callable[[object], None]] = {}
        self._path_watchers: dict[Callable[[str], None], Callable[[Any], None]] = {}
        self._first_connection = asyncio.Event()

    @property
    def session_id(self) -> int | None:
        """The owner of our ephemeral znodes, or None while there is no connection."""
        identity = self._client.client_id if self._client else None
        return int(identity[0]) if identity else None

    @property
    def why_unreachable(self) -> str:
        """Why there is no connection, and how to fix that."""
        reason = self._client.why_unconnected() if self._client else "the session is closed."
        return f"ZooKeeper at {self.config.hosts} is out of reach: {reason}"

    @property
    def node(self) -> str:
        """The node of the last connection."""
        return self._client.node if self._client else self.config.hosts

    def leave_node(self) -> None:
        """Drops the connection. The next attempt tries the other nodes first."""
        if self._client and self.connected:
            self._client.hang_up()

    def on_connect(self, listener: Callable[[], None]) -> None:
        """Calls the listener after each connection and reconnection from now on."""
        self._listeners.append(listener)

    async def start(self, wait_s: float) -> None:
        """Starts connecting, and goes on trying after it returns."""
        if self._client is None:
            self._start_client()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._first_connection.wait(), wait_s)

    async def close(self) -> None:
        """Ends the session, which removes its ephemeral znodes."""
        was_connected, self.connected = self.connected, False
        client, self._client = self._client, None
        if client is not None:
            self.connection += 1
            # On a thread that nothing has to wait for, since it blocks while ZooKeeper hangs.
            stopping = threading.Thread(target=client.dispose, name="zookeeper-stop", daemon=True)
            stopping.start()
            await asyncio.to_thread(stopping.join, 1.0 if was_connected else 0)

    async def get(self, path: str, watch: Callable[[], None] | None = None) -> Znode | None:
        """Reads a znode. None where it is missing; no watch is set then."""
        return await self._get(path, self._watcher(watch))

    async def _get(self, path: str, watcher: Callable[[Any], None] | None) -> Znode | None:
        try:
            data, stat = await self._call("get", path, watch=watcher)
        except kazoo_errors.NoNodeError:
            return None
        return Znode(data or b"", stat.version, stat.mtime, stat.ephemeralOwner, stat.ctime, stat.cversion)

    async def children(self, path: str, watch: Callable[[], None] | None = None) -> list[str]:
        """The children's names. Empty where the znode is missing; the watch then fires when it is made."""
        try:
            return sorted(await self._call("get_children", path, watch=self._watcher(watch)))
        except kazoo_errors.NoNodeError:
            if watch and await self._call("exists", path, watch=self._watcher(watch)):
                self._loop.call_soon(watch)  # it was made in between
            return []

    async def count_children(self, path: str) -> int:
        """How many children a znode has, without listing them."""
        stat = await self._call("exists", path)
        return int(stat.numChildren) if stat else 0

    async def get_watched(self, path: str, watch: Callable[[str], None]) -> Znode | None:
        """As `get`, with a watch that is given the path. One callback can then serve any number of znodes."""
        watcher = self._path_watchers.setdefault(watch, lambda event: self._on_loop(watch, event.path or ""))
        return await self._get(path, watcher)

    async def get_children(self, path: str, only: Container[str] | None = None) -> dict[str, Znode]:
        """The children by name: all, or those of `only` that exist."""
        names = [name for name in await self.children(path) if only is None or name in only]
        found: dict[str, Znode] = {}
        for at in range(0, len(names), 64):  # in steps, so that a large folder does not hold the loop
            step = names[at : at + 64]
            znodes = await asyncio.gather(*(self.get(f"{path}/{name}") for name in step))
            found.update((name, znode) for name, znode in zip(step, znodes, strict=True) if znode)
        return found

    async def create(self, path: str, data: bytes = b"", *, ephemeral: bool = False) -> bool:
        """Creates a znode and its parents. False where the znode exists."""
        acl = acl_for(self.config, path, ephemeral=ephemeral)
        await self._check_size(path, data)
        for _ in range(3):
            try:
                await self._call("create", path, data, acl=acl, ephemeral=ephemeral)
            except kazoo_errors.NodeExistsError:
                return False
            except kazoo_errors.NoNodeError:
                await self.create(path.rpartition("/")[0])
            else:
                return True
        raise Unreachable(f"The parent of {path} keeps being deleted from ZooKeeper. Find what deletes it.")

    async def set(self, path: str, data: bytes, version: int) -> Znode | None:
        """Compare-and-set; version -1 matches any. None where the znode has changed or is gone."""
        await self._check_size(path, data)
        try:
            stat = await self._call("set", path, data, version)
        except (kazoo_errors.BadVersionError, kazoo_errors.NoNodeError):
            return None
        return Znode(data, stat.version, stat.mtime, stat.ephemeralOwner, stat.ctime)

    async def write_if(
        self, guard: str, guard_version: int, path: str, data: bytes, version: int | None
    ) -> int | None:
        """`set`, or with no version `create`, in one transaction with a check of another znode's version.

        Returns None if either has changed. Otherwise it returns ZooKeeper's time, or 0 after a `create`.
        """

        def commit(client: Kazoo) -> Any:
            transaction = client.transaction()
            transaction.check(guard, guard_version)
            if version is None:
                transaction.create(path, data, acl_for(self.config, path))
            else:
                transaction.set_data(path, data, version)
            return transaction.commit_async()

        connection, results = self.connection, await self._send(path, commit)
        if version is None and isinstance(results[1], kazoo_errors.NoNodeError):
            await self.create(path.rpartition("/")[0])
            if connection == self.connection:
                results = await self._send(path, commit)
        for result in results:
            if refusal := self._refusal(path, result):
                raise refusal
        return None if isinstance(results[1], Exception) else getattr(results[1], "mtime", 0)

    async def raise_child_version(self, path: str) -> None:
        """A signal to those who read the znode, which needs no compare-and-set and leaves nothing behind."""

        def commit(client: Kazoo) -> Any:
            transaction = client.transaction()
            transaction.create(f"{path}/signal", b"", acl_for(self.config, path))
            transaction.delete(f"{path}/signal")
            return transaction.commit_async()

        await self._send(path, commit)

    async def delete(self, path: str, version: int = -1) -> bool:
        """Deletes a znode. False where it has changed or is gone."""
        try:
            await self._call("delete", path, version)
        except (kazoo_errors.BadVersionError, kazoo_errors.NoNodeError):
            return False
        return True

    async def sync(self) -> None:
        """Makes the next read current: a follower may lag behind the leader."""
        await self._call("sync", self.root)

    async def keep_protected(self) -> None:
        """Until it is cancelled: with a login, puts ACLs on a cluster that was made without one."""
        due = asyncio.Event()
        if self.config.auth:
            self.on_connect(due.set)
            due.set()
        while await due.wait():
            due.clear()
            try:
                await self._protect_root()
            except (Unreachable, kazoo_errors.NoNodeError):  # the lease's own calls report why
                await asyncio.sleep(PROTECT_RETRY_S)
                due.set()

    async def _protect_root(self) -> None:
        acl, _ = await self._call("get_acls", self.root)
        if any(entry.id == ANYONE_ID_UNSAFE for entry in acl):
            # The root stays readable until the end, which is how a walk that was cut short shows.
            closed = acl_for(self.config, self.root)
            await self._call("set_acls", self.root, [*closed, *READ_ACL_UNSAFE])
            await self._protect_children(self.root)
            await self._call("set_acls", self.root, closed)
            log.info("Protected %s with the login. Servers that lack it can no longer renew", self.root)

    async def _protect_children(self, parent: str) -> None:
        """From the top down, so that nobody can add an open znode behind the walk."""
        for name in await self.children(parent):
            path = f"{parent}/{name}"
            with contextlib.suppress(kazoo_errors.NoNodeError):
                if (await self._call("set_acls", path, acl_for(self.config, path))).numChildren:
                    await self._protect_children(path)

    async def _check_size(self, path: str, data: bytes) -> None:
        """Before a large write, sends a read of the same size.

        ZooKeeper closes the connection on a request over jute.maxbuffer, and gives no reason. If that
        request were the write, we could not tell whether it had happened.
        """
        if len(data) <= SMALL_WRITE_BYTES or not self.connected:
            return
        connection, padded = self.connection, f"{path}/{'x' * (len(data) + ACL_BYTES)}"
        try:
            await self._send(path, lambda client: client.exists_async(padded))
        except Unreachable as error:
            if not isinstance(error.__context__, kazoo_errors.ConnectionLoss):
                raise
            raise OverLimit(
                f"ZooKeeper closed the connection on a request of about {len(data):,} bytes, as it does"
                f" above its jute.maxbuffer. If this repeats, raise that on every node, or shrink {path}."
            ) from None
        if connection != self.connection:
            raise Unreachable(f"The connection to ZooKeeper at {self.config.hosts} was lost.")

    async def _call(self, method: str, path: str, *args: object, **options: object) -> Any:
        return await self._send(
            path, lambda client: getattr(client, f"{method}_async")(path, *args, **options)
        )

    async def _send(self, path: str, start: Callable[[Kazoo], Any]) -> Any:
        if not (self.connected and self._client):
            raise Unreachable(self.why_unreachable)
        finished = asyncio.Event()
        try:
            result = start(self._client)
            result.rawlink(lambda _: self._on_loop(finished.set))
            async with asyncio.timeout(CALL_TIMEOUT_S):
                await finished.wait()
            return result.get_nowait()
        except (kazoo_errors.NoNodeError, kazoo_errors.NodeExistsError, kazoo_errors.BadVersionError):
            raise
        # kazoo raises RuntimeError when a node skips a reply, as one that is losing its quorum can.
        except (kazoo_errors.KazooException, OSError, RuntimeError) as error:
            raise self._refusal(path, error) or Unreachable(
                f"ZooKeeper at {self.config.hosts} did not answer ({type(error).__name__})."
            ) from None

    def _refusal(self, path: str, result: object) -> Refused | None:
        """Our error for a result that says why ZooKeeper will not do this."""
        if isinstance(result, kazoo_errors.NoAuthError):
            login = "The login is wrong" if self.config.auth else "No login was given"
            return Denied(
                f"ZooKeeper denies access to {path}. {login}: give the cluster's with --zookeeper-auth-file."
            )
        if isinstance(result, kazoo_errors.QuotaExceededError):
            return OverLimit(
                f"A hard quota in ZooKeeper leaves no room for {path}. Find it with zkCli's listquota, on"
                " that znode or a parent, and raise it."
            )
        if isinstance(result, kazoo_errors.EphemeralOnLocalSessionError):
            return Refused(
                "ZooKeeper has localSessionsEnabled, and refuses the ephemeral znodes that we need. Set"
                " localSessionsUpgradingEnabled=true in zoo.cfg on every node."
            )
        return None

    def _watcher(self, watch: Callable[[], None] | None) -> Callable[[object], None] | None:
        # One wrapper for each callback: kazoo keeps a set of them, and would grow with every read.
        return watch and self._watchers.setdefault(watch, lambda _: self._on_loop(watch))

    def _on_loop(self, callback: Callable[..., object], *args: object) -> None:
        with contextlib.suppress(RuntimeError):  # kazoo's threads outlive the loop
            self._loop.call_soon_threadsafe(callback, *args)

    def _start_client(self) -> None:
        client = self._client = Kazoo(self.config, self._logger)

        def on_kazoo_thread(state: str) -> None:
            if client is self._client:
                self.connection += 1
            if state == "CONNECTED":
                self._on_loop(self._on_connected, client, client.connection)
            else:
                self._on_loop(self._on_lost, client, client.why_unconnected())

        client.add_listener(on_kazoo_thread)
        client.start_async()

    def _on_connected(self, client: Kazoo, number: int) -> None:
        if client is self._client:
            # Set on the loop, so that a caller who checks `connection` and then calls, with no await in
            # between, cannot reach a connection that kazoo's thread has made meanwhile.
            client.pinned = number
            self.connected = True
            (self._logger or log).info("Connected to ZooKeeper at %s", self.config.hosts)
            self._first_connection.set()
            for listener in self._listeners:
                listener()

    def _on_lost(self, client: Kazoo, reason: str) -> None:
        if client is self._client and self.connected:
            self.connected = False
            (self._logger or log).warning(
                "Lost ZooKeeper at %s, and trying again: %s", self.config.hosts, reason
            )
