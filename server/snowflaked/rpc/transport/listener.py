"""Accepts connections, and puts each on a transport."""

import asyncio
import logging
import select
import socket
from collections.abc import Callable

from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.rpc.transport.poller import MAX_EVENTS, Poller, Sampler
from snowflaked.rpc.transport.sockets import Receiver

BACKLOG = 4096
RETRY_S = 0.1

log = logging.getLogger(__name__)


class Listener:
    """Uses our own Poller where the system has epoll, and otherwise the event loop's transports."""

    def __init__(self, listening: socket.socket, sample: Sampler) -> None:
        self._socket = listening
        self._sample = sample
        self._server: asyncio.Server | None = None
        self._log = ThrottledLog(log)

    async def start(self, new_receiver: Callable[[], Receiver]) -> None:
        """Starts accepting."""
        _set_inherited_options(self._socket)
        if hasattr(select, "epoll"):
            self._socket.setblocking(False)
            self._socket.listen(BACKLOG)
            self._watch(Poller(self._sample), new_receiver)
        else:
            self._server = await asyncio.get_running_loop().create_server(
                new_receiver,  # type: ignore[arg-type]
                sock=self._socket.dup(),
                backlog=BACKLOG,
            )

    def close(self) -> None:
        """Stops accepting. Open connections stay."""
        if self._server:
            self._server.close()
        else:
            asyncio.get_running_loop().remove_reader(self._socket.fileno())
        self._socket.close()

    def _watch(self, poller: Poller, new_receiver: Callable[[], Receiver]) -> None:
        # On the event loop itself, so that new connections do not queue behind the busy ones.
        if (fd := self._socket.fileno()) >= 0:
            asyncio.get_running_loop().add_reader(fd, self._accept, poller, new_receiver)

    def _accept(self, poller: Poller, new_receiver: Callable[[], Receiver]) -> None:
        for _ in range(MAX_EVENTS):
            try:
                accepted, peer = self._socket.accept()
                poller.adopt(accepted, peer, new_receiver())
            except BlockingIOError:
                return
            except ConnectionError:  # the client has left already
                continue
            except OSError as error:  # no descriptors or no memory, and the socket would stay readable
                self._log.warning("Cannot accept connections for now: %s", error.strerror)
                loop = asyncio.get_running_loop()
                loop.remove_reader(self._socket.fileno())
                loop.call_later(RETRY_S, self._watch, poller, new_receiver)
                return


def _set_inherited_options(listening: socket.socket) -> None:
    """Replies go out at once, and a peer that vanished is found within two minutes."""
    listening.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        ("TCP_NODELAY", 1),
        ("TCP_KEEPIDLE", 60),
        ("TCP_KEEPINTVL", 10),
        ("TCP_KEEPCNT", 6),
    ):
        if hasattr(socket, option):
            listening.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
