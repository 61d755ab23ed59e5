"""The numbers that one server holds of one counter, and how many more it asks for."""

import random

import pytest

from snowflaked.counters.reserve import CHECKS, SMALLEST_RANGE, WINDOW_S, Reserve


@pytest.mark.parametrize("seed", range(3))
def test_a_reserve_issues_exactly_the_numbers_that_it_was_given_once_each_and_in_order(seed):
    draw, reserve, held, top, last_start, issued = random.Random(seed), Reserve(0), [], 1, 0, 0
    for _ in range(400):
        match draw.choice(["add", "add", "take", "take", "open", "drop", "give up"]):
            case "add":
                gap, count = draw.choice([0, 1, 50]), draw.choice([0, 1, 2, 300])
                if count and (gap or held[-1:] != [top - 1]):
                    last_start = top + gap
                reserve.add(numbers := range(top + gap, top := top + gap + count))
                held += numbers
            case "take":
                count = min(draw.choice([1, 3, 400]), len(held))
                assert [first + n for first, size in reserve.take(count) for n in range(size)] == held[:count]
                held, issued = held[count:], issued + count
            case "open":
                reserve.open()
                numbers, reserve.next = range(reserve.next, reserve.stop), reserve.stop
                assert list(numbers) == held[: len(numbers)]
                held, issued = held[len(numbers) :], issued + len(numbers)
                reserve.drop_below(0)
            case "drop":
                reserve.drop_below(floor := draw.choice([0, *held[:3], top - 1]))
                held = [number for number in held if number >= floor]
            case "give up":
                assert list(reserve.give_up()) == [number for number in held if number >= last_start]
                held = []
        assert reserve.left == len(held) and reserve.stop == reserve.next
        assert reserve.measure(0) * WINDOW_S == pytest.approx(issued)


def test_callers_may_help_themselves_only_until_the_rate_is_due_to_be_measured():
    reserve = Reserve(0)
    reserve.add(range(1, 1 + 10 * CHECKS))
    reserve.open()
    assert (reserve.next, reserve.stop) == (1, 11)


def test_a_quiet_counter_is_topped_up_by_the_smallest_range_when_under_half_of_it_is_left():
    for left, wanted in (
        (0, SMALLEST_RANGE),
        (SMALLEST_RANGE // 2 - 1, SMALLEST_RANGE),
        (SMALLEST_RANGE // 2, 0),
    ):
        reserve = Reserve(0)
        reserve.add(range(1, 1 + left))
        assert reserve.wanted(0) == wanted


@pytest.mark.parametrize("every_s", [1, 600])
def test_a_steady_rate_is_measured_rightly_however_seldom_it_is_measured(every_s):
    reserve = Reserve(0)
    reserve.add(range(1, 10**6))
    for second in range(every_s, 1201, every_s):
        reserve.take(7 * every_s)
        rate = reserve.measure(second * 1000)
    assert rate == pytest.approx(7) == reserve.measure(0)


@pytest.mark.parametrize("per_second", [1, 5000])
def test_the_reserve_settles_between_ten_and_fifteen_minutes(per_second):
    reserve, top, ranges = Reserve(0), 1, 0
    for second in range(3600):
        if wanted := reserve.wanted(second * 1000):
            reserve.add(range(top, top := top + wanted))
            ranges += second > 600
        if second == 0:
            reserve.add(range(top, top := top + per_second))
        reserve.take(per_second)
        assert second < 600 or 590 <= reserve.left / per_second <= 910
    assert ranges <= 11
