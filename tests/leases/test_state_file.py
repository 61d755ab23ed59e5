import contextlib

import pytest

from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Layout, Slot
from snowflaked.leases.disk.state_file import COPY_BYTES, StateFile
from snowflaked.leases.rules.state import MAX_MARKS, Lease, State

SLOT = Slot(0, 1)


def saved(directory, *states):
    with contextlib.closing(StateFile(directory)) as file:
        if file.state is None:
            file.create(State(Layout()))
        for state in states:
            file.write_now(state)
    return (directory / "state").read_bytes()


def loaded(directory):
    with contextlib.closing(StateFile(directory)) as file:
        return file.state


def marked(mark_ms):
    return State(Layout()).with_mark(SLOT, mark_ms)


def test_a_write_torn_at_any_byte_leaves_the_old_mark_or_the_new(tmp_path):
    old, new = saved(tmp_path, marked(1000)), saved(tmp_path, marked(2000))
    for at in range(new.index(b"}\n") + 3):
        torn = new[:at] + old[at:COPY_BYTES]
        for other, allowed in ((old[:COPY_BYTES], (1000, 2000)), (new[:COPY_BYTES], (2000,))):
            for data in (torn + other, other + torn):
                (tmp_path / "state").write_bytes(data)
                assert loaded(tmp_path).mark(SLOT) in allowed


@pytest.mark.parametrize("copy", [0, 1])
def test_a_copy_that_rots_does_not_lower_the_mark(tmp_path, copy):
    data = bytearray(saved(tmp_path, marked(1000), marked(2000)))
    data[data.index(b"2000", copy * COPY_BYTES)] = ord("1")
    (tmp_path / "state").write_bytes(data)
    assert loaded(tmp_path).mark(SLOT) == 2000


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: b"", "corrupt"),
        (lambda data: bytes(len(data)), "corrupt"),
        (lambda data: data.replace(b"2000", b"1000"), "corrupt"),
        (lambda data: data.replace(b"state 1 ", b"state 2 ", 1), "has format 2"),
    ],
)
def test_a_corrupt_or_newer_file_is_refused_untouched(tmp_path, spoil, words):
    data = spoil(saved(tmp_path, marked(2000)))
    (tmp_path / "state").write_bytes(data)
    with pytest.raises(UserError, match=words):
        loaded(tmp_path)
    assert (tmp_path / "state").read_bytes() == data


def test_the_largest_state_fits_and_marks_that_are_dropped_still_count(tmp_path):
    lease = Lease(SLOT, "h" * 260, ("a" * 32, "b" * 32), 2**62, 2**40, 2**63)
    state = State(Layout(), cluster_id="c" * 16, lease=lease)
    for worker in range(MAX_MARKS + 10):
        state = state.with_mark(Slot(65535, 60000 + worker), 2**62 + worker)
    saved(tmp_path, state)
    assert loaded(tmp_path) == state and len(state.marks) == MAX_MARKS
    assert state.mark(Slot(65535, 60003)) >= 2**62 + 3
