"""When permits may be had, by Guava's rules. Times are whole microseconds, and are handed in."""

from snowflaked.limits.warmup import WarmUp

CENTURY_US = 100 * 365 * 86_400 * 10**6  # waits stop growing here, well short of what sleep() refuses
# Guava drops each cost's fraction of a microsecond: 600,000/s runs at a million, and above a million nothing
# is limited. Where that would be off by over 0.1%, we carry the fraction to the next request.
CARRY_BELOW_US = 1000


class Schedule:
    """Computes how long each request for permits must wait.

    A request goes ahead once all earlier ones are paid for, and its own cost delays the next.
    """

    def __init__(
        self, rate: float, *, warmup_s: float, burst_s: float, max_borrow: float, start_full: bool
    ) -> None:
        self._warmup_us = round(warmup_s * 1e6)
        self._burst_s = 0.0 if warmup_s else burst_s
        self._max_borrow = max_borrow
        self._paid_at_us = 0
        self._carry_us = 0.0
        self._tune(rate)
        # With a warm-up, what is stored is coldness.
        self._stored = self._capacity if start_full or warmup_s else 0.0

    def set_rate(self, rate: float, now_us: int) -> None:
        """Changes the rate, and scales the stored permits to the new capacity."""
        self._stored = self._stored_at(now_us)
        self._paid_at_us = max(self._paid_at_us, now_us)
        old_capacity = self._capacity
        self._tune(rate)
        if old_capacity:
            self._stored = self._stored * self._capacity / old_capacity
        else:  # the rate was infinite, which leaves a limiter full, or warm
            self._stored = 0.0 if self._warmup else self._capacity

    def reserve(self, permits: float, now_us: int, timeout_us: float) -> int | None:
        """Takes the permits and returns the wait. None, with nothing changed, if it is over the timeout."""
        stored = self._stored_at(now_us)
        spent = min(permits, stored)
        parts_us = self._costs_us(stored, spent, fresh=permits - spent)
        if self._interval_us < CARRY_BELOW_US:
            cost_us, carry_us = divmod(sum(parts_us, self._carry_us), 1)
        else:
            cost_us, carry_us = sum(map(int, parts_us)), 0.0
        wait_us = max(self._paid_at_us - now_us, 0)
        paid_in_us = min(wait_us + int(cost_us), CENTURY_US)
        if permits > self._max_borrow:  # the caller itself waits for all but the part that it may borrow
            wait_us = max(wait_us, paid_in_us - int(self._max_borrow * self._interval_us))
        if wait_us > timeout_us:
            return None
        self._stored, self._paid_at_us, self._carry_us = stored - spent, now_us + paid_in_us, carry_us
        return wait_us

    def _costs_us(self, stored: float, spent: float, fresh: float) -> tuple[float, ...]:
        """The cost of a request, in the parts that Guava truncates one by one."""
        if self._warmup is None:
            return (fresh * self._interval_us,)
        cold, cold_us = self._warmup.on_slope(stored, spent)
        return cold_us, (spent - cold) * self._interval_us, fresh * self._interval_us

    def _stored_at(self, now_us: int) -> float:
        idle_us = now_us - self._paid_at_us
        if idle_us <= 0 or not self._capacity:
            return self._stored
        if self._warmup:
            return self._warmup.cooled(self._stored, idle_us)
        return min(self._capacity, self._stored + idle_us / self._interval_us)

    def _tune(self, rate: float) -> None:
        self.rate = rate
        unlimited = rate > 1e30  # infinite, or so near that the sums below would overflow
        self._interval_us = 0.0 if unlimited else min(1e6 / rate, CENTURY_US)
        self._warmup = (
            WarmUp(self._interval_us, self._warmup_us) if self._warmup_us and not unlimited else None
        )
        self._capacity = self._warmup.coldest if self._warmup else 0.0 if unlimited else self._burst_s * rate
