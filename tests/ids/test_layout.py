import pytest
from hypothesis import given
from hypothesis import strategies as st

from snowflaked.errors import UserError
from snowflaked.ids.layout import MAX_ID, Layout
from snowflaked.times import format_time, parse_time

layouts = st.builds(
    Layout, st.integers(-(10**12), 2 * 10**12), st.integers(0, 6), st.integers(0, 8), st.integers(2, 14)
)


@pytest.mark.parametrize(
    ("id_", "epoch_ms", "time", "rest"),
    [
        (1050118621198921728, 1288834974657, "2018-10-10T20:19:24.211Z", (10, 27, 0)),
        (175928847299117063, 1420070400000, "2016-04-30T11:18:25.796Z", (1, 0, 7)),
        (3125927076831231, 1596211200000, "2020-08-09T07:01:19.092Z", (1, 1, 4095)),
        (6698247966366502912, -28800000, "2020-08-09T07:26:02.611Z", (1, 1, 0)),
    ],
)
def test_ids_of_other_generators_decode_rightly(id_, epoch_ms, time, rest):
    parts = Layout(epoch_ms).decompose(id_)
    assert (format_time(parts.timestamp_ms), parts[1:]) == (time, rest)


@given(layouts, st.integers(0, MAX_ID))
def test_composing_undoes_decomposing_and_an_id_lies_within_its_bounds(layout, id_):
    parts = layout.decompose(id_)
    assert layout.compose(parts.timestamp_ms, parts.slot, parts.sequence) == id_
    least, greatest = layout.bounds(parts.timestamp_ms, parts.timestamp_ms)
    assert least <= id_ <= greatest == least + (1 << layout.time_shift) - 1
    assert parts.timestamp_ms <= layout.last_ms == layout.decompose(MAX_ID).timestamp_ms


@pytest.mark.parametrize(
    "fields", [{"worker_bits": 17}, {"sequence_bits": 1}, {"worker_bits": 12}, {"epoch_ms": 1288834974657000}]
)
def test_a_layout_that_cannot_work_is_refused(fields):
    with pytest.raises(UserError, match="--"):
        Layout(**fields)


@pytest.mark.parametrize(
    "text",
    [
        "2026-01-31T08:00:00Z",
        "2026-01-31 08:00",
        "2026-01-31 08:00:00 UTC",
        "2026-01-31T09:00+01:00",
        "1769846400",
    ],
)
def test_a_time_may_be_written_in_the_usual_ways(text):
    assert parse_time(text) == 1769846400000
