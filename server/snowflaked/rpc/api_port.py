"""The API port, for Thrift and HTTP: accepts connections, and holds them all to their limits."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from time import monotonic

from snowflaked.base.memory import return_free_memory
from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.rpc.backlog import Backlog
from snowflaked.rpc.connection import Connection
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast.http import HttpGet
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.http.api import HttpApi
from snowflaked.rpc.http.reader import is_http, may_become_http
from snowflaked.rpc.http.session import HttpSession
from snowflaked.rpc.session import Session
from snowflaked.rpc.thrift.session import ThriftSession
from snowflaked.rpc.transport.listener import Listener
from snowflaked.rpc.transport.tls import TlsLayer

CLOSE_REASONS = ("malformed", "too_many", "buffers_full", "frame_timeout", "unread_timeout", "tls")
FINISH_TIMEOUT_S = 5.0
RETURN_MEMORY_BYTES = 8 << 20  # once the buffers have shrunk by this much

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Limits:
    """The bounds on connections that the settings choose."""

    connections: int
    buffered_bytes: int
    frame_timeout_s: float
    unread_timeout_s: float


class ApiPort:
    """Owns the listening socket and every connection to it."""

    def __init__(
        self,
        listener: socket.socket,
        dispatcher: Dispatcher,
        fast_path: FastPath,
        http: HttpApi,
        limits: Limits,
    ) -> None:
        self.dispatcher = dispatcher
        self.fast_path = fast_path
        self.http = http
        self.backlog = Backlog()
        self.connections: set[Connection] = set()
        self.accepted = 0
        self.buffered_bytes = 0
        self.closed = Counter(dict.fromkeys(CLOSE_REASONS, 0))
        self.latency = fast_path.latency
        self._listener = Listener(listener, fast_path.sample)
        self._http_pattern = fast_path.add(HttpGet(http))
        self._peak_bytes = 0
        self._limits = limits
        # Those that hold bytes or wait to close; idle ones cost nothing.
        self._holding: set[Connection] = set()
        self._log = ThrottledLog(log)

    async def listen(self, tls: Callable[[], ssl.SSLContext | None]) -> None:
        """Starts accepting. `tls` gives the context for each new connection, or None for plain TCP."""
        await self._listener.start(
            lambda: TlsLayer(self, context) if (context := tls()) else Connection(self)
        )

    def new_session(self, buffer: bytearray) -> Session | None:
        """The session for a connection that starts with these bytes, or None until more have come."""
        if is_http(buffer):
            return HttpSession(buffer, self.http, self._http_pattern)
        return None if may_become_http(buffer) else ThriftSession(buffer, self.dispatcher, self.fast_path)

    async def enforce_timeouts(self) -> None:
        """Drops connections that stall in a message or leave replies unread, until it is cancelled."""
        frame_s, unread_s = self._limits.frame_timeout_s, self._limits.unread_timeout_s
        while True:
            await asyncio.sleep(min(frame_s, unread_s, 4) / 4)
            now_s = monotonic()
            for connection in list(self._holding):
                if now_s - (connection.unread_since_s or now_s) > unread_s:
                    self._drop(connection, "unread_timeout", f"it left its replies unread for {unread_s:g} s")
                elif now_s - (connection.unfinished_since_s or now_s) > frame_s:
                    self._drop(connection, "frame_timeout", f"it left a message unfinished for {frame_s:g} s")
            if self._peak_bytes - self.buffered_bytes > RETURN_MEMORY_BYTES:
                self._peak_bytes = self.buffered_bytes
                await asyncio.to_thread(return_free_memory)

    async def finish(self) -> None:
        """Stops accepting, answers what has been received, and closes every connection."""
        self._listener.close()
        await asyncio.sleep(0.02)  # a round of reads, for what the kernel holds
        for connection in list(self.connections):
            connection.finish()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FINISH_TIMEOUT_S):
                while self.connections:
                    await asyncio.sleep(0.005)
        for connection in list(self.connections):
            connection.abort()

    def admit(self, connection: Connection) -> None:
        """Takes a new connection, or drops it if there are too many."""
        self.accepted += 1
        if len(self.connections) < self._limits.connections:
            self.connections.add(connection)
        else:
            self._drop(
                connection, "too_many", f"--max-connections, {self._limits.connections}, are open already"
            )

    def forget(self, connection: Connection) -> None:
        """Lets go of a connection that has closed."""
        self.connections.discard(connection)
        self._release(connection)

    def account(self, connection: Connection, held_bytes: int) -> None:
        """Records how much a connection holds now, and drops connections while the total is too high."""
        self._release(connection)
        if held_bytes or connection.unread_since_s:
            self._holding.add(connection)
            self.buffered_bytes += held_bytes
            connection.held_bytes = held_bytes
            self._peak_bytes = max(self._peak_bytes, self.buffered_bytes)
            if self.buffered_bytes > self._limits.buffered_bytes:
                self._make_room()

    def note_closing(self, connection: Connection, reason: str, detail: str) -> None:
        """Counts and logs that the server closes a connection. `reason` is one of CLOSE_REASONS."""
        self.closed[reason] += 1
        # The first words tell TLS from SSH and so on. They, and OpenSSL's reasons, come from fixed sets.
        kind = detail if detail.startswith("TLS") else "".join(filter(str.isalpha, detail[:18]))
        self._log.warning("Closed the connection from %s: %s", connection.peer, detail, kind=kind)

    def _make_room(self) -> None:
        """Drops the connections that hold the most, not whichever happened to send the last byte.

        It goes a little below the limit, or a flood would sort all connections for each of its reads.
        """
        holders = sorted(self._holding, key=attrgetter("held_bytes"))
        while self.buffered_bytes > self._limits.buffered_bytes * 0.99:
            detail = "the buffers reached --max-buffered-mb, and it held the most"
            self._drop(holders.pop(), "buffers_full", detail)

    def _drop(self, connection: Connection, reason: str, detail: str) -> None:
        self.note_closing(connection, reason, detail)
        self._release(connection)
        connection.abort()

    def _release(self, connection: Connection) -> None:
        self._holding.discard(connection)
        self.buffered_bytes -= connection.held_bytes
        connection.held_bytes = 0
