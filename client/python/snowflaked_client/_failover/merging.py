"""Answers the `get_id` calls of one event loop iteration from one batch."""

import asyncio
import copy
from collections import deque
from time import monotonic

from snowflaked_client._failover.prefetch import Prefetcher


class _Batch:
    """The calls that wait for one request."""

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self.waiters: deque[asyncio.Future[int]] = deque()
        self.callers = 0  # those that have not been cancelled
        self.task: asyncio.Task[None] | None = None


class CallMerger:
    """Merges concurrent `get_id` calls into one request.

    A call never joins a batch that was already sent, so its ID is always stamped after it began.
    """

    def __init__(self, prefetcher: Prefetcher, timeout_s: float) -> None:
        self._prefetcher = prefetcher
        self._timeout_s = timeout_s
        self._loop = asyncio.get_running_loop()
        self._gathering: _Batch | None = None
        self._tasks: set[asyncio.Task[None]] = set()  # the loop holds tasks only weakly

    async def get_id(self) -> int:
        """Joins the batch of this loop iteration, and waits for an ID from it."""
        batch = self._gathering
        if batch is None:
            batch = self._gathering = _Batch(monotonic() + self._timeout_s)
            self._loop.call_soon(self._send, batch)
        waiter = self._loop.create_future()
        batch.waiters.append(waiter)
        batch.callers += 1
        try:
            return await waiter  # type: ignore[no-any-return]
        except asyncio.CancelledError:
            batch.callers -= 1
            if batch.task and not batch.callers:
                batch.task.cancel()
            raise

    def _send(self, batch: _Batch) -> None:
        self._gathering = None
        batch.task = self._loop.create_task(self._serve(batch))
        self._tasks.add(batch.task)
        batch.task.add_done_callback(self._tasks.discard)

    async def _serve(self, batch: _Batch) -> None:
        waiters = batch.waiters = deque(waiter for waiter in batch.waiters if not waiter.done())
        try:
            while waiters:
                for id in await self._prefetcher.fetch(len(waiters), batch.deadline):
                    if not (waiter := waiters.popleft()).done():
                        waiter.set_result(id)
        except Exception as error:
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_exception(copy.copy(error))  # one object would gather every task's traceback
        finally:
            for waiter in waiters:
                waiter.cancel()
