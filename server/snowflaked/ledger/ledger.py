"""Records which useragent was given which IDs, and answers from memory and disk together."""

import asyncio
from contextlib import suppress
from pathlib import Path
from typing import Any

from snowflaked.base.steps import in_slices
from snowflaked.base.waiting import wait
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ledger.archive import Archive
from snowflaked.ledger.blocks import Block
from snowflaked.ledger.buffer import BlockMerger, LedgerBuffer
from snowflaked.ledger.gaps import Gaps
from snowflaked.ledger.packing import Packing
from snowflaked.ledger.pages import Page, Query, Trace, fill_page

FLUSH_INTERVAL_S = 1.0
START_TIMEOUT_S = 1.0
CLOSE_TIMEOUT_S = 3.0
MAX_BACKLOG_RUNS = 500_000
MAX_MERGED_BYTES = 256 << 10

_LONGEST_SLICE_S = 0.01
_POLL_S = 0.25  # rarely, since waking an idle server costs as much as several calls
_EAGER_RUNS = 30_000  # a backlog that is packed without waiting for the next flush


class Ledger:
    """Records the IDs that the issuer reports, and answers queries about them.

    Background tasks pack the IDs into blocks, and write those to disk.
    """

    def __init__(self, directory: Path, layout: Layout, *, days: float, max_bytes: int) -> None:
        self.packing = Packing(layout)
        self.gaps = Gaps()
        self.archive = Archive(directory, self.packing, max_bytes, self.gaps)
        self.recorded_ids = 0
        self.bitmap_bytes = 0
        self._retention_ms = round(days * 86_400_000)
        self._expired_ms: int | None = None  # the last millisecond that is too old to keep
        self._until_ms = 0
        self._buffer: LedgerBuffer | None = None
        self._buffers: list[
            LedgerBuffer
        ] = []  # the current one, after any that ended with runs still to pack
        self._log: list[Any] = []
        self._merger = BlockMerger(self.packing, min(MAX_MERGED_BYTES, max_bytes // 16))
        self._packing_lock = asyncio.Lock()
        self._last_read: Block | None = None  # IDs are often traced in order
        self._closing = False
        self._wake = asyncio.Event()
        self._due = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        """Starts the background tasks, and waits START_TIMEOUT_S at most for the database to open."""
        self.archive.start()
        opened = asyncio.Event()
        self._tasks = [
            asyncio.create_task(self._keep_packing()),
            asyncio.create_task(self._keep_writing(opened)),
        ]
        with suppress(TimeoutError):
            await asyncio.wait_for(opened.wait(), START_TIMEOUT_S)

    async def close(self) -> None:
        """Writes what is left and closes the database. After CLOSE_TIMEOUT_S it gives up."""
        self.end()
        if not self._tasks:
            return
        self._closing = True
        self._wake.set()
        _, late = await asyncio.wait(self._tasks, timeout=CLOSE_TIMEOUT_S)
        for task in late:
            task.cancel()
        self._tasks = []
        if self.archive.unwritten and self.archive.usable:
            self.gaps.add("behind", "the last IDs were not written to disk before the server stopped.")

    def begin(self, slot: Slot, since_ms: int) -> None:
        """Starts recording for a slot, which only this process uses from `since_ms` on."""
        self._buffer = LedgerBuffer(self.packing, slot, since_ms)
        self._buffers.append(self._buffer)
        self._log = self._buffer.log
        self._until_ms = since_ms - 1

    def end(self) -> None:
        """Stops recording for the slot."""
        self._buffer = None

    def record(self, useragent: str, first_id: int, count: int) -> None:
        """Records consecutive IDs of one millisecond. They must be above all recorded since `begin`."""
        self._log += (useragent, first_id, count)

    def record_each(self, useragents: list[str], first_id: int) -> None:
        """Like `record`, for consecutive IDs of which each useragent was given one."""
        runs: list[str | int] = [1] * (3 * len(useragents))
        runs[::3], runs[1::3] = useragents, range(first_id, first_id + len(useragents))
        self._log += runs

    def advance(self, until_ms: int) -> None:
        """Notes that every ID up to this millisecond has been recorded."""
        self._until_ms = until_ms
        # Expiry follows this time, which the ceiling limits, so a clock far ahead erases nothing.
        self._expired_ms = until_ms - self._retention_ms - 1

    async def trace(self, id_: int) -> Trace:
        """Says whether an ID was issued, and to which useragent. Outside the coverage, it is unknown."""
        key = self.packing.key(id_)
        recent = await self._recent(0)
        if self._expired_ms is not None and self.packing.ms(key) <= self._expired_ms:
            return Trace("unknown")
        if self._last_read:
            recent.append(self._last_read)
        block = next((block for block in recent if block.first <= key <= block.last), None)
        if block is None:
            stored, _ = await self.archive.read(key, key)
            if not stored:
                return Trace("unknown")
            block = self._last_read = stored[0]
        useragent = await in_slices(block.owner(key))
        return Trace("issued", useragent) if useragent else Trace("not_issued")

    async def read(self, query: Query, start: int = 0) -> Page:
        """A page of one slot's keys, from `start` on."""
        # Memory is read before the disk, so that a block on its way there is seen at least once. A page
        # outlives its reply, so it leaves out the present millisecond, which may yet get IDs.
        recent = await self._recent(1)
        from_ms = query.from_ms
        if self._expired_ms is not None and (from_ms is None or from_ms <= self._expired_ms):
            from_ms = self._expired_ms + 1
        slots = {self.packing.slot(block.last) for block in recent}.union(await self.archive.slots())
        spans = [
            self.packing.span(slot, from_ms, query.to_ms) for slot in sorted(slots) if query.selects(slot)
        ]
        spans = [(max(first, start), last) for first, last in spans if max(first, start) <= last]
        if not spans:
            return Page()
        first, last = spans[0]
        stored, reached = await self.archive.read(first, last)
        page = await in_slices(fill_page(stored + recent, first, reached, query.useragent))
        if page.resume is None and reached < last:
            page.resume = reached + 1
        elif page.resume is None and len(spans) > 1:
            page.resume = spans[1][0]
        return page

    async def _recent(self, margin_ms: int) -> list[Block]:
        """What may not be on the disk yet, up to `margin_ms` before the present."""
        await self._pack()
        if not self.archive.usable:
            return []
        blocks = self.archive.unwritten + self._merger.blocks
        return blocks + self._buffer.silence(self._until_ms - margin_ms) if self._buffer else blocks

    async def _pack(self) -> None:
        """Turns the runs recorded so far into blocks, and queues them."""
        async with self._packing_lock:
            for buffer in list(self._buffers):
                goal = buffer.log[-2] if buffer.log else -1
                while buffer.log and buffer.log[1] <= goal:
                    await self._pack_block(buffer)
                if buffer is not self._buffer and not buffer.log:
                    self._buffers.remove(buffer)
                    await self._merge()

    async def _pack_block(self, buffer: LedgerBuffer) -> None:
        if not self.archive.usable:
            buffer.skip(buffer.runs)
        elif buffer.runs > MAX_BACKLOG_RUNS:
            self.gaps.open("behind", "IDs are going to more useragents than it can keep up with.")
            buffer.skip(buffer.runs)
        else:
            block, count = await in_slices(buffer.pack(), _LONGEST_SLICE_S)
            self.recorded_ids += count
            self.bitmap_bytes += block.bitmap_bytes
            merged_later = self._merger.takes(block)
            self.archive.add(block)
            if not merged_later:
                await self._merge()
            self._merger.add(block)

    async def _merge(self) -> None:
        if merged := await in_slices(self._merger.finish(), _LONGEST_SLICE_S):
            self.archive.add(merged)

    async def _keep_packing(self) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time() + FLUSH_INTERVAL_S
        while not self._closing:
            await wait(self._wake, min(_POLL_S, FLUSH_INTERVAL_S))
            if loop.time() >= due or (self._buffer and self._buffer.runs >= _EAGER_RUNS):
                due = loop.time() + FLUSH_INTERVAL_S
                await self._pack()
                self._due.set()
        await self._pack()
        self._due.set()

    async def _keep_writing(self, opened: asyncio.Event) -> None:
        await self.archive.flush(None)
        opened.set()
        while not self._tasks[0].done():
            await self._due.wait()
            self._due.clear()
            await self.archive.flush(self._expired_ms)
        await self.archive.flush(self._expired_ms)
        await self.archive.close()
