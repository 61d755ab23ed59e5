"""The rest of one millisecond, lent to the fast path, where each bytecode shows in the throughput."""

from collections.abc import Iterator


class Window:
    """While `from_ns <= now < until_ns`, anyone may take the next of `ids`, and append to `takers`.

    The issuer closes it before it touches the generator again. It then takes back the IDs that are left,
    and counts and records those that were taken, all at once.
    """

    __slots__ = ("first", "from_ns", "ids", "taken", "takers", "until_ns")

    def __init__(self) -> None:
        self.from_ns = self.until_ns = self.first = 0
        self.ids: Iterator[int] = iter(())
        self.takers: list[str] = []  # the useragent of each ID from `first` on
        self.taken = 0  # in all the windows that have been closed

    def open(self, ids: range, ms: int) -> None:
        self.first, self.ids = ids.start, iter(ids)
        self.from_ns = ms * 1_000_000
        self.until_ns = self.from_ns + 1_000_000

    def close(self) -> list[str]:
        takers = self.takers.copy()
        self.takers.clear()
        self.taken += len(takers)
        self.until_ns = 0
        return takers
