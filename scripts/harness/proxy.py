"""A TCP proxy on loopback whose link can be cut."""

import contextlib
import selectors
import socket
import threading

from harness.processes import free_port


class Proxy:
    """Forwards to a local port. While `black_hole` is set, it accepts and swallows everything."""

    def __init__(self, target_port: int) -> None:
        self.port = free_port()
        self.black_hole = False
        self._target_port = target_port
        self._closing = False
        self._spoiled: set[socket.socket] = set()  # streams that lost bytes, and so must not go on
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def close(self) -> None:
        self._closing = True
        self._thread.join()

    def _run(self) -> None:
        while not self._closing:
            for key, _ in self._selector.select(0.05):
                if key.fileobj is self._listener:
                    self._accept()
                else:
                    self._forward(*key.data)
            while self._spoiled and not self.black_hole:
                self._drop(self._spoiled.pop())
        for key in list(self._selector.get_map().values()):
            self._drop(key.data[0] if key.data else self._listener)
        self._selector.close()

    def _accept(self) -> None:
        near, _ = self._listener.accept()
        try:
            far = socket.create_connection(("127.0.0.1", self._target_port), 1)
        except OSError:
            near.close()
            return
        for source, sink in ((near, far), (far, near)):
            source.settimeout(5)
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(source, selectors.EVENT_READ, (source, sink))

    def _forward(self, source: socket.socket, sink: socket.socket) -> None:
        data = b""
        with contextlib.suppress(OSError):
            data = source.recv(65536)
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
        if connection.fileno() >= 0:
            self._selector.unregister(connection)
            connection.close()
