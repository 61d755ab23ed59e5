"""Three ZooKeeper nodes and five servers, with the settings of one profile."""

import contextlib
from dataclasses import dataclass

from harness.processes import wait_for
from harness.proxy import Proxy
from harness.server import REAL_WAIT, Server
from harness.zookeeper import ensemble
from snowflaked.base.errors import UserError
from snowflaked.cli.cluster import live_servers, read_cluster, with_session, zookeeper_time
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.admin import force_release
from snowflaked.zookeeper.session import Session
from snowflaked_client import Client, ZooKeeperConfig
from snowflaked_client.errors import Unavailable
from trials.frame import Workspace

SERVERS = 5
LEASE_S = 2.0
MAX_SKEW_S = 3.0  # over the lease, so that a clock that passes the check can take a live holder's slot
LEAD_S = 3600
RECOVERY_TIMEOUT_S = 90


@dataclass(frozen=True)
class Profile:
    """How the cluster is set up, and what is asked of it."""

    flags: tuple[object, ...]
    env: dict[str, str]
    zookeeper: dict[str, object]
    holders: int  # how many of the servers have a slot
    long_s: float  # a fault of this length outlasts the lease, or else the ZooKeeper session
    client_deadline_s: float
    single_faults: bool  # one at a time, and then no call may fail


PROFILES = {
    # Slots change hands as often as they can: one server always waits, and takes the first that is free.
    "harsh": Profile(
        (
            "--worker-ids",
            f"0-{SERVERS - 2}",
            "--lease-s",
            LEASE_S,
            "--max-clock-skew-ms",
            int(MAX_SKEW_S * 1000),
        ),
        {},
        {"maxSessionTimeout": 2000},
        holders=SERVERS - 1,
        long_s=LEASE_S + 0.7,
        client_deadline_s=1.0,
        single_faults=False,
    ),
    "production": Profile(
        ("--max-lead-ms", LEAD_S * 1000),
        REAL_WAIT,
        {"tickTime": 2000, "initLimit": 10, "syncLimit": 5},
        holders=SERVERS,
        long_s=12.0,
        client_deadline_s=5.0,  # the client's default
        single_faults=True,
    ),
}


class Broken(Exception):
    """The cluster did something that it must not, and the run cannot go on."""


class Fleet:
    def __init__(self, space: Workspace, profile: Profile) -> None:
        self.profile = profile
        self.nodes = [space.own(node) for node in ensemble(space.home)]
        self.links: dict[Server, list[Proxy]] = {}
        for number in range(1, SERVERS + 1):
            links = [Proxy(node.port) for node in self.nodes]
            for link in links:
                space.on_exit.callback(link.close)
            server = Server(
                space.home / f"server-{number}",
                *("--zookeeper", ",".join(f"localhost:{link.port}" for link in links), *profile.flags),
                *("--sequence-start", "zero"),  # two holders of one millisecond are then sure to collide
                env=profile.env,
                steppable_clock=True,
            )
            self.links[space.own(server)] = links
        self.servers = list(self.links)

    @property
    def hosts(self) -> str:
        return ",".join(node.address for node in self.nodes)

    def start(self) -> None:
        for node in self.nodes:
            node.settings |= self.profile.zookeeper
            node.launch()
        for node in self.nodes:
            node.wait_until_serving()
        for server in self.servers:
            server.launch()
        self.wait_until_whole()
        cluster_id = with_session(ZooKeeperConfig(self.hosts), read_cluster).cluster_id
        for server in self.servers:  # from its next start on, as the manual advises
            server.flags += ["--cluster-id", cluster_id]

    def free_spare_slots(self) -> None:
        """Does what an operator may do after a repair, so that later faults need not wait for the fence."""

        async def release(session: Session) -> bool:
            cluster = await read_cluster(session)
            for worker_id in set(range(32)) - held:
                await force_release(
                    session, cluster, Slot(0, worker_id), await zookeeper_time(session), confirmed=True
                )
            return cluster.fence_ms > 0

        def attempt() -> bool:
            with contextlib.suppress(Unavailable, UserError):
                return with_session(ZooKeeperConfig(self.hosts), release)
            return False

        self.wait_until_whole()
        held = set()
        for server in self.servers:
            with Client(server.address) as client:
                held.add(client.get_worker_id())
        wait_for(attempt, "the spare slots", RECOVERY_TIMEOUT_S)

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
        whole = len(ready) == self.profile.holders and ready == self._discovered()
        return sorted(self.servers, key=statuses.__getitem__) if whole else None

    def _discovered(self) -> set[str]:
        try:
            return {str(server.address) for server in live_servers(ZooKeeperConfig(self.hosts))}
        except (Unavailable, UserError):
            return set()
