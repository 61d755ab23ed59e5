"""Keeps every number that one counter gave, and finds each repeat and each call that was out of order."""

import heapq
import time
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from trials.id_log import IdLog


@dataclass(frozen=True)
class Verdict:
    counter: str
    numbers: int
    duplicates: int
    out_of_order: int  # calls
    example: int | None

    def failures(self) -> list[str]:
        found = f"{self.duplicates:,} repeats and {self.out_of_order:,} calls out of order"
        return [] if self.example is None else [f"Counter {self.counter} had {found}, as at {self.example}."]


class NumberLog:
    """Threads may share it."""

    def __init__(self, counter: str) -> None:
        self.counter = counter
        self.numbers = IdLog()
        self._calls: dict[Hashable, list[tuple[float, float, int, int]]] = defaultdict(list)
        self._unsorted: list[int] = []

    def add(self, numbers: list[int], started_s: float, scope: Hashable | None) -> None:
        """Files a call that has just returned. Order is promised among the calls of one `scope`."""
        self.numbers.add(numbers)
        if numbers != sorted(numbers):
            self._unsorted.append(numbers[0])
        if scope is not None:
            self._calls[scope].append((started_s, time.monotonic(), min(numbers), max(numbers)))

    def check(self) -> Verdict:
        found, late = self.numbers.check(), list(self._unsorted)
        for calls in self._calls.values():
            under_way: list[tuple[float, int]] = []
            returned = 0  # the highest number of a call that has ended
            for started_s, ended_s, lowest, highest in sorted(calls):
                while under_way and under_way[0][0] < started_s:
                    returned = max(returned, heapq.heappop(under_way)[1])
                if lowest <= returned:
                    late.append(lowest)
                heapq.heappush(under_way, (ended_s, highest))
        example = min([*found.examples, *late], default=None)
        return Verdict(self.counter, self.numbers.count, found.duplicates.total(), len(late), example)
