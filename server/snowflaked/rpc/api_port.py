"""The API port, for Thrift and HTTP: accepts connections, and holds them all to their limits."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.rpc.connection import Connection
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast.batch import CallBatch
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.http.session import HttpApi
from snowflaked.rpc.tls_layer import TlsLayer

CLOSE_REASONS = ("malformed", "too_many", "buffers_full", "frame_timeout", "unread_timeout", "tls")
BACKLOG = 4096
FINISH_TIMEOUT_S = 5.0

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
        self.batch = CallBatch(fast_path)
        self.connections: set[Connection] = set()
        self.accepted = 0
        self.buffered_bytes = 0
        self.closed = Counter(dict.fromkeys(CLOSE_REASONS, 0))
        self.latency = fast_path.latency
        self._listener = listener
        self._limits = limits
        # Those that hold bytes or wait to close; idle ones cost nothing.
        self._holding: set[Connection] = set()
        self._server: asyncio.Server | None = None
        self._log = ThrottledLog(log)
        _keep_alive(listener)

    async def listen(self, tls: Callable[[], ssl.SSLContext | None]) -> None:
        """Starts accepting. `tls` gives the context for each new connection, or None for plain TCP."""
        self._server = await asyncio.get_running_loop().create_server(
            lambda: TlsLayer(self, context) if (context := tls()) else Connection(self),
            sock=self._listener.dup(),
            backlog=BACKLOG,
        )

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

    async def finish(self) -> None:
        """Stops accepting, answers what has been received, and closes every connection."""
        if self._server:
            self._server.close()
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
        while self.buffered_bytes > self._limits.buffered_bytes:
            # Drop the connection that holds the most, not whichever happened to send the last byte.
            greediest = max(self._holding, key=lambda holder: holder.held_bytes)
            self._drop(
                greediest, "buffers_full", "the buffers reached --max-buffered-mb, and it held the most"
            )

    def note_closing(self, connection: Connection, reason: str, detail: str) -> None:
        """Counts and logs that the server closes a connection. `reason` is one of CLOSE_REASONS."""
        self.closed[reason] += 1
        # The first words tell TLS from SSH and so on. They, and OpenSSL's reasons, come from fixed sets.
        kind = detail if detail.startswith("TLS") else "".join(filter(str.isalpha, detail[:18]))
        self._log.warning("Closed the connection from %s: %s", connection.peer, detail, kind=kind)

    def _drop(self, connection: Connection, reason: str, detail: str) -> None:
        self.note_closing(connection, reason, detail)
        self._release(connection)
        connection.abort()

    def _release(self, connection: Connection) -> None:
        self._holding.discard(connection)
        self.buffered_bytes -= connection.held_bytes
        connection.held_bytes = 0


def _keep_alive(listener: socket.socket) -> None:
    """Accepted sockets inherit this. A peer that vanished is found within two minutes."""
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 6)):
        if hasattr(socket, option):
            listener.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
