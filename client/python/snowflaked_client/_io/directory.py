"""Where a client's list of servers comes from: its settings, or a thread that follows ZooKeeper."""

import logging
import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING

from snowflaked_client._api.settings import Settings
from snowflaked_client._common.address import Address
from snowflaked_client._common.zookeeper import ZooKeeperConfig, live_servers_among, root_path
from snowflaked_client._failover.servers import Server, Servers
from snowflaked_client._io.names import Names

if TYPE_CHECKING:
    from snowflaked_client._common.kazoo import Kazoo

READ_TIMEOUT_S = 5.0
RETRY_S = 1.0
REFRESH_S = 60.0  # watches bring every change; this is in case one is ever lost

# Warnings of failed connections should reach only a program that has set up logging.
_log = logging.getLogger("snowflaked_client.zookeeper")
_log.addHandler(logging.NullHandler())


class Directory:
    """Keeps `servers` up to date, and holds the IP addresses of their `names`."""

    def __init__(self, settings: Settings, inherited: Iterable[Server]) -> None:
        known: dict[Address, int | None] = {server.address: server.datacenter_id for server in inherited}
        self.servers = Servers(known or dict.fromkeys(settings.addresses), settings.datacenter_id)
        self.names = Names()
        self._kazoo: Kazoo | None = None
        self._closed = False
        self._wake = threading.Event()
        if config := settings.zookeeper:
            # Not in the thread: a child forked in the middle of an import would wait for it for ever.
            from snowflaked_client._common import kazoo as _kazoo

            self._kazoo = _kazoo.Kazoo(config, _log)
            self.servers.problem = (
                f"ZooKeeper at {config.hosts} has not answered: {self._kazoo.why_unconnected()}"
            )
            threading.Thread(
                target=self._follow, args=[self._kazoo, config], name="snowflaked-discovery", daemon=True
            ).start()

    def close(self) -> None:
        """Stops following ZooKeeper, without waiting for it."""
        self._closed = True
        self._wake.set()

    def disown(self) -> None:
        """Lets go of the parent's ZooKeeper connection in a forked child."""
        if self._kazoo:
            self._kazoo.disown()

    def _on_event(self, _: object) -> None:
        self._wake.set()

    def _follow(self, kazoo: "Kazoo", config: ZooKeeperConfig) -> None:
        kazoo.add_listener(self._on_event)
        started = False
        while not self._closed:
            wait_s = RETRY_S
            try:
                if not started:
                    kazoo.start_async()
                    started = True
                if kazoo.connected:
                    self._read(kazoo, config)
                    wait_s = REFRESH_S
                else:
                    self.servers.problem = (
                        f"ZooKeeper at {config.hosts} has not answered: {kazoo.why_unconnected()}"
                    )
            except Exception as error:  # whatever it is, the last list stays and we go on trying
                self.servers.problem = f"ZooKeeper at {config.hosts} could not list the servers: {error!r}."
            self._wake.wait(wait_s)
            self._wake.clear()
        kazoo.dispose()

    def _read(self, kazoo: "Kazoo", config: ZooKeeperConfig) -> None:
        """Reads the list and sets the watch anew, since kazoo drops watches with each connection."""
        from kazoo.exceptions import NoNodeError

        path, names = root_path(config) + "/servers", []
        try:
            names = kazoo.get_children_async(path, self._on_event).get(timeout=READ_TIMEOUT_S)
        except NoNodeError:
            if kazoo.exists_async(path, self._on_event).get(timeout=READ_TIMEOUT_S):
                self._wake.set()  # it was made in between
        self.servers.problem = (
            f"ZooKeeper lists none in {path}. Is a server running with --zookeeper {config.hosts}?"
        )
        live = live_servers_among(names)
        # An empty list more often means that the servers lost their sessions than that all of them are gone.
        if datacenters := {server.address: server.datacenter_id for server in live}:
            self.servers.replace(datacenters)
