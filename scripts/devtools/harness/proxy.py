"""A TCP proxy on loopback whose link can be cut or slowed."""

import contextlib
import selectors
import socket
import threading
import time
from collections import deque

from harness.processes import free_port

_POLL_S = 0.05
_BACKLOG = 128


class Proxy:
    """Forwards to a local port. Its faults can be set and cleared at any time, from any thread.

    `black_hole`: it accepts and swallows everything.
    `delay_s`: replies arrive that much later, in order, without slowing each other.
    `drop_syns`: new connections get no answer. Together with `black_hole`, the host is switched off.
    """

    def __init__(self, target_port: int) -> None:
        self.port = free_port()
        self.black_hole = False
        self.delay_s = 0.0
        self.target_port = target_port
        self._closing = False
        self._spoiled: set[socket.socket] = set()  # streams that lost bytes, and so must not go on
        # When it is due, from where, to where, and the bytes: none for the end of the stream.
        self._replies: deque[tuple[float, socket.socket, socket.socket, bytes]] = deque()
        self._plug: socket.socket | None = None  # the connection that fills the backlog
        self._accepting = threading.Lock()
        self._listener = socket.create_server(("127.0.0.1", self.port), backlog=_BACKLOG)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def address(self) -> str:
        """HOST:PORT to connect to."""
        return f"127.0.0.1:{self.port}"

    @property
    def drop_syns(self) -> bool:
        """Whether attempts to connect go unanswered. A change is in force once the assignment returns."""
        return self._plug is not None

    @drop_syns.setter
    def drop_syns(self, drop: bool) -> None:
        with self._accepting:
            if drop and not self._plug:
                # Linux drops SYNs while the backlog is full, and a backlog of 0 holds one connection.
                self._selector.unregister(self._listener)
                self._listener.listen(0)
                self._plug = socket.socket()
                self._plug.settimeout(0.2)
                self._plug.connect_ex(("127.0.0.1", self.port))  # times out if another has filled it
            elif self._plug and not drop:
                self._plug.close()
                self._plug = None
                self._listener.listen(_BACKLOG)
                self._selector.register(self._listener, selectors.EVENT_READ)

    def close(self) -> None:
        """Closes the port and every connection."""
        self._closing = True
        self._thread.join()

    def _run(self) -> None:
        while not self._closing:
            wait_s = self._replies[0][0] - time.monotonic() if self._replies else _POLL_S
            for key, _ in self._selector.select(min(wait_s, _POLL_S)):
                if key.fileobj is self._listener:
                    self._accept()
                else:
                    self._receive(*key.data)
            while self._replies and self._replies[0][0] <= time.monotonic():
                self._forward(*self._replies.popleft()[1:])
            while self._spoiled and not self.black_hole:
                self._drop(self._spoiled.pop())
        streams = [key.data[0] for key in self._selector.get_map().values() if key.data]
        for each in (*streams, *(reply[1] for reply in self._replies), self._listener, self._plug):
            if each:
                each.close()
        self._selector.close()

    def _accept(self) -> None:
        with self._accepting:
            if self._plug:
                return
            near, _ = self._listener.accept()
        try:
            far = socket.create_connection(("127.0.0.1", self.target_port), 1)
        except OSError:
            near.close()
            return
        for source, sink in ((near, far), (far, near)):
            source.settimeout(5)
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(source, selectors.EVENT_READ, (source, sink, source is far))

    def _receive(self, source: socket.socket, sink: socket.socket, is_reply: bool) -> None:
        data = b""
        with contextlib.suppress(OSError):
            data = source.recv(65536)
        if is_reply and (self.delay_s or self._replies):
            self._replies.append((time.monotonic() + self.delay_s, source, sink, data))
            if not data:
                self._unregister(source)
        else:
            self._forward(source, sink, data)

    def _forward(self, source: socket.socket, sink: socket.socket, data: bytes) -> None:
        if self.black_hole:
            self._spoiled |= {source, sink}
            if not data:
                self._drop(source)
            return
        with contextlib.suppress(OSError):
            if data and source not in self._spoiled:
                sink.sendall(data)
                return
        self._drop(source)
        self._drop(sink)

    def _drop(self, connection: socket.socket) -> None:
        self._unregister(connection)
        connection.close()

    def _unregister(self, connection: socket.socket) -> None:
        if connection.fileno() >= 0:
            with contextlib.suppress(KeyError):  # its end of stream was delayed
                self._selector.unregister(connection)
