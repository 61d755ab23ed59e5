"""The servers that a client knows, and which of them to ask next.

Threads share these objects with no lock: each change is one assignment, and the worst that a race can do
is send one more call to a server that is being avoided.
"""

import itertools
import random
from collections.abc import Mapping

from snowflaked_client._common.address import Address

AVOID_S = (0.1, 2.0)  # after the first failure in a row, and at most; it doubles in between
AVOID_SILENT_S = (15.0, 60.0)  # asking a silent server again costs a whole attempt


class Server:
    """One address, which may be a balancer's, and how long to avoid it."""

    __slots__ = ("_avoid_s", "address", "avoid_until", "datacenter_id")

    def __init__(self, address: Address) -> None:
        self.address = address
        self.datacenter_id: int | None = None
        self.avoid_until = 0.0  # 0 while it is healthy
        self._avoid_s = 0.0

    def failed(self, now: float, *, silent: bool) -> None:
        """Avoids it for twice as long as the last time. `silent` says that it timed out."""
        least, most = AVOID_SILENT_S if silent else AVOID_S
        self._avoid_s = min(max(2 * self._avoid_s, least), most)
        self.avoid(now)

    def avoid(self, now: float) -> None:
        """Avoids it for as long as the last time."""
        self.avoid_until = now + self._avoid_s * random.uniform(0.75, 1)

    def recovered(self) -> None:
        """Forgets its failures."""
        self.avoid_until = self._avoid_s = 0.0


class Servers:
    """The current list of servers, `all`, and the round-robin choice among them."""

    def __init__(self, datacenters: Mapping[Address, int | None], datacenter_id: int | None) -> None:
        self.datacenter_id = datacenter_id
        self.all: list[Server] = []
        self.problem = ""  # why there are none
        self._turns = itertools.count(random.randrange(1 << 20))
        self.replace(datacenters)

    def replace(self, datacenters: Mapping[Address, int | None]) -> None:
        """Sets the list. A server that stays keeps its record."""
        known = {server.address: server for server in self.all}
        servers = [known.get(address) or Server(address) for address in datacenters]
        for server in servers:
            server.datacenter_id = datacenters[server.address]
        self.all = servers

    def choose(self, among: list[Server], now: float, stay: Server | None = None) -> Server:
        """Picks a server: a healthy one of our datacenter, or any healthy one, or the least avoided.

        Equals are picked round-robin, but `stay` is picked for as long as it is among the best.
        """
        if len(among) == 1:
            return among[0]
        best = [server for server in among if server.avoid_until <= now]
        if not best:
            return min(among, key=lambda server: server.avoid_until)
        if self.datacenter_id is not None:
            best = [server for server in best if server.datacenter_id in (self.datacenter_id, None)] or best
        server = stay if stay and stay in best else best[next(self._turns) % len(best)]
        if server.avoid_until:
            server.avoid(now)  # one call finds out whether it is back, while the others keep away
        return server
