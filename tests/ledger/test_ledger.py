"""The ledger on a real disk, with only the clock faked."""

import asyncio
import random
import shutil
import sqlite3
import tracemalloc
from contextlib import asynccontextmanager, closing

import pytest
from pyroaring import BitMap

from snowflaked.base.steps import finish
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ledger import archive
from snowflaked.ledger import database as store
from snowflaked.ledger import ledger as ledger_module
from snowflaked.ledger.blocks import MAX_USERAGENTS
from snowflaked.ledger.buffer import LedgerBuffer
from snowflaked.ledger.ledger import Ledger
from snowflaked.ledger.packing import LOW, Packing
from snowflaked.ledger.pages import Query
from snowflaked_client.errors import Unavailable

NOW = 1_700_000_000_000
SLOT = Slot(1, 3)
DAY = 86_400_000


class Story:
    """Issues IDs into one ledger after another, and remembers the truth."""

    def __init__(self, directory, layout=None):
        self.directory, self.layout = directory, layout or Layout()
        self.file = directory / "ledger.db"
        self.ledger = None
        self.now, self.slot, self.truth = NOW, SLOT, {}
        self.random = random.Random(1)

    @property
    def now(self):
        return self._now

    @now.setter
    def now(self, now_ms):
        self._now = now_ms
        if self.ledger:
            self.ledger.advance(now_ms)

    @asynccontextmanager
    async def running(self, days=7, max_bytes=1 << 30):
        self.ledger = Ledger(self.directory, self.layout, days=days, max_bytes=max_bytes)
        await self.ledger.start()
        self.now += 1
        self.ledger.begin(self.slot, self.now)
        self.ledger.advance(self.now)
        yield self.ledger
        await self.ledger.close()

    def issue(self, useragent="orders", count=1, after_ms=1):
        self.now += after_ms
        sequence = self.random.randrange((1 << self.layout.sequence_bits) - count + 1)
        first = self.layout.compose(self.now, self.slot, sequence)
        self.ledger.record(useragent, first, count)
        self.truth.update(dict.fromkeys(range(first, first + count), useragent))
        return first

    async def flush(self):
        await self.ledger.trace(self.layout.compose(self.now, self.slot, 0))
        await until(lambda: not self.ledger.archive.unwritten)

    async def status(self, id_):
        return (await self.ledger.trace(id_)).status

    async def read(self, between_pages=None, **filters):
        """Reads every page, and checks that it holds exactly the IDs of the spans that it covers."""
        packing, found, start = self.ledger.packing, {}, 0
        while start is not None:
            page = await self.ledger.read(Query(**filters), start)
            assert len(page.chunks) + len(page.spans) <= 2000
            assert sum(len(chunk.bitmap) for chunk in page.chunks) <= 1 << 20
            ids = [
                (packing.id(base + low), useragent)
                for useragent, base, bitmap in page.chunks
                for low in BitMap.deserialize(bitmap)
            ]
            assert sorted(ids) == sorted(
                (id_, useragent)
                for first, last in page.spans
                for slot, least, greatest in [(packing.slot(first), packing.id(first), packing.id(last))]
                for id_, useragent in self.truth.items()
                if least <= id_ <= greatest
                and filters.get("useragent", useragent) == useragent
                and self.layout.decompose(id_).slot == slot
            )
            assert found.keys().isdisjoint(dict(ids))
            found.update(ids)
            start = page.resume
            if between_pages and start is not None:
                await between_pages()
        return found

    def sql(self, statement):
        with closing(sqlite3.connect(self.file, isolation_level=None)) as db:
            return db.execute(statement).fetchall()


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.002)


def on_loop(test):
    return lambda story, monkeypatch: asyncio.run(test(story, monkeypatch))


@pytest.fixture
def story(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger_module, "FLUSH_INTERVAL_S", 0.005)
    for module, deadline in (ledger_module, "START"), (ledger_module, "CLOSE"), (archive, "READ"):
        monkeypatch.setattr(module, f"{deadline}_TIMEOUT_S", 30)  # a busy machine is not a stalled disk
    return Story(tmp_path / "ledger")


@on_loop
async def test_an_id_is_traced_at_once_and_after_a_restart(story, _):
    async with story.running() as ledger:
        first, second = story.issue("orders", 3), story.issue("billing")
        assert await ledger.trace(first + 2) == ("issued", "orders")
        assert await ledger.trace(second) == ("issued", "billing")
        assert await story.status(first + 3) == "not_issued"
        assert await story.status(second + 1) == "not_issued"
        assert await story.status(story.layout.compose(story.now + 1, SLOT, 0)) == "unknown"
        assert await story.status(story.layout.compose(NOW, SLOT, 0)) == "unknown"
        assert await story.status(story.layout.compose(story.now, Slot(1, 4), 0)) == "unknown"
        story.now += 5000
    async with story.running() as ledger:
        assert await ledger.trace(first) == ("issued", "orders")
        assert await story.status(first + 3) == "not_issued"
        assert await story.status(second + 1) == "unknown"
        assert not any(ledger.gaps.counts.values())


@pytest.mark.parametrize(
    "layout", [Layout(), Layout(0, 0, 0, 2), Layout(NOW - 5, 4, 4, 20), Layout(NOW - 5, 16, 10, 2)], ids=str
)
def test_pages_hold_exactly_what_was_issued_in_any_layout(story, layout):
    async def run():
        story.layout = layout
        last = Slot((1 << layout.datacenter_bits) - 1, (1 << layout.worker_bits) - 1)
        story.slot = last
        async with story.running(days=1000) as ledger:
            for story.slot in [Slot(0, 0), last, Slot(0, 0)]:
                ledger.end()
                ledger.begin(story.slot, story.now + 1)
                for _ in range(300):
                    pause = story.random.choice([1, 1, 1, 20, 3000, 700_000])
                    story.issue(story.random.choice("abc"), story.random.randint(1, 4), pause)
                    if story.random.random() < 0.1:
                        await ledger.trace(0)
            assert await story.read() == story.truth
        async with story.running(days=1000) as ledger:
            assert await story.read() == story.truth
            parts = {id_: layout.decompose(id_) for id_ in story.truth}
            times = sorted(part.timestamp_ms for part in parts.values())
            low, high = times[200], times[-200]
            assert await story.read(useragent="b", worker_id=0, from_ms=low, to_ms=high) == {
                id_: "b"
                for id_, part in parts.items()
                if story.truth[id_] == "b" and part.worker_id == 0 and low <= part.timestamp_ms <= high
            }
            assert await story.read(from_ms=-(2**63), to_ms=2**63 - 1) == story.truth
            assert await story.read(from_ms=2**63 - 1) == await story.read(to_ms=-(2**63)) == {}
            for id_ in story.random.sample(list(story.truth), 50):
                assert await ledger.trace(id_) == ("issued", story.truth[id_])

    asyncio.run(run())


@on_loop
async def test_the_time_between_two_turns_at_a_slot_is_unknown(story, _):
    async with story.running() as ledger:
        early = story.issue()
        ledger.end()
        story.now += 100
        ledger.begin(SLOT, story.now)
        late = story.issue()
        assert [await story.status(id_) for id_ in (early, late)] == ["issued", "issued"]
        assert await story.status(story.layout.compose(story.now - 50, SLOT, 0)) == "unknown"


@on_loop
async def test_a_page_does_not_call_the_present_millisecond_silent(story, _):
    """It may yet get IDs, and an audit would then report them as never issued."""
    async with story.running() as ledger:
        story.now += 10
        ((_, last),) = (await ledger.read(Query())).spans
        assert ledger.packing.id(last) == story.layout.compose(story.now - 1, SLOT, 4095)


@on_loop
async def test_small_blocks_are_merged_into_one_row(story, _):
    async with story.running():
        for _ in range(4):
            story.issue()
            await story.flush()
        assert story.sql("SELECT count(*) FROM blocks") == [(4,)]
    assert story.sql("SELECT count(*) FROM blocks") == [(1,)]


@on_loop
async def test_paging_through_writes_and_merges_repeats_and_misses_nothing(story, monkeypatch):
    monkeypatch.setattr(store, "MAX_READ_BLOCKS", 2)
    async with story.running() as ledger:
        for _ in range(6):
            story.issue(count=5)
            await story.flush()

        async def merge_and_write():
            if len(story.truth) < 33:
                ledger.end()
                ledger.begin(SLOT, story.now + 1)
                story.issue()
                await story.flush()

        assert await story.read(merge_and_write) == story.truth
        assert len(story.truth) > 30


@on_loop
async def test_thousands_of_useragents_come_in_bounded_pages(story, _):
    async with story.running() as ledger:
        ids = [story.issue(f"agent-{n % 5000}".ljust(128, "x")) for n in range(12_000)]
        assert await story.read() == story.truth
        assert await ledger.trace(ids[7777]) == ("issued", story.truth[ids[7777]])


@on_loop
async def test_memory_does_not_grow_with_the_number_of_useragents(story, _):
    async with story.running() as ledger:
        tracemalloc.start()
        try:
            for round_ in range(5):
                for n in range(3000):
                    story.issue(f"agent-{round_}-{n}".ljust(128, "x"))
                await story.flush()
                story.truth.clear()
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert ledger.recorded_ids == 15_000
        assert held < 1_500_000  # the names alone take 2.6 MB


@pytest.mark.parametrize(("per_ms", "bound"), [(1, 3), (20, 0.3)])
def test_an_id_takes_few_bitmap_bytes(story, per_ms, bound):
    async def run():
        async with story.running() as ledger:
            for _ in range(3):
                for _ in range(1000):
                    story.issue(count=per_ms)
                await story.flush()
            assert 0 < ledger.bitmap_bytes / ledger.recorded_ids <= bound

    asyncio.run(run())


@on_loop
async def test_expired_ids_are_unknown_and_leave_the_disk(story, _):
    async with story.running():
        old = story.issue()
        young = story.issue(after_ms=DAY)
        story.now += 6 * DAY
        assert await story.status(old) == "issued"
        await story.flush()
        story.now += 1
        assert await story.status(old) == "unknown"
        assert await story.read() == {young: "orders"}
        await until(lambda: story.sql("SELECT last_id FROM blocks") == [(young,)])


@on_loop
async def test_the_size_bound_drops_the_oldest_ids_and_holds_when_lowered(story, _):
    def size():
        return sum(file.stat().st_size for file in story.directory.iterdir())

    async with story.running(max_bytes=200_000):
        for _ in range(16):
            for _ in range(5000):
                story.issue()
            await story.flush()
            assert size() <= 200_000
    for max_bytes in (200_000, 80_000):
        async with story.running(max_bytes=max_bytes) as ledger:
            await until(lambda: ledger.archive.disk_bytes)
            kept = sorted(await story.read())
            assert size() <= max_bytes
            assert 0 < len(kept) < len(story.truth)
            assert kept == list(story.truth)[-len(kept) :]
            assert await story.status(min(story.truth)) == "unknown"


@on_loop
async def test_a_row_with_a_bad_checksum_is_one_gap_and_the_rest_is_kept(story, _):
    async with story.running():
        first, second, third = (story.issue(after_ms=DAY) for _ in range(3))
    story.sql(
        f"UPDATE blocks SET data = substr(data, 1, 9) || 'x' || substr(data, 11) WHERE last_id = {second}"
    )
    async with story.running() as ledger:
        assert await story.status(second) == "unknown"
        assert list(await story.read()) == [first, third]
        assert ledger.gaps.counts["damaged"] == 1


@on_loop
async def test_no_damage_to_the_file_makes_an_issued_id_not_issued(story, _):
    async with story.running():
        for n in range(3000):
            story.issue("ab"[n % 2], after_ms=1 if n % 100 else 2_000_000)
    sound = story.file.read_bytes()
    sample = list(story.truth)[::100]
    noticed = 0
    for _ in range(20):
        data = bytearray(sound)
        page = story.random.randrange(len(data) // 4096) * 4096
        for _ in range(3):
            data[page + story.random.choice([story.random.randrange(40), story.random.randrange(4096)])] ^= (
                0x55
            )
        shutil.rmtree(story.directory)
        story.directory.mkdir()
        story.file.write_bytes(data)
        async with story.running() as ledger:
            assert {await story.status(id_) for id_ in sample} <= {"issued", "unknown"}
            await story.read()
            noticed += any(ledger.gaps.counts.values())
    assert noticed >= 3


@pytest.mark.parametrize(
    "damage", [lambda data: b"junk" * 3000, lambda data: data[:5000]], ids=["junk", "cut"]
)
def test_a_damaged_file_is_set_aside_and_recording_resumes(story, damage, caplog):
    async def run():
        async with story.running():
            lost = story.issue()
        story.file.write_bytes(damage(story.file.read_bytes()))
        async with story.running() as ledger:
            kept = story.issue()
            assert await story.status(lost) == "unknown"
        assert ledger.gaps.counts["damaged"] == 1
        async with story.running():
            assert await story.status(kept) == "issued"

    asyncio.run(run())
    assert (story.directory / "ledger.db.damaged").exists()
    assert "is damaged" in caplog.text


@on_loop
async def test_recording_resumes_when_the_directory_is_deleted_under_it(story, _):
    async with story.running() as ledger:
        shutil.rmtree(story.directory)
        story.issue()
        await story.flush()
        kept = story.issue()
    assert sum(ledger.gaps.counts.values()) == 1
    async with story.running():
        assert await story.status(kept) == "issued"


@on_loop
async def test_a_newer_format_is_left_untouched_and_nothing_is_recorded(story, _):
    async with story.running():
        old = story.issue()
    story.sql("PRAGMA user_version = 2")
    before = story.file.read_bytes()
    async with story.running() as ledger:
        assert [await story.status(id_) for id_ in (old, story.issue())] == ["unknown", "unknown"]
        assert await story.read() == {}
    assert ledger.gaps.counts["newer_format"] == sum(ledger.gaps.counts.values()) == 1
    assert story.file.read_bytes() == before


@on_loop
async def test_a_directory_that_cannot_be_made_is_one_gap_until_it_can(story, _):
    story.directory.write_text("in the way")
    async with story.running() as ledger:
        for _ in range(3):
            lost = story.issue(after_ms=DAY)
            await story.flush()
        story.directory.unlink()
        kept = story.issue(after_ms=DAY)
    assert ledger.gaps.counts["disk_error"] == 1
    async with story.running():
        assert [await story.status(id_) for id_ in (lost, kept)] == ["unknown", "issued"]


@on_loop
async def test_the_ledger_stops_growing_before_the_disk_is_full(story, monkeypatch):
    async with story.running() as ledger:
        before = story.issue()
        await story.flush()
        with monkeypatch.context() as patch:
            patch.setattr(store, "RESERVE_SHARE", 1)
            patch.setattr(store, "MAX_RESERVE_BYTES", 1 << 62)
            lost = story.issue(after_ms=DAY)
            await story.flush()
        after = story.issue(after_ms=DAY)
    assert ledger.gaps.counts["disk_full"] == 1
    async with story.running():
        assert [await story.status(id_) for id_ in (before, lost, after)] == ["issued", "unknown", "issued"]


@on_loop
async def test_a_stalled_disk_fills_a_bounded_queue_and_then_becomes_a_gap(story, monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNWRITTEN_BYTES", 3000)
    monkeypatch.setattr(archive, "READ_TIMEOUT_S", 0.05)
    async with story.running() as ledger:
        with closing(sqlite3.connect(story.file, isolation_level=None)) as other:
            other.execute("BEGIN EXCLUSIVE")
            ids = [story.issue(after_ms=DAY // 10) for _ in range(10)]
            assert await story.status(ids[0]) == await story.status(ids[-1]) == "issued"
            with pytest.raises(Unavailable, match="Try again"):
                await ledger.trace(story.layout.compose(story.now, Slot(0, 0), 0))
            assert ledger.archive.unwritten_bytes <= 3000
            assert ledger.gaps.counts["behind"] == 1
    monkeypatch.setattr(archive, "READ_TIMEOUT_S", 30)
    async with story.running():
        assert [await story.status(id_) for id_ in ids] == ["issued"] * 4 + ["unknown"] * 6


@on_loop
async def test_a_backlog_past_its_bound_is_dropped_with_its_coverage(story, monkeypatch):
    monkeypatch.setattr(ledger_module, "MAX_BACKLOG_RUNS", 5)
    async with story.running() as ledger:
        dropped = [story.issue() for _ in range(6)]
        assert {await story.status(id_) for id_ in dropped} == {"unknown"}
        kept = story.issue()
        assert await story.read() == {kept: "orders"}
        assert ledger.gaps.counts["behind"] == 1


@on_loop
async def test_runs_shared_among_few_or_many_useragents_are_recorded_id_by_id(story, monkeypatch):
    async with story.running() as ledger:
        for count, useragents in [(2, 2), (700, 3), (4000, 4000), (3000, 50)] * 6:
            story.issue("agent-0", count=5)
            story.now += 1
            first = story.layout.compose(story.now, story.slot, 7)
            takers = [f"agent-{story.random.randrange(useragents)}" for _ in range(count)]
            for id_, useragent in enumerate(takers, first):
                ledger.record(useragent, id_, 1)
            story.truth.update(zip(range(first, first + count), takers, strict=True))
        story.now += 1
        assert await story.read() == story.truth
        assert ledger.recorded_ids == len(story.truth) and not any(ledger.gaps.counts.values())


@pytest.mark.parametrize("repeat_at", [None, 100, 700])
@pytest.mark.parametrize("count", [1, 2])
def test_thousands_of_useragents_in_turn_each_keep_their_own_ids(repeat_at, count):
    packing, slot = Packing(Layout()), Slot(1, 2)
    buffer, expected = LedgerBuffer(packing, slot, 1_800_000_000_000), {}
    for n in range(3000):
        name, size = ("a0", count) if n == repeat_at else (f"a{n}", count if n == 900 else 1)
        first = packing.layout.compose(1_800_000_000_000 + n, slot, n)
        buffer.log += (name, first, size)
        expected |= {packing.key(first + k) & LOW: name for k in range(size)}
    blocks = []
    while buffer.log:
        blocks.append(finish(buffer.pack())[0])
    assert max(len(block.bitmaps) for block in blocks) <= MAX_USERAGENTS
    bitmaps = [(name, BitMap.deserialize(data)) for block in blocks for name, data in block.bitmaps.items()]
    assert {low: name for name, bitmap in bitmaps for low in bitmap} == expected
