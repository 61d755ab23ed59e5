"""A clustered server with every feature on, and the ways to reach it."""

import contextlib
import http.client
import secrets
import socket
import ssl
from pathlib import Path

from harness.certificates import Authority
from harness.server import Server
from harness.zookeeper import ZooKeeper
from snowflaked_client import Client
from trials.frame import Workspace

LEDGER_MINUTES = 3  # short, so that a soak sees the ledger forget too
FRAME_TIMEOUT_S = 1


class Rig:
    def __init__(self, space: Workspace) -> None:
        self.authority = Authority(space.home / "tls")
        certificate = self.authority.issue("server")
        self.tls = self.authority.client_context(self.authority.issue("client"))
        login = space.home / "zookeeper-login"
        login.write_text(f"soak:{secrets.token_hex()}\n")
        zookeeper = space.own(ZooKeeper(space.home / "zookeeper")).start()
        self.server = space.own(
            Server(
                space.home / "server",
                *("--zookeeper", f"{zookeeper.address}/soak", "--zookeeper-auth-file", login),
                *("--snowflake-registry", "/snowflake-servers", "--quota", "*=1000000"),
                *("--tls-cert", certificate.cert, "--tls-key", certificate.key),
                *("--tls-client-ca", self.authority.cert, "--frame-timeout-s", FRAME_TIMEOUT_S),
                *("--ledger-days", LEDGER_MINUTES / 1440),
            )
        ).start()
        self.clients = space.on_exit.enter_context(contextlib.ExitStack())

    def client(self, useragent: str) -> Client:
        token = self.server.admin_token
        client = Client(
            self.server.address, useragent=useragent, tls=self.tls, admin_token=token, timeout_s=20
        )
        return self.clients.enter_context(client)

    def https(self) -> http.client.HTTPSConnection:
        """An HTTP connection to the Thrift port."""
        return http.client.HTTPSConnection("127.0.0.1", self.server.port, timeout=20, context=self.tls)

    def plain_socket(self, port: int | None = None) -> socket.socket:
        return socket.create_connection(("127.0.0.1", port or self.server.port), 20)

    def tls_socket(self, tls: ssl.SSLContext | None = None) -> ssl.SSLSocket:
        return (tls or self.tls).wrap_socket(self.plain_socket(), server_hostname="127.0.0.1")

    def resident_mib(self) -> float:
        status = Path(f"/proc/{self.server.pid}/status").read_text()
        return int(status.partition("VmRSS:")[2].partition("kB")[0] or 0) / 1024

    def descriptors(self) -> int:
        return len(list(Path(f"/proc/{self.server.pid}/fd").iterdir()))


def fetch(connection: http.client.HTTPConnection, target: str, status: int = 200, body: bytes = b"") -> str:
    """The text of a response that must have this status. With a body, the request is a POST."""
    connection.request("POST" if body else "GET", target, body or None)
    response = connection.getresponse()
    text = response.read().decode()
    expect(response.status == status, f"HTTP status {status}, not {response.status}")
    return text


class WrongAnswer(Exception):
    pass


def expect(holds: object, what: str) -> None:
    if not holds:
        raise WrongAnswer(f"expected {what}")
