"""Three ZooKeeper nodes and five servers, set up so that slots change hands as often as they can."""

from harness.processes import wait_for
from harness.proxy import Proxy
from harness.server import Server
from harness.zookeeper import ensemble
from trials.frame import Workspace

SERVERS = 5
SLOTS = SERVERS - 1  # one server always waits, and takes a slot the moment that it is free
LEASE_S = 2.0
MAX_SKEW_S = 3.0  # over the lease, so that a clock that passes the check can take a live holder's slot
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
            node.launch()
        for node in self.nodes:
            node.wait_until_serving()
        for server in self.servers:
            server.launch()

    def wait_until_whole(self) -> list[Server]:
        """Until everything is up and every slot is served. Returns the servers, the one that waits last."""
        try:
            return wait_for(self._if_whole, timeout_s=RECOVERY_TIMEOUT_S)
        except TimeoutError:
            modes = [node.mode() for node in self.nodes]
            answers = [server.http("/readyz")[1].strip() for server in self.servers]
            raise Broken(
                f"Service was not back {RECOVERY_TIMEOUT_S} s after the faults ended. ZooKeeper's nodes are"
                f" {modes}, and the servers say {answers}."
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
        ready = [server for server in self.servers if statuses[server] == 200]
        return sorted(self.servers, key=statuses.__getitem__) if len(ready) == SLOTS else None
