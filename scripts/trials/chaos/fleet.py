"""Three ZooKeeper nodes and five servers, set up so that slots change hands as often as they can."""

from harness.processes import wait_for
from harness.proxy import Proxy
from harness.server import Server
from harness.zookeeper import ensemble
from snowflaked.cli.cluster import live_servers
from snowflaked.errors import UserError
from snowflaked_client import ZooKeeperConfig
from snowflaked_client.errors import Unavailable
from trials.frame import Workspace

SERVERS = 5
SLOTS = SERVERS - 1  # one server always waits, and takes a slot the moment that it is free
LEASE_S = 2.0
MAX_SKEW_S = 3.0  # over the lease, so that a clock that passes the check can take a live holder's slot
SESSION_MS = 2000  # so that a pause or a cut link ends the ZooKeeper session too
RECOVERY_TIMEOUT_S = 60


class Broken(Exception):
    """The cluster did something that it must not, and the run cannot go on."""


class Fleet:
    def __init__(self, space: Workspace) -> None:
        self.nodes = [space.own(node) for node in ensemble(space.home)]
        self.links: dict[Server, list[Proxy]] = {}
        for number in range(1, SERVERS + 1):
            links = [Proxy(node.port) for node in self.nodes]
            for link in links:
                space.on_exit.callback(link.close)
            server = Server(
                space.home / f"server-{number}",
                *("--zookeeper", ",".join(link.address for link in links), "--worker-ids", f"0-{SLOTS - 1}"),
                *("--lease-s", LEASE_S, "--max-clock-skew-ms", int(MAX_SKEW_S * 1000)),
                *("--sequence-start", "zero"),  # two holders of one millisecond are then sure to collide
                steppable_clock=True,
            )
            self.links[space.own(server)] = links
        self.servers = list(self.links)

    @property
    def hosts(self) -> str:
        return ",".join(node.address for node in self.nodes)

    def start(self) -> None:
        for node in self.nodes:
            node.settings["maxSessionTimeout"] = SESSION_MS
            node.launch()
        for node in self.nodes:
            node.wait_until_serving()
        for server in self.servers:
            server.launch()

    def wait_until_whole(self) -> list[Server]:
        """Until all is up, and each slot's holder is ready and in discovery. Returns the holders first."""
        try:
            return wait_for(self._if_whole, timeout_s=RECOVERY_TIMEOUT_S)
        except TimeoutError:
            modes = [node.mode() for node in self.nodes]
            answers = [server.http("/readyz")[1].strip() for server in self.servers]
            raise Broken(
                f"Service was not back {RECOVERY_TIMEOUT_S} s after the faults ended. ZooKeeper's nodes are"
                f" {modes}, discovery lists {self._discovered()}, and the servers say {answers}."
            ) from None

    def _if_whole(self) -> list[Server] | None:
        for process in (*self.nodes, *self.servers):
            if not process.running:
                raise Broken(f"A process exited by itself: see {process.log_file}.")
        if not all(node.mode() for node in self.nodes):
            return None
        statuses = {}
        for server in self.servers:
            statuses[server] = server.http("/readyz")[0]
            if not statuses[server]:
                return None
        ready = {server.address for server in self.servers if statuses[server] == 200}
        whole = len(ready) == SLOTS and ready == self._discovered()
        return sorted(self.servers, key=statuses.__getitem__) if whole else None

    def _discovered(self) -> set[str]:
        try:
            return {str(server.address) for server in live_servers(ZooKeeperConfig(self.hosts))}
        except (Unavailable, UserError):
            return set()
