"""The IDs that this process issues from one slot: runs become blocks, and small blocks large ones."""

import re
import struct
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyroaring import BitMap

from snowflaked.base.steps import Steps
from snowflaked.ids.layout import Slot
from snowflaked.ledger.blocks import MAX_USERAGENTS, Block, merge, serialize
from snowflaked.ledger.packing import LOW, Packing, base_of, low_halves

MAX_BLOCK_RUNS = 32_768  # at 10 bytes a run or less, a block fits in a page
MAX_MERGED_BLOCKS = 256
MAX_MERGED_MS = 600_000  # a block leaves the disk only once all of it has expired

_STEP_RUNS = 256
# Portable Roaring: the cookie, one container, its key, its size minus one, its offset, and the value. With
# thousands of useragents most bitmaps have one value, and this is several times cheaper than making a BitMap.
_BITMAP_OF_ONE = struct.Struct("<IIHxxIH")
_EACH_BITMAP = re.compile(b".{%d}" % _BITMAP_OF_ONE.size, re.DOTALL)


class LedgerBuffer:
    """Holds the runs of IDs that one slot has issued, until they are packed into blocks."""

    def __init__(self, packing: Packing, slot: Slot, since_ms: int) -> None:
        self.slot = slot
        # Useragent, first ID and count of each run, in one flat list: tuples would keep the collector busy.
        self.log: list[Any] = []
        self._packing = packing
        self._next = packing.span(slot, since_ms)[0]  # where the next block starts

    @property
    def runs(self) -> int:
        """How many runs are waiting to be packed."""
        return len(self.log) // 3

    def pack(self) -> Steps[tuple[Block, int]]:
        """Moves the oldest runs into a block, which ends at its last ID. Also returns the number of IDs."""
        first = self._packing.key(self.log[1])
        singles: defaultdict[str, list[int]] = defaultdict(list)
        ranges: defaultdict[str, BitMap] = defaultdict(BitMap)
        lone: dict[str, int] = {}  # for as long as every run is one ID of a new useragent
        taken = total = 0
        for names, lows, counts in self._runs_until(self._packing.id(first | LOW)):
            taken, total = taken + len(names), total + sum(counts)
            step = dict(zip(names, lows, strict=True)) if len(lone) + len(names) == total else {}
            if len(step) == len(names) and lone.keys().isdisjoint(step):
                lone |= step
            else:
                singles.update((name, [low]) for name, low in lone.items())
                lone.clear()
                for name, low, count in zip(names, lows, counts, strict=True):
                    if count == 1:
                        singles[name].append(low)
                    else:
                        ranges[name].add_range(low, low + count)
            if (
                taken >= MAX_BLOCK_RUNS
                or len(lone) + len(singles) + len(ranges) > MAX_USERAGENTS - _STEP_RUNS
            ):
                break
            yield
        bitmaps = _bitmaps_of_one(lone)
        for number, (name, values) in enumerate(singles.items()):
            if len(values) == 1 and name not in ranges:
                bitmaps[name] = _BITMAP_OF_ONE.pack(12346, 1, values[0] >> 16, 16, values[0] & 0xFFFF)
            else:
                ranges[name].update(values)
            if not number % _STEP_RUNS:
                yield
        for name, bitmap in ranges.items():
            bitmaps[name] = serialize(bitmap)
            yield
        start = self._next
        self.skip(taken)
        return Block(start, self._next - 1, bitmaps), total

    def _runs_until(self, last_id: int) -> Iterator[tuple[list[str], "array[int]", list[int]]]:
        """The runs that start by then, in steps: their useragents, low halves of first keys, and counts."""
        log = self.log
        limit = bisect_right(range(self.runs), last_id, key=lambda run: log[3 * run + 1])
        for start in range(0, limit, _STEP_RUNS):
            end = min(start + _STEP_RUNS, limit)
            names, ids, counts = (log[3 * start + field : 3 * end : 3] for field in range(3))
            yield names, low_halves(self._packing.keys(array("Q", ids))), counts

    def skip(self, runs: int) -> None:
        """Forgets the oldest runs. No later block covers them."""
        first_id, count = self.log[3 * runs - 2 : 3 * runs]
        self._next = self._packing.key(first_id) + count
        del self.log[: 3 * runs]

    def silence(self, until_ms: int) -> list[Block]:
        """The span after the last block in which nothing was issued, if there is one."""
        last = self._packing.span(self.slot, to_ms=until_ms)[1]
        if self.log:
            last = min(last, self._packing.key(self.log[1]) - 1)
        return [Block(self._next, last, {})] if self._next <= last else []


def _bitmaps_of_one(lows: dict[str, int]) -> dict[str, bytes]:
    """A bitmap for each useragent's one value. They are filled in a byte column at a time."""
    values, size = struct.pack(f"<{len(lows)}I", *lows.values()), _BITMAP_OF_ONE.size
    joined = bytearray(_BITMAP_OF_ONE.pack(12346, 1, 0, 16, 0) * len(lows))
    for byte, at in enumerate((16, 17, 8, 9)):  # the value, and then the container's key
        joined[at::size] = values[byte::4]
    return dict(zip(lows, _EACH_BITMAP.findall(bytes(joined)), strict=True))


class BlockMerger:
    """Keeps the latest small blocks, until there are enough to be written again as one."""

    def __init__(self, packing: Packing, max_bytes: int) -> None:
        self.blocks: list[Block] = []
        self._packing = packing
        self._max_bytes = max_bytes
        self._bytes = 0
        self._useragents: set[str] = set()

    def takes(self, block: Block) -> bool:
        """Whether the block follows the ones that are held, and the merged block would stay within bounds."""
        if not self.blocks:
            return True
        oldest = self.blocks[0].last
        return (
            block.first == self.blocks[-1].last + 1
            and base_of(block.last) == base_of(oldest)
            and self._packing.ms(block.last) - self._packing.ms(oldest) <= MAX_MERGED_MS
            and len(self.blocks) < MAX_MERGED_BLOCKS
            and self._bytes + block.bitmap_bytes <= self._max_bytes
            and len(self._useragents.union(block.bitmaps)) <= MAX_USERAGENTS
        )

    def add(self, block: Block) -> None:
        """Holds a block for the next merge. Check `takes` first."""
        self.blocks.append(block)
        self._bytes += block.bitmap_bytes
        self._useragents.update(block.bitmaps)

    def finish(self) -> Steps[Block | None]:
        """Empties the merger, and returns the merged block if it held more than one."""
        merged = (yield from merge(self.blocks)) if len(self.blocks) > 1 else None
        self.blocks, self._bytes, self._useragents = [], 0, set()
        return merged
