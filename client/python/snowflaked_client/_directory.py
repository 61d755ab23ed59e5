"""Where a client's list of servers comes from: its settings, or a thread that follows ZooKeeper."""

import contextlib
import importlib
import logging
import threading
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any

from snowflaked_client._address import Address
from snowflaked_client._servers import Server, Servers
from snowflaked_client._settings import Settings
from snowflaked_client._zookeeper import (
    SESSION_TIMEOUT_S,
    ZooKeeperConfig,
    live_servers_among,
    new_kazoo,
    root_path,
    why_unconnected,
)

READ_TIMEOUT_S = 5.0
RETRY_S = 1.0
REFRESH_S = 60.0  # watches bring every change; this is in case one is ever lost

# kazoo warns of each retry, and even of a stop. That should reach only a program that has set up logging.
_log = logging.getLogger("snowflaked_client.zookeeper")
_log.addHandler(logging.NullHandler())


class Directory:
    """Keeps `servers` up to date. While there are none, `problem` says why."""

    def __init__(self, settings: Settings, inherited: Iterable[Server]) -> None:
        known: dict[Address, int | None] = {server.address: server.datacenter_id for server in inherited}
        self.servers = Servers(known or dict.fromkeys(settings.addresses), settings.datacenter_id)
        self.problem = ""
        self._kazoo: Any = None
        self._closed = False
        self._wake = threading.Event()
        if config := settings.zookeeper:
            # Not in the thread: a child forked in the middle of an import would wait for it for ever.
            importlib.import_module("snowflaked_client._kazoo")
            self.problem = (
                f"ZooKeeper at {config.hosts} has not answered. Is it up, and are its TLS and login right?"
            )
            _in_background(self._run, config)

    def close(self) -> None:
        self._closed = True
        self._wake.set()

    def disown(self) -> None:
        """In a forked child, which has kazoo's sockets but not its threads. `stop` would end the session."""
        connection = getattr(self._kazoo, "_connection", None)
        for name in ("_socket", "_read_sock", "_write_sock"):
            if inherited := getattr(connection, name, None):
                inherited.close()

    def _run(self, config: ZooKeeperConfig) -> None:
        while not self._closed:
            try:
                self._kazoo = kazoo = new_kazoo(config, _log)
                kazoo.add_listener(self._on_event)
                try:
                    kazoo.start_async()
                    self._follow(kazoo, config)
                finally:
                    _in_background(_dispose, kazoo)
            except Exception as error:  # whatever it is, the last list stays and we go on trying
                self.problem = f"ZooKeeper at {config.hosts} cannot be used: {error!r}."
                self._wake.wait(RETRY_S)
                self._wake.clear()

    def _on_event(self, _: object) -> None:
        self._wake.set()

    def _follow(self, kazoo: Any, config: ZooKeeperConfig) -> None:
        """Returns after a long outage: a rebuilt ensemble refuses a client that has seen a later zxid."""
        lost_at = None
        while True:
            self._wake.clear()
            if self._closed:
                return
            if not kazoo.connected:
                self.problem = f"ZooKeeper at {config.hosts} has not answered: {why_unconnected(kazoo)}"
            if kazoo.connected and self._read(kazoo, config):
                lost_at = None
            elif lost_at is None:
                lost_at = monotonic()
            elif monotonic() - lost_at > SESSION_TIMEOUT_S:
                return
            self._wake.wait(REFRESH_S if lost_at is None else RETRY_S)

    def _read(self, kazoo: Any, config: ZooKeeperConfig) -> bool:
        """Reads the list and sets the watches anew, since kazoo drops them with each connection."""
        from kazoo.exceptions import KazooException

        path, names = root_path(config) + "/servers", []
        try:
            if kazoo.exists_async(path, self._on_event).get(timeout=READ_TIMEOUT_S):
                names = kazoo.get_children_async(path, self._on_event).get(timeout=READ_TIMEOUT_S)
        except (KazooException, kazoo.handler.timeout_exception) as error:
            self.problem = f"ZooKeeper at {config.hosts} did not let {path} be read: {error!r}."
            return False
        self.problem = f"ZooKeeper lists none in {path}. Is a server running with --zookeeper {config.hosts}?"
        live = live_servers_among(names)
        # An empty list more often means that the servers lost their sessions than that all of them are gone.
        if datacenters := {server.address: server.datacenter_id for server in live}:
            self.servers.replace(datacenters)
        return True


def _in_background(work: Callable[[Any], None], argument: object) -> None:
    threading.Thread(target=work, args=[argument], name="snowflaked-discovery", daemon=True).start()


def _dispose(kazoo: Any) -> None:
    """Blocks for as long as a connect can hang, so nothing should wait for it."""
    with contextlib.suppress(Exception):  # kazoo gave up waiting for its thread, which then ends by itself
        kazoo.stop()
        kazoo.close()
