"""Merges the callers that wait for one value each into requests for many.

A few requests may be in flight. A caller that finds room sends its own. The others wait in line, and whoever
ends a request starts the next one, for all of them. No caller joins a request that was already sent, so its
ID is stamped after its call began. `_io/` adds the waiting: on threads, or on an event loop.
"""

import copy
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

from snowflaked_client._api.arguments import utf8
from snowflaked_client._common.wire.idl import MAX_BATCH
from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.counters import CounterSource
from snowflaked_client.errors import SnowflakedError


class Source(Protocol):
    """Where one kind of value comes from, with at most `max_requests` in flight."""

    max_requests: int

    @property
    def counter(self) -> str | None:
        """The counter's name, or None for IDs."""

    def take(self) -> int | None:
        """A value from memory, if there is one."""

    async def fetch(self, wanted: int, deadline: float) -> list[int]:
        """At least one value from a server, and at most `wanted`."""


class Waiter(Protocol):
    """A waiting caller, with the methods of a future."""

    def done(self) -> bool:
        """Whether it has its answer, or has given up."""

    def set_result(self, value: int, /) -> None:
        """Wakes it with its value."""

    def set_exception(self, error: BaseException, /) -> None:
        """Wakes it with an error."""


W = TypeVar("W", bound=Waiter)
Line = deque[tuple[W, float]]  # with their deadlines, oldest first


class Merger(Generic[W]):
    """The line of callers for one source."""

    def __init__(self, caller: Caller, source: Source) -> None:
        self._caller = caller
        self._servers = caller.servers
        self._timeout_s = caller.settings.timeout_s
        self._source = source
        self._room = source.max_requests  # while there is any, the line is empty
        self._line: Line[W] = deque()
        self._lock = threading.Lock()

    def _next_batch(self, unserved: "Line[W] | None") -> "Line[W] | None":
        """Ends a request. Returns the callers of the next one, which then has its room. Needs the lock."""
        line = self._line
        if unserved:
            line.extendleft(reversed(unserved))
        while line:
            waiter = line[0][0]
            if not waiter.done():
                if (value := self._source.take()) is None:
                    break
                waiter.set_result(value)
            line.popleft()
        if not line:
            self._room += 1
            return None
        oldest = [line.popleft() for _ in range(min(len(line), MAX_BATCH))]
        return deque(entry for entry in oldest if not entry[0].done())

    async def _serve(self, batch: "Line[W]") -> None:
        """Answers the callers, and takes each out of `batch`.

        The request has the youngest caller's deadline. With the oldest's, a line that grew during an outage
        would never leave a request enough time.
        """
        try:
            while batch:
                for value in await self._source.fetch(len(batch), batch[-1][1]):
                    if batch and not (waiter := batch.popleft()[0]).done():
                        waiter.set_result(value)
        except SnowflakedError as error:
            fail_all(batch, error)


M = TypeVar("M", bound=Merger[Any])


class CounterMergers(Generic[M]):
    """A merger for each counter, which lasts only while a call holds it."""

    def __init__(self, caller: Caller, new_merger: Callable[[Caller, Source], M]) -> None:
        self._caller = caller
        self._new_merger = new_merger
        self._mergers: WeakValueDictionary[bytes, M] = WeakValueDictionary()

    def of(self, counter: str) -> M:
        """That counter's merger. Two threads that race may make one each, which costs only a request."""
        name = utf8("counter", counter)
        if not (merger := self._mergers.get(name)):
            merger = self._mergers[name] = self._new_merger(
                self._caller, CounterSource(self._caller, counter)
            )
        return merger


def fail_all(batch: "Line[W]", error: BaseException) -> None:
    """Raises the error in each caller that still waits."""
    while batch:
        if not (waiter := batch.popleft()[0]).done():
            waiter.set_exception(copy.copy(error))  # one object would gather every caller's traceback
