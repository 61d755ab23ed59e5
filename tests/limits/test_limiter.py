import asyncio
import json
import math
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from snowflaked import RateLimiter

TIMELINES = json.loads((Path(__file__).parents[1] / "vectors/rate-limits.json").read_text())


class Clock:
    def __init__(self):
        self.us = 0

    def monotonic_ns(self):
        return 123_456_789 + self.us * 1000

    def sleep(self, seconds):
        self.us += round(seconds * 1e6)


@pytest.fixture
def clock():
    return Clock()


def waits(limiter, *permits):
    return [limiter.acquire(n) for n in permits]


@pytest.mark.parametrize("awaited", [False, True])
@pytest.mark.parametrize("timeline", TIMELINES)
def test_guavas_timelines_match_to_the_microsecond(timeline, awaited, clock):
    limiter = RateLimiter(timeline["rate"], warmup_s=timeline["warmup_us"] / 1e6, clock=clock)

    async def call(name, *arguments):
        if awaited:
            return await getattr(limiter, f"{name}_async")(*arguments)
        return getattr(limiter, name)(*arguments)

    async def play():
        for step in timeline["steps"]:
            granted, before_us = True, clock.us
            match step["do"]:
                case "idle", us:
                    clock.us += us
                case "set_rate", rate:
                    limiter.set_rate(rate)
                case "acquire", permits:
                    assert await call("acquire", permits) == (step["clock_us"] - before_us) / 1e6
                case "try_acquire", permits, timeout_us:
                    granted = await call("try_acquire", permits, timeout_us / 1e6)
            assert (granted, clock.us) == (step["granted"], step["clock_us"]), step

    asyncio.run(play())


@pytest.mark.parametrize("warmup_s", [0, 5e-324, 1e-9, 9.99e-7, 1e-6, 1e-3])
def test_a_warm_up_of_nearly_zero_still_limits(warmup_s, clock):
    limiter = RateLimiter(1, warmup_s=warmup_s, clock=clock)
    clock.us += 1
    assert sum(waits(limiter, 1, 1, 1, 1, 1)) == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("rate", [math.inf, 10**400], ids=["inf", "huge"])
@pytest.mark.parametrize(
    ("options", "free"), [({}, 2), ({"warmup_s": 1}, 1), ({"burst_s": 0}, 1), ({"start_full": True}, 2)]
)
def test_an_infinite_rate_can_be_lowered_and_leaves_the_limiter_full_or_warm(rate, options, free, clock):
    limiter = RateLimiter(rate, clock=clock, **options)
    assert waits(limiter, 10**12, 10**12) == [0, 0]
    clock.sleep(5)
    limiter.set_rate(1)
    assert waits(limiter, 1, 1, 1, 1, 1) == [0] * free + [1] * (5 - free)


def test_idle_time_before_a_change_of_rate_is_stored_once(clock):
    limiter = RateLimiter(10, clock=clock)
    clock.sleep(0.5)
    limiter.set_rate(20)
    assert waits(limiter, 20, 1) == [0, 0.5]


@pytest.mark.parametrize("rate", [5e-324, 1])
def test_no_wait_exceeds_a_hundred_years(rate, clock):
    limiter = RateLimiter(rate, burst_s=1e9, clock=clock)
    assert waits(limiter, 2**63, 1) == [0, 100 * 365 * 86_400]


def test_a_timeout_must_be_a_number():
    with pytest.raises(ValueError, match="timeout_s must be"):
        RateLimiter(1).try_acquire(1, math.nan)


@pytest.mark.parametrize("timeout_s", [2**63, 10**400, 1e308, math.inf], ids=lambda n: str(n)[:8])
def test_a_huge_timeout_does_not_overflow(timeout_s, clock):
    limiter = RateLimiter(1, clock=clock)
    limiter.acquire()
    assert not limiter.try_acquire(1, -timeout_s) and not limiter.try_acquire(1, 0.999_999)
    assert limiter.try_acquire(1, timeout_s) and clock.us == 1_000_000


@pytest.mark.parametrize("rate", [0, -1, math.nan, -math.inf])
def test_a_rate_must_be_above_zero(rate):
    with pytest.raises(ValueError, match="rate must be above 0"):
        RateLimiter(rate)
    limiter = RateLimiter(5)
    with pytest.raises(ValueError, match="rate must be above 0"):
        limiter.set_rate(rate)
    assert limiter.rate == 5


@pytest.mark.parametrize("permits", [0, -1, 0.5, math.nan, math.inf])
def test_permits_below_one_are_an_error(permits):
    for call in (RateLimiter(1).acquire, RateLimiter(1).try_acquire):
        with pytest.raises(ValueError, match="permits must be"):
            call(permits)


@pytest.mark.parametrize("value", [-1, math.nan])
@pytest.mark.parametrize("option", ["warmup_s", "burst_s", "max_borrow"])
def test_a_bad_option_is_named(option, value):
    with pytest.raises(ValueError, match=option):
        RateLimiter(1, **{option: value})


def test_borrowing_is_paid_for_by_the_next_caller_up_to_the_cap(clock):
    assert waits(RateLimiter(10, clock=clock), 100, 1) == [0, 10]
    assert waits(RateLimiter(10, max_borrow=20, clock=clock), 100, 1) == [8, 2]
    assert waits(RateLimiter(10, max_borrow=0, clock=clock), 100, 1) == [10, 0.1]
    assert waits(RateLimiter(10, max_borrow=2, start_full=True, clock=clock), 5, 9, 1) == [0, 0.2, 0.2]
    assert waits(RateLimiter(1, max_borrow=1, warmup_s=4, clock=clock), 1, 1) == [0, 2.5]


def test_a_request_over_the_cap_is_refused_at_no_cost(clock):
    limiter = RateLimiter(10, max_borrow=0, start_full=True, clock=clock)
    assert not limiter.try_acquire(11)
    assert limiter.try_acquire(10) and not limiter.try_acquire(1)


def test_a_limiter_can_start_full_and_never_stores_more_than_its_burst(clock):
    limiter = RateLimiter(10, burst_s=3, start_full=True, clock=clock)
    for _ in range(2):
        assert waits(limiter, 30, 1, 1) == [0, 0, 0.1]
        clock.sleep(1000)


@pytest.mark.parametrize("rate", [7000, 600_000, 3_000_000])
def test_high_rates_are_kept_though_a_permit_costs_a_fraction_of_a_microsecond(rate, clock):
    waits(RateLimiter(rate, clock=clock), *[1] * 3001)
    assert clock.us == pytest.approx(3000 / rate * 1e6, abs=1)


rates = st.floats(0, exclude_min=True)


@given(
    rates,
    st.floats(0, 1e9),
    st.floats(0, 1e9),
    st.floats(0),
    st.lists(st.tuples(rates, st.integers(1, 2**63), st.floats(0, 1e6)), max_size=5),
)
def test_any_allowed_values_give_waits_that_can_be_slept(rate, warmup_s, burst_s, max_borrow, steps):
    clock = Clock()
    limiter = RateLimiter(rate, warmup_s=warmup_s, burst_s=burst_s, max_borrow=max_borrow, clock=clock)
    for next_rate, permits, idle_s in steps:
        assert 0 <= limiter.acquire(permits) < threading.TIMEOUT_MAX
        limiter.set_rate(next_rate)
        clock.sleep(idle_s)


def test_threads_each_get_a_turn_of_their_own(clock):
    clock.sleep = lambda seconds: None
    limiter = RateLimiter(1, clock=clock)
    read_clock = clock.monotonic_ns
    clock.monotonic_ns = lambda: time.sleep(0) or read_clock()  # invites a switch of threads
    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(limiter.acquire, [1] * 1000)) == list(range(1000))


def test_a_sleeping_caller_holds_no_lock(clock):
    limiter, answers = RateLimiter(1, clock=clock), []
    with ThreadPoolExecutor(1) as pool:
        clock.sleep = lambda _: answers.append(pool.submit(limiter.try_acquire).result(20))
        waits(limiter, 1, 1)
    assert answers == [False]


def test_an_awaited_wait_leaves_the_loop_free_and_holds_no_thread():
    async def main():
        await asyncio.get_running_loop().shutdown_default_executor()
        limiter = RateLimiter(0.001)
        await limiter.acquire_async()
        waiting = asyncio.create_task(limiter.acquire_async())
        await asyncio.sleep(0)
        assert not await limiter.try_acquire_async() and not waiting.done()

    asyncio.run(main())


def test_the_real_clock_is_the_default():
    started = time.monotonic()
    waits(RateLimiter(100), 5, 1)
    assert time.monotonic() - started >= 0.049


def test_importing_the_limiter_loads_neither_asyncio_nor_thrift():
    program = (
        "import sys; from snowflaked import RateLimiter; print({'asyncio', 'thriftpy2'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
