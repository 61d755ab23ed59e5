"""One socket of the poller, with the interface of an asyncio transport."""

import asyncio
import contextlib
import select
import socket
from os import write
from typing import Any, Protocol

from snowflaked.rpc.session import Shortcut


class Receiver(Protocol):
    """An asyncio protocol. While it has a shortcut, it must have nothing unsent."""

    @property
    def shortcut(self) -> Shortcut | None:
        """What may reply to a read in place of `data_received`."""

    def connection_made(self, transport: Any) -> None:
        """Gets the transport."""

    def connection_lost(self, exc: Exception | None) -> None:
        """Is called last."""

    def data_received(self, data: bytes) -> None:
        """Gets one read."""

    def eof_received(self) -> bool:
        """Returns whether the connection stays open for writing."""

    def pause_writing(self) -> None:
        """Is told that the kernel's buffer is full."""

    def resume_writing(self) -> None:
        """Is told that all has been sent."""


class SocketSet:
    """What the sockets of one poller share."""

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.readable, self.writable = select.epoll(), select.epoll()
        self.transports: dict[int, SocketTransport] = {}
        self.receivers: dict[int, Receiver] = {}
        self.corked: list[SocketTransport] | None = None  # during a batch: those that have bytes to send
        self.direct: list[int] = []  # those that the event loop watches, in place of `readable`

    def watch(self, fd: int) -> None:
        """Starts to watch a socket for input."""
        self.readable.register(fd, select.EPOLLIN)

    def unwatch(self, fd: int) -> None:
        """Stops watching a socket for input."""
        if fd in self.direct:
            self.direct.remove(fd)
            self.loop.remove_reader(fd)
        else:
            self.readable.unregister(fd)


class SocketTransport:
    """The part of an asyncio transport that connections use. Writing pauses as soon as any byte is unsent."""

    __slots__ = (
        "_blocked",
        "_input_ended",
        "_lost",
        "_output_ended",
        "_peer",
        "_poller",
        "_reading",
        "_socket",
        "_unsent",
        "closing",
        "fd",
        "receiver",
    )

    def __init__(self, poller: SocketSet, connected: socket.socket, peer: object, receiver: Receiver) -> None:
        self.fd = connected.fileno()
        self.receiver = receiver
        self.closing = False
        self._poller = poller
        self._socket = connected
        self._peer = peer
        self._unsent = bytearray()
        self._reading = self._blocked = self._input_ended = self._output_ended = self._lost = False

    def get_extra_info(self, name: str) -> object:
        """Knows `peername` and `socket`."""
        return {"peername": self._peer, "socket": self._socket}[name]

    def is_closing(self) -> bool:
        """Whether it takes nothing more to send."""
        return self.closing

    def is_reading(self) -> bool:
        """Whether the socket is being watched for input."""
        return self._reading

    def set_write_buffer_limits(self, high: int, low: int) -> None:
        """Only zero is supported."""
        assert high == low == 0

    def get_write_buffer_size(self) -> int:
        """How many bytes the kernel has not taken yet."""
        return len(self._unsent)

    def pause_reading(self) -> None:
        """Leaves further input in the kernel."""
        if self._reading:
            self._reading = False
            self._poller.unwatch(self.fd)

    def resume_reading(self) -> None:
        """Watches for input, unless there can be no more."""
        if not (self._reading or self.closing or self._input_ended):
            self._poller.watch(self.fd)
            self._reading = True

    def end_input(self) -> None:
        """Tells the receiver that the client has closed its side."""
        self._input_ended = True
        self.pause_reading()
        if not self.receiver.eof_received():
            self.close()

    def write(self, data: bytes) -> None:
        """Sends the data now, or during a batch at its end."""
        if self.closing:
            return
        is_first = not self._unsent
        self._unsent += data
        if is_first and data:
            if (corked := self._poller.corked) is None:
                self.flush()
            else:
                corked.append(self)

    def flush(self) -> None:
        """Sends what the kernel has room for, and watches for more room if any is left."""
        if self._lost:
            return
        unsent = self._unsent
        try:
            del unsent[: write(self.fd, unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._lose()
            return
        if unsent:
            if not self._blocked:
                self._blocked = True
                self._poller.writable.register(self.fd, select.EPOLLOUT)
                self.receiver.pause_writing()
        elif self._blocked or self.closing or self._output_ended:
            self._drained()

    def write_eof(self) -> None:
        """Ends the output once all is sent."""
        self._output_ended = True
        if not (self._unsent or self._lost):
            self._drained()

    def close(self) -> None:
        """Stops reading, and closes once all is sent."""
        self.closing = True
        self.pause_reading()
        if not self._unsent:
            self._lose()

    def abort(self) -> None:
        """Closes at once."""
        self._lose()

    def _drained(self) -> None:
        if self.closing:
            self._lose()
            return
        if self._output_ended:
            with contextlib.suppress(OSError):  # the next read finds out
                self._socket.shutdown(socket.SHUT_WR)
        if self._blocked:
            self._blocked = False
            self._poller.writable.unregister(self.fd)
            self.receiver.resume_writing()

    def _lose(self) -> None:
        if not self._lost:
            self._lost = self.closing = True
            self._unsent = bytearray()
            self.pause_reading()
            if self._blocked:
                self._poller.writable.unregister(self.fd)
            # Not now: this turn may still use the descriptor, and a thread could open a file with its number.
            self._poller.loop.call_soon(self._release)

    def _release(self) -> None:
        del self._poller.transports[self.fd], self._poller.receivers[self.fd]
        self._socket.close()
        self.receiver.connection_lost(None)
        del self.receiver  # the two refer to each other
