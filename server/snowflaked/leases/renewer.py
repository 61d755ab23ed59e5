"""Keeps the mark ahead of the clock, in the background, and reports why when it cannot."""

import asyncio
import logging
from typing import Protocol

from snowflaked.base.times import format_duration, monotonic_ms, wall_ms
from snowflaked.base.waiting import wait
from snowflaked.ids.issuer import Issuer

MARK_EVERY_S = 0.8
RETRY_EVERY_S = 0.2
STOP_TIMEOUT_S = 5.0

log = logging.getLogger(__name__)


class CeilingSource(Protocol):
    """Whatever holds the slot and sets the ceiling: a StandaloneSlot or a SlotHolder."""

    async def raise_mark(self) -> None:
        """Saves a mark ahead of the clock, and raises the ceiling. Raises OSError."""

    async def release(self) -> None:
        """Stops issuing, and records a clean stop."""


class Renewer:
    """Renews the mark, which is all that a standalone server needs. ClusterRenewer adds the lease."""

    def __init__(self, source: CeilingSource, issuer: Issuer, max_skew_ms: int) -> None:
        self.mark_failures = 0
        self._source = source
        self._issuer = issuer
        self._max_skew_ms = max_skew_ms
        self.disk_problem: str | None = None
        self._leading = False
        self._offset_ms = wall_ms() - monotonic_ms()
        issuer.problem = self.problem

    def problem(self) -> str | None:
        """What keeps the ceiling from rising."""
        return self.disk_problem

    def details(self) -> list[str]:
        """Lines for /readyz."""
        return []

    async def start(self) -> None:
        """Writes the first mark, so that IDs can be issued at once."""
        await self._raise_mark()

    async def run(self) -> None:
        """Raises the mark regularly, and whenever the issuer asks, until it is cancelled."""
        wanted = self._issuer.ceiling_wanted
        while True:
            await wait(wanted, self._pause_s())
            offset_ms = wall_ms() - monotonic_ms()
            if offset_ms - self._offset_ms > self._max_skew_ms:
                self._on_leap(offset_ms - self._offset_ms)
            self._offset_ms = offset_ms
            await self._raise_mark()
            await asyncio.sleep(0.01)  # or a stream of refused requests would keep this loop spinning

    async def leave_discovery(self) -> None:
        """Removes the server from discovery. A standalone server has nothing to do."""

    async def stop(self) -> None:
        """Releases the slot and records a clean stop. Call it after `run` has been cancelled."""
        try:
            await asyncio.wait_for(self._source.release(), STOP_TIMEOUT_S)
        except OSError as error:
            log.warning("Could not record the clean stop (%r); the next start treats it as a crash", error)

    def _pause_s(self) -> float:
        issuer = self._issuer
        if (lead_ms := issuer.lead_ms) and not self._leading:
            log.warning("Timestamps run %s ahead of the clock, until it catches up", format_duration(lead_ms))
        self._leading = lead_ms > 0
        if self.disk_problem:
            return RETRY_EVERY_S
        # With a lead, just after a start or a claim, the mark is only a little ahead of the timestamps.
        left_s = (issuer.generator.ceiling_ms - wall_ms() - lead_ms) / 1000
        return min(max(left_s / 2, 0.01), MARK_EVERY_S) if lead_ms else MARK_EVERY_S

    def _on_leap(self, leap_ms: int) -> None:
        log.warning("The clock jumped %s ahead", format_duration(leap_ms))

    async def _raise_mark(self) -> None:
        try:
            await self._source.raise_mark()
        except OSError as error:
            self._disk_failed(error)
        else:
            if self.disk_problem and self._issuer.generator.ceiling_ms > wall_ms():
                log.info("The state directory can be written again")
                self.disk_problem = None

    def _disk_failed(self, error: OSError) -> None:
        self.mark_failures += 1
        problem = (
            f"Cannot write the mark to the state directory: {error.strerror}. IDs past the last mark are"
            " refused until its disk works again."
        )
        if problem != self.disk_problem:
            log.error("%s", problem)
        self.disk_problem = problem
