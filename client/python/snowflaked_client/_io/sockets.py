"""The driver for threads: plain sockets. Its coroutines block, and never suspend."""

import contextlib
import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent import futures
from time import monotonic
from typing import Any, TypeVar

from snowflaked_client._common.address import Address
from snowflaked_client._common.threads import in_thread
from snowflaked_client._failover.connection import Connection
from snowflaked_client._failover.failures import SLOW_DNS
from snowflaked_client._io.names import Names
from snowflaked_client._io.tls import Tls

T = TypeVar("T")


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that waits only through this driver."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]
    raise AssertionError("a blocking call was suspended")


def _left(until: float) -> float:
    seconds = until - monotonic()
    if seconds <= 0:
        raise TimeoutError
    return seconds


class _SocketConnection(Connection):
    """A connection on a blocking socket."""

    def __init__(self, connected: socket.socket) -> None:
        super().__init__()
        self._socket = connected
        self._timeout_s = -1.0
        self._is_plain = os.name == "posix" and not hasattr(connected, "do_handshake")

    async def exchange(self, request: bytes, until: float) -> bytes:
        """Sends the request, and blocks until some bytes arrive or the time is up."""
        if self._is_plain and request and self._timeout_s > 0 and monotonic() < until:
            # With a timeout the socket does not block, and `send` would first poll, for nothing.
            try:  # noqa: SIM105 (contextlib.suppress costs what this saves)
                request = request[os.write(self._socket.fileno(), request) :]
            except BlockingIOError:
                pass
        while request:
            self._wait_until(until)
            request = request[self._socket.send(request) :]
        self._wait_until(until)
        return self._socket.recv(65536)

    def _wait_until(self, until: float) -> None:
        # Setting a timeout is a system call, and one call's is mostly the last one's, to the millisecond.
        if abs((left_s := _left(until)) - self._timeout_s) > 0.001:
            self._timeout_s = left_s
            self._socket.settimeout(left_s)

    async def load_codec(self) -> None:
        pass  # only this thread waits for it

    def close(self) -> None:
        """Closes the socket."""
        self._socket.close()

    def interrupt(self) -> None:
        """Shuts the socket down, which wakes a thread that reads it. Closing it would not."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    disown = close  # closing sends nothing while the parent has the socket too, with TLS or without


class _ThreadGate:
    """Hands a place straight to the first in line. With a semaphore, a busy thread takes back its own place
    before a waiting one has woken, and that one starves until its deadline."""

    def __init__(self, places: int) -> None:
        self._free = places
        self._line: deque[threading.Lock] = deque()
        self._lock = threading.Lock()

    def try_enter(self) -> bool:
        """Takes a place if one is free."""
        with self._lock:
            if not self._free:
                return False
            self._free -= 1
            return True

    async def enter(self, until: float) -> None:
        """Blocks until there is a place. Raises TimeoutError."""
        with self._lock:
            if self._free:
                self._free -= 1
                return
            turn = threading.Lock()
            turn.acquire()
            self._line.append(turn)
        try:
            if not turn.acquire(timeout=_left(until)):
                raise TimeoutError
        except BaseException:
            with self._lock:
                if turn in self._line:
                    self._line.remove(turn)
                    raise
            self.leave()  # the place came just as we gave up
            raise

    def leave(self) -> None:
        """Gives the place to the first waiting thread, or frees it."""
        with self._lock:
            if self._line:
                self._line.popleft().release()
            else:
                self._free += 1


class SocketDriver:
    """The `Driver` of `Client`."""

    new_gate = _ThreadGate

    def __init__(self, names: Names, tls: Tls | None) -> None:
        self._names = names
        self._tls = tls

    async def sleep(self, seconds: float) -> None:
        """Blocks the thread for that long."""
        time.sleep(seconds)

    def spawn(self, work: Coroutine[Any, Any, None]) -> Callable[[], object]:
        """Runs `work` in a thread, which cannot be cancelled."""
        in_thread(lambda: run(work))
        return lambda: None

    async def connect(self, address: Address, until: float, *, has_failed: bool) -> Connection:
        """Opens a blocking socket, with TLS if that is on. Raises OSError."""
        context = (self._tls.current() or self._tls.load()) if self._tls else None
        name = self._names.get(address.host)
        if (lookup := name.refresh(has_failed=has_failed)) and not futures.wait([lookup], _left(until)).done:
            raise TimeoutError(SLOW_DNS)
        connected = _connect(name.addresses(), address.port, until)
        try:
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if context:
                connected.settimeout(_left(until))
                connected = context.wrap_socket(connected, server_hostname=address.host)
        except BaseException:
            connected.close()
            raise
        return _SocketConnection(connected)


def _connect(hosts: list[str], port: int, until: float) -> socket.socket:
    *others, last = hosts
    for tried, host in enumerate(others):
        try:
            return socket.create_connection((host, port), _left(until) / (len(hosts) - tried))
        except OSError:
            continue
    return socket.create_connection((last, port), _left(until))
