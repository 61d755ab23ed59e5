"""Chooses the next IDs. It stamps a millisecond only if `floor < ms <= ceiling`, and never goes back."""

from collections.abc import Callable

from snowflaked.ids.layout import Layout, Slot

Run = tuple[int, int]  # the first of some consecutive IDs within one millisecond, and how many


class Generator:
    """`random_bits` gives a quiet millisecond its first sequence; with None, each starts at 0."""

    __slots__ = ("_end", "_next", "_random_bits", "ceiling_ms", "floor_ms", "last_ms", "layout", "slot")

    def __init__(self, layout: Layout, random_bits: Callable[[int], int] | None = None) -> None:
        self.layout = layout
        self.slot: Slot | None = None
        self.floor_ms = self.last_ms = self.ceiling_ms = layout.epoch_ms
        self._random_bits = random_bits
        self._next = self._end = 0  # the IDs that are left in last_ms

    def grant(self, slot: Slot, floor_ms: int) -> None:
        """Starts a turn at a slot. Nothing is stamped until `limit` raises the ceiling."""
        self.slot = slot
        self.floor_ms = self.last_ms = self.ceiling_ms = max(floor_ms, self.layout.epoch_ms)
        self._next = self._end = 0

    def limit(self, ceiling_ms: int) -> None:
        self.ceiling_ms = min(ceiling_ms, self.layout.last_ms)
        if self.ceiling_ms < self.last_ms:
            self._end = self._next

    def revoke(self) -> None:
        self.limit(self.floor_ms - 1)
        self.slot = None

    def take(self, count: int, now_ms: int) -> int:
        """The first of `count` consecutive IDs stamped `now_ms`, or 0, with nothing changed."""
        if now_ms != self.last_ms:
            if not self.last_ms < now_ms <= self.ceiling_ms or count > 1 << self.layout.sequence_bits:
                return 0
            self._open(now_ms, self._first_sequence(count, now_ms))
        first = self._next
        if first + count > self._end:
            return 0
        self._next = first + count
        return first

    def fill(self, count: int, since_ms: int, until_ms: int) -> list[Run]:
        """Up to `count` IDs from the milliseconds that a request has spent waiting."""
        runs = []
        for ms in range(max(since_ms, self.last_ms), min(until_ms, self.ceiling_ms) + 1):
            if not count:
                break
            if ms > self.last_ms:
                self._open(ms, 0)
            if taken := min(count, self._end - self._next):
                runs.append((self._next, taken))
                self._next += taken
                count -= taken
        return runs

    def lend(self) -> range:
        """Takes all that is left of the last millisecond. Call `take_back` before anything else."""
        left, self._next = range(self._next, self._end), self._end
        return left

    def take_back(self, first_unused: int) -> None:
        self._next = first_unused

    def room(self, now_ms: int) -> int:
        """How many IDs `now_ms` has left."""
        return self._end - self._next if now_ms == self.last_ms else 1 << self.layout.sequence_bits

    def _first_sequence(self, count: int, now_ms: int) -> int:
        # From 0, every ID of a quiet server is a multiple of 4096, and `id % shards` fills one shard.
        saturated = now_ms == self.last_ms + 1 and 0 < self._end == self._next
        if self._random_bits is None or saturated:
            return 0
        bits = self.layout.sequence_bits
        return min(self._random_bits(bits - 2), (1 << bits) - count)

    def _open(self, ms: int, sequence: int) -> None:
        assert self.slot is not None  # without a slot, the ceiling is below last_ms
        base = self.layout.compose(ms, self.slot, 0)
        self.last_ms = ms
        self._next = base + sequence
        self._end = base + (1 << self.layout.sequence_bits)
