"""Simulated time, and plain coroutines that run in it."""

import heapq
import itertools
from collections.abc import Callable, Coroutine, Generator
from types import coroutine

Work = Coroutine[int, None, None]


@coroutine
def sleep(delay_ms: int) -> Generator[int, None, None]:
    yield delay_ms


class Scheduler:
    """Actions that are due at the same time run in the order in which they were added."""

    def __init__(self, now_ms: int) -> None:
        self.now_ms = now_ms
        self._skipped_ms = 0  # the times in the queue leave this out
        self._due: list[tuple[int, int, Callable[[], object]]] = []
        self._order = itertools.count()

    @property
    def running_ms(self) -> int:
        """A clock that leaves out skipped time, as everything in the queue does."""
        return self.now_ms - self._skipped_ms

    def after(self, delay_ms: int, action: Callable[[], object]) -> None:
        heapq.heappush(self._due, (self.running_ms + delay_ms, next(self._order), action))

    def skip(self, duration_ms: int) -> None:
        """Lets time pass while every process and message stands still, so that a long lease costs little."""
        self.now_ms += duration_ms
        self._skipped_ms += duration_ms

    def run_for(self, duration_ms: int) -> None:
        """Skipped time does not count."""
        due, end_ms = self._due, self.running_ms + duration_ms
        while due and due[0][0] <= end_ms:
            due_ms, _, action = heapq.heappop(due)
            self.now_ms = due_ms + self._skipped_ms
            action()
        self.now_ms = end_ms + self._skipped_ms


class Tasks:
    """The coroutines of one process. A step runs one of them from an `await` to the next."""

    def __init__(
        self, scheduler: Scheduler, before_step: Callable[[], object], after_step: Callable[[], None]
    ) -> None:
        self.paused = False
        self._scheduler = scheduler
        self._before_step = before_step
        self._after_step = after_step
        self._running: list[Work] = []
        self._held_up: list[Callable[[], None]] = []

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def start(self, work: Work) -> None:
        def step() -> None:
            if work not in self._running:
                return
            if self.paused:
                self._held_up.append(step)
                return
            self._before_step()
            try:
                self._scheduler.after(work.send(None), step)
            except StopIteration:
                self._running.remove(work)
            self._after_step()

        self._running.append(work)
        self._scheduler.after(0, step)

    def pause(self, duration_ms: int) -> None:
        self.paused = True
        self._scheduler.after(duration_ms, self._go_on)

    def cancel(self) -> None:
        """As in asyncio, `finally` blocks run, and what was already sent may still land."""
        while self._running:
            self._running.pop().close()

    def _go_on(self) -> None:
        self.paused = False
        held_up, self._held_up = self._held_up, []
        for step in held_up:
            step()
