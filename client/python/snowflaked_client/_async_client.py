"""The asyncio client."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any, Concatenate, NamedTuple, ParamSpec, Self, TypeVar

from snowflaked_client._base import BaseClient
from snowflaked_client._caller import Caller
from snowflaked_client._calls import Call, Calls
from snowflaked_client._directory import Directory
from snowflaked_client._merging import Merger
from snowflaked_client._settings import Settings
from snowflaked_client._supply import Supply
from snowflaked_client._transports import TransportDriver

P = ParamSpec("P")
T = TypeVar("T")


class _OnLoop(NamedTuple):
    caller: Caller
    supply: Supply
    merger: Merger


class _Resources:
    """Connections belong to an event loop, so each loop that uses the client has its own."""

    def __init__(self, settings: Settings, directory: Directory) -> None:
        self._settings = settings
        self._directory = directory
        self._loops: dict[asyncio.AbstractEventLoop, _OnLoop] = {}

    def here(self) -> _OnLoop:
        loop = asyncio.get_running_loop()
        if loop not in self._loops:
            for ended in [other for other in self._loops.copy() if other.is_closed()]:
                self._loops.pop(ended, None)
            driver = TransportDriver(self._settings.tls)
            caller = Caller(self._settings, self._directory, driver)
            supply = Supply(caller, driver.new_gate(1))
            self._loops[loop] = _OnLoop(caller, supply, Merger(supply, self._settings.timeout_s))
        return self._loops[loop]

    def close(self) -> None:
        for loop, on_loop in self._loops.copy().items():
            with contextlib.suppress(RuntimeError):  # a closed loop's sockets go with their objects
                loop.call_soon_threadsafe(on_loop.caller.close)

    def disown(self) -> None:
        for on_loop in self._loops.values():
            on_loop.caller.disown()


def _method(
    build: Callable[Concatenate[Calls, P], Call[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    @functools.wraps(build)
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        call = build(self._settings.calls, *args, **kwargs)
        if not self._open_here[0]:
            self._open()
        return await self._resources.here().caller.call(call, monotonic() + self._settings.timeout_s)

    return method


class AsyncClient(BaseClient[_Resources]):
    """`Client` for asyncio. Make one and share it: it is safe across tasks, event loops and forks."""

    def _new_resources(self, directory: Directory) -> _Resources:
        return _Resources(self._settings, directory)

    async def get_id(self) -> int:
        """One new ID. Calls that are made at the same time share one request."""
        if not self._open_here[0]:
            self._open()
        _, supply, merger = self._resources.here()
        if not self._settings.prefetch:
            return await merger.get_id()
        id = supply.take()
        return await supply.refill_and_take(monotonic() + self._settings.timeout_s) if id is None else id

    get_ids = _method(Calls.get_ids)
    get_worker_id = _method(Calls.get_worker_id)
    get_datacenter_id = _method(Calls.get_datacenter_id)
    get_timestamp = _method(Calls.get_timestamp)
    decode_id = _method(Calls.decode_id)
    describe = _method(Calls.describe)
    lookup = _method(Calls.lookup)
    lookup_many = _method(Calls.lookup_many)
    lookup_replicas = _method(Calls.lookup_replicas)
    get_ring = _method(Calls.get_ring)
    list_rings = _method(Calls.list_rings)
    put_ring = _method(Calls.put_ring)
    delete_ring = _method(Calls.delete_ring)
    add_ring_nodes = _method(Calls.add_ring_nodes)
    remove_ring_nodes = _method(Calls.remove_ring_nodes)
    list_quotas = _method(Calls.list_quotas)
    put_quota = _method(Calls.put_quota)
    delete_quota = _method(Calls.delete_quota)
    trace_id = _method(Calls.trace_id)
    read_ledger = _method(Calls.read_ledger)

    async def close(self) -> None:
        """Closes the connections, and stops following ZooKeeper. An attempt under way is left to finish."""
        self._close()
        for _ in range(2):  # one turn of the loop aborts the transports, and the next closes their sockets
            await asyncio.sleep(0)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
