"""What both clients share: their options, and state that belongs to one process."""

import dataclasses
import importlib.util
import os
import threading
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from snowflaked_client._api.settings import AttemptHook, File, Settings, read_addresses
from snowflaked_client._common.zookeeper import ZooKeeperConfig
from snowflaked_client._failover.attempts import CLOSED
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.servers import Server
from snowflaked_client._following import FollowedRing
from snowflaked_client._io.directory import Directory
from snowflaked_client._io.polling import Poller
from snowflaked_client._io.process_mark import NOWHERE, mark_this_process
from snowflaked_client._io.tls import Tls
from snowflaked_client.errors import ClientClosed, Unavailable

if TYPE_CHECKING:
    import ssl


class Resources(Protocol):
    """A client's connections and prefetched IDs in one process."""

    def close(self) -> None:
        """Closes the connections."""

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""


R = TypeVar("R", bound=Resources)
C = TypeVar("C", bound="BaseClient[Any]")

_clients: "weakref.WeakSet[BaseClient[Any]]" = weakref.WeakSet()
_locks: dict[int, threading.RLock] = {}  # by process: a child must not wait for a thread of its parent


class BaseClient(Generic[R]):
    """Holds the options, and opens the connections' state anew in each process that uses the client."""

    def __init__(
        self,
        servers: str | Iterable[str] | None = None,
        *,
        useragent: str = "python",
        zookeeper: str | ZooKeeperConfig | None = None,
        datacenter_id: int | None = None,
        timeout_s: float = 5.0,
        attempt_timeout_s: float | None = None,
        retry: bool = True,
        ordered: bool = False,
        admin_token: str | None = None,
        tls: "ssl.SSLContext | bool | None" = None,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
        prefetch: int = 0,
        prefetch_max_age_s: float = 1.0,
        max_connections: int = 16,
        max_connection_age_s: float = 60.0,
        fail_fast: bool = False,
        discover: bool = False,
        on_attempt: AttemptHook | None = None,
    ) -> None:
        """Checks the options, and raises ValueError for a bad one. Nothing is connected until the first call.

        servers: `HOST:PORT`, several with commas between, or an iterable. By default 127.0.0.1:7609.
        useragent: names the caller in quotas, metrics and the ledger.
        zookeeper: where to find the servers. `servers` then serves only until ZooKeeper has answered.
        datacenter_id: servers of this datacenter are asked first.
        timeout_s: the deadline of each call, retries included.
        attempt_timeout_s: the wait for one server. By default a fifth of `timeout_s`; with one address, half
            of the time that is left, if that is more.
        retry: if False, a call asks each address once, so it fails at once where nothing listens.
        ordered: each ID is greater than any that this client returned before the call began.
        admin_token: for changes, `trace_id` and `read_ledger`. White space around it is ignored.
        tls: True for TLS with the system's CAs, or an `ssl.SSLContext`.
        tls_ca: turns TLS on, and names the PEM file of the CAs to trust.
        tls_cert, tls_key: turn TLS on, and name the client's PEM files for mutual TLS.
        prefetch: how many IDs `get_id` fetches at a time, to serve from memory.
        prefetch_max_age_s: prefetched IDs older than this are dropped.
        max_connections: to each address. More calls than that wait their turn.
        max_connection_age_s: older connections are replaced, so that a balancer's new servers get calls.
        fail_fast: once no address answers, calls raise Unavailable at once, until one does again.
        discover: `servers` are seeds, and the client follows the cluster's own list of its servers.
        on_attempt: called after each attempt with the call's name, the server's HOST:PORT, the seconds that
            it took, and the exception or None. It runs in the caller's thread or loop, so it must be quick.
            For a followed ring, it runs in that ring's thread.
        """
        self._start(
            Settings(
                addresses=read_addresses(servers, discovering=zookeeper is not None),
                zookeeper=ZooKeeperConfig(zookeeper) if isinstance(zookeeper, str) else zookeeper,
                useragent=useragent,
                admin_token=admin_token,
                datacenter_id=datacenter_id,
                timeout_s=timeout_s,
                attempt_timeout_s=attempt_timeout_s,
                retry=retry,
                ordered=ordered,
                tls=tls,
                tls_ca=tls_ca,
                tls_cert=tls_cert,
                tls_key=tls_key,
                prefetch=prefetch,
                prefetch_max_age_s=prefetch_max_age_s,
                max_connections=max_connections,
                max_connection_age_s=max_connection_age_s,
                fail_fast=fail_fast,
                discover=discover,
                on_attempt=on_attempt,
            )
        )

    def _start(self, settings: Settings) -> None:
        if settings.zookeeper and not importlib.util.find_spec("kazoo"):
            raise ValueError("zookeeper=... needs kazoo. Install the client with its extra, [zookeeper].")
        for name, file in settings.tls_files.items():
            if not os.path.isfile(file):
                raise ValueError(f"{name} must be the path of a PEM file, and there is no such file.")
        self._settings = settings
        self._open_here = NOWHERE  # marks the process that `_resources` belongs to
        self._resources: R
        self._directory: Directory
        self._inherited: list[Server] = []
        self._order = Order() if settings.ordered else None
        self._rings: set[FollowedRing] = set()
        self._closed = False

    def _new_resources(self, directory: Directory, tls: Tls | None) -> R:
        raise NotImplementedError

    def _new_directory(self) -> Directory:
        try:
            return Directory(self._settings, self._inherited)
        except RuntimeError as error:  # Python 3.12 starts no thread in an atexit handler
            if not self._settings.addresses:
                raise Unavailable(
                    f"The client cannot follow ZooKeeper: {error}. Make a call before the program exits, or"
                    " give servers=... too."
                ) from None
            return Directory(dataclasses.replace(self._settings, zookeeper=None), self._inherited)

    def _open(self) -> None:
        """Opens this process's resources. A call does this first, unless `_open_here[0]` is true."""
        with _lock():
            if self._closed:
                raise ClientClosed(CLOSED)
            if not self._open_here[0]:
                self._leave_parent()
                settings, tls = self._settings, None
                if settings.tls or settings.tls_files:
                    given = None if isinstance(settings.tls, bool) else settings.tls
                    tls = Tls(given, settings.tls_ca, settings.tls_cert, settings.tls_key)
                if self._order:  # a new one, since a thread of the parent may hold its lock
                    self._order = Order(self._order.highest)
                self._directory, self._tls = self._new_directory(), tls
                self._resources = self._new_resources(self._directory, tls)
                self._release = weakref.finalize(
                    self, _release, os.getpid(), self._directory, self._resources
                )
                self._release.atexit = False  # another exit handler may still want an ID
                self._open_here = mark_this_process()
                _clients.add(self)

    def _leave_parent(self) -> None:
        """In a child: lets go of what the parent opened, without disturbing the parent's use of it."""
        if self._open_here is not NOWHERE:
            self._open_here = NOWHERE
            self._release.detach()
            self._inherited = self._directory.servers.all
            self._directory.disown()
            self._resources.disown()
            for ring in self._rings:
                ring._stop()

    def _follow(self, ring: FollowedRing) -> FollowedRing:
        with _lock():
            self._rings.add(ring)
            self._resume(ring)
        return ring

    def _resume(self, ring: FollowedRing) -> None:
        """Starts a ring's polling in this process. A lookup does this first, unless `_here[0]` is true."""
        with _lock():
            if self._closed or ring not in self._rings:
                raise ClientClosed(f"The ring {ring.name!r} or its client is closed. Follow it again.")
            if not ring._here[0]:
                self._start_polling(ring)

    def _start_polling(self, ring: FollowedRing) -> None:
        self._open()
        ring._poller, ring._here = Poller(ring, self._settings, self._directory, self._tls), self._open_here

    def _unfollow(self, ring: FollowedRing) -> None:
        with _lock():
            self._rings.discard(ring)
            ring._stop()

    def _close(self) -> None:
        with _lock():
            while self._rings:
                self._rings.pop()._stop()
            if self._open_here[0]:
                self._open_here = NOWHERE
                self._release()
            self._leave_parent()
            self._closed = True

    def __copy__(self: C) -> C:
        """A new client with the same options. It shares no connection and no prefetched ID."""
        copy = type(self).__new__(type(self))
        copy._start(self._settings)
        return copy

    def __deepcopy__(self: C, memo: object) -> C:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        """The constructor's arguments, and so nothing private that a later release might rename."""
        settings = self._settings
        if not isinstance(settings.tls, bool | None):
            raise TypeError(
                "A client with an ssl.SSLContext cannot be pickled. Give it tls_ca, tls_cert and tls_key."
            )
        options = {f.name: getattr(settings, f.name) for f in dataclasses.fields(settings) if f.init}
        options["servers"] = [str(address) for address in options.pop("addresses")]
        return options

    def __setstate__(self, options: dict[str, Any]) -> None:
        BaseClient.__init__(self, **options)


def _lock() -> threading.RLock:
    return _locks.setdefault(os.getpid(), threading.RLock())


def _release(pid: int, directory: Directory, resources: Resources) -> None:
    if pid == os.getpid():
        directory.close()
        resources.close()


def _after_fork() -> None:
    _locks.clear()
    for client in list(_clients):
        client._leave_parent()
    # Not at the first lookup: a worker that is idle until then would answer it from a very old ring.
    for client in list(_clients):
        for ring in client._rings.copy():
            client._resume(ring)


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_after_fork)
