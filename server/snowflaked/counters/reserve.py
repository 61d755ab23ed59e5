"""The numbers that one server has reserved of one counter, and how many more it wants. There is no I/O."""

import math

from snowflaked.ids.generator import Run

WINDOW_S = 60  # the recent rate is a moving average over about this long
LOW_S = 600  # with less than this left at the recent rate, reserve more
FULL_S = 900
SMALLEST_RANGE = 100
CHECKS = 64  # how often the rate is measured while a reserve is used up


class Reserve:
    """Rising ranges of numbers.

    A caller may take numbers by raising `next` up to `stop`, which is the whole cost of most calls. `stop`
    lies within the first range, and near enough that `measure` is called in time.
    """

    __slots__ = ("_counted", "_measured_ms", "_ranges", "_recent", "next", "stop")

    def __init__(self, now_ms: int) -> None:
        self.next = self.stop = 0
        self._ranges: list[range] = []  # the first is used up to `next`
        self._counted = 0  # `next` when the numbers taken were last added to `_recent`
        self._recent = 0.0
        self._measured_ms = now_ms

    @property
    def left(self) -> int:
        """How many numbers can be issued without the store."""
        return self._left_from(self.next)

    def measure(self, now_ms: int) -> float:
        """Brings the recent rate up to date, and returns it in numbers a second."""
        windows = max(now_ms - self._measured_ms, 0) / (WINDOW_S * 1000)
        spread = -math.expm1(-windows) / windows if windows else 1  # as if they were taken evenly
        self._recent = self._recent * math.exp(-windows) + (self.next - self._counted) * spread
        self._counted, self._measured_ms = self.next, now_ms
        return self._recent / WINDOW_S

    def wanted(self, now_ms: int, floor: int = 0) -> int:
        """How many more numbers to reserve ahead of need. Those below `floor` are soon to be dropped."""
        rate, left = self.measure(now_ms), self._left_from(max(self.next, floor))
        if left >= max(rate * LOW_S, SMALLEST_RANGE // 2):
            return 0
        return max(int(rate * FULL_S) - left, SMALLEST_RANGE)

    def add(self, numbers: range) -> None:
        """Adds a range above all earlier ones."""
        if self._ranges and self._ranges[-1].stop == numbers.start:
            self._ranges[-1] = range(self._ranges[-1].start, numbers.stop)
        elif numbers:
            self._ranges.append(numbers)
        self.drop_below(0)

    def take(self, count: int) -> list[Run]:
        """The lowest `count` numbers. There must be that many left."""
        runs = []
        while count:
            length = min(count, self._ranges[0].stop - self.next)
            runs.append((self.next, length))
            self.next, count = self.next + length, count - length
            self.drop_below(0)
        return runs

    def drop_below(self, floor: int) -> None:
        """Drops the numbers below `floor`, and closes the short way until `open` is called."""
        first = max(self.next, floor)
        self._ranges = [part for part in self._ranges if part.stop > first]
        first = max(first, self._ranges[0].start) if self._ranges else self.next
        self._counted += first - self.next  # what is skipped was not taken
        self.next = self.stop = first

    def open(self) -> None:
        """Lets callers take the next part of the reserve by raising `next`."""
        if self._ranges:
            self.stop = min(self._ranges[0].stop, self.next + self.left // CHECKS)

    def give_up(self) -> range:
        """Drops everything, and returns what was unused of the last range."""
        last = self._ranges[-1] if self._ranges else range(0)
        unused = range(max(last.start, self.next), last.stop)
        self.drop_below(last.stop)
        return unused

    def _left_from(self, first: int) -> int:
        return sum(part.stop - max(part.start, first) for part in self._ranges if part.stop > first)
