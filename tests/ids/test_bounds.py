"""The exact bounds of a lead and of a layout."""

import pytest

from snowflaked.base.errors import UserError
from snowflaked.ids.generator import Generator
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ids.lead import Lead

T = 1_800_000_000_000


class Scene:
    """A slot with its floor at T, a lead of up to 5 s, and a wait of up to 500 ms."""

    def __init__(self):
        self.elapsed_ms, self.generator = 0, Generator(Layout())
        self.lead = Lead(self.generator, lambda: self.elapsed_ms, 5000, 500)
        self.timestamp = self.lead.timestamp
        self.generator.grant(Slot(0, 0), T)
        self.generator.limit(T + 9000)


def test_before_the_first_id_any_floor_ahead_starts_a_lead_which_is_no_rollback():
    scene = Scene()
    assert [scene.timestamp(T), scene.timestamp(T - 1), scene.lead.rollbacks] == [T, T + 1, 0]


def test_there_is_no_lead_without_a_slot():
    scene = Scene()
    scene.generator.revoke()
    assert scene.timestamp(T - 1000) == T - 1000


def test_a_lead_goes_on_in_whole_milliseconds_up_to_its_bound():
    scene = Scene()
    assert scene.generator.take(1, scene.timestamp(T - 1000))
    scene.elapsed_ms = 1
    assert scene.timestamp(T - 1000) == T + 1
    scene.elapsed_ms = 21
    assert [scene.timestamp(T + 11 - 5000), scene.timestamp(T - 5000)] == [T + 11, T - 5000]


def test_a_lead_that_has_ended_does_not_come_back_with_a_small_step():
    scene = Scene()
    assert scene.generator.take(1, scene.timestamp(T - 1000))
    assert [scene.timestamp(T + 2), scene.timestamp(T - 100)] == [T + 2, T - 100]


def test_a_lead_is_never_behind_the_last_id():
    scene = Scene()
    assert scene.timestamp(T - 1000) == T + 1 and scene.generator.take(1, T + 50)
    assert (scene.timestamp(T - 1000), scene.lead.rollbacks) == (T + 51, 1)


def test_the_mark_is_ahead_of_the_clock_with_a_lead_or_without():
    assert [Scene().lead.mark(wall_ms, 2000) for wall_ms in (T + 5, T - 100)] == [T + 2005, T + 1900]


@pytest.mark.parametrize(
    ("field", "least", "most"), [("datacenter_bits", 0, 16), ("worker_bits", 0, 16), ("sequence_bits", 2, 20)]
)
def test_each_width_has_its_range(field, least, most):
    narrow = {"datacenter_bits": 4, "worker_bits": 4, "sequence_bits": 2}
    for bits in (least, most):
        assert getattr(Layout(**narrow | {field: bits}), field) == bits
    for bits in (least - 1, most + 1):
        with pytest.raises(UserError, match=f"from {least} to {most}"):
            Layout(**narrow | {field: bits})


def test_the_epoch_has_its_range():
    assert Layout(epoch_ms=2**47 - 1).epoch_ms == 2**47 - 1
    with pytest.raises(UserError, match="millennia"):
        Layout(epoch_ms=2**47)


def test_each_lead_after_an_id_counts_as_a_rollback():
    scene = Scene()
    for ms in T + 1, T + 2:
        scene.generator.take(1, scene.timestamp(ms))
        scene.timestamp(T - 1000)
    assert scene.lead.rollbacks == 2


def test_the_mark_of_a_lead_moves_on_only_by_the_time_since_the_claim():
    scene = Scene()
    scene.elapsed_ms = 700
    scene.lead.note_claim()
    scene.elapsed_ms += 30
    assert scene.lead.mark(T - 4000, 2000) == T + 31


def test_a_batch_that_no_millisecond_can_hold_changes_nothing():
    generator = Generator(Layout(), lambda _: 7)
    generator.grant(Slot(0, 0), T)
    generator.limit(T + 1)
    assert generator.take(4097, T + 1) == 0
    assert generator.take(1, T + 1) == Layout().compose(T + 1, Slot(0, 0), 7)
