"""One client's connection: its buffer, the order of its replies, and its share of the server's time."""

import asyncio
from collections.abc import Coroutine
from time import monotonic
from typing import Protocol, cast

from snowflaked.base.counts import Durations
from snowflaked.rpc.backlog import Backlog
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.session import Session, Shortcut
from snowflaked_client._common.wire.dialect import WireError

TIME_SLICE_S = 0.00025  # after this long on one connection, the others are served
HUNG_UP_GRACE_S = 1.0
LINGER_S = 2.0  # closing on unread bytes resets the connection, and the client would miss our last words


class ConnectionOwner(Protocol):
    """What a connection needs of the port that accepted it."""

    backlog: Backlog
    fast_path: FastPath
    latency: Durations

    def new_session(self, buffer: bytearray) -> Session | None:
        """The session for a connection that starts with these bytes, or None until more have come."""

    def admit(self, connection: "Connection") -> None:
        """Registers a new connection, or drops it if there are too many."""

    def forget(self, connection: "Connection") -> None:
        """Removes a connection that has closed."""

    def account(self, connection: "Connection", held_bytes: int) -> None:
        """Records how many bytes a connection holds. It may drop connections, this one included."""

    def note_closing(self, connection: "Connection", reason: str, detail: str) -> None:
        """Counts and logs why the server closes a connection."""


class Connection(asyncio.Protocol):
    """Has its session run one call at a time, writes the replies, and tells the port what it holds.

    While nothing is pending, `shortcut` is set, and the transport may answer a read with it directly.
    """

    __slots__ = (
        "_below_bytes",
        "_buffer",
        "_closed",
        "_ending",
        "_hung_up",
        "_linger",
        "_port",
        "_queued",
        "_reading",
        "_session",
        "_task",
        "_task_bytes",
        "_transport",
        "held_bytes",
        "shortcut",
        "unfinished_since_s",
        "unread_since_s",
    )

    def __init__(self, port: ConnectionOwner) -> None:
        self.held_bytes = 0
        self.unfinished_since_s: float | None = None
        self.unread_since_s: float | None = None
        self.shortcut: Shortcut | None = None
        self._port = port
        self._buffer = bytearray()
        self._session: Session | None = None  # known from the first bytes on
        self._task: asyncio.Task[None] | None = None  # a call that waits
        self._queued = False  # in the backlog
        self._task_bytes = self._below_bytes = 0
        self._reading = True
        self._ending = False  # it closes once the buffer is answered
        self._closed = False  # it answers nothing more
        self._hung_up = False
        self._linger: asyncio.TimerHandle | None = None

    @property
    def peer(self) -> str:
        """The client's address, for the log."""
        host, port, *_ = self._transport.get_extra_info("peername") or ("?", 0)
        return f"{host}:{port}"

    @property
    def is_idle(self) -> bool:
        """Whether it waits for nothing but more bytes."""
        return not (self._task or self._queued or self.unread_since_s)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Asks to hear of any reply that the kernel has no room for, and registers with the port."""
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0, 0)
        self._port.admit(self)

    def data_received(self, data: bytes) -> None:
        """Answers a read by the shortcut, or else buffers it and answers a call at a time."""
        if self.shortcut and (replies := self.shortcut.reply_to_read(data)):
            self._transport.write(replies)
        elif not self._closed:
            self._buffer += data
            if self.is_idle:
                self._advance()
            else:
                self._reading = False
                self._transport.pause_reading()
                self._account()

    def eof_received(self) -> bool:
        """Answers what was received before the client closed its side, then closes."""
        self._hung_up = True
        self._abandon_soon()
        self.finish()
        return True

    def pause_writing(self) -> None:
        """Stops answering, because the client is not reading its replies."""
        self.unread_since_s = monotonic()
        self.shortcut = None
        self._account()

    def resume_writing(self) -> None:
        """Goes on answering, now that the client has caught up."""
        if not self._closed:
            self.unread_since_s = None
            self._queue()

    def connection_lost(self, exc: Exception | None) -> None:
        """Cancels a call that waits, and unregisters from the port."""
        self._stop_answering()
        if self._task:
            self._task.cancel()
        if self._linger:
            self._linger.cancel()
        self._port.forget(self)

    def hold_below(self, size: int, progressed: bool = False) -> None:
        """Counts the bytes of an unfinished TLS handshake or record, as an unfinished message."""
        if not self._closed:
            self._below_bytes = size
            self._time_unfinished(progressed and not self._buffer)
            self._account()

    def finish(self) -> None:
        """Answers what has been received, then closes."""
        self._ending = True
        if self._closed:
            self._transport.close()
        elif self.is_idle:
            self._advance()

    def abort(self) -> None:
        """Closes at once, and drops what is not yet answered."""
        self._stop_answering()
        self.unread_since_s = None
        self._transport.abort()

    def _advance(self) -> None:
        """Answers for one slice of time, and then decides what the connection waits for."""
        replies: list[bytes] = []
        session = self._session = self._session or self._port.new_session(self._buffer)
        if session:
            try:
                self._run_calls(session, replies)
            except WireError as error:
                self._port.note_closing(self, "malformed", str(error))
                replies.append(session.refuse(error))
                session.ended = True
        self._send(b"".join(replies))
        if self._closed:  # the replies were more than the port's buffers could hold
            return
        self.shortcut = None
        if self.is_idle:
            if not self._reading:
                self._reading = True
                self._transport.resume_reading()
            if self._ending or (session and session.ended):
                self._close(lingers=not self._ending)
                return
            if session and not self._buffer:
                self.shortcut = session.shortcut
        self._time_unfinished(bool(replies))
        self._account()

    def _run_calls(self, session: Session, replies: list[bytes]) -> None:
        buffer, port = self._buffer, self._port
        slice_started_s = now_s = monotonic()
        while buffer and not session.ended:
            if now_s - slice_started_s > TIME_SLICE_S:
                self._queue()
                return
            started_s, size = now_s, len(buffer)
            if fast_replies := session.run_fast():
                replies.append(fast_replies)
                now_s = monotonic()
                port.fast_path.note_duration(now_s - started_s)
            elif isinstance(reply := session.run_next(), bytes):
                replies.append(reply)
                now_s = monotonic()
                port.latency.add(now_s - started_s)
            else:
                if reply:
                    self._task = asyncio.create_task(self._send_later(reply, started_s))
                    self._task_bytes = size - len(buffer)
                    self._abandon_soon()
                return

    async def _send_later(self, reply: Coroutine[None, None, bytes], started_s: float) -> None:
        self._send(await reply)
        self._port.latency.add(monotonic() - started_s)
        self._task, self._task_bytes = None, 0
        if self._buffer:
            self._queue()
        else:
            self._resume()

    def _send(self, data: bytes) -> None:
        if data and not (self._closed or self._transport.is_closing()):
            self._transport.write(data)

    def _queue(self) -> None:
        if not (self._queued or self._task):
            self._queued = True
            self._port.backlog.add(self._resume)

    def _resume(self) -> None:
        self._queued = False
        if self._closed:
            return
        if self.is_idle:
            self._advance()
        else:
            self._account()

    def _abandon_soon(self) -> None:
        """Aborts a call that still waits HUNG_UP_GRACE_S after the client closed its side.

        The client may still be reading, or may be gone and should hold no permits.
        """
        if self._hung_up and self._task:
            timer = asyncio.get_running_loop().call_later(HUNG_UP_GRACE_S, self.abort)
            self._task.add_done_callback(lambda _: timer.cancel())

    def _close(self, *, lingers: bool) -> None:
        """If it lingers, it ends only our side at first, and ignores what the client still sends."""
        self._stop_answering()
        self.unread_since_s = monotonic() + LINGER_S * lingers  # closing waits for the client to read
        self._account()
        if lingers and not self._transport.is_closing():
            self._transport.write_eof()
            self._linger = asyncio.get_running_loop().call_later(LINGER_S, self._transport.close)
        else:
            self._transport.close()

    def _stop_answering(self) -> None:
        self._closed = True
        self._buffer = bytearray()
        self._session = self.shortcut = self.unfinished_since_s = None
        self._task_bytes = self._below_bytes = 0

    def _time_unfinished(self, progressed: bool) -> None:
        if not (self.is_idle and (self._buffer or self._below_bytes)):
            self.unfinished_since_s = None
        elif progressed or self.unfinished_since_s is None:
            self.unfinished_since_s = monotonic()

    def _account(self) -> None:
        held_bytes = self._task_bytes + self._below_bytes
        if self._buffer:
            held_bytes += len(self._buffer) + (self._session.held_bytes if self._session else 0)
        if self.unread_since_s:
            held_bytes += self._transport.get_write_buffer_size()
        if held_bytes or self.held_bytes or self.unread_since_s:
            self._port.account(self, held_bytes)
