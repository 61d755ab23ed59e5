"""kazoo with a connection loop of our own. Its requests, replies and watches are used as they are.

kazoo's loop copes with a node that dies, but not with one that is slow or stuck:

- It counts our requests as pings, so a caller that retries keeps a link to a frozen node for ever.
- It resolves names and tries nodes one by one, and gives one connect the whole session timeout.
- It keeps a call that was made while the connection broke, and sends it on the next one.
- It tells ZooKeeper the last zxid that it saw, and an ensemble that was rebuilt hangs up on that for ever.

This file relies on private parts of kazoo 2.11, and checks at import that they exist. tests/zookeeper/ shows
whether another version fits.
"""

import contextlib
import logging
import socket
import ssl
from time import monotonic
from typing import Any

from kazoo.client import KazooClient
from kazoo.exceptions import ConnectionLoss, SessionExpiredError
from kazoo.handlers.threading import KazooTimeoutError, SequentialThreadingHandler
from kazoo.protocol.connection import AUTH_XID, CLOSE_RESPONSE, ConnectionHandler
from kazoo.protocol.serialization import Auth, Connect, Sync
from kazoo.protocol.states import KeeperState

from snowflaked_client._common.dialer import FIRST_PAUSE_S, Dialer, Node
from snowflaked_client._common.zookeeper import ZooKeeperConfig

SESSION_TIMEOUT_S = 10.0
# The shortest wait for a node's answer. It allows for replies that are a second late, and lets a client's
# first call get past a frozen node within its default deadline.
MIN_PATIENCE_S = 2.0

# What we use or override, beyond kazoo's documented interface.
CLIENT_INTERNALS = """_call _connection _pending _queue _session_callback _session_id _session_passwd
    _session_timeout _state _stopped auth_data last_zxid""".split()  # noqa: SIM905
CONNECTION_INTERNALS = """_invoke _read_sock _read_socket _send_ping _socket _submit _write_sock _xid
    connection_stopped ping_outstanding zk_loop""".split()  # noqa: SIM905


def _check_internals() -> None:
    """Without this, a renamed part would show only as a connection that keeps failing, or not at all."""
    client = KazooClient()  # it is never started
    parts = {client: CLIENT_INTERNALS, getattr(client, "_connection", None): CONNECTION_INTERNALS}
    if missing := [name for part, names in parts.items() for name in names if not hasattr(part, name)]:
        raise ImportError(
            f"This version of kazoo lacks {', '.join(missing)}, which snowflaked needs."
            " Run: pip install 'kazoo>=2.11,<2.12'"
        )


_check_internals()


class Kazoo(KazooClient):  # type: ignore[misc]
    """A KazooClient that reconnects for ever once it is started, and keeps its session while that is valid.

    `connection` rises with every change of state. A call is sent on the connection that was current when it
    was made, or on number `pinned` if that is set. Otherwise it fails with ConnectionLoss.
    """

    def __init__(self, config: ZooKeeperConfig, log: logging.Logger | None = None) -> None:
        log = log or logging.getLogger("kazoo.client")
        super().__init__(  # with no hosts: the dialer has them
            timeout=SESSION_TIMEOUT_S,
            auth_data=[("digest", config.auth)] if config.auth else None,
            handler=_Handler(),
            logger=_WithoutDebug(log, {}),
        )
        self.connection = 0
        self.pinned: int | None = None
        self._dialer = Dialer(config, log)
        self._connection = _Connection(self, self._dialer)

    def why_unconnected(self) -> str:
        """Why the connection was lost or cannot be made, and how to fix that."""
        return self._dialer.why_unconnected()

    @property
    def node(self) -> str:
        """The node of the last connection."""
        return str(self._connection.node)

    def hang_up(self) -> None:
        """Breaks the connection, which puts its node last in the next round."""
        with contextlib.suppress(OSError):
            # Not SSLSocket's own, after which the other thread would write in plain text.
            socket.socket.shutdown(self._connection._socket, socket.SHUT_RDWR)

    def dispose(self) -> None:
        """Ends the session and the threads. It can block for seconds if ZooKeeper hangs."""
        with contextlib.suppress(Exception):  # kazoo gave up waiting for its thread, which ends by itself
            self.stop()
            self.close()

    def disown(self) -> None:
        """Closes the sockets in a forked child, which lacks the threads. `stop` would end the session."""
        link = self._connection
        for inherited in (link._socket, link._read_sock, link._write_sock):
            if inherited:
                inherited.close()

    def _session_callback(self, state: str) -> None:
        if state != self._state:
            self.connection += 1
        super()._session_callback(state)

    def _call(self, request: Any, result: Any) -> Any:
        result.connection = self.connection if self.pinned is None else self.pinned
        if result.connection == self.connection and self.connected:
            return super()._call(request, result)
        result.set_exception(ConnectionLoss())
        return False


class _Connection(ConnectionHandler):  # type: ignore[misc]
    """The thread that owns the socket: it opens a session, serves it until the link fails, and repeats."""

    def __init__(self, client: Kazoo, dialer: Dialer) -> None:
        super().__init__(client, None, logger=client.logger)
        self._dialer = dialer
        self._socket: Any = None
        self._xid = 0
        self.node: Node | None = None

    def zk_loop(self) -> None:
        """Runs until the client is stopped."""
        client = self.client
        self.connection_stopped.clear()
        try:
            while not client._stopped.is_set():
                client._session_callback(KeeperState.CONNECTING)
                if opened := self._connect_to_any():
                    node, session_s = opened
                    self.node = node
                    self._dialer.succeeded()
                    client._session_callback(KeeperState.CONNECTED)
                    try:
                        self._serve(session_s)
                    except Exception as error:
                        self._failed(node, error)
                        client._session_callback(KeeperState.CONNECTING)
                        self._clear_wakeups()
                    self._socket.close()
                client._stopped.wait(FIRST_PAUSE_S)
        finally:
            self.connection_stopped.set()
            client._session_callback(KeeperState.CLOSED)

    def _connect_to_any(self) -> tuple[Node, float] | None:
        """The node and the session's timeout, or None if the session has expired or the client is stopped."""
        with contextlib.closing(self._dialer.sockets(self.client._stopped)) as sockets:
            for node, self._socket in sockets:
                patience_s = SESSION_TIMEOUT_S / 3 if self._dialer.has_failed(node) else MIN_PATIENCE_S
                try:
                    return node, self._open_session(patience_s)
                except SessionExpiredError as error:
                    self._socket.close()
                    self.logger.warning("Starting a new ZooKeeper session: %s", error)
                    self.client._session_callback(KeeperState.EXPIRED_SESSION)
                    break
                except Exception as error:
                    self._socket.close()
                    self._failed(node, error)
        return None

    def _open_session(self, patience_s: float) -> float:
        """Resumes the session or makes one, and logs in. Returns the timeout that ZooKeeper granted.

        ZooKeeper hangs up on a client that has seen a later zxid, just as it does without a quorum. So we
        claim to have seen none, and make that check ourselves, after a sync has brought the node up to date.
        If it is still behind, it was rolled back, or follows a deposed leader. Both call for a new session:
        making one is a write, which only a quorum can do.
        """
        client = self.client
        self._socket.setblocking(False)
        self._xid = 1
        hello = Connect(0, 0, client._session_timeout, client._session_id or 0, client._session_passwd, False)
        granted, _ = self._invoke(patience_s, hello)
        if granted.time_out <= 0:
            raise SessionExpiredError("the last one has expired")
        client._session_id, client._session_passwd = granted.session_id, granted.passwd
        for scheme, login in client.auth_data:
            self._invoke(patience_s, Auth(0, scheme, login), AUTH_XID)
        # On the first connection too: a node that requires SASL grants a session, and refuses its first call.
        zxid = self._invoke(patience_s, Sync("/"), self._xid) or 0
        # A new leader shows zxid 0 of its epoch before any write, and its followers may not.
        if client.last_zxid and zxid < client.last_zxid and client.last_zxid & 0xFFFF_FFFF:
            raise SessionExpiredError(f"ZooKeeper went back from zxid {client.last_zxid:#x} to {zxid:#x}")
        return float(granted.time_out / 1000)

    def _serve(self, session_s: float) -> None:
        """Sends requests and pings, and reads replies. Returns when the session is closed.

        A node that freezes may not have told the leader of our last ping. So the session can be two ping
        intervals old when we start to wait, and a third of its timeout is left for moving to another node.
        """
        session_s = min(session_s, SESSION_TIMEOUT_S)
        ping_s, patience_s = session_s / 6, max(session_s / 3, MIN_PATIENCE_S)
        never = float("inf")
        ping_at, give_up_at = monotonic() + ping_s, never
        self.ping_outstanding.clear()
        while True:
            now = monotonic()  # before the select, so that a pause of our own is not blamed on the node
            wait_s = 0 if self.client._queue else max(0, min(ping_at, give_up_at) - now)
            ready = self.handler.select([self._socket, self._read_sock], [], [], wait_s)[0]
            if self._socket in ready:
                if self._read_socket(patience_s) == CLOSE_RESPONSE:
                    return
                give_up_at = never
            elif now >= give_up_at:
                raise TimeoutError(f"no reply for {patience_s:.1f} s")
            if self._read_sock in ready:
                self._read_sock.recv(4096)
            if self._send_next(patience_s):
                ping_at = monotonic() + ping_s
            elif now >= ping_at:
                self._send_ping(patience_s)
                ping_at = monotonic() + ping_s
            if self.client._pending or self.ping_outstanding.is_set():
                give_up_at = min(give_up_at, monotonic() + patience_s)

    def _send_next(self, patience_s: float) -> bool:
        """Sends the next call, unless there is none or it was meant for an earlier connection."""
        client = self.client
        if not client._queue:
            return False
        request, result = client._queue.popleft()
        if result and result.connection != client.connection:
            result.set_exception(ConnectionLoss())
            return False
        self._xid = self._xid % 0x7FFF_FFFF + 1
        client._pending.append((request, result, self._xid))
        self._submit(request, patience_s, self._xid)
        return True

    def _clear_wakeups(self) -> None:
        """Each call writes a byte to wake this thread, and blocks once a few hundred are unread."""
        if self.handler.select([self._read_sock], [], [], 0)[0]:
            self._read_sock.recv(4096)

    def _failed(self, node: Node, error: Exception) -> None:
        self._dialer.failed(node, TimeoutError("no reply") if isinstance(error, KazooTimeoutError) else error)


class _Handler(SequentialThreadingHandler):  # type: ignore[misc]
    """kazoo's threads, with a `select` that knows about TLS."""

    def select(self, readers: list[Any], writers: list[Any], errors: list[Any], timeout: float) -> Any:
        """Waits for sockets, and counts one with decrypted data pending as readable.

        Where one TLS record holds two replies, kazoo would wait on the socket for the second.
        """
        decrypted = [each for each in readers if isinstance(each, ssl.SSLSocket) and each.pending()]
        readable, *others = super().select(readers, writers, errors, 0 if decrypted else timeout)
        return [*decrypted, *readable], *others


class _WithoutDebug(logging.LoggerAdapter):  # type: ignore[type-arg]  # not generic before Python 3.11
    """Drops kazoo's debug lines, which print the login and every znode."""

    def isEnabledFor(self, level: int) -> bool:
        """False for debug lines, whatever the logger's level."""
        return level > logging.DEBUG and super().isEnabledFor(level)
