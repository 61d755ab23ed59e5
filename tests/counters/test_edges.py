"""The rules that keep a counter from repeating a number, each at its edge."""

import pytest

from snowflaked.counters import rules
from snowflaked_client.errors import Conflict, InvalidRequest

NEW = rules.create("c", None, 0, max=1000, rate=1000, burst=1)  # one number a millisecond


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


@pytest.mark.parametrize(("ours", "theirs"), [(30, 70), (70, 30)])
def test_an_adopted_counter_goes_on_above_both(ours, theirs):
    brought = NEW._replace(next=ours)
    merged = rules.adopt(brought, NEW._replace(next=theirs, max=40), 5)
    assert (merged.next, merged.floor, merged.max) == (70, ours, 1000)
    assert rules.adopt(brought, merged, 6) is merged and rules.adopt(brought, None, 5).floor == ours
    assert not rules.adopt(brought, rules.delete("c", NEW, 5), 6).deleted
