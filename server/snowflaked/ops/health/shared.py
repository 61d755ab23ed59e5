"""One result of slow work for all who ask, so that more callers make no more work."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Generic, TypeVar

T = TypeVar("T")


class Shared(Generic[T]):
    """Runs `make` on demand, one run at a time, and keeps its result for `keep_s(result)` seconds."""

    def __init__(self, make: Callable[[], Coroutine[None, None, T]], keep_s: Callable[[T], float]) -> None:
        self.last: T | None = None
        self._make = make
        self._keep_s = keep_s
        self._task: asyncio.Task[T] | None = None
        self._stale_at = 0.0

    async def get(self) -> T:
        """The kept result, or a new one. The work goes on if its caller is cancelled."""
        if self._task is None or (self._task.done() and time.monotonic() >= self._stale_at):
            self._task = asyncio.create_task(self._run())
        return await asyncio.shield(self._task)

    async def close(self) -> None:
        """Stops a run that is under way."""
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _run(self) -> T:
        self.last = await self._make()
        self._stale_at = time.monotonic() + self._keep_s(self.last)
        return self.last
