"""The thread behind a followed ring. Both clients use one, since a ring can outlive an event loop."""

import logging
import threading
import weakref
from collections.abc import Callable
from time import monotonic
from typing import Any, Protocol

from snowflaked_client._api.calls import Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._common.threads import in_thread
from snowflaked_client._io.directory import Directory
from snowflaked_client._io.on_threads import OnThreads
from snowflaked_client._io.tls import Tls
from snowflaked_client.errors import SnowflakedError

POLL_S = 0.5

_log = logging.getLogger("snowflaked_client")


class Polled(Protocol):
    """What a poller needs of a followed ring."""

    name: str

    def _refresh(self, send: Callable[[Call[Any]], Any]) -> bool: ...

    def _notify(self) -> None: ...


class Poller:
    """Polls on connections of its own, until it is closed or the ring is garbage."""

    def __init__(self, ring: Polled, settings: Settings, directory: Directory, tls: Tls | None) -> None:
        self._ring = weakref.ref(ring)
        self._session = OnThreads(settings, directory, tls, None)
        self._closed = threading.Event()
        self._failure: type[SnowflakedError] | None = None  # of the last poll
        self._has_news = False
        self._listener_is_free: Callable[[], bool] = lambda: True
        try:
            threading.Thread(target=self._run, name="snowflaked-ring", daemon=True).start()
        except RuntimeError as error:  # Python 3.12 starts no thread in an atexit handler
            _log.warning("Changes to the ring %r cannot be followed: %s", ring.name, error)

    def _run(self) -> None:
        due = monotonic() + POLL_S
        while not self._closed.wait(due - monotonic()) and (ring := self._ring()):
            due = monotonic() + POLL_S
            self._poll(ring)
            del ring
        self._session.close()

    def _poll(self, ring: Polled) -> None:
        try:
            self._has_news |= ring._refresh(self._session.call)
            self._failure = None
        except SnowflakedError as error:
            if type(error) is not self._failure and not self._closed.is_set():
                _log.warning("Keeping the last copy of the ring %r. %s", ring.name, error.message)
            self._failure = type(error)
        if self._has_news and self._listener_is_free() and not self._closed.is_set():
            self._has_news = False
            self._listener_is_free = in_thread(ring._notify).done  # a slow listener must not delay a poll

    def close(self) -> None:
        """Ends the thread, and a poll that is under way."""
        self._closed.set()
        self._session.caller.attempts.close(interrupt=True)

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""
        self._session.disown()
