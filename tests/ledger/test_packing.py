"""Keys, against the layout's own arithmetic."""

import random
from array import array

import pytest

from snowflaked.ids.layout import MAX_ID, Layout, Slot
from snowflaked.ledger.packing import LOW, Packing, base_of, low_halves, whole_keys

LAYOUTS = [Layout(), Layout(0, 0, 0, 2), Layout(5, 4, 3, 20)]
_random = random.Random(1)
IDS = [0, MAX_ID, *(_random.getrandbits(63) for _ in range(9))]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_a_key_is_the_slot_and_then_the_documented_tick(layout):
    packing = Packing(layout)
    for id_ in IDS:
        parts, key = layout.decompose(id_), packing.key(id_)
        tick = (parts.timestamp_ms - layout.epoch_ms) << layout.sequence_bits | parts.sequence
        assert (packing.slot(key), packing.tick(key), packing.ms(key)) == (
            parts.slot,
            tick,
            parts.timestamp_ms,
        )
        assert (packing.base(parts.slot, tick >> 32), packing.id(key)) == (base_of(key), id_)
    assert packing.key(MAX_ID) == MAX_ID


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 5, 9, 4097])
def test_arrays_convert_as_their_values_do(count):
    packing, ids = Packing(Layout()), array("Q", (IDS * 400)[1 : count + 1])
    keys = packing.keys(ids)
    assert list(keys) == list(map(packing.key, ids)) and packing.ids(keys) == ids
    base = base_of(IDS[2])
    assert list(whole_keys(base, low_halves(keys))) == [base + (key & LOW) for key in keys]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_a_span_never_reaches_into_another_slot(layout):
    packing, slot = Packing(layout), Slot(0, min(1, layout.worker_bits))
    first = packing.key(layout.compose(layout.epoch_ms, slot, 0))
    last = packing.key(layout.compose(layout.last_ms, slot, (1 << layout.sequence_bits) - 1))
    assert packing.span(slot) == packing.span(slot, -(2**63), 2**63) == (first, last)
