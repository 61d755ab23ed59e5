"""Holds the fast path's replies until the loop has read every connection that is ready."""

import asyncio
from collections.abc import Callable
from operator import call


class Outbox:
    """A write that wakes a sleeping client costs far more than one to a busy client, so they go in a burst.

    The first reply of a turn is written at once, and opens the outbox: a lone caller never waits.
    """

    __slots__ = ("_call_soon", "is_open", "replies", "writes")

    def __init__(self) -> None:
        self.is_open = False
        self.writes: list[Callable[[bytes], None]] = []
        self.replies: list[bytes] = []
        self._call_soon = asyncio.get_running_loop().call_soon

    def open(self) -> None:
        self.is_open = True
        self._call_soon(self._close)

    def flush(self) -> None:
        """Comes before anything else that writes to a connection or closes it, to keep the order."""
        if self.writes:
            sends = map(call, self.writes, self.replies)
            self.writes, self.replies = [], []
            list(sends)

    def _close(self) -> None:
        self.is_open = False
        self.flush()
