"""The servers that a client knows, and which of them to ask next.

Threads share these objects with no lock: each change is one assignment, and the worst that a race can do
is send one more call to a server that is being avoided.
"""

import itertools
import random
from collections.abc import Iterable, Mapping
from typing import Any

from snowflaked_client._api.calls import Call
from snowflaked_client._common.address import Address
from snowflaked_client._failover.clashes import Clashes, counters_clash, ids_clash
from snowflaked_client.errors import Unavailable

AVOID_S = (0.1, 2.0)  # after the first failure in a row, and at most; it doubles in between
AVOID_SILENT_S = (15.0, 60.0)  # asking a silent server again costs a whole attempt
CANCELLED_AS_FAILURE_S = 0.01
CANCELLED_AS_TIMEOUT_S = 0.1
PROBE_EVERY_S = 0.5


class Server:
    """One address, which may be a balancer's, and how long to avoid it."""

    __slots__ = ("_avoid_s", "address", "avoid_until", "datacenter_id", "is_spare", "requests")

    def __init__(self, address: Address) -> None:
        self.address = address
        self.datacenter_id: int | None = None
        self.avoid_until = 0.0  # 0 while it is healthy
        self.is_spare = False  # a seed that discovery does not list
        self.requests: list[object] = []  # in flight; threads could lose an update to a number
        self._avoid_s = 0.0

    def failed(self, now: float, *, silent: bool) -> None:
        """Avoids it for twice as long as the last time. `silent` says that it timed out."""
        least, most = AVOID_SILENT_S if silent else AVOID_S
        self._avoid_s = min(max(2 * self._avoid_s, least), most)
        self.avoid(now)

    def abandoned(self, began: float, now: float) -> None:
        """Learns from a cancelled attempt, or impatient callers would never leave a frozen server."""
        if now - began >= CANCELLED_AS_FAILURE_S:
            self.failed(now, silent=now - began >= CANCELLED_AS_TIMEOUT_S)

    def avoid(self, now: float) -> None:
        """Avoids it for as long as the last time."""
        self.avoid_until = now + self._avoid_s * random.uniform(0.75, 1)

    def recovered(self) -> None:
        """Forgets its failures."""
        self.avoid_until = self._avoid_s = 0.0


class Outage:
    """For `fail_fast`: no address has answered, and `report` says how each failed."""

    def __init__(self, report: str, now: float) -> None:
        self._report = report
        self._probe_at = now + PROBE_EVERY_S
        self._turns = itertools.count()

    def probe(self, servers: list[Server], now: float, *, has_tried: bool) -> Server:
        """The address that this call may try, each in turn. Raises Unavailable for most calls."""
        if has_tried or now < self._probe_at:
            raise Unavailable(
                f"No server answers, and fail_fast is set. {self._report}.", round(PROBE_EVERY_S * 1000)
            )
        self._probe_at = now + PROBE_EVERY_S
        return servers[next(self._turns) % len(servers)]


class Servers:
    """The current list of servers, `all`, what is known of them together, and the choice among them."""

    def __init__(self, datacenters: Mapping[Address, int | None], datacenter_id: int | None) -> None:
        self.datacenter_id = datacenter_id
        self.all: list[Server] = []
        self.problem = ""  # why there are none
        self.outage: Outage | None = None
        self.clashes = Clashes(ids_clash)
        self.counter_clashes = Clashes(counters_clash)
        self._turns = itertools.count(random.randrange(1 << 20))
        self.replace(datacenters)

    def clashes_for(self, call: Call[Any]) -> Clashes | None:
        """The check that a server must pass before its answer to this call is used, if any."""
        return self.counter_clashes if call.counter is not None else self.clashes if call.ids else None

    def replace(self, datacenters: Mapping[Address, int | None], spares: Iterable[Address] = ()) -> None:
        """Sets the list. A server that stays keeps its record."""
        known = {server.address: server for server in self.all}
        servers = [
            known.get(address) or Server(address) for address in dict.fromkeys([*datacenters, *spares])
        ]
        for server in servers:
            server.is_spare = server.address not in datacenters
            if (datacenter_id := datacenters.get(server.address)) is not None:
                server.datacenter_id = datacenter_id
            if server.address not in known:
                self.outage = None
        self.all = servers

    def choose(self, among: list[Server], now: float, stay: Server | None = None) -> Server:
        """Picks a server: healthy, listed, of our datacenter and least busy, or else the least avoided.

        Equals are picked round-robin, but `stay` is picked however busy it is.
        """
        if len(among) == 1:
            return among[0]
        best = [server for server in among if server.avoid_until <= now]
        if not best:
            return min(among, key=lambda server: server.avoid_until)
        best = [server for server in best if not server.is_spare] or best
        if self.datacenter_id is not None:
            best = [server for server in best if server.datacenter_id in (self.datacenter_id, None)] or best
        if stay and stay in best:
            server = stay
        else:
            loads = [len(server.requests) for server in best]
            least = min(loads)
            best = [server for server, load in zip(best, loads, strict=True) if load == least]
            server = best[next(self._turns) % len(best)]
        if server.avoid_until:
            server.avoid(now)  # one call finds out whether it is back, while the others keep away
        return server
