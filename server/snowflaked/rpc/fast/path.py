"""The set of call patterns, which all connections share."""

from collections import Counter
from collections.abc import Callable
from time import monotonic
from typing import Protocol, TypeVar

from snowflaked.base.counts import Durations
from snowflaked.rpc.fast.counter import BinaryCounter
from snowflaked.rpc.fast.get_id import BinaryGetId, CompactGetId
from snowflaked.rpc.fast.lookup import BinaryLookup
from snowflaked.rpc.fast.pattern import CallPattern, Pattern
from snowflaked_client._common.wire.dialect import Dialect

MAX_PATTERNS = 64

P = TypeVar("P", bound=Pattern)
# From a useragent, a counter and a count: the first of some consecutive numbers, or 0 and no change.
TakeNumbers = Callable[[str, str, int], int]


class IdSource(Protocol):
    """Each method gives the first of some consecutive IDs, or else 0 and changes nothing."""

    def take_now(self, useragent: str, count: int) -> int:
        """Takes `count` IDs for one useragent."""

    def take_one_each(self, useragents: list[str]) -> int:
        """Takes an ID for each useragent."""


class FastPath:
    """Makes and keeps a pattern for each method and dialect, and counts their calls."""

    def __init__(
        self,
        ids: IdSource,
        lookup: Callable[[str, str], str],
        take_numbers: TakeNumbers = lambda *_: 0,
    ) -> None:
        self.latency = Durations()
        self._ids = ids
        self._lookup = lookup
        self._take_numbers = take_numbers
        self._patterns: dict[tuple[Dialect, bytes], CallPattern] = {}
        self._all: list[Pattern] = []
        self._timed_calls = 0
        self._last_s = 0.0

    def pattern_for(self, dialect: Dialect, name: bytes) -> CallPattern | None:
        """The pattern for calls with this name, which may have a multiplexing prefix, if there is one."""
        key, method = (dialect, name), name.rpartition(b":")[2]
        if key not in self._patterns and len(self._patterns) < MAX_PATTERNS:
            if method == b"get_id":
                kind = CompactGetId if dialect.compact else BinaryGetId
                self._patterns[key] = self.add(kind(*key, self._ids.take_now, self._ids.take_one_each))
            elif method == b"lookup" and not dialect.compact:
                self._patterns[key] = self.add(BinaryLookup(*key, self._lookup))
            elif method == b"get_counter_ids" and not dialect.compact:
                self._patterns[key] = self.add(BinaryCounter(*key, self._take_for_caller, None))
        return self._patterns.get(key)

    def add(self, pattern: P) -> P:
        """Includes a pattern's calls in `latency`."""
        self._all.append(pattern)
        return pattern

    def sample(self, turn: Callable[[], None]) -> None:
        """Runs a turn of the transport, and takes its duration as a sample if a pattern answered in it."""
        before, started_s = self._answered(), monotonic()
        turn()
        if self._answered() > before:
            self.note_duration(monotonic() - started_s)

    def note_duration(self, seconds: float) -> None:
        """Records one duration for all calls since the last: timing a call costs as much as answering it."""
        calls = self._answered()
        self.latency.add(seconds, calls - self._timed_calls)
        self._timed_calls, self._last_s = calls, seconds

    def calls(self) -> Counter[str]:
        """How many Thrift calls it has answered, by method. It also brings `latency` up to date."""
        self.note_duration(self._last_s)
        counts: Counter[str] = Counter()
        for (_, name), pattern in self._patterns.items():
            counts[name.rpartition(b":")[2].decode()] += pattern.calls
        return counts

    def _take_for_caller(self, caller: tuple[str, str], count: int) -> int:
        return self._take_numbers(caller[0], caller[1], count)

    def _answered(self) -> int:
        return sum([pattern.calls for pattern in self._all])
