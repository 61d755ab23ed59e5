"""How runs become blocks, and blocks become pages, at the edge of each rule. Nothing here needs a disk."""

import pytest
from pyroaring import BitMap

from snowflaked.base.steps import finish
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ledger import buffer as buffer_module
from snowflaked.ledger import pages
from snowflaked.ledger.blocks import Block, decode, encode, keep_span, serialize
from snowflaked.ledger.buffer import MAX_MERGED_MS, BlockMerger, LedgerBuffer
from snowflaked.ledger.packing import LOW, SEGMENT, Packing, base_of
from snowflaked.ledger.pages import fill_page

PACKING, SLOT = Packing(Layout()), Slot(1, 3)
BASE = PACKING.base(SLOT, 9)
MS = 4096  # keys


def block(first, last, **lows):
    """Keys are given from BASE."""
    return Block(BASE + first, BASE + last, {name: serialize(BitMap(it)) for name, it in lows.items()})


def contents(block):
    lows = {name: list(BitMap.deserialize(data)) for name, data in block.bitmaps.items()}
    return block.first - BASE, block.last - BASE, lows


def buffer_of(*runs):
    buffer = LedgerBuffer(PACKING, SLOT, PACKING.ms(BASE))
    for name, key, count in runs:
        buffer.log += (name, PACKING.id(BASE + key), count)
    return buffer


def packed(buffer):
    blocks = []
    while buffer.log:
        blocks.append(contents(finish(buffer.pack())[0]))
    return blocks


@pytest.mark.parametrize(
    ("runs", "lows"),
    [
        ([("a", 70_000, 1), ("b", 0x1020304, 1)], {"a": [70_000], "b": [0x1020304]}),
        ([("a", 5, 1), ("b", 6, 2)], {"a": [5], "b": [6, 7]}),
        ([("a", 5, 1), ("a", 7, 1), ("b", 0x1020304, 1)], {"a": [5, 7], "b": [0x1020304]}),
        ([("a", 5, 1), ("b", 6, 1), ("a", 7, 2)], {"a": [5, 7, 8], "b": [6]}),
        ([("a", 5, 2), ("b", 7, 1), ("c", 8, 1), ("a", 9, 1)], {"a": [5, 6, 9], "b": [7], "c": [8]}),
        ([("a", 5, 1), ("b", 6, 1), ("b", 7, 1), ("c", 8, 1)], {"a": [5], "b": [6, 7], "c": [8]}),
    ],
)
@pytest.mark.parametrize("step_runs", [1, 2, 256])
def test_a_block_covers_from_the_start_to_its_last_id(runs, lows, step_runs, monkeypatch):
    monkeypatch.setattr(buffer_module, "_STEP_RUNS", step_runs)
    made, total = finish(buffer_of(*runs).pack())
    assert contents(made) == (0, max(map(max, lows.values())), lows)
    assert made.bitmaps == block(0, 0, **lows).bitmaps  # byte for byte, as other readers need them
    assert total == sum(map(len, lows.values())) and decode(encode(made)) == made


def test_a_block_ends_with_its_base_and_the_next_starts_just_after_it():
    buffer = buffer_of(("a", 5, 1), ("a", LOW, 1), ("a", SEGMENT, 1), ("a", 2 * SEGMENT + 7, 1))
    assert packed(buffer) == [
        (0, LOW, {"a": [5, LOW]}),
        (SEGMENT, SEGMENT, {"a": [0]}),
        (SEGMENT + 1, 2 * SEGMENT + 7, {"a": [7]}),
    ]


@pytest.mark.parametrize(
    ("bound", "names", "count"),
    [("MAX_BLOCK_RUNS", "aaaaa", 1), *(("MAX_USERAGENTS", "abcde", count) for count in (1, 2))],
)
def test_a_block_ends_at_its_bound(bound, names, count, monkeypatch):
    monkeypatch.setattr(buffer_module, "_STEP_RUNS", 1)
    monkeypatch.setattr(buffer_module, bound, 3)
    blocks = packed(buffer_of(*((name, 2 * at, count) for at, name in enumerate(names))))
    assert [last for _, last, _ in blocks] == [3 + count, 7 + count]


def test_silence_is_the_time_with_no_block_and_stops_short_of_a_run_that_waits():
    until_ms = PACKING.ms(BASE)
    assert buffer_of().silence(until_ms) == [block(0, MS - 1)]
    assert buffer_of().silence(until_ms - 1) == buffer_of(("a", 0, 1)).silence(until_ms) == []
    assert buffer_of(("a", 1, 1)).silence(until_ms) == [block(0, 0)]
    assert buffer_of(("a", 2 * MS, 1)).silence(until_ms) == [block(0, MS - 1)]


def merger_of(*blocks, max_bytes=1 << 20):
    merger = BlockMerger(PACKING, max_bytes)
    for each in blocks:
        assert merger.takes(each)
        merger.add(each)
    return merger


def test_blocks_with_a_gap_between_them_are_not_merged():
    """The merged block would say of the gap that nothing was issued in it."""
    merger = merger_of(block(0, 4, b=[1], a=[4]), block(5, 9, a=[9]))
    assert [first for first in range(12) if merger.takes(block(first, 20))] == [10]
    assert contents(finish(merger.finish())) == (0, 9, {"a": [4, 9], "b": [1]})
    assert finish(merger_of(block(0, 4, a=[4])).finish()) is None


def test_a_merged_block_has_one_base_and_a_bounded_age():
    merger = merger_of(block(0, LOW - 1))
    assert merger.takes(block(LOW, LOW)) and not merger.takes(block(LOW, LOW + 1))
    merger = merger_of(block(0, 0), block(1, 5 * MS))
    for late_ms in 0, 1:
        assert merger.takes(block(5 * MS + 1, (MAX_MERGED_MS + late_ms) * MS)) == (not late_ms)


@pytest.mark.parametrize("bound", ["MAX_MERGED_BLOCKS", "MAX_USERAGENTS", "bytes"])
def test_each_merged_block_is_filled_to_its_bound(bound, monkeypatch):
    if bound != "bytes":
        monkeypatch.setattr(buffer_module, bound, 3)
    merger = merger_of(max_bytes=3 * block(0, 0, a=[0]).bitmap_bytes if bound == "bytes" else 1 << 20)
    for at in range(7):
        following = block(at, at, **{f"a{at}": [at]})
        assert merger.takes(following) == (at not in (3, 6))
        if at in (3, 6):
            finish(merger.finish())
        merger.add(following)


def test_consecutive_ids_are_stored_as_a_run():
    assert len(serialize(BitMap(list(range(1000)), optimize=False))) < 20


def test_a_key_of_an_earlier_base_has_no_owner_whatever_its_low_half():
    long = block(0, SEGMENT + 5, a=[5])
    assert [finish(long.owner(key)) for key in (BASE + 5, BASE + SEGMENT + 5)] == [None, "a"]


@pytest.mark.parametrize("first", [-SEGMENT, 0, 1, 2, LOW, 2 * SEGMENT])
@pytest.mark.parametrize("last", [-SEGMENT, -1, 0, 1, LOW - 1, LOW, SEGMENT])
def test_a_span_keeps_both_its_ends(first, last):
    lows = [0, 1, 2, LOW - 1, LOW]
    kept = keep_span(BitMap(lows), BASE, BASE + first, BASE + last)
    assert list(kept) == [low for low in lows if first <= low <= last]


def page_of(blocks, first=0, last=99, useragent=None):
    page = finish(fill_page(blocks, BASE + first, BASE + last, useragent))
    assert {chunk.base for chunk in page.chunks} <= {base_of(BASE)}
    chunks = [(name, list(BitMap.deserialize(data))) for name, _, data in page.chunks]
    return chunks, [(first - BASE, last - BASE) for first, last in page.spans], page.resume


def test_a_page_joins_neighbours_and_prefers_a_merged_block_to_its_parts():
    blocks = [block(0, 1, a=[1]), block(2, 4, a=[4]), block(0, 4, a=[1, 4]), block(5, 5, b=[5]), block(7, 9)]
    assert page_of(blocks) == ([("a", [1, 4]), ("b", [5])], [(0, 5), (7, 9)], None)
    assert page_of(blocks, 2, 8, "a") == ([("a", [4])], [(2, 5), (7, 8)], None)
    assert page_of(blocks, 0, 3, "a") == ([("a", [1])], [(0, 3)], None)


@pytest.mark.parametrize(
    ("bound", "each"), [("MAX_PAGE_ITEMS", 2), ("MAX_PAGE_BYTES", block(0, 0, a=[0]).size)]
)
def test_a_page_is_filled_to_its_bound_but_is_never_empty(bound, each, monkeypatch):
    blocks = [block(at, at, a=[at]) for at in (0, 2, 4, 6)]
    for most, resume in (0, 2), (3 * each - 1, 4), (3 * each, 6):
        monkeypatch.setattr(pages, bound, most)
        assert page_of(blocks)[2] == BASE + resume


@pytest.mark.parametrize("data", [None, 7, b"", bytes(4), b"x" + encode(block(0, 1, a=[1]))[1:]])
def test_a_damaged_row_is_no_block(data):
    assert decode(data) is None


def test_a_query_selects_a_slot_by_both_its_parts():
    slots = [Slot(1, 3), Slot(1, 4), Slot(2, 3)]
    assert list(filter(pages.Query(datacenter_id=1, worker_id=3).selects, slots)) == [Slot(1, 3)]
