"""The public rate limiter."""

import math
import threading
import time
from typing import Protocol

from snowflaked.limits.schedule import Schedule

MAX_PERMITS = 2**63
MAX_SECONDS = 1e9


class Clock(Protocol):
    """The time source of a RateLimiter. The `time` module is one."""

    def monotonic_ns(self) -> int:
        """The time in nanoseconds, on a clock that never goes back."""

    def sleep(self, seconds: float, /) -> object:
        """Blocks for that long."""


class RateLimiter:
    """Hands out `rate` permits a second, as Guava's RateLimiter does. It is thread-safe.

    A request may borrow ahead, and the next one pays. `max_borrow` caps that, in permits: a larger request
    waits for the rest itself. The limiter stores up to `burst_s` of unused permits, and starts with none
    unless `start_full` is set. With `warmup_s` it stores none: it starts at a third of the rate, reaches
    all of it after that many seconds of use, and cools again when idle.

    `max_borrow=0` gives a classic token bucket, and a rate of `math.inf` means no limit. For tests, pass a
    `clock` with `monotonic_ns()` and `sleep(seconds)`. Bad values raise ValueError, but a negative timeout
    counts as 0.

    It differs from Guava 31.1 in three ways. `warmup_s=0` means no warm-up, and a very short warm-up still
    limits. Above 1,000 permits a second it keeps fractions of a microsecond, where Guava drops them and so
    runs fast. No wait exceeds 100 years.
    """

    def __init__(
        self,
        rate: float,
        *,
        warmup_s: float = 0,
        burst_s: float = 1,
        max_borrow: float = math.inf,
        start_full: bool = False,
        clock: Clock = time,
    ) -> None:
        _check_rate(rate)
        for name, seconds in (("warmup_s", warmup_s), ("burst_s", burst_s)):
            if not 0 <= seconds <= MAX_SECONDS:
                raise ValueError(f"{name} must be from 0 to {MAX_SECONDS:,.0f} seconds, not {seconds!r}.")
        if not max_borrow >= 0:
            raise ValueError(f"max_borrow must be 0 or more permits, not {max_borrow!r}.")
        self._schedule = Schedule(
            rate, warmup_s=warmup_s, burst_s=burst_s, max_borrow=max_borrow, start_full=start_full
        )
        self._clock = clock
        self._started_ns = clock.monotonic_ns()
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return f"RateLimiter(rate={self.rate!r})"

    @property
    def rate(self) -> float:
        """Permits a second."""
        return self._schedule.rate

    def set_rate(self, rate: float) -> None:
        """Changes the rate, in permits a second.

        Callers that already wait keep their time, and what was borrowed is paid for at the old rate.
        """
        _check_rate(rate)
        with self._lock:
            self._schedule.set_rate(rate, self._now_us())

    def acquire(self, permits: int = 1) -> float:
        """Waits for the permits, and returns the seconds waited."""
        wait_s = self._reserve(permits, math.inf)
        if wait_s:
            self._clock.sleep(wait_s)
        return wait_s or 0.0

    def try_acquire(self, permits: int = 1, timeout_s: float = 0) -> bool:
        """Waits for the permits if they come within the timeout. Otherwise returns False at once."""
        wait_s = self._reserve(permits, timeout_s)
        if wait_s:
            self._clock.sleep(wait_s)
        return wait_s is not None

    async def acquire_async(self, permits: int = 1) -> float:
        """`acquire` for asyncio. If it is cancelled, its permits stay spent."""
        wait_s = self._reserve(permits, math.inf)
        if wait_s:
            await self._sleep_async(wait_s)
        return wait_s or 0.0

    async def try_acquire_async(self, permits: int = 1, timeout_s: float = 0) -> bool:
        """`try_acquire` for asyncio. If it is cancelled, its permits stay spent."""
        wait_s = self._reserve(permits, timeout_s)
        if wait_s:
            await self._sleep_async(wait_s)
        return wait_s is not None

    def _reserve(self, permits: int, timeout_s: float) -> float | None:
        if not 1 <= permits <= MAX_PERMITS:
            raise ValueError(f"permits must be from 1 to 2**63, not {permits!r}.")
        if timeout_s != timeout_s:
            raise ValueError("timeout_s must be a number of seconds, not nan.")
        timeout_us = math.inf if timeout_s > MAX_SECONDS else round(max(timeout_s, 0) * 1e6)
        with self._lock:
            wait_us = self._schedule.reserve(permits, self._now_us(), timeout_us)
        return None if wait_us is None else wait_us / 1e6

    def _now_us(self) -> int:
        return (self._clock.monotonic_ns() - self._started_ns) // 1000

    async def _sleep_async(self, seconds: float) -> None:
        import asyncio  # slow to import, and only its users should pay

        if self._clock.sleep is time.sleep:
            await asyncio.sleep(seconds)
        else:  # another clock's sleep may block
            await asyncio.to_thread(self._clock.sleep, seconds)


def _check_rate(rate: float) -> None:
    if not rate > 0:
        raise ValueError(f"rate must be above 0 permits a second, not {rate!r}.")
