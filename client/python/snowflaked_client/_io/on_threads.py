"""What `Client` runs on: the connections and waiting callers that threads share."""

import threading
from time import monotonic
from typing import TypeVar

from snowflaked_client._api.calls import Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._failover.merging import CounterMergers, Line, Merger
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.session import Session
from snowflaked_client._io.directory import Directory
from snowflaked_client._io.sockets import SocketDriver, run
from snowflaked_client._io.tls import Tls

T = TypeVar("T")


class _Waiter:
    """A waiting thread. It is woken with its `answer`, or with a `batch` whose request it must make."""

    __slots__ = ("answer", "batch", "has_left", "signal")

    def __init__(self) -> None:
        self.answer: int | BaseException | None = None
        self.batch: Line[_Waiter] | None = None
        self.has_left = False
        self.signal = threading.Lock()
        self.signal.acquire()

    def done(self) -> bool:
        return self.has_left or self.answer is not None

    def set_result(self, answer: int | BaseException) -> None:
        self.answer = answer
        if self.batch is None:  # else it is awake
            self.signal.release()

    set_exception = set_result


class ThreadMerger(Merger[_Waiter]):
    """Merges threads, with no thread of its own: the youngest caller of a batch makes its request."""

    def get(self) -> int:
        """Returns one value."""
        deadline = monotonic() + self._timeout_s
        if self._servers.outage:  # failing fast must not wait behind the call that tries a server
            return run(self._source.fetch(1, deadline))[0]
        has_room, waiter = False, None
        try:
            with self._lock:
                if (value := self._source.take()) is not None:
                    return value
                if self._room:
                    self._room -= 1
                    has_room = True
                else:
                    self._line.append((waiter := _Waiter(), deadline))
            if waiter is None:
                return run(self._source.fetch(1, deadline))[0]
            if waiter.signal.acquire(True, self._timeout_s) and waiter.batch:
                run(self._serve(waiter.batch))
        finally:
            if has_room or (waiter and (waiter.answer is None or waiter.batch is not None)):
                self._leave(waiter)
        if isinstance(waiter.answer, int):
            return waiter.answer
        raise waiter.answer or self._caller.overdue(self._source.counter)

    def _leave(self, waiter: _Waiter | None) -> None:
        """Gives up waiting, or passes on the room for a request, with any callers that it left unserved."""
        with self._lock:
            if waiter:
                waiter.has_left = True
                if waiter.batch is None:
                    return
            if batch := self._next_batch(waiter.batch if waiter else None):
                youngest = batch[-1][0]
                youngest.batch = batch
                youngest.signal.release()


class OnThreads(Session):
    """The session that a process's threads share."""

    def __init__(
        self, settings: Settings, directory: Directory, tls: Tls | None, order: Order | None
    ) -> None:
        super().__init__(settings, directory.servers, SocketDriver(directory.names, tls), order)
        self._merger = ThreadMerger(self.caller, self.ids)
        self._counters = CounterMergers(self.caller, ThreadMerger)

    def call(self, call: Call[T]) -> T:
        """Makes one call."""
        return run(self.caller.call(call, monotonic() + self.caller.settings.timeout_s))

    def get_id(self) -> int:
        """Returns one ID."""
        id = self.ids.take()
        return self._merger.get() if id is None else id

    def get_counter_id(self, counter: str) -> int:
        """Returns one number of a counter."""
        return self._counters.of(counter).get()
