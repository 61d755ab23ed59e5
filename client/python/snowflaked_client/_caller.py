"""Takes a call to its end: attempts, failover and the deadline. It waits only through its driver."""

import math
from time import monotonic
from typing import Any, TypeVar

from snowflaked_client._calls import GET_DATACENTER_ID, GET_TIMESTAMP, Call
from snowflaked_client._connection import Connection, Driver
from snowflaked_client._directory import Directory
from snowflaked_client._failures import FAULTS, Failures, explain
from snowflaked_client._pool import Pool
from snowflaked_client._servers import Server
from snowflaked_client._settings import Settings
from snowflaked_client.errors import (
    ClientClosed,
    DeadlineExceeded,
    OutcomeUnknown,
    SnowflakedError,
    Unavailable,
    UnsupportedCall,
)

PIPELINE = 500  # calls in flight to a 2010 server: few enough that neither side's socket buffer fills
LIST_POLL_S = 0.01
IN_DOUBT = "may have happened"  # how a server says that ZooKeeper did not confirm its write

T = TypeVar("T")


class Caller:
    def __init__(self, settings: Settings, directory: Directory, driver: Driver) -> None:
        self.settings = settings
        self._directory = directory
        self._servers = directory.servers
        self._driver = driver
        self._pools: dict[Server, Pool] = {}
        self._pooled_for = self._servers.all
        self._closed = False

    async def call(self, call: Call[T], deadline: float) -> T:
        failures = None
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
            server = self._servers.choose(due, now)
            attempt_s = self.settings.attempt_s(len(servers))
            until = min(now + attempt_s, deadline)
            try:
                if server.datacenter_id is None and self._servers.datacenter_id is not None:
                    server.datacenter_id = await self._attempt(server, GET_DATACENTER_ID, until, deadline)
                    server.recovered()
                    continue
                answer = await self._attempt(server, call, until, deadline)
            except FAULTS as error:
                failures = failures or Failures(deadline, waits=call.ids > 0)
                failures.add(server, error, monotonic(), cut_short=until - now < attempt_s / 2)
            except SnowflakedError as error:
                if not isinstance(error, OutcomeUnknown):  # the server answered, if only to say no
                    server.recovered()
                raise
            else:
                if server.avoid_until:
                    server.recovered()
                return answer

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
                f"No server was found within {self.settings.timeout_s:g} s. {self._directory.problem}"
            )
        await self._driver.sleep(max(min(wake_at, deadline) - now, 0))

    async def _attempt(self, server: Server, call: Call[T], until: float, deadline: float) -> T:
        pool = self._pools.get(server) or self._new_pool(server)
        await pool.gate.enter(until)
        try:
            connection = pool.take()
            while True:
                reused = connection is not None
                if connection is None:
                    connection = await self._driver.connect(server.address, until)
                    pool.open.add(connection)
                try:
                    if call.changes:
                        return await _change(connection, server, call, until, deadline)
                    if call.name == b"get_ids":
                        return await self._batch(connection, call, until, deadline)  # type: ignore[no-any-return]
                    return await connection.call(call, until)
                except OSError as error:
                    pool.close_idle()  # whatever broke this one has most likely broken them
                    if not reused or isinstance(error, TimeoutError):
                        raise
                finally:
                    pool.give_back(connection)
                connection = None  # it was closed while idle, which says nothing of the server now
        finally:
            pool.gate.leave()

    async def _batch(self, connection: Connection, call: Call[Any], until: float, deadline: float) -> Any:
        if connection.has_batches:
            try:
                return await connection.call(call, until)
            except UnsupportedCall:
                connection.has_batches = False
        ids: list[int] = []
        while missing := call.ids - len(ids):
            ids += await connection.repeat(self.settings.calls.one_id, min(missing, PIPELINE), until)
            until = min(monotonic() + self.settings.attempt_s(len(self._servers.all)), deadline)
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

    def close(self) -> None:
        self._closed = True
        self._retire_pools(keep=[])

    def disown(self) -> None:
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
        if IN_DOUBT in error.message:
            raise OutcomeUnknown(error.message) from None
        raise
    except FAULTS as error:
        raise OutcomeUnknown(
            f"{call.name.decode()} was sent to {server.address}, but not confirmed: {explain(error)}."
            " The change may or may not have been made: look before you repeat it."
        ) from error
