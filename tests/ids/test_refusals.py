"""Which error a call gets, on each side of each bound."""

import pytest

from snowflaked.ids.generator import Generator
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ids.refusals import ORDINARY_WAIT_MS, refusal
from snowflaked_client.errors import InvalidSystemClock, Unavailable

T = 1_800_000_000_000


@pytest.fixture
def generator():
    generator = Generator(Layout())
    generator.grant(Slot(0, 0), T)
    generator.limit(T + 9)
    return generator


def error(generator, now_ms, **options):
    return refusal(generator, now_ms, **{"patience_ms": None, "problem": None} | options)


def test_from_the_floor_to_the_ceiling_there_is_none(generator):
    assert [error(generator, T + ms) is None for ms in (-1, 0, 9, 10)] == [False, True, True, False]
    generator.limit(Layout().last_ms)
    assert error(generator, Layout().last_ms) is None


def test_with_no_slot_the_error_gives_the_cause(generator):
    generator.revoke()
    assert error(generator, T, problem="No slot is free.").message == "No slot is free."


def test_a_floor_from_not_before_is_named_until_an_id_is_issued(generator):
    refused = error(generator, T - 60_000, not_before_ms=T)
    assert "--not-before" in refused.message and refused.retry_after_ms == 60_001
    generator.take(1, T + 1)
    assert type(error(generator, T - 60_000, not_before_ms=T)) is InvalidSystemClock


def test_a_clock_that_is_far_below_the_floor_is_wrong_and_only_then_gets_the_hint(generator):
    near, far = T - ORDINARY_WAIT_MS, T - ORDINARY_WAIT_MS - 1
    assert [type(error(generator, now_ms)) for now_ms in (near, far)] == [Unavailable, InvalidSystemClock]
    generator.take(1, T + 1)
    for now_ms, hint, ending in (
        (near + 1, "Hint", "seconds"),
        (near, "Hint", ". Hint"),
        (near, "", "seconds"),
    ):
        assert error(generator, now_ms, clock_hint=hint).message.endswith(ending)
