"""What `AsyncClient` runs on: connections and waiting callers for each event loop."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncGenerator, Coroutine
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from snowflaked_client._api.calls import Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.merging import CounterMergers, Line, Merger, Source, fail_all
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.session import Session
from snowflaked_client._io.directory import Directory
from snowflaked_client._io.tls import Tls
from snowflaked_client._io.transports import TransportDriver

T = TypeVar("T")
_Line = Line[asyncio.Future[int]]


class TaskMerger(Merger[asyncio.Future[int]]):
    """Merges the tasks of one loop. A batch has a task of its own, which no single caller can cancel."""

    def __init__(self, caller: Caller, source: Source) -> None:
        super().__init__(caller, source)
        self._loop = asyncio.get_running_loop()
        self._batches: dict[asyncio.Task[None], _Line] = {}
        self._waiting: _Line = deque()  # in the line or in a batch; one timer serves them all
        self._timer: asyncio.TimerHandle | None = None

    async def get(self) -> int:
        """Returns one value."""
        if (value := self._source.take()) is not None:
            return value
        deadline = monotonic() + self._timeout_s
        if self._servers.outage:  # failing fast must not wait behind the call that tries a server
            return (await self._source.fetch(1, deadline))[0]
        if self._room:
            self._room -= 1
            try:
                return (await self._source.fetch(1, deadline))[0]
            finally:
                self._pass_on(None)
        waiter: asyncio.Future[int] = self._loop.create_future()
        self._line.append(entry := (waiter, deadline))
        self._waiting.append(entry)
        self._timer = self._timer or self._loop.call_later(self._timeout_s, self._expire)
        try:
            return await waiter
        except asyncio.CancelledError:
            self._cancel_unwanted_requests()
            raise

    def _pass_on(self, unserved: _Line | None) -> None:
        if batch := self._next_batch(unserved):
            task = self._loop.create_task(self._serve(batch))
            self._batches[task] = batch
            # That runs after the callers have woken, so those that call again at once are in the next batch.
            task.add_done_callback(self._ended)
        waiting = self._waiting
        while waiting and waiting[0][0].done():
            waiting.popleft()
        if self._timer and not waiting:
            self._timer.cancel()
            self._timer = None

    def _ended(self, task: asyncio.Task[None]) -> None:
        batch = self._batches.pop(task)
        if not task.cancelled() and (error := task.exception()):
            fail_all(batch, error)
        self._pass_on(batch)

    def _expire(self) -> None:
        waiting, now = self._waiting, monotonic()
        overdue: _Line = deque()
        while waiting and (waiting[0][1] <= now or waiting[0][0].done()):
            overdue.append(waiting.popleft())
        fail_all(overdue, self._caller.overdue(self._source.counter))
        self._timer = self._loop.call_later(waiting[0][1] - now, self._expire) if waiting else None

    def _cancel_unwanted_requests(self) -> None:
        for task, batch in self._batches.items():
            while batch and batch[-1][0].done():
                batch.pop()
            if not batch:
                task.cancel()


class _OnLoop(NamedTuple):
    """What the client has on one event loop."""

    session: Session
    merger: TaskMerger
    counters: CounterMergers[TaskMerger]
    lifetime: AsyncGenerator[None, None]


class OnLoops:
    """A session for each event loop that uses the client, since a connection belongs to one loop."""

    def __init__(
        self, settings: Settings, directory: Directory, tls: Tls | None, order: Order | None
    ) -> None:
        self._settings = settings
        self._servers = directory.servers
        self._driver = TransportDriver(directory.names, tls)
        self._order = order
        self._loops: dict[asyncio.AbstractEventLoop, _OnLoop] = {}

    def call(self, call: Call[T]) -> Coroutine[Any, Any, T]:
        """Makes one call."""
        return self._here().session.caller.call(call, monotonic() + self._settings.timeout_s)

    def get_id(self) -> Coroutine[Any, Any, int]:
        """Returns one ID."""
        return self._here().merger.get()

    def get_counter_id(self, counter: str) -> Coroutine[Any, Any, int]:
        """Returns one number of a counter."""
        return self._here().counters.of(counter).get()

    def _here(self) -> _OnLoop:
        """The running loop's session, made at its first call."""
        loop = asyncio.get_running_loop()
        if loop not in self._loops:
            for ended in [other for other in self._loops.copy() if other.is_closed()]:
                self._loops.pop(ended, None)
            session = Session(self._settings, self._servers, self._driver, self._order)
            lifetime = self._lifetime(loop, session)
            _step(lifetime.asend(None))
            merger = TaskMerger(session.caller, session.ids)
            self._loops[loop] = _OnLoop(session, merger, CounterMergers(session.caller, TaskMerger), lifetime)
        return self._loops[loop]

    async def _lifetime(
        self, loop: asyncio.AbstractEventLoop, session: Session
    ) -> AsyncGenerator[None, None]:
        """Closes a loop's connections while it still runs.

        asyncio has no hook for the end of a loop, but `asyncio.run` closes every open async generator.
        """
        try:
            yield
        finally:
            if self._loops.pop(loop, None):  # else it was disowned
                session.close()

    def close(self) -> None:
        """Asks each loop to close its connections. Any thread may call it."""
        for loop, on_loop in self._loops.copy().items():
            with contextlib.suppress(RuntimeError):  # a closed loop's sockets go with their objects
                loop.call_soon_threadsafe(lambda ending: _step(ending.aclose()), on_loop.lifetime)

    @staticmethod
    async def wait_closed() -> None:
        """One loop iteration aborts the transports, and the next closes their sockets."""
        for _ in range(2):
            await asyncio.sleep(0)

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""
        while self._loops:
            _, on_loop = self._loops.popitem()
            on_loop.session.disown()
            _step(on_loop.lifetime.aclose())  # or collecting it would give the parent's loop a task


def _step(step: Coroutine[Any, Any, None]) -> None:
    """Runs one step of `_lifetime`, which never waits."""
    with contextlib.suppress(StopIteration, StopAsyncIteration):
        step.send(None)
