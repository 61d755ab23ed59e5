"""Threads that repeat a piece of work at a steady rate."""

import random
import threading
import time
from collections import Counter
from collections.abc import Callable

MAX_KINDS_OF_ERROR = 20


class Pacer:
    """`errors` counts what the work raised, so that a load that has died cannot pass for a quiet one."""

    def __init__(self) -> None:
        self.done: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def repeat(self, name: str, per_s: float, work: Callable[[], object]) -> None:
        """The first turn is at once. Turns that were missed are not made up."""
        self.done[name] = 0
        self._threads.append(threading.Thread(target=self._run, args=(name, 1 / per_s, work), daemon=True))
        self._threads[-1].start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def failures(self) -> list[str]:
        return [f"{error} ({times:,} times)" for error, times in self.errors.items()]

    def _run(self, name: str, every_s: float, work: Callable[[], object]) -> None:
        due_s = time.monotonic()
        while not self._stopping.wait(max(due_s - time.monotonic(), 0)):
            try:
                work()
            except Exception as error:
                detail = repr(error) if len(self.errors) < MAX_KINDS_OF_ERROR else "other errors"
                self.errors[f"{name}: {detail}"] += 1
            else:
                self.done[name] += 1
            # Uneven steps: two threads on a fixed beat might never ask in the same millisecond.
            due_s = max(due_s + every_s * random.uniform(0.5, 1.5), time.monotonic())
