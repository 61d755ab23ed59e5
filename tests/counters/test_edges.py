"""The rules that keep a counter from repeating a number, each at its edge."""

import pytest

from snowflaked.counters import rules
from snowflaked.counters.record import LARGEST, MAX_RATE, Record
from snowflaked_client.errors import Conflict, InvalidRequest, NotFound

NEW = rules.create("c", None, 0, max=1000, rate=1000, burst=1)  # one number a millisecond


def stored(record):
    """Fails for a record that servers would refuse as damaged."""
    return Record.from_json(record.to_json())


@pytest.mark.parametrize(
    ("settings", "rate", "burst"),
    [
        ({}, 100_000, 1_000_000),
        ({"max": 2**31 - 1}, 2147, 21_470),
        ({"start": LARGEST - 5}, 1000, 10_000),
        ({"rate": MAX_RATE}, MAX_RATE, MAX_RATE),
    ],
)
def test_the_default_limits_follow_from_how_many_numbers_there_are(settings, rate, burst):
    record = stored(rules.create("c", None, 0, **settings))
    assert (record.rate, record.burst) == (rate, burst)


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"rate": 0}, "out of range"), ({"max": 2**63}, "out of range"), ({"start": 9, "max": 8}, "at 9. Give")],
)
def test_a_new_counter_is_checked(settings, words):
    with pytest.raises(InvalidRequest, match=words):
        rules.create("c", None, 0, **settings)


def test_only_a_counter_that_exists_can_be_changed():
    for record in None, rules.delete("c", NEW, 5):
        with pytest.raises(NotFound):
            rules.raise_("c", record, 6, to=9)


def test_the_bucket_holds_one_burst_and_only_whole_numbers_are_taken_from_it():
    full = rules.create("c", None, 0, rate=1, burst=5000)
    assert rules.allowed(full) == rules.allowed(rules.refilled(full, 10**9, 0)) == 5000
    assert rules.allowed(rules.refilled(rules.reserve(full, 5000), 1999, 0)) == 1


def test_clocks_that_take_turns_within_the_skew_fill_the_bucket_only_once():
    record = rules.create("c", None, 100, rate=1000, burst=50)
    record = rules.refilled(rules.reserve(record, 50), 90, 10)
    assert rules.allowed(rules.refilled(record, 100, 10)) == 0
    jumped = rules.jump_alone(record, 0, 90, 10)
    assert rules.allowed(rules.refilled(jumped, 100, 10)) == 0


def test_a_change_is_later_than_one_that_a_rollback_has_lost():
    lost = rules.raise_("c", rules.raise_("c", NEW, 5, to=7), 5, to=8)
    assert NEW.position < lost.position < rules.delete("c", NEW, 9).position


def test_a_range_that_a_raise_has_passed_is_not_written_back():
    raised = rules.raise_("c", NEW._replace(next=50), 5, to=50)
    assert rules.give_back(raised, range(20, 50), 6) is raised


def test_a_name_is_used_again_only_after_a_deletion_and_above_its_old_numbers():
    with pytest.raises(Conflict):
        rules.create("c", NEW, 5)
    deleted = rules.delete("c", NEW._replace(next=50), 5)
    assert rules.create("c", deleted, 6, start=1, max=50).next == 50
    with pytest.raises(InvalidRequest, match="50, above the deleted"):
        rules.create("c", deleted, 6, max=49)


@pytest.mark.parametrize("change", [{"to": 1001}, {"max": 999}, {"to": 0}, {"rate": 2**62}])
def test_a_raise_is_checked(change):
    assert rules.raise_("c", NEW, 5, max=1000) is NEW
    assert rules.raise_("c", NEW, 5, to=2000, max=2000).next == 2000
    with pytest.raises(InvalidRequest):
        rules.raise_("c", NEW, 5, **change)


def test_the_bound_counts_the_larger_skew_and_never_a_negative_time():
    assert rules.bound(NEW._replace(skew_ms=7), 50, 40, 3) == 1 + 2 + 14
    assert rules.allowed(NEW._replace(next=1000, credit=5000)) == 1


def test_a_later_fence_or_a_missing_record_shows_a_loss():
    assert rules.shows_loss(NEW._replace(fence_ms=1), None, 0) and rules.shows_loss(None, NEW, 0)
    assert not rules.shows_loss(None, NEW, 1) and not rules.shows_loss(NEW, NEW, 0)


@pytest.mark.parametrize(
    ("known_next", "changed_ms", "first"), [(10, 0, None), (78, 0, None), (79, 0, 101), (10, 1, 100)]
)
def test_a_jump_is_made_again_only_for_a_later_state_that_it_may_not_cover(known_next, changed_ms, first):
    found = NEW._replace(next=100, floor=100, fence_ms=9, jumped_from=10, jumped_ms=20)
    after = rules.recover(found, NEW._replace(next=known_next, changed_ms=changed_ms), 0, 9, 500, 0)
    assert after is found if first is None else (after.next, after.jumped_ms, after.credit) == (first, 20, 0)
    assert first is None or after is not found


@pytest.mark.parametrize(("floor", "first"), [(1000, 1001), (1001, None)])
def test_a_second_jump_goes_no_further_than_the_max_that_was_known(floor, first):
    found = NEW._replace(next=floor, floor=floor, max=9000, fence_ms=9, jumped_ms=5000)
    after = rules.recover(found, NEW._replace(next=20), 0, 9, 5000, 0)
    assert after is found if first is None else after.next == first


def test_a_counter_that_was_made_again_after_a_loss_jumps_over_all_that_the_lost_one_can_have_reached():
    made_again = rules.create("c", None, 400, max=1000)._replace(fence_ms=9)
    after = rules.recover(made_again, NEW._replace(next=20), 0, 9, 500, 0)
    assert (after.next, after.floor, after.jumped_ms) == (20 + 2 + 500, 522, 500)


@pytest.mark.parametrize("saved_next", [1, 20])
@pytest.mark.parametrize("jumps_first", [False, True])
def test_so_does_one_that_was_made_again_before_a_restore_raised_the_fence(saved_next, jumps_first):
    found = rules.create("c", None, 400, max=1000, rate=1000, burst=1)
    found = rules.recover(found, found, 500, 9, 500, 0) if jumps_first else found
    assert rules.recover(found, NEW._replace(next=saved_next), 0, 9, 500, 0).next == saved_next + 2 + 500


def test_an_old_backup_adds_nothing_to_the_jump_of_a_counter_that_was_deleted_and_made_again():
    found = rules.create("c", rules.delete("c", NEW, 5), 400, max=1000, rate=1000, burst=1)
    assert rules.recover(found, NEW, 0, 9, 500, 0).next == 1 + 2 + 100


def test_a_restore_covers_a_raise_that_an_earlier_jump_missed():
    found, saved = rules.recover(NEW, None, 0, 8, 400, 0), rules.raise_("c", NEW, 5, rate=2000)
    assert rules.recover(found, saved, 5, 9, 450, 0).next == 1 + 2 + 2 * 445


def test_a_jump_past_a_max_that_was_lowered_leaves_a_counter_that_is_used_up():
    lowered = rules.create("c", rules.delete("c", NEW, 5), 6, max=50, rate=1000, burst=1)
    after = stored(rules.recover(NEW, lowered, 6, 9, 500, 0))
    assert after.next == 1 + 2 + 494 and rules.left(after) == 0


def test_a_standalone_jump_does_not_look_like_a_lost_fence():
    jumped = rules.jump_alone(NEW._replace(fence_ms=9), 0, 5, 0)
    assert not rules.shows_loss(jumped, jumped, 0)


@pytest.mark.parametrize(("ours", "theirs"), [(30, 70), (70, 30)])
def test_an_adopted_counter_goes_on_above_both(ours, theirs):
    brought = NEW._replace(next=ours)
    merged = rules.adopt(brought, NEW._replace(next=theirs, max=40), 5)
    assert (merged.next, merged.floor, merged.max) == (70, ours, 1000)
    assert rules.adopt(brought, merged, 6) is merged and rules.adopt(brought, None, 5).floor == ours
    assert not rules.adopt(brought, rules.delete("c", NEW, 5), 6).deleted


@pytest.mark.parametrize(("ours", "last"), [(40, 40), (41, 1000)])
def test_an_adoption_keeps_the_clusters_settings_and_raises_its_max_only_if_it_must(ours, last):
    merged = stored(rules.adopt(NEW._replace(next=ours), NEW._replace(max=40, rate=7, ordered=True), 5))
    assert (merged.next, merged.max, merged.rate, merged.ordered) == (ours, last, 7, True)


def test_an_adoption_does_not_lower_the_max_of_a_counter_that_is_used_up():
    merged = stored(rules.adopt(NEW._replace(next=30, max=40), NEW._replace(next=1001), 5))
    assert (merged.next, merged.max) == (1001, 1000)
