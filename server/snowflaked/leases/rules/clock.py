"""Decides whether to trust the wall clock. One jump ahead must not make a slot unusable for years."""

from collections.abc import Awaitable, Callable
from statistics import median_low
from typing import NamedTuple

from snowflaked.base.times import format_duration
from snowflaked_client.errors import Unavailable


class Clocks(NamedTuple):
    """The offsets of the other clocks that answered."""

    zookeeper: int | None
    peers: list[int]


def describe_skew(skew_ms: int, whose: str = "the cluster's") -> str:
    """Such as "2 min behind the cluster's"."""
    return f"{format_duration(abs(skew_ms))} {'ahead of' if skew_ms > 0 else 'behind'} {whose}"


class ClockCheck:
    """Compares the wall clock with those of ZooKeeper and the other servers.

    It works on offsets, wall time minus our monotonic time, so that a step during a check cannot fool it.
    """

    def __init__(
        self,
        wall_ms: Callable[[], int],
        monotonic_ms: Callable[[], int],
        references: Callable[[], Awaitable[Clocks]],
        max_skew_ms: int,
        max_lead_ms: int = 0,
    ) -> None:
        self.wall_ms = wall_ms
        self.monotonic_ms = monotonic_ms
        self.max_skew_ms = max_skew_ms
        # Between two trusted clocks: each may be one skew off when it is checked, and step by another unseen.
        self.worst_difference_ms = 4 * max_skew_ms
        self.max_lead_ms = max_lead_ms
        self._references = references
        self._checked: int | None = None  # our offset at the last check that passed
        self._agreed: int | None = (
            None  # that offset, or the others' where a lead makes up for the difference
        )
        self._unchallenged: int | None = None  # our offset when no other clock could be reached
        self._disagreement_ms: int | None = None

    @property
    def disagreement_ms(self) -> int | None:
        """Our clock minus the others', if the last check failed and the clock is still not trusted."""
        return self._disagreement_ms if self.trusted_now() is None else None

    def trusted_now(self) -> int | None:
        """The time, or None if the clock is unchecked or has jumped ahead since its check."""
        return self._now_near(self._agreed)

    def cluster_time(self, now_ms: int) -> int:
        """What the others' clocks should read, where ours reads this after a step back within the lead."""
        expected_ms = now_ms if self._agreed is None else self.monotonic_ms() + self._agreed
        return min(max(now_ms, expected_ms), now_ms + self.max_lead_ms)

    def is_surely_before(self, time_ms: int) -> bool:
        """Whether no trusted clock can have reached that time. A step back of ours does not make it so."""
        if self._agreed is None:
            return False
        return max(self.wall_ms(), self.monotonic_ms() + self._agreed) + self.worst_difference_ms < time_ms

    def unchallenged_now(self) -> int | None:
        """The time, also where it could not be checked. Good only within a confirmed lease."""
        return self.trusted_now() or self._now_near(self._unchallenged)

    async def check(self) -> None:
        """Compares the clock with the median of the others, unless it is still trusted."""
        if self.trusted_now() is not None:
            self._unchallenged = self._disagreement_ms = None  # they say nothing about the next leap
            return
        ours, skew_ms = await self._compare()
        self._unchallenged = self._disagreement_ms = None
        if skew_ms is None:
            self._unchallenged = ours
        elif not self._accept(ours, skew_ms):
            self._disagreement_ms = skew_ms

    async def check_for_fence(self) -> None:
        """Checks even a trusted clock: drift, or a suspended machine, sets both of our clocks back unseen.

        Raises Unavailable if the others disagree with it. It then stays trusted for stamping, since they may
        be the wrong ones, and any time within a lease is safe.
        """
        self.doubt_a_leap_back()
        if self.trusted_now() is None:
            self._agreed = None  # or a step back would restore the trust without a check
            return await self.check()
        ours, skew_ms = await self._compare()
        if skew_ms is None:
            raise Unavailable("Raising or lifting a fence waits for the clock check.")
        if not self._accept(ours, skew_ms):
            raise Unavailable(
                f"This server's clock is {describe_skew(skew_ms)}, so it cannot raise or lift a fence."
                " Correct its clock, or ZooKeeper's."
            )

    def go_unchecked(self) -> None:
        """Treats a check that has not ended yet as one that found nobody to ask."""
        if self._agreed is None and self._disagreement_ms is None and self._unchallenged is None:
            self._unchallenged = self.wall_ms() - self.monotonic_ms()

    def doubt_a_leap_back(self) -> None:
        """Stops trusting the clock until the next check, if it has jumped far back."""
        if (
            self._checked is not None
            and self.wall_ms() - self.monotonic_ms() < self._checked - self.max_skew_ms
        ):
            self._agreed = None

    def distrust(self) -> None:
        """Stops trusting the clock until the next check."""
        self._agreed = None

    async def _compare(self) -> tuple[int, int | None]:
        """Our offset, and how far it is ahead of the others' if any of them answers."""
        zookeeper, votes = await self._references()
        ours = self.wall_ms() - self.monotonic_ms()
        if zookeeper is not None:
            # Our own clock has a vote only on ZooKeeper's side, and ZooKeeper's breaks a tie. After a leap
            # it has none: the two may be one machine's clock.
            steady = self._checked is None or abs(ours - self._checked) <= self.max_skew_ms
            votes = votes + [zookeeper] * (1 + (steady and abs(ours - zookeeper) <= self.max_skew_ms))
            votes += [zookeeper] * (1 - len(votes) % 2)
        return ours, ours - median_low(votes) if votes else None

    def _accept(self, ours: int, skew_ms: int) -> bool:
        if abs(skew_ms) <= self.max_skew_ms:
            self._agreed = self._checked = ours
        elif -self.max_lead_ms <= skew_ms < 0:
            self._agreed, self._checked = ours - skew_ms, ours
        else:
            return False
        return True

    def _now_near(self, offset_ms: int | None) -> int | None:
        if offset_ms is None:
            return None
        # In this order, a pause in between looks like a leap and cannot hide one.
        latest_ms = self.monotonic_ms() + offset_ms + self.max_skew_ms
        now_ms = self.wall_ms()
        return now_ms if now_ms <= latest_ms else None
