"""What both clients share: their options, and state that belongs to one process."""

import os
import threading
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from snowflaked_client._calls import Calls
from snowflaked_client._directory import Directory
from snowflaked_client._process_mark import NOWHERE, mark_this_process
from snowflaked_client._servers import Server
from snowflaked_client._settings import Settings, read_addresses
from snowflaked_client._zookeeper import ZooKeeperConfig
from snowflaked_client.errors import ClientClosed

if TYPE_CHECKING:
    import ssl


class Resources(Protocol):
    def close(self) -> None: ...

    def disown(self) -> None: ...


R = TypeVar("R", bound=Resources)

_clients: "weakref.WeakSet[BaseClient[Any]]" = weakref.WeakSet()
_locks: dict[int, threading.RLock] = {}  # by process: a child must not wait for a thread of its parent


class BaseClient(Generic[R]):
    def __init__(
        self,
        servers: str | Iterable[str] | None = None,
        *,
        useragent: str = "python",
        zookeeper: str | ZooKeeperConfig | None = None,
        datacenter_id: int | None = None,
        timeout_s: float = 5.0,
        attempt_timeout_s: float | None = None,
        admin_token: str | None = None,
        tls: "ssl.SSLContext | None" = None,
        prefetch: int = 0,
        prefetch_max_age_s: float = 1.0,
        max_connections: int = 16,
    ) -> None:
        """Nothing is connected until the first call.

        servers: `HOST:PORT`, several with commas between, or an iterable. By default 127.0.0.1:7609.
        useragent: names the caller in quotas, metrics and the ledger.
        zookeeper: where to find the servers. `servers` then serves only until ZooKeeper has answered.
        datacenter_id: servers of this datacenter are asked first.
        timeout_s: the deadline of each call, retries included.
        attempt_timeout_s: the wait for one server. By default a fifth of `timeout_s`, or all for a lone one.
        admin_token: for changes, `trace_id` and `read_ledger`.
        tls: turns TLS on.
        prefetch: how many IDs `get_id` fetches at a time, to serve from memory.
        prefetch_max_age_s: prefetched IDs older than this are dropped.
        max_connections: to each server. More calls than that wait their turn.
        """
        self._settings = Settings(
            addresses=read_addresses(servers, discovering=zookeeper is not None),
            zookeeper=ZooKeeperConfig(zookeeper) if isinstance(zookeeper, str) else zookeeper,
            calls=Calls(useragent, admin_token),
            datacenter_id=datacenter_id,
            timeout_s=timeout_s,
            attempt_timeout_s=attempt_timeout_s,
            tls=tls,
            prefetch=prefetch,
            prefetch_max_age_s=prefetch_max_age_s,
            max_connections=max_connections,
        )
        self._open_here = NOWHERE  # marks the process that `_resources` belongs to
        self._resources: R
        self._directory: Directory
        self._inherited: list[Server] = []
        self._closed = False

    def _new_resources(self, directory: Directory) -> R:
        raise NotImplementedError

    def _open(self) -> None:
        """A call does this first, unless `_open_here[0]` is true."""
        with _lock():
            if self._closed:
                raise ClientClosed("This client is closed. Make a new one, or close it later.")
            if not self._open_here[0]:
                self._leave_parent()
                self._directory = Directory(self._settings, self._inherited)
                self._resources = self._new_resources(self._directory)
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

    def _close(self) -> None:
        with _lock():
            if self._open_here[0]:
                self._open_here = NOWHERE
                self._release()
            self._leave_parent()
            self._closed = True

    def __reduce__(self) -> Any:
        raise TypeError(
            "A client cannot be pickled or copied. Make one in each process, or inherit it by fork."
        )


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


os.register_at_fork(after_in_child=_after_fork)
