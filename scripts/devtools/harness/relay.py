"""A proxy for framed binary Thrift that records calls, and can hold or spoil their replies."""

import contextlib
import select
import socket
import threading
from collections.abc import Callable, Iterable

_MAX_CONNECTIONS = 10_000


class Relay:
    """Passes frames to a local port and back.

    `spoil(method, reply)` gives what to send, whole or in pieces, or None to hang up. While `holding` has a
    method's name, its replies wait.
    """

    def __init__(self, target_port: int, host: str = "127.0.0.1", port: int = 0) -> None:
        self.spoil: Callable[[str, bytes], bytes | Iterable[bytes] | None] = lambda method, reply: reply
        self.holding: set[str] = set()
        self.held = 0  # how many replies have had to wait
        self.calls: list[tuple[int, str]] = []  # the connection's number, and the method
        self.open: set[socket.socket] = set()
        self.target_port = target_port
        self._listener = socket.create_server((host, port))
        self.port: int = self._listener.getsockname()[1]
        self.address = f"{host}:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def methods(self) -> list[str]:
        return [method for _, method in self.calls]

    @property
    def connections(self) -> int:
        return len({number for number, _ in self.calls})

    def hang_up(self) -> None:
        for near in list(self.open):
            with contextlib.suppress(OSError):
                near.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # it may be closed already
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.hang_up()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            for number in range(_MAX_CONNECTIONS):
                near, _ = self._listener.accept()
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.open.add(near)
                threading.Thread(target=self._serve, args=[number, near], daemon=True).start()

    def _serve(self, number: int, near: socket.socket) -> None:
        target = ("127.0.0.1", self.target_port)
        with contextlib.suppress(OSError), near, socket.create_connection(target) as far:
            while request := _frame(near):
                method = request[12 : 12 + request[11]].decode()
                self.calls.append((number, method))
                far.sendall(request)
                reply = _frame(far)
                self._hold(method, near)
                if not (spoiled := reply and self.spoil(method, reply)):
                    break
                for piece in [spoiled] if isinstance(spoiled, bytes) else spoiled:
                    near.sendall(piece)
        self.open.discard(near)

    def _hold(self, method: str, near: socket.socket) -> None:
        self.held += method in self.holding
        hang_up = select.poll()
        hang_up.register(near, select.POLLRDHUP)
        while method in self.holding and not hang_up.poll(5):
            pass


def _frame(source: socket.socket) -> bytes:
    size = source.recv(4, socket.MSG_WAITALL)
    return size and size + source.recv(int.from_bytes(size), socket.MSG_WAITALL)
