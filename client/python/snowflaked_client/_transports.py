"""The driver for asyncio."""

import asyncio
import os
import socket
import ssl
from time import monotonic
from typing import cast

from snowflaked_client._address import Address
from snowflaked_client._connection import Connection, is_numeric


class _TransportConnection(Connection, asyncio.Protocol):
    def __init__(self) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._received = b""
        self._lost = False
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self.in_step:  # nothing was asked
            self.close()
        else:
            self._received += data
            self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost, self._error = True, exc
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def exchange(self, request: bytes, until: float) -> bytes:
        if request and not self._transport.is_closing():
            self._transport.write(request)
        if not self._received and not self._lost:
            self._waiter = self._loop.create_future()
            timer = self._loop.call_later(until - monotonic(), self._wake)
            try:
                await self._waiter
            finally:
                timer.cancel()
        data, self._received = self._received, b""
        if not data and not self._lost:
            raise TimeoutError
        if not data and self._error:
            raise self._error
        return data

    def close(self) -> None:
        if not self._lost:
            self._transport.abort()

    def disown(self) -> None:
        # Closing the transport would take the socket out of the epoll set, which the parent shares. So its
        # descriptor is pointed elsewhere, and the transport may close that when it likes.
        inherited = None if self._lost else self._transport.get_extra_info("socket")
        if inherited and inherited.fileno() >= 0:
            with open(os.devnull, "rb") as null:
                os.dup2(null.fileno(), inherited.fileno(), inheritable=False)


class _TaskGate:
    def __init__(self, places: int) -> None:
        self._semaphore = asyncio.Semaphore(places)

    async def enter(self, until: float) -> None:
        if self._semaphore.locked():
            async with asyncio.timeout(until - monotonic()):
                await self._semaphore.acquire()
        else:
            await self._semaphore.acquire()

    def leave(self) -> None:
        self._semaphore.release()


class TransportDriver:
    new_gate = _TaskGate

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._tls = tls

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def connect(self, address: Address, until: float) -> Connection:
        *others, last = hosts = await _resolve(address, until)
        for tried, host in enumerate(others):
            try:
                return await self._connect(host, address, (until - monotonic()) / (len(hosts) - tried))
            except ssl.SSLError:
                raise
            except OSError:
                continue
        return await self._connect(last, address, until - monotonic())

    async def _connect(self, host: str, address: Address, timeout_s: float) -> Connection:
        name = address.host if self._tls else None
        async with asyncio.timeout(timeout_s):
            _, connection = await asyncio.get_running_loop().create_connection(
                _TransportConnection, host, address.port, ssl=self._tls, server_hostname=name
            )
        return connection


async def _resolve(address: Address, until: float) -> list[str]:
    """Given a name, asyncio would join its addresses' errors into one OSError of no particular kind."""
    if is_numeric(address):
        return [address.host]
    async with asyncio.timeout(until - monotonic()):
        found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
    return [str(info[4][0]) for info in found]
