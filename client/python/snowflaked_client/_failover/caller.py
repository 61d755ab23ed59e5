"""Runs a call to completion: attempts, failover and the deadline. It waits only through its driver."""

import logging
import math
from time import monotonic
from typing import Any, TypeVar

from snowflaked_client._api.calls import GET_DATACENTER_ID, GET_TIMESTAMP, Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._failover.connection import Connection, Driver
from snowflaked_client._failover.failures import FAULTS, REFUSALS, Failures, explain
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.pool import Pool
from snowflaked_client._failover.servers import Server, Servers
from snowflaked_client.errors import (
    ClientClosed,
    DeadlineExceeded,
    InvalidSystemClock,
    OutcomeUnknown,
    SnowflakedError,
    Unavailable,
    UnsupportedCall,
)

PIPELINE = 500  # calls in flight to a 2010 server: few enough that neither side's socket buffer fills
LIST_POLL_S = 0.01
IN_DOUBT = "may have happened"  # how a server of release 1.0.0 says `outcome_unknown`
CATCH_UP_S = (0, 0.001, 0.002, 0.004, 0.008)  # the waits for a server whose IDs are just too low
LOG_EVERY_S = 1.0

_log = logging.getLogger("snowflaked_client")
_log.addHandler(logging.NullHandler())  # silent, unless the application has set up logging

T = TypeVar("T")


class Caller:
    """Makes calls over a pool of connections for each address. `order` is None unless IDs must rise."""

    def __init__(self, settings: Settings, servers: Servers, driver: Driver, order: Order | None) -> None:
        self.settings = settings
        self.order = order
        self._servers = servers
        self._driver = driver
        self._pools: dict[Server, Pool] = {}
        self._pooled_for = self._servers.all
        self._last: Server | None = None  # the last to answer
        self._quiet_until = 0.0
        self._closed = False

    async def call(self, call: Call[T], deadline: float) -> T:
        """Returns the first answer from any server, or raises by the deadline."""
        failures = None
        floor = self.order.highest if self.order and call.ids else None
        while True:
            if self._closed:
                raise ClientClosed("This client is closed. Make a new one, or close it later.")
            now, servers = monotonic(), self._servers.all
            if servers is not self._pooled_for:
                self._retire_pools(keep=servers)
            if failures and now >= deadline:
                raise failures.error(self.settings.timeout_s)
            due = failures.due(servers, now) if failures else servers
            if not due:
                await self._pause(servers, failures, deadline)
                continue
            server = self._servers.choose(due, now, stay=None if floor is None else self._last)
            attempt_s = self.settings.attempt_s(len(servers), deadline - now)
            until = min(now + attempt_s, deadline)
            try:
                if server.datacenter_id is None and self._servers.datacenter_id is not None:
                    server.datacenter_id = await self._attempt(server, GET_DATACENTER_ID, until, deadline)
                    server.recovered()
                    continue
                answer = await self._attempt(server, call, until, deadline, floor)
            except FAULTS as error:
                failures = failures or Failures(deadline, retry=self.settings.retry, waits=call.ids > 0)
                failures.add(server, error, monotonic(), cut_short=until - now < attempt_s / 2)
            except SnowflakedError as error:
                if not isinstance(error, OutcomeUnknown):  # the server answered, if only to say no
                    server.recovered()
                raise
            else:
                if server.avoid_until:
                    server.recovered()
                if failures:
                    self._log_failover(call, server, failures)
                self._last = server
                return answer

    def _log_failover(self, call: Call[Any], server: Server, failures: Failures) -> None:
        """A call that fails is not logged: its caller gets the error."""
        if (now := monotonic()) >= self._quiet_until:
            self._quiet_until = now + LOG_EVERY_S
            # A first call to a lone address has only waited for it to come up.
            level = logging.WARNING if self._last or len(self._servers.all) > 1 else logging.INFO
            _log.log(level, "%s failed over to %s. %s", call.name.decode(), server.address, failures.report())

    async def _pause(self, servers: list[Server], failures: Failures | None, deadline: float) -> None:
        """Waits until there is a server to ask, or raises where there will be none."""
        now = monotonic()
        if failures:
            wake_at = failures.next_due(servers)
            if wake_at == math.inf:
                raise failures.error(self.settings.timeout_s)
        elif now < deadline:
            wake_at = now + LIST_POLL_S
        else:
            raise DeadlineExceeded(
                f"No server was found within {self.settings.timeout_s:g} s. {self._servers.problem}"
            )
        await self._driver.sleep(max(min(wake_at, deadline) - now, 0))

    async def _attempt(
        self, server: Server, call: Call[T], until: float, deadline: float, floor: int | None = None
    ) -> T:
        pool = self._pools.get(server) or self._new_pool(server)
        await pool.gate.enter(until)
        try:
            connection = pool.take()
            while True:
                reused = connection is not None
                if connection is None:
                    connection = await self._driver.connect(server.address, until)
                    pool.add(connection, self.settings.max_connection_age_s)
                try:
                    if call.changes:
                        return await _change(connection, server, call, until, deadline)
                    if floor is not None:
                        return await self._ids_above(floor, connection, call, until, deadline)  # type: ignore[no-any-return]
                    if call.name == b"get_ids":
                        return await self._batch(connection, call, until, deadline)  # type: ignore[no-any-return]
                    return await connection.call(call, until)
                except (OSError, *REFUSALS) as error:
                    # Behind a balancer, only a new connection can reach another server. If this one worked
                    # before, the others may lead to the same server and go too. If it is new, they stay:
                    # dropping those that work would keep a busy client from ever settling.
                    pool.drop(connection, with_others=reused)
                    if not reused or isinstance(error, (TimeoutError, *REFUSALS)):
                        raise
                finally:
                    pool.give_back(connection)
                connection = None  # it was closed while idle, which says nothing of the server now
        finally:
            pool.gate.leave()

    async def _ids_above(
        self, floor: int, connection: Connection, call: Call[Any], until: float, deadline: float
    ) -> Any:
        """Discards IDs that are too low. Another server's are, within one millisecond or its clock's lag."""
        assert self.order
        for wait_s in CATCH_UP_S:
            if wait_s:
                await self._driver.sleep(wait_s)
            if call.name == b"get_ids":
                answer = ids = await self._batch(connection, call, until, deadline)
            else:
                ids = [answer := await connection.call(call, until)]
            if ids[0] > floor:
                self.order.saw(ids[-1])
                return answer
        raise InvalidSystemClock(
            f"The server's ID {ids[0]} is not above {floor}, which this client already has, and ordered=True"
            " forbids that. Check that the servers' clocks agree, and that they have one layout."
        )

    async def _batch(self, connection: Connection, call: Call[Any], until: float, deadline: float) -> Any:
        if connection.has_batches:
            try:
                return await connection.call(call, until)
            except UnsupportedCall:
                connection.has_batches = False
        ids: list[int] = []
        while missing := call.ids - len(ids):
            ids += await connection.repeat(self.settings.calls.one_id, min(missing, PIPELINE), until)
            now = monotonic()
            until = min(now + self.settings.attempt_s(len(self._servers.all), deadline - now), deadline)
        return ids

    def _new_pool(self, server: Server) -> Pool:
        pool = self._pools.setdefault(server, Pool(self._driver.new_gate(self.settings.max_connections)))
        if self._closed:  # by another thread, just now
            pool.retire()
        return pool

    def _retire_pools(self, keep: list[Server]) -> None:
        self._pooled_for = keep
        for server in self._pools.copy().keys() - keep:
            if pool := self._pools.pop(server, None):
                pool.retire()

    def disconnect(self) -> None:
        """Closes each connection once it is idle. A later call opens another."""
        self._retire_pools(keep=[])

    def close(self) -> None:
        """Refuses further calls, and disconnects."""
        self._closed = True
        self.disconnect()

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""
        pools, self._pools = self._pools, {}
        for pool in pools.values():
            for connection in pool.open:
                connection.disown()


async def _change(connection: Connection, server: Server, call: Call[T], until: float, deadline: float) -> T:
    # A harmless call goes first, so that a dead connection or a stopped server shows while it is still safe
    # to go elsewhere. After that there is no other attempt to save time for.
    await connection.call(GET_TIMESTAMP, until)
    try:
        return await connection.call(call, deadline)
    except UnsupportedCall:
        raise
    except Unavailable as error:
        if error.outcome_unknown or IN_DOUBT in error.message:
            raise OutcomeUnknown(error.message) from None
        raise
    except FAULTS as error:
        raise OutcomeUnknown(
            f"{call.name.decode()} was sent to {server.address}, but not confirmed: {explain(error)}."
            " The change may or may not have been made: look before you repeat it."
        ) from error
