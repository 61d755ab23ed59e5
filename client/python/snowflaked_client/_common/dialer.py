"""Opens sockets to ZooKeeper's nodes, so that one that is slow or switched off does not hold up the rest."""

import logging
import os
import random
import re
import socket
import ssl
import threading
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any, NamedTuple

from kazoo.exceptions import SessionClosedRequireSaslError

from snowflaked_client._common.address import Address
from snowflaked_client._common.certificates import strict_check_fix
from snowflaked_client._common.threads import in_thread
from snowflaked_client._common.zookeeper import ZooKeeperConfig, split_hosts

HEAD_START_S = 0.25  # of one attempt over the next, and of a name lookup over the addresses that we remember
CONNECT_TIMEOUT_S = 2.0
TLS_TIMEOUT_S = 4.0
HANG_UP_WAIT_S = 0.15
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.05, 0.5  # between rounds
MAX_FAILURES = 8  # that are remembered, and so named in a message


class Node(NamedTuple):
    """One of the IP addresses that a name in the connect string stands for."""

    name: Address
    family: int
    socket_address: tuple[Any, ...]

    def __str__(self) -> str:
        ip = self.socket_address[0]
        return str(self.name) if ip == self.name.host else f"{self.name} ({ip})"


class _TurnedAway(ConnectionError):
    """The node closed a connection on which nothing had been sent."""


class Dialer:
    """Finds nodes that accept a connection, and remembers why the others failed.

    One thread drives it. Only `why_unconnected` may be called from another.
    """

    def __init__(self, config: ZooKeeperConfig, log: logging.Logger) -> None:
        self._config = config
        self._log = log
        self._nodes: dict[Address, list[Node]] = {name: [] for name in split_hosts(config.hosts)[0]}
        self._lookups: dict[Address, Future[list[Node]]] = {}
        self._failures: dict[Node | Address, tuple[str, str]] = {}  # reason and fix, the oldest first

    def sockets(self, stopped: threading.Event) -> Generator[tuple[Node, socket.socket], None, None]:
        """Yields connected sockets, which the caller must close, until `stopped` is set.

        Attempts overlap, as in RFC 8305, with at most one for each node. Nodes that have failed come last.
        """
        attempts: dict[Node, Future[socket.socket]] = {}
        pause_s = FIRST_PAUSE_S
        try:
            while not stopped.is_set():
                for node in self._next_round():
                    if stopped.is_set():
                        return
                    if node not in attempts:
                        self._log.info("Connecting to %s", node)
                        attempts[node] = in_thread(partial(self._connect, node, self.has_failed(node)))
                        wait(attempts.values(), HEAD_START_S, FIRST_COMPLETED)
                    for done in [each for each, attempt in attempts.items() if attempt.done()]:
                        attempt = attempts.pop(done)
                        if error := attempt.exception():
                            self.failed(done, error)
                        else:
                            yield done, attempt.result()
                stopped.wait(pause_s * random.uniform(0.5, 1))
                pause_s = min(2 * pause_s, LONGEST_PAUSE_S)
        finally:
            for attempt in attempts.values():
                attempt.add_done_callback(_close_unused)

    def failed(self, where: Node | Address, error: BaseException) -> None:
        """Records a failure, and logs it unless it is the same as the last one there."""
        failure = _explain(error)
        if self._failures.get(where) != failure:
            self._log.warning("ZooKeeper at %s: %s", where, failure[0])
        others = [item for item in self._failures.items() if item[0] != where]
        self._failures = dict([*others, (where, failure)][-MAX_FAILURES:])

    def has_failed(self, node: Node) -> bool:
        """Whether the node has failed since the last success."""
        return node in self._failures

    def succeeded(self) -> None:
        """Forgets the failures, once a session is open."""
        self._failures = {}

    def why_unconnected(self) -> str:
        """What went wrong with each node since the last success, and how to fix it."""
        failures = sorted((str(where), *failure) for where, failure in self._failures.items())
        if not failures:
            return "no answer yet. Check the address, DNS, and that ZooKeeper runs."
        reasons = [f"{reason} at {where}" if len(failures) > 1 else reason for where, reason, _ in failures]
        return f"{'; '.join(reasons)}. {' '.join(dict.fromkeys(fix for *_, fix in failures))}"

    def _next_round(self) -> list[Node]:
        """Looks the names up again, all at once. While DNS is slow or down, its last answers are used."""
        started = {
            name: in_thread(partial(_look_up, name)) for name in self._nodes if name not in self._lookups
        }
        self._lookups |= started
        wait(started.values(), HEAD_START_S)
        for name in [name for name, lookup in self._lookups.items() if lookup.done()]:
            lookup = self._lookups.pop(name)
            if error := lookup.exception():
                self.failed(name, error)
                if getattr(error, "errno", None) == socket.EAI_NONAME:
                    self._nodes[name] = []
            else:
                self._nodes[name] = lookup.result()
                self._failures = {where: why for where, why in self._failures.items() if where != name}
        nodes = [node for found in self._nodes.values() for node in found]
        random.shuffle(nodes)
        rank = {where: place for place, where in enumerate(self._failures)}
        return sorted(nodes, key=lambda node: rank.get(node, -1))

    def _connect(self, node: Node, failed_before: bool) -> socket.socket:
        plain = socket.socket(node.family)
        try:
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            plain.settimeout(CONNECT_TIMEOUT_S)
            try:
                plain.connect(node.socket_address)
                # ZooKeeper gives no reason when it hangs up. At maxClientCnxns it does so as it accepts, and
                # for any other cause only after it has read something. So a short silence tells them apart.
                if failed_before and _hangs_up(plain):
                    raise _TurnedAway
            except ConnectionResetError:
                raise _TurnedAway from None
            return self._start_tls(plain, node) if self._config.tls_ca else plain
        except BaseException:
            plain.close()
            raise

    def _start_tls(self, plain: socket.socket, node: Node) -> ssl.SSLSocket:
        """kazoo's own trusts the system's CAs besides ours, and ignores a certificate that holds its key.

        The files are read each time, so renewed ones need no restart.
        """
        config = self._config
        context = ssl.create_default_context(cafile=config.tls_ca and os.fspath(config.tls_ca))
        if config.tls_cert:
            context.load_cert_chain(config.tls_cert, config.tls_key, password="")  # never prompt for one
        plain.settimeout(TLS_TIMEOUT_S)
        return context.wrap_socket(plain, server_hostname=node.name.host)


def _look_up(name: Address) -> list[Node]:
    found = socket.getaddrinfo(name.host, name.port, type=socket.SOCK_STREAM)
    return [Node(name, family, address) for family, _, _, _, address in found]


def _hangs_up(connection: socket.socket) -> bool:
    connection.settimeout(HANG_UP_WAIT_S)
    try:
        return not connection.recv(1, socket.MSG_PEEK)
    except TimeoutError:
        return False


def _explain(error: BaseException) -> tuple[str, str]:
    """The reason for a failure, and its fix."""
    if isinstance(error, _TurnedAway):
        return "connection closed at once", (
            "ZooKeeper does that when this IP address has reached maxClientCnxns (60 by default): raise it"
            " in zoo.cfg, or close other clients. So does a proxy with no ZooKeeper behind it."
        )
    if isinstance(error, SessionClosedRequireSaslError):
        return "it requires SASL or another login", (
            "snowflaked cannot use SASL. In zoo.cfg, replace sessionRequireClientSASLAuth with"
            " enforce.auth.enabled=true and enforce.auth.schemes=sasl,digest (which accepts any digest"
            " login), and give servers and clients a ZooKeeper login."
        )
    reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
    reason = re.sub(r"^socket connection error: |^_ssl.c:\d+: | \(_ssl.c:\d+\)", "", reason).rstrip(".")
    if isinstance(error, ssl.SSLCertVerificationError):
        usual = "Its certificate must be for that host name, and from the CA that was given."
        return reason, strict_check_fix(error) or usual
    if isinstance(error, socket.gaierror | UnicodeError):
        return f"cannot resolve the name ({reason})", "Check the address, and DNS."
    if isinstance(error, ConnectionRefusedError):
        return reason, "Check the address, and that ZooKeeper runs."
    if isinstance(error, TimeoutError):
        return reason, "Check that the host is up, that ZooKeeper is not stuck, and the network between."
    return (
        reason,
        "Check that it has a quorum, that both sides use TLS or neither, and any client certificate.",
    )


def _close_unused(attempt: Future[socket.socket]) -> None:
    if not attempt.exception():
        attempt.result().close()
