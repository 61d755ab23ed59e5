"""A ring in the client's memory."""

import inspect
import logging
from collections.abc import Callable, Iterable
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol

from snowflaked_client._api.arguments import integer, several, utf8
from snowflaked_client._api.calls import Call
from snowflaked_client._api.points import RingCopy, Table
from snowflaked_client._io.process_mark import NOWHERE
from snowflaked_client.errors import InvalidRequest, ProtocolError

if TYPE_CHECKING:
    from snowflaked_client._api.settings import Settings
    from snowflaked_client._io.polling import Poller

TRUST_S = 5.0  # how long a confirmed copy outranks an older one

_log = logging.getLogger("snowflaked_client")


class _Owner(Protocol):
    """What a ring needs of its client."""

    _settings: "Settings"

    def _follow(self, ring: "FollowedRing") -> "FollowedRing": ...

    def _resume(self, ring: "FollowedRing") -> None: ...

    def _unfollow(self, ring: "FollowedRing") -> None: ...


class FollowedRing:
    """A ring that is held in memory and kept up to date. A client's `follow_ring` makes one.

    Lookups make no call and never wait. It is safe across threads, tasks and forks. Once the ring or its
    client is closed, any use raises ClientClosed.
    """

    def __init__(self) -> None:
        self._here = NOWHERE  # marks the process that `_poller` runs in
        self._poller: Poller | None = None

    def _start(
        self,
        client: _Owner,
        name: str,
        first: RingCopy,
        on_change: "Callable[[FollowedRing], object] | None",
    ) -> "FollowedRing":
        """Not the constructor, whose arguments would be public."""
        if on_change is not None and (not callable(on_change) or inspect.iscoroutinefunction(on_change)):
            raise InvalidRequest("on_change must be a plain function, not async, that takes the ring.")
        self.name = name
        self._client = client
        self._on_change = on_change
        self._take(first)
        return client._follow(self)

    def lookup(self, key: str) -> str:
        """Returns the name of the node that owns `key`. Raises InvalidRequest unless it is a valid str."""
        if not self._here[0]:
            self._client._resume(self)
        try:
            return self._table.lookup(key)
        except (TypeError, UnicodeError):
            utf8("key", key)
            raise

    def lookup_many(self, keys: Iterable[str]) -> list[str]:
        """Returns the owner of each key, in the keys' order, all from one version of the ring."""
        listed = list(several("keys", keys))
        try:
            return list(map(self._current().lookup, listed))
        except (TypeError, UnicodeError):
            for key in listed:
                utf8("Each of keys", key)
            raise

    def lookup_replicas(self, key: str, count: int) -> list[str]:
        """Returns `count` distinct nodes for `key`, the owner first, or all nodes if the ring has fewer."""
        utf8("key", key)
        if (count := integer("count", count, 32)) < 1:
            raise InvalidRequest(f"The count of replicas is {count}. Give 1 or more.")
        return self._current().replicas(key, count)

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of the nodes that are up."""
        return self._current().nodes

    @property
    def version(self) -> int:
        """The ring's version. It can go back, after a deletion or a restore."""
        return self._current().version

    def close(self) -> None:
        """Stops following the ring. It does not wait."""
        self._client._unfollow(self)

    def __enter__(self) -> "FollowedRing":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _current(self) -> Table:
        if not self._here[0]:
            self._client._resume(self)
        return self._table

    def _take(self, copy: RingCopy) -> None:
        if not copy.table:
            raise ProtocolError(f"The server sent the ring {self.name!r} without its points.")
        self._table = copy.table  # before the digest, in case another thread forks in between
        self._digest, self._changed_ms, self._confirmed_at = copy.digest, copy.changed_ms, monotonic()

    def _refresh(self, send: Callable[[Call[Any]], Any]) -> bool:
        """Asks a server for its copy. Returns whether that replaced ours."""
        copy: RingCopy = send(self._client._settings.calls.get_ring_points(self.name, self._digest))
        if copy.digest == self._digest:
            self._changed_ms, self._confirmed_at = max(self._changed_ms, copy.changed_ms), monotonic()
        elif copy.changed_ms >= self._changed_ms or monotonic() - self._confirmed_at >= TRUST_S:
            self._take(copy)
            return True
        return False

    def _notify(self) -> None:
        try:
            if self._on_change:
                self._on_change(self)
        except Exception:
            _log.exception("on_change failed for the ring %r", self.name)

    def _stop(self) -> None:
        """Ends the polling, or in a forked child lets go of the parent's."""
        poller, is_ours = self._poller, self._here[0]
        self._poller, self._here = None, NOWHERE
        if poller and is_ours:
            poller.close()
        elif poller:
            poller.disown()
