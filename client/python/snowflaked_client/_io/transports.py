"""The driver for asyncio."""

import asyncio
import functools
import importlib
import math
import os
import ssl
import sys
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from concurrent import futures
from time import monotonic
from typing import Any, TypeVar, cast

from snowflaked_client._common.address import Address
from snowflaked_client._common.threads import in_thread
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client._failover.connection import Connection
from snowflaked_client._failover.failures import SLOW_DNS
from snowflaked_client._io.names import Names
from snowflaked_client._io.tls import Tls

T = TypeVar("T")


class _TransportConnection(Connection, asyncio.Protocol):
    """A connection on an asyncio transport."""

    def __init__(self) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._received = b""
        self._lost = False
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._until = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Keeps the transport."""
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        """Buffers the bytes for `exchange`, or closes the connection if no reply is due."""
        if self.in_step:  # nothing was asked
            self.close()
        else:
            self._received += data
            self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        """Records the cause, and wakes `exchange`."""
        self._lost, self._error = True, exc
        if self._timer:
            self._timer.cancel()
        self._wake()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_at = self._until
        self._timer = self._loop.call_later(self._until - monotonic(), self._check_time)

    def _check_time(self) -> None:
        """A timer is left running for later calls, since setting one for each is a large part of its cost."""
        self._timer_at = math.inf
        if monotonic() >= self._until:
            self._wake()
        elif not self.in_step:
            self._set_timer()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def exchange(self, request: bytes, until: float) -> bytes:
        """Sends the request, and waits until some bytes arrive or the time is up."""
        if request and not self._transport.is_closing():
            self._transport.write(request)
        if not self._received and not self._lost:
            self._waiter = self._loop.create_future()
            self._until = until
            if until < self._timer_at:
                self._set_timer()
            await self._waiter
        data, self._received = self._received, b""
        if not data and not self._lost:
            raise TimeoutError
        if not data and self._error:
            raise self._error
        return data

    async def load_codec(self) -> None:
        """Loads thriftpy2 in a thread, so that the loop does not stall."""
        await load_codec()

    def close(self) -> None:
        """Aborts the transport."""
        if not self._lost:
            self._transport.abort()

    interrupt = close

    def disown(self) -> None:
        """In a forked child: lets go of the socket without disturbing the parent's event loop."""
        # Closing the transport would take the socket out of the epoll set, which the parent shares. So its
        # descriptor is pointed elsewhere, and the transport may close that when it likes.
        inherited = None if self._lost else self._transport.get_extra_info("socket")
        if inherited and inherited.fileno() >= 0:
            with open(os.devnull, "rb") as null:
                os.dup2(null.fileno(), inherited.fileno(), inheritable=False)


class _TaskGate:
    """A `Gate` for the tasks of one event loop."""

    def __init__(self, places: int) -> None:
        self._free = places
        self._line: deque[asyncio.Future[None]] = deque()

    def try_enter(self) -> bool:
        """Takes a place if one is free."""
        if not self._free:
            return False
        self._free -= 1
        return True

    async def enter(self, until: float) -> None:
        """Waits for a place. Raises TimeoutError."""
        if self.try_enter():
            return
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._line.append(turn)
        try:
            await _within(until - monotonic(), turn)
        except BaseException:
            if not turn.cancel() and not turn.cancelled():
                self.leave()  # the place came just as we gave up
            raise

    def leave(self) -> None:
        """Gives the place to the first waiting task, or frees it."""
        while self._line:
            if not (turn := self._line.popleft()).done():
                turn.set_result(None)
                return
        self._free += 1


class TransportDriver:
    """The `Driver` of `AsyncClient`."""

    new_gate = _TaskGate

    def __init__(self, names: Names, tls: Tls | None) -> None:
        self._names = names
        self._tls = tls
        self._tasks: set[asyncio.Task[None]] = set()  # a loop holds its tasks only weakly

    async def sleep(self, seconds: float) -> None:
        """Suspends the task for that long."""
        await asyncio.sleep(seconds)

    def spawn(self, work: Coroutine[Any, Any, None]) -> Callable[[], object]:
        """Runs `work` in a task."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task.cancel

    async def connect(self, address: Address, until: float, *, has_failed: bool) -> Connection:
        """Connects to the first of the host's addresses that accepts, with TLS if on. Raises OSError."""
        context = (self._tls.current() or await _off_loop(self._tls.load, until)) if self._tls else None
        name = self._names.get(address.host)
        if lookup := name.refresh(has_failed=has_failed):
            try:
                await _within(until - monotonic(), asyncio.wrap_future(lookup))
            except TimeoutError:
                raise TimeoutError(SLOW_DNS) from None
        hosts = name.addresses()
        for tried, host in enumerate(hosts[:-1]):
            try:
                return await _connect(host, address, context, (until - monotonic()) / (len(hosts) - tried))
            except ssl.SSLError:
                raise
            except OSError:
                continue
        return await _connect(hosts[-1], address, context, until - monotonic())


async def _connect(host: str, address: Address, tls: ssl.SSLContext | None, timeout_s: float) -> Connection:
    opening = asyncio.get_running_loop().create_connection(
        _TransportConnection, host, address.port, ssl=tls, server_hostname=address.host if tls else None
    )
    _, connection = await _within(timeout_s, opening)
    return connection


async def _off_loop(work: Callable[[], T], until: float) -> T:
    return await _within(until - monotonic(), asyncio.wrap_future(in_thread(work)))


async def _within(timeout_s: float, work: Awaitable[T]) -> T:
    if sys.version_info >= (3, 11):
        async with asyncio.timeout(timeout_s):
            return await work
    else:
        try:
            return await asyncio.wait_for(work, timeout_s)
        except asyncio.TimeoutError:  # not yet the built-in one
            raise TimeoutError from None


async def load_codec() -> None:
    """Imports thriftpy2 and parses the IDL in a thread, once. On the loop, that would stall it for 90 ms."""
    loading = _start_loading_codec()
    if not loading.done():
        await asyncio.wrap_future(loading)


@functools.cache
def _start_loading_codec() -> "futures.Future[object]":
    loading: futures.Future[object] = in_thread(
        lambda: (importlib.import_module("snowflaked_client._common.wire.codec"), load_idl())
    )
    if hasattr(os, "register_at_fork"):
        # A child that was forked in the middle of an import would wait for it for ever.
        os.register_at_fork(before=lambda: futures.wait([loading]))
    return loading
