"""What `AsyncClient` runs on: connections and waiting callers for each event loop."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Coroutine
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from snowflaked_client._api.calls import Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.merging import CallMerger
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.prefetch import Prefetcher
from snowflaked_client._io.directory import Directory
from snowflaked_client._io.tls import Tls
from snowflaked_client._io.transports import TransportDriver

T = TypeVar("T")


class _OnLoop(NamedTuple):
    """What the client has on one event loop."""

    caller: Caller
    prefetcher: Prefetcher
    merger: CallMerger
    lifetime: AsyncGenerator[None, None]


class OnLoops:
    """The client's resources for each event loop that uses it, since a connection belongs to one loop."""

    def __init__(
        self, settings: Settings, directory: Directory, tls: Tls | None, order: Order | None
    ) -> None:
        self._settings = settings
        self._directory = directory
        self._tls = tls
        self._order = order
        self._loops: dict[asyncio.AbstractEventLoop, _OnLoop] = {}

    def here(self) -> _OnLoop:
        """The running loop's resources, made at its first call."""
        loop = asyncio.get_running_loop()
        if loop not in self._loops:
            for ended in [other for other in self._loops.copy() if other.is_closed()]:
                self._loops.pop(ended, None)
            driver = TransportDriver(self._tls)
            caller = Caller(self._settings, self._directory.servers, driver, self._order)
            prefetcher = Prefetcher(caller, driver.new_gate(1))
            lifetime = self._lifetime(loop, caller)
            _step(lifetime.asend(None))
            self._loops[loop] = _OnLoop(
                caller, prefetcher, CallMerger(prefetcher, self._settings.timeout_s), lifetime
            )
        return self._loops[loop]

    async def _lifetime(self, loop: asyncio.AbstractEventLoop, caller: Caller) -> AsyncGenerator[None, None]:
        """Closes a loop's connections while it still runs.

        asyncio has no hook for the end of a loop, but `asyncio.run` closes every open async generator.
        """
        try:
            yield
        finally:
            self._loops.pop(loop, None)
            caller.close()

    async def call(self, call: Call[T]) -> T:
        """Makes one call."""
        return await self.here().caller.call(call, monotonic() + self._settings.timeout_s)

    async def get_id(self) -> int:
        """Returns one ID."""
        _, prefetcher, merger, _ = self.here()
        if not self._settings.prefetch:
            return await merger.get_id()
        id = prefetcher.take()
        return await prefetcher.refill_and_take(monotonic() + self._settings.timeout_s) if id is None else id

    @staticmethod
    async def wait_closed() -> None:
        """One loop iteration aborts the transports, and the next closes their sockets."""
        for _ in range(2):
            await asyncio.sleep(0)

    def close(self) -> None:
        """Asks each loop to close its connections. Any thread may call it."""
        for loop, on_loop in self._loops.copy().items():
            with contextlib.suppress(RuntimeError):  # a closed loop's sockets go with their objects
                loop.call_soon_threadsafe(lambda ending: _step(ending.aclose()), on_loop.lifetime)

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""
        for on_loop in self._loops.copy().values():
            on_loop.caller.disown()
            _step(on_loop.lifetime.aclose())  # or collecting it would give the parent's loop a task


def _step(step: Coroutine[Any, Any, None]) -> None:
    """Runs one step of `_lifetime`, which never waits."""
    with contextlib.suppress(StopIteration, StopAsyncIteration):
        step.send(None)
