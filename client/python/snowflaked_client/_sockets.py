"""The driver for threads: plain sockets. Its coroutines block, and never suspend."""

import ipaddress
import queue
import socket
import threading
import time
from collections.abc import Coroutine
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

from snowflaked_client._address import Address
from snowflaked_client._connection import Connection

if TYPE_CHECKING:
    import ssl

T = TypeVar("T")


def run(coroutine: Coroutine[Any, Any, T]) -> T:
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
    def __init__(self, connected: socket.socket) -> None:
        super().__init__()
        self._socket = connected

    async def exchange(self, request: bytes, until: float) -> bytes:
        while request:
            self._socket.settimeout(_left(until))
            request = request[self._socket.send(request) :]
        self._socket.settimeout(_left(until))
        return self._socket.recv(65536)

    def close(self) -> None:
        self._socket.close()

    disown = close  # closing sends nothing while the parent has the socket too, with TLS or without


class _ThreadGate:
    """A queue of passes, which is several times quicker than threading.Semaphore."""

    def __init__(self, places: int) -> None:
        self._passes: queue.SimpleQueue[bool] = queue.SimpleQueue()
        for _ in range(places):
            self.leave()

    def try_enter(self) -> bool:
        try:
            return self._passes.get_nowait()
        except queue.Empty:
            return False

    async def enter(self, until: float) -> None:
        try:
            self._passes.get(timeout=_left(until))
        except queue.Empty:
            raise TimeoutError from None

    def leave(self) -> None:
        self._passes.put(True)


class SocketDriver:
    new_gate = _ThreadGate

    def __init__(self, tls: "ssl.SSLContext | None") -> None:
        self._tls = tls

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def connect(self, address: Address, until: float) -> Connection:
        connected = _connect(address, until)
        try:
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                connected.settimeout(_left(until))
                connected = self._tls.wrap_socket(connected, server_hostname=address.host)
        except BaseException:
            connected.close()
            raise
        return _SocketConnection(connected)


def _connect(address: Address, until: float) -> socket.socket:
    *others, last = hosts = _resolve(address, until)
    for tried, host in enumerate(others):
        try:
            return socket.create_connection((host, address.port), _left(until) / (len(hosts) - tried))
        except OSError:
            continue
    return socket.create_connection((last, address.port), _left(until))


def _resolve(address: Address, until: float) -> list[str]:
    """The resolver has no timeout, so a name is looked up in a thread that the deadline can leave behind."""
    try:
        return [str(ipaddress.ip_address(address.host))]
    except ValueError:
        pass
    found: list[list[str] | OSError] = []

    def look_up() -> None:
        try:
            found.append([str(info[4][0]) for info in socket.getaddrinfo(*address, type=socket.SOCK_STREAM)])
        except OSError as error:
            found.append(error)

    thread = threading.Thread(target=look_up, name="snowflaked-resolver", daemon=True)
    thread.start()
    thread.join(_left(until))
    result = found[0] if found else TimeoutError()
    if isinstance(result, OSError):
        raise result
    return result
