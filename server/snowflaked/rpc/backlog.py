"""The queue of connections that have received more calls than they have had time to answer."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic

from snowflaked.base.steps import SLICE_S


class Backlog:
    """Runs callbacks in order, about a millisecond's worth in each turn of the event loop.

    With `call_soon`, thousands of connections would each take a slice before any timer ran.
    """

    def __init__(self) -> None:
        self._waiting: deque[Callable[[], None]] = deque()
        self._scheduled = False

    def add(self, callback: Callable[[], None]) -> None:
        """Queues a callback, which runs in a later turn."""
        self._waiting.append(callback)
        self._schedule()

    def _schedule(self) -> None:
        if self._waiting and not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        deadline_s = monotonic() + SLICE_S
        try:
            for _ in range(len(self._waiting)):
                self._waiting.popleft()()
                if monotonic() > deadline_s:
                    break
        finally:
            self._scheduled = False
            self._schedule()
