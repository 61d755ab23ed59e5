"""The clients' sockets, in an epoll of our own that is nested in the event loop.

To the event loop, all clients are one descriptor. Each time that it is ready we serve a bounded number of
sockets and return, so timers, threads' results, probes and accepts get a turn however many clients are busy.
epoll hands out ready sockets round robin, so every client gets its turn too.

A turn does all its reads, then all its calls, then all its writes. `map` makes the system calls with no
Python in between, calls by one useragent take their IDs in one step, and the replies go out in a burst: a
write that wakes a sleeping client costs far more than one to a client that is still reading.

A quiet server has nothing to batch, and waking through two epolls would add a fifth to each call's cost. So
while reads come one at a time, the event loop watches a bounded number of the sockets directly.
"""

import logging
import socket
from collections.abc import Callable
from functools import partial
from itertools import cycle, repeat
from operator import attrgetter, itemgetter
from os import read, write
from time import monotonic
from typing import cast

from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.rpc.transport.sockets import Receiver, SocketSet, SocketTransport
from snowflaked.rpc.transport.tls import TlsLayer

MAX_EVENTS = 64  # in one turn, so that the clients can work on the first replies meanwhile
MIN_BATCH = 4  # fewer reads are cheaper one by one
QUIET_TURNS = 16  # after so many turns of one read each, that socket is watched directly
TURN_S = 0.002  # where reads are slow to handle, as TLS handshakes are, a turn takes fewer
READ_BYTES = 32 * 1024
SMALL_READ_BYTES = 479  # the most that Python allocates without malloc, which is slow to shrink a block
LARGE_READS_S = 1.0  # how long reads take READ_BYTES, once one has filled SMALL_READ_BYTES
SAMPLE_EVERY = 256  # batches or single reads

Sampler = Callable[[Callable[[], None]], None]  # runs a turn, and times it

log = logging.getLogger(__name__)

_fd_of, _shortcut_of = itemgetter(0), attrgetter("shortcut")


class Poller(SocketSet):
    """Reads and writes the sockets that it has adopted."""

    def __init__(self, sample: Sampler) -> None:
        super().__init__()
        self._poll = self.readable.poll
        self._sample = sample
        self._is_timed = cycle([False] * (SAMPLE_EVERY - 1) + [True]).__next__
        self._max_events = MAX_EVENTS
        self._read_bytes = SMALL_READ_BYTES
        self._quiet_turns = 0
        self._log = ThrottledLog(log)
        self.loop.add_reader(self.readable.fileno(), self.serve_ready)
        self.loop.add_reader(self.writable.fileno(), self._write_ready)

    def adopt(self, accepted: socket.socket, peer: object, receiver: Receiver) -> SocketTransport:
        """Starts to serve a connected socket."""
        accepted.setblocking(False)
        transport = SocketTransport(self, accepted, peer, receiver)
        transport.resume_reading()
        self.transports[transport.fd], self.receivers[transport.fd] = transport, receiver
        receiver.connection_made(transport)
        return transport

    def serve_ready(self) -> None:
        """One turn."""
        events = self._poll(0, self._max_events)
        self._quiet_turns = self._quiet_turns + 1 if len(events) == 1 else 0
        if len(events) < MIN_BATCH:
            for fd, _ in events:
                self._serve_one(fd)
            if self._quiet_turns == QUIET_TURNS:
                self._quiet_turns = 0
                self._watch_directly(fd)
            return
        while self.direct:
            self._nest(self.direct[-1])
        if self._is_timed():
            self._sample(partial(self._serve_batch, list(map(_fd_of, events))))
        else:
            self._serve_batch(list(map(_fd_of, events)))

    def _watch_directly(self, fd: int) -> None:
        if self.receivers[fd].shortcut and self.transports[fd].is_reading():
            if len(self.direct) == MAX_EVENTS:
                self._nest(self.direct[0])
            self.unwatch(fd)
            self.direct.append(fd)
            self.loop.add_reader(fd, self._serve_one, fd)

    def _nest(self, fd: int) -> None:
        if fd in self.direct:
            self.unwatch(fd)
            self.watch(fd)

    def _serve_one(self, fd: int) -> None:
        if self._is_timed():
            self._nest(fd)  # if the server has become busy, such sockets soon make a batch
            self._sample(partial(self._serve_one, fd))
            return
        try:
            data = read(fd, self._read_bytes)
            if not ((shortcut := self.receivers[fd].shortcut) and (reply := shortcut.reply_to_read(data))):
                self._nest(fd)  # uvloop reports a reset only once, and no write may follow to find it
                self._deliver(fd, data)
                return
        except Exception as error:
            self._fail(fd, error)
            return
        try:
            if (sent := write(fd, reply)) == len(reply):
                return
        except OSError:  # the transport will meet the same error
            sent = 0
        self.transports[fd].write(reply[sent:])

    def _serve_batch(self, fds: list[int]) -> None:
        reads: list[bytes] = []
        while len(reads) < len(fds):
            try:
                reads += map(read, fds[len(reads) :], repeat(self._read_bytes))
            except OSError as error:  # the reads before it are kept
                self._fail(fds.pop(len(reads)), error)
        try:
            replies = self._reply_to_batch(fds, reads) if fds else None
        except Exception as error:
            for fd in fds:
                self._fail(fd, error)
            return
        if replies:
            self._max_events = MAX_EVENTS
            self._write_each(fds, replies)
        else:
            self._deliver_each(fds, reads)

    def _reply_to_batch(self, fds: list[int], reads: list[bytes]) -> list[bytes] | None:
        receivers = list(map(self.receivers.__getitem__, fds))
        if shared := receivers[0].shortcut:
            alike = list(map(_shortcut_of, receivers)).count(shared) == len(fds)
            return shared.reply_to_batch(reads) if alike else None
        if isinstance(receivers[0], TlsLayer):  # then all are, on one port
            return TlsLayer.reply_to_batch(cast(list[TlsLayer], receivers), reads)
        return None

    def _deliver_each(self, fds: list[int], reads: list[bytes]) -> None:
        started_s = monotonic()
        corked: list[SocketTransport] = []
        answered: list[int] = []
        replies: list[bytes] = []
        self.corked = corked
        for fd, data in zip(fds, reads, strict=True):
            try:
                if (shortcut := self.receivers[fd].shortcut) and (reply := shortcut.reply_to_read(data)):
                    answered.append(fd)
                    replies.append(reply)
                else:
                    self._deliver(fd, data)
            except Exception as error:
                self._fail(fd, error)
        self.corked = None
        self._write_each(answered, replies)
        for transport in corked:
            transport.flush()
        fitting = int(len(fds) * TURN_S / (monotonic() - started_s + 1e-9))
        self._max_events = min(max(fitting, MIN_BATCH), MAX_EVENTS)

    def _write_each(self, fds: list[int], replies: list[bytes]) -> None:
        sent: list[int] = []
        try:
            sent += map(write, fds, replies)
        except OSError:  # the transport will meet the same error
            sent += [0] * (len(fds) - len(sent))
        if sum(sent) != sum(map(len, replies)):
            for fd, reply, size in zip(fds, replies, sent, strict=True):
                self.transports[fd].write(reply[size:])

    def _deliver(self, fd: int, data: bytes) -> None:
        transport = self.transports[fd]
        if transport.closing:  # by another connection's turn, to make room
            return
        if len(data) == self._read_bytes < READ_BYTES:
            self._read_bytes = READ_BYTES
            self.loop.call_later(LARGE_READS_S, setattr, self, "_read_bytes", SMALL_READ_BYTES)
        if data:
            transport.receiver.data_received(data)
        else:
            transport.end_input()

    def _write_ready(self) -> None:
        for fd, _ in self.writable.poll(0, MAX_EVENTS):
            self.transports[fd].flush()

    def _fail(self, fd: int, error: Exception) -> None:
        """Closes a connection that broke. A bug closes it too, so that its caller does not wait for ever."""
        if not isinstance(error, OSError):
            self._log.warning("A bug closed a connection", exc_info=True)
        if not isinstance(error, BlockingIOError):
            self.transports[fd].abort()
