"""The edges of what the ledger knows. Its tasks are not started, so only a question packs the runs."""

import asyncio

import pytest

from snowflaked.base import steps
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ledger import archive, database, pages
from snowflaked.ledger import ledger as ledger_module
from snowflaked.ledger.ledger import Ledger
from snowflaked.ledger.pages import Query

T, DAY = 1_800_000_000_000, 86_400_000
SLOT, OTHER = Slot(1, 3), Slot(1, 4)


def id_at(ms, sequence=0, slot=SLOT):
    return Layout().compose(T + ms, slot, sequence)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs `story(ledger)` on a ledger that keeps a day, and has had SLOT since T."""
    monkeypatch.setattr(archive, "READ_TIMEOUT_S", 30)

    async def live(story, max_bytes=1 << 30):
        ledger = Ledger(tmp_path, Layout(), days=1, max_bytes=max_bytes)
        ledger.archive.start()
        ledger.begin(SLOT, T)
        await story(ledger)
        await ledger.close()
        await ledger.archive.close()

    return lambda *args: asyncio.run(live(*args))


async def statuses(ledger, *ids):
    return [(await ledger.trace(id_)).status for id_ in ids]


async def covered(ledger, **filters):
    """For each page, the first and the last ID of its spans."""
    found, start = [], 0
    while start is not None:
        page = await ledger.read(Query(**filters), start)
        found.append([ledger.packing.id(key) for span in page.spans for key in span])
        assert page.resume is None or page.resume > start
        start = page.resume
    return found


def test_what_is_known_starts_with_the_slot_and_ends_with_the_last_advance(run):
    async def story(ledger):
        assert await statuses(ledger, id_at(0)) == ["unknown"] and await covered(ledger) == [[]]
        ledger.advance(T + 2)
        edges = id_at(-1, 4095), id_at(0), id_at(2, 4095), id_at(3)
        assert await statuses(ledger, *edges) == ["unknown", "not_issued", "not_issued", "unknown"]
        ledger.end()
        ledger.advance(T + 9)
        assert await statuses(ledger, id_at(5)) == ["unknown"]

    run(story)


def test_ids_of_several_useragents_are_recorded_and_counted(run):
    async def story(ledger):
        for ms in 0, 1:
            ledger.record_each(["a", "b"], id_at(ms, 7))
            traces = [await ledger.trace(id_at(ms, sequence)) for sequence in (6, 7, 8)]
            assert traces == [("not_issued", None), ("issued", "a"), ("issued", "b")]
        assert (ledger.recorded_ids, ledger.bitmap_bytes) == (4, 4 * 18)

    run(story)


def test_a_millisecond_expires_exactly_when_it_is_too_old(run):
    async def story(ledger):
        ledger.record("a", id_at(0), 1)
        ledger.record("a", id_at(1), 1)
        ledger.advance(T + 1 + DAY)
        assert await statuses(ledger, id_at(0), id_at(1)) == ["unknown", "issued"]
        for from_ms, first in (None, 1), (T, 1), (T + 2, 2):
            assert await covered(ledger, from_ms=from_ms, to_ms=T + 5) == [[id_at(first), id_at(5, 4095)]]

    run(story)


@pytest.mark.parametrize("page_items", [2000, 2])
def test_pages_go_on_where_the_disk_or_the_page_ended_and_then_to_the_next_slot(run, page_items, monkeypatch):
    monkeypatch.setattr(database, "MAX_READ_BLOCKS", 2)
    monkeypatch.setattr(pages, "MAX_PAGE_ITEMS", page_items)
    turns = [(0, SLOT), (2, SLOT), (4, SLOT), (6, OTHER)]

    async def story(ledger):
        for ms, slot in turns:
            ledger.begin(slot, T + ms)
            ledger.record("a", id_at(ms, 0, slot), 1)
            ledger.end()
        await ledger.trace(0)
        await ledger.archive.flush(None)
        ids = [[id_at(ms, 0, slot)] * 2 for ms, slot in turns]
        assert await covered(ledger) == (ids if page_items == 2 else [ids[0] + ids[1], *ids[2:]])

    run(story)


def test_a_question_packs_what_came_before_it_and_loses_nothing_that_comes_meanwhile(run, monkeypatch):
    monkeypatch.setattr(steps, "SLICE_S", -1)  # packing pauses at each step

    async def story(ledger):
        ledger.record("a", id_at(0), 1)
        question = asyncio.create_task(ledger.trace(id_at(0)))
        await asyncio.sleep(0)
        ledger.record("late", id_at(1), 1)
        ledger.end()
        assert (await question, ledger.recorded_ids) == (("issued", "a"), 1)
        assert await ledger.trace(id_at(1)) == ("issued", "late")
        assert [list(block.bitmaps) for block in ledger.archive.unwritten] == [["a"], ["late"], ["a", "late"]]

    run(story)


@pytest.mark.parametrize(("runs", "status"), [(2, "issued"), (3, "unknown")])
def test_a_backlog_is_kept_up_to_its_bound(run, runs, status, monkeypatch):
    monkeypatch.setattr(ledger_module, "MAX_BACKLOG_RUNS", 2)

    async def story(ledger):
        ledger.record_each(["a"] * runs, id_at(0))
        assert await statuses(ledger, id_at(0)) == [status]
        assert ledger.gaps.counts["behind"] == runs - 2

    run(story)


def test_with_a_file_that_it_must_not_use_it_holds_and_knows_nothing(run):
    async def story(ledger):
        ledger.archive.usable = False
        ledger.record("a", id_at(0), 1)
        ledger.advance(T + 5)
        assert await statuses(ledger, id_at(0), id_at(3)) == ["unknown"] * 2
        assert ledger.archive.unwritten == []

    run(story)


def test_a_new_slot_is_not_called_silent_up_to_the_time_of_the_last_one(run):
    async def story(ledger):
        ledger.advance(T + 9)
        ledger.end()
        ledger.begin(OTHER, T + 5)
        assert await statuses(ledger, id_at(5, slot=OTHER)) == ["unknown"]

    run(story)


def test_a_page_may_start_at_the_last_key_of_a_query_but_not_after_it(run):
    async def story(ledger):
        ledger.record("a", last := id_at(0, 4095), 1)
        key = ledger.packing.key(last)
        assert (await ledger.read(Query(to_ms=T), key)).spans == [(key, key)]
        assert await covered(ledger, from_ms=2**63 - 1) == [[]]

    run(story)


@pytest.mark.parametrize(("merged_bytes", "max_bytes"), [(40, 1 << 30), (1 << 30, 16 * 40)])
def test_a_merged_block_is_small_beside_a_page_and_beside_the_file(run, merged_bytes, max_bytes, monkeypatch):
    monkeypatch.setattr(ledger_module, "MAX_MERGED_BYTES", merged_bytes)

    async def story(ledger):
        for ms in range(4):
            ledger.record(f"a{ms}", id_at(ms), 1)
            await ledger.trace(id_at(ms))
        assert max(block.bitmap_bytes for block in ledger.archive.unwritten) == 2 * 18

    run(story, max_bytes)


def test_a_page_that_the_disk_ends_is_followed_by_the_very_next_id(run, monkeypatch):
    monkeypatch.setattr(database, "MAX_READ_BLOCKS", 1)

    async def story(ledger):
        for sequence in range(3):
            ledger.record("a", id_at(0, sequence), 1)
            await ledger.trace(0)
        await ledger.archive.flush(None)
        assert (await covered(ledger))[:3] == [[id_at(0, sequence)] * 2 for sequence in range(3)]

    run(story)


def test_nothing_is_kept_of_a_slot_that_has_ended(run):
    async def story(ledger):
        ledger.end()
        await ledger.trace(0)
        assert ledger._buffers == []

    run(story)
