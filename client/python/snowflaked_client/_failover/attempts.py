"""One attempt on one server, over a pool of connections for each address."""

import contextlib
import dataclasses
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from snowflaked_client._api.calls import DESCRIBE, GET_TIMESTAMP, Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._common.address import Address
from snowflaked_client._failover.clashes import Clashes
from snowflaked_client._failover.connection import Connection, Driver
from snowflaked_client._failover.failures import FAULTS, REFUSALS, explain
from snowflaked_client._failover.pool import Pool
from snowflaked_client._failover.servers import CANCELLED_AS_TIMEOUT_S, Server, Servers
from snowflaked_client._values import ServerInfo
from snowflaked_client.errors import (
    ClientClosed,
    InvalidSystemClock,
    OutcomeUnknown,
    SnowflakedError,
    Unavailable,
    UnsupportedCall,
)

CLOSED = "This client is closed. Make a new one, or close it later."
PIPELINE = 500  # calls in flight to a 2010 server: few enough that neither side's socket buffer fills
IN_DOUBT = "may have happened"  # how a server of release 1.0.0 says `outcome_unknown`
CATCH_UP_S = (0, 0.001, 0.002, 0.004, 0.008)  # the waits for a server whose IDs are just too low

T = TypeVar("T")


class Attempts:
    """Owns the connections. An attempt must end by `until`, and its call by `deadline`."""

    def __init__(self, settings: Settings, servers: Servers, driver: Driver) -> None:
        self._settings = settings
        self._servers = servers
        self._driver = driver
        self._pools: dict[Server, Pool] = {}
        self._pooled_for = servers.all
        self._closed = False

    def prepare(self) -> list[Server]:
        """Returns the current servers, and disconnects from any others. Raises ClientClosed."""
        if self._closed:
            raise ClientClosed(CLOSED)
        if (servers := self._servers.all) is not self._pooled_for:
            self._retire_pools(keep=servers)
        return servers

    async def make(
        self, server: Server, call: Call[Any], began: float, until: float, deadline: float, floor: int | None
    ) -> Any:
        """Returns the server's answer. IDs must be above `floor`, if there is one."""
        pool = self._pools.get(server) or self._new_pool(server)
        clashes = self._servers.clashes_for(call)
        server.requests.append(call)
        try:
            if not pool.gate.try_enter():
                await pool.gate.enter(until)
        except BaseException:
            server.requests.pop()
            raise
        try:
            connection = pool.take()
            while True:
                reused = connection is not None
                if connection is None:
                    connection = await self._connect(server, pool, until)
                try:
                    admitted = True
                    if clashes and connection.admitted.get(clashes) != clashes.round:
                        admitted = await self._admit(clashes, connection, server, until)
                    if call.changes:
                        return await _change(connection, server, call, until, deadline)
                    if floor is not None:
                        answer = await self._ids_above(floor, connection, call, until, deadline)
                    elif call.name == b"get_ids":
                        answer = await self._batch(connection, call, until, deadline)
                    else:
                        answer = await connection.call(call, until)
                    if clashes and not admitted:
                        await self._admit(clashes, connection, server, until, has_given=True)
                    return answer
                except (OSError, *REFUSALS) as error:
                    # Behind a balancer, only a new connection can reach another server. If this one worked
                    # before, the others may lead to the same server and go too. If it is new, they stay:
                    # dropping those that work would keep a busy client from ever settling.
                    pool.drop(connection, with_others=reused)
                    if not reused or isinstance(error, (TimeoutError, *REFUSALS)):
                        raise
                except SnowflakedError:
                    raise
                except BaseException:  # the caller gave up
                    if monotonic() - began >= CANCELLED_AS_TIMEOUT_S:
                        pool.drop(connection, with_others=reused)
                    raise
                finally:
                    pool.give_back(connection)
                connection = None  # it was closed while idle, which says nothing of the server now
        finally:
            pool.gate.leave()
            server.requests.pop()

    async def _connect(self, server: Server, pool: Pool, until: float) -> Connection:
        if self._closed:  # since `prepare`, so this may be a new pool that nothing will retire
            raise ClientClosed(CLOSED)
        connection = await self._driver.connect(server.address, until, has_failed=server.avoid_until > 0)
        pool.add(connection, self._settings.max_connection_age_s)
        return connection

    async def _admit(
        self,
        clashes: Clashes,
        connection: Connection,
        server: Server,
        until: float,
        *,
        has_given: bool = False,
    ) -> bool:
        """Finds out which server a connection leads to. Raises ServerMismatch.

        Returns False if it is not ready, and so may yet take any slot or join any cluster. One that
        `has_given` IDs is judged whatever it says.
        """
        began_in = clashes.round  # if the server is forgotten meanwhile, it must be described again
        with contextlib.suppress(UnsupportedCall):  # a 2010 server does not say
            info = await connection.call(DESCRIBE, until)
            judged = dataclasses.replace(info, ready=True) if has_given else info
            await clashes.admit(server.address, judged, partial(self._describe, _halfway(until)))
            if not info.ready:
                return False
        connection.admitted[clashes] = began_in
        return True

    async def recheck_clash(self, clashes: Clashes, deadline: float) -> None:
        """Raises ServerMismatch, unless the servers have stopped clashing."""
        await clashes.recheck(monotonic(), partial(self._describe, _halfway(deadline)))

    async def _describe(self, until: float, address: Address) -> ServerInfo | None:
        """Asks on a connection of its own: the caller may hold the last one of that address's pool."""
        if any(server.address == address for server in self._servers.all):
            with contextlib.suppress(*FAULTS):
                connection = await self._driver.connect(address, until, has_failed=False)
                with contextlib.closing(connection):
                    return await connection.call(DESCRIBE, until)
        return None

    async def _ids_above(
        self, floor: int, connection: Connection, call: Call[Any], until: float, deadline: float
    ) -> Any:
        """Discards IDs that are too low. Another server's are, within one millisecond or its clock's lag."""
        for wait_s in CATCH_UP_S:
            if wait_s:
                await self._driver.sleep(wait_s)
            if call.name == b"get_ids":
                answer = ids = await self._batch(connection, call, until, deadline)
            else:
                ids = [answer := await connection.call(call, until)]
            if ids[0] > floor:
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
            ids += await connection.repeat(self._settings.calls.one_id, min(missing, PIPELINE), until)
            now = monotonic()
            until = min(now + self._settings.attempt_s(len(self._servers.all), deadline - now), deadline)
        return ids

    def _new_pool(self, server: Server) -> Pool:
        return self._pools.setdefault(server, Pool(self._driver.new_gate(self._settings.max_connections)))

    def _retire_pools(self, keep: list[Server]) -> None:
        self._pooled_for = keep
        for server in self._pools.copy().keys() - keep:
            if pool := self._pools.pop(server, None):
                pool.retire()

    def _connections(self) -> list[Connection]:
        return [connection for pool in self._pools.copy().values() for connection in pool.open.copy()]

    def disconnect(self) -> None:
        """Closes each connection once it is idle. A later call opens another."""
        self._retire_pools(keep=[])

    def close(self, *, interrupt: bool = False) -> None:
        """Refuses further attempts, and disconnects. Those under way finish, unless `interrupt` is set."""
        self._closed = True
        if interrupt:
            for connection in self._connections():
                connection.interrupt()
        self.disconnect()

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""
        for connection in self._connections():
            connection.disown()
        self._pools = {}


def _halfway(until: float) -> float:
    return (monotonic() + until) / 2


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
