"""What broken and misconfigured clients send. Each mistake must be refused, and leave nothing behind."""

import contextlib
import itertools
import socket
import struct
from collections.abc import Callable
from random import Random

from thriftpy2.thrift import TException

from snowflaked_client._common.wire.idl import load_idl
from trials import stub
from trials.pacing import Pacer
from trials.soak.rig import FRAME_TIMEOUT_S, Rig, expect, fetch

HALF_A_CALL = struct.pack("!I", 1000) + b"\x80\x01\x00\x01\x00\x00\x00\x06get_id"
HALF_A_REQUEST = b"GET /v1/id HTTP/1.1\r\nHost: "
BAD_HTTP = (HALF_A_REQUEST + b"\0", HALF_A_REQUEST + b"x" * 20_000)
NOT_THRIFT = (*BAD_HTTP, b"\x7f\xff\xff\xff\x80\x01\x00\x01", b"SSH-2.0-client\r\n")


class BadInput:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._random = Random(0)
        self._anonymous = rig.authority.client_context()
        self._stub = stub.connect(rig.server, rig.tls)
        self._https = rig.clients.enter_context(contextlib.closing(rig.https()))
        self._not_thrift = itertools.cycle(NOT_THRIFT)

    def start(self, pacer: Pacer) -> None:
        pacer.repeat("bad calls", 5, self._call_wrongly)
        pacer.repeat("bad bytes", 1, self._send_wrongly)
        pacer.repeat("stalled client", 0.5 / FRAME_TIMEOUT_S, self._stall)

    def _call_wrongly(self) -> None:
        idl, server, name = load_idl(), self._stub, f"nobody-{self._random.getrandbits(64)}"
        _refused(lambda: server.get_ids(f"{name}\n\x1b[2J", 1), idl.InvalidUserAgentError)
        _refused(lambda: server.get_ids(name, -1), idl.InvalidRequest)
        _refused(lambda: server.lookup(name, "key"), idl.NotFound)
        _refused(lambda: server.delete_ring("not the token", name, 0), idl.Unauthorized)
        fetch(self._https, f"/{name}", 404)
        fetch(self._https, f"/v1/ids?count={name}", 400)

    def _send_wrongly(self) -> None:
        rig = self._rig
        _hangs_up(rig.plain_socket(), HALF_A_CALL)  # no TLS
        with contextlib.suppress(ConnectionError):  # the refusal may overtake the handshake's end
            _hangs_up(rig.tls_socket(self._anonymous), HALF_A_CALL)
        _hangs_up(rig.tls_socket(), next(self._not_thrift))
        _hangs_up(rig.plain_socket(rig.server.http_port), HALF_A_CALL)
        with rig.tls_socket() as connection:
            body = HALF_A_CALL[4:] + self._random.randbytes(64)
            connection.sendall(struct.pack("!I", len(body)) + body)
        with rig.tls_socket() as connection:  # a client that dies in the middle of a call
            connection.sendall(HALF_A_CALL)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def _stall(self) -> None:
        with self._rig.plain_socket() as before_the_handshake, self._rig.tls_socket() as in_a_request:
            in_a_request.sendall(HALF_A_REQUEST)
            _hangs_up(self._rig.tls_socket(), HALF_A_CALL)
            _hangs_up(before_the_handshake, b"")
            _hangs_up(in_a_request, b"")


def _refused(call: Callable[[], object], error: type[TException]) -> None:
    with contextlib.suppress(error):
        call()
        expect(False, error.__name__)


def _hangs_up(connection: socket.socket, data: bytes) -> None:
    """Raises TimeoutError if the server keeps the connection open."""
    with connection:
        try:
            connection.sendall(data)
            while connection.recv(65536):
                pass
        except TimeoutError:
            raise
        except OSError:
            pass  # a reset or a TLS alert is a hang-up too
