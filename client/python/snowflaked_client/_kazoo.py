"""kazoo, mended where it would leak a secret, trust too much, or stall under TLS."""

import logging
import os
import socket
import ssl
from typing import Any

from kazoo.client import KazooClient
from kazoo.handlers.threading import SequentialThreadingHandler
from kazoo.retry import KazooRetry

from snowflaked_client._zookeeper import SESSION_TIMEOUT_S, ZooKeeperConfig


class _Log(logging.LoggerAdapter[logging.Logger]):
    """Drops the debug lines, which print the login and every znode. Keeps the reason for a failed
    connection, which kazoo tells to nobody but its log."""

    last_failure = ""

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        if level == logging.WARNING and args:
            self.last_failure = str(msg) % args
        if level > logging.DEBUG:
            super().log(level, msg, *args, **options)


class _TlsHandler(SequentialThreadingHandler):  # type: ignore[misc]
    def __init__(self, config: ZooKeeperConfig) -> None:
        super().__init__()
        self._config = config

    def create_connection(self, address: Any, hostname: str, timeout: float, **_: object) -> ssl.SSLSocket:
        """kazoo's own trusts the system's CAs besides ours, and ignores a certificate that holds its key.

        The files are read each time, so renewed ones need no restart.
        """
        config = self._config
        context = ssl.create_default_context(cafile=config.tls_ca and os.fspath(config.tls_ca))
        if config.tls_cert:
            context.load_cert_chain(config.tls_cert, config.tls_key, password="")  # never prompt for one
        with socket.create_connection(address, timeout) as plain:
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return context.wrap_socket(plain, server_hostname=hostname)

    def select(self, readers: list[Any], writers: list[Any], errors: list[Any], timeout: float) -> Any:
        """Where one TLS record holds two replies, kazoo would wait on the socket for the second."""
        decrypted = [each for each in readers if isinstance(each, ssl.SSLSocket) and each.pending()]
        readable, *others = super().select(readers, writers, errors, 0 if decrypted else timeout)
        return [*decrypted, *readable], *others


def new_client(config: ZooKeeperConfig, hosts: str, logger: logging.Logger | None) -> Any:
    return KazooClient(
        hosts=hosts,
        timeout=SESSION_TIMEOUT_S,
        connection_retry=KazooRetry(max_tries=-1, delay=0.05, max_delay=1.0),
        auth_data=[("digest", config.auth)] if config.auth else None,
        handler=_TlsHandler(config) if config.tls_ca else None,
        use_ssl=bool(config.tls_ca),
        logger=_Log(logger or logging.getLogger("kazoo.client")),
    )
