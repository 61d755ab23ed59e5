"""DNS: one lookup of a name at a time, and its last good answer."""

import copy
import ipaddress
import itertools
import math
import random
import socket
import threading
from concurrent.futures import Future
from time import monotonic

from snowflaked_client._common.threads import in_thread

REFRESH_S = 5.0
AFTER_FAILURE_S = 0.5
MAX_NAMES = 4096  # discovery can bring new ones for ever


class Name:
    """A host name, or an IP address, which needs no lookup."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._ips: list[str] = []
        self._error: OSError | None = None  # of the last lookup
        self._answered_at = -math.inf
        self._lookup: Future[None] | None = None
        self._lock = threading.Lock()
        self._turns = itertools.count(random.randrange(1 << 20))
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return
        self._ips, self._answered_at = [host], math.inf

    def refresh(self, *, has_failed: bool) -> "Future[None] | None":
        """Starts a lookup if one is due. Returns it if `addresses` has to wait for it."""
        max_age_s = AFTER_FAILURE_S if has_failed or self._error else REFRESH_S
        started: Future[None] | None = None
        with self._lock:
            if (not self._lookup or self._lookup.done()) and monotonic() - self._answered_at >= max_age_s:
                started = self._lookup = Future()
                started.set_running_or_notify_cancel()  # so that no waiter can cancel it
        if started:  # not under the lock: with gevent, starting a thread switches to other callers
            in_thread(lambda: self._look_up(started))
        return None if self._ips else self._lookup

    def addresses(self) -> list[str]:
        """The last good answer, starting with each address in turn. Raises OSError if there is none."""
        if not (ips := self._ips):
            raise copy.copy(self._error) or OSError("DNS gave no address")
        first = next(self._turns) % len(ips)
        return ips[first:] + ips[:first]

    def _look_up(self, lookup: "Future[None]") -> None:
        try:
            found = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
            # Sorted, since a resolver that rotates its answer could cancel out our turns.
            ips = sorted({str(info[4][0]) for info in found})
            self._ips, self._error = ips or self._ips, None
        except OSError as error:
            self._error = error
        finally:
            self._answered_at = monotonic()
            lookup.set_result(None)


class Names:
    """The names that one client has connected to."""

    def __init__(self) -> None:
        self._names: dict[str, Name] = {}

    def get(self, host: str) -> Name:
        """The record of that host, which all threads and event loops share."""
        if name := self._names.get(host):
            return name
        if len(self._names) >= MAX_NAMES:
            self._names.pop(next(iter(self._names.copy())), None)
        return self._names.setdefault(host, Name(host))
