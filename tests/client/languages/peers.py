"""Things on loopback that a client may find where it expects a server."""

import contextlib
import select
import socket
import socketserver
import threading


class Port:
    """Refuses connections, for as long as it is held."""

    def __init__(self):
        self.socket = socket.socket()
        self.socket.bind(("127.0.0.1", 0))
        self.address = "{}:{}".format(*self.socket.getsockname())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


class Silent(Port):
    """Takes connections, and never answers."""

    def __init__(self):
        super().__init__()
        self.socket.listen(16)

    @property
    def was_called(self):
        return bool(select.select([self.socket], [], [], 0)[0])


class Unreachable(Port):
    """Its backlog is full, so a connection is neither taken nor refused."""

    def __init__(self):
        super().__init__()
        self.socket.listen(0)
        self._filler = socket.create_connection(self.socket.getsockname())

    def __exit__(self, *_):
        self._filler.close()
        super().__exit__()


class Relay(socketserver.ThreadingTCPServer):
    """Passes a connection's first call to the first server, its second to the second, and so on.

    It hangs up at the call after the last.
    """

    daemon_threads = True

    def __init__(self, *servers):
        super().__init__(("127.0.0.1", 0), _RelayedConnection)
        self.servers = servers
        self.address = "{}:{}".format(*self.server_address)
        self.requests = []
        self.connections = 0
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _RelayedConnection(socketserver.BaseRequestHandler):
    def handle(self):
        self.server.connections += 1
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(ConnectionError):
            for server in self.server.servers:
                with socket.create_connection(("127.0.0.1", server.port)) as far:
                    self._relay_one_call(far)

    def _relay_one_call(self, far):
        """The clients do not pipeline, so bytes that follow a reply start the next call."""
        near, request, answered = self.request, bytearray(), False
        self.server.requests.append(request)
        while True:
            source = select.select([far, near], [], [])[0][0]
            if source is near and answered:
                return
            if not (data := source.recv(65536)):
                raise ConnectionResetError
            if source is near:
                request += data
                far.sendall(data)
            else:
                answered = True
                near.sendall(data)
