"""The durable mark, which runs ahead of every stamp, and the tenure of a standalone server."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from snowflaked.ids.layout import Slot
from snowflaked.ids.lead import Lead
from snowflaked.leases.rules.state import Lease, State

MARK_AHEAD_MS = 2000


class Disk(Protocol):
    """Durable storage for the State: the state file, or the simulation's disk."""

    @property
    def inode(self) -> int:
        """The state file's inode, which tells the original from a copy."""

    async def write(self, state: State) -> None:
        """Saves the state durably.

        Writes land in the order of the calls. After an OSError, the write may or may not have landed.
        """


class Stamper(Protocol):
    """The generator, as the leases see it."""

    @property
    def lead(self) -> Lead:
        """The object that chooses timestamps while the clock is behind."""

    @property
    def last_ms(self) -> int:
        """The timestamp of the last ID, or the floor if none has been issued."""

    def grant(self, slot: Slot, floor_ms: int) -> None:
        """Starts using a slot, for timestamps above `floor_ms`."""

    def limit(self, ceiling_ms: int) -> None:
        """Sets the ceiling: the last millisecond that may be used."""

    def revoke(self) -> None:
        """Stops using the slot."""


class Marks:
    """Holds the State, and saves changes to it.

    Changes build on `wanted`, so that tasks that save at the same time lose nothing. Only `durable` is known
    to be on disk, so only it may raise a ceiling.
    """

    def __init__(self, disk: Disk, state: State) -> None:
        self.disk = disk
        self.wanted = self.durable = state

    async def save(self, state: State) -> None:
        """Writes the state to disk, and then makes it `durable`. Raises OSError."""
        self.wanted = state
        await self.disk.write(state)
        self.durable = state

    def note(self, state: State) -> None:
        """Leaves a change for the next save."""
        self.wanted = state

    async def raise_mark(self, slot: Slot, mark_ms: int) -> None:
        """Saves a later mark for the slot. It never lowers one."""
        if mark_ms > self.durable.mark(slot):
            await self.save(self.wanted.with_mark(slot, max(mark_ms, self.wanted.mark(slot))))

    async def save_lease(self, lease: Lease | None) -> None:
        """Saves the lease, or deletes it if given None."""
        await self.save(replace(self.wanted, lease=lease))

    async def close_tenure(self, slot: Slot, last_ms: int) -> None:
        """Drops the lease, and lowers the mark so that the next start need not wait."""
        lowered = self.wanted.with_mark(slot, min(last_ms, self.wanted.mark(slot)))
        await self.save(replace(lowered, lease=None))

    def floor(self, used_until_ms: int, now_ms: int) -> int:
        """The floor of a new tenure: the latest of the slot's last use, the present and --not-before.

        Never starting in the past also protects a directory that was lost or restored.
        """
        return max(used_until_ms, now_ms - 1, self.durable.not_before_ms)


class StandaloneSlot:
    """One fixed slot, bounded by the mark alone."""

    def __init__(self, slot: Slot, marks: Marks, stamper: Stamper, wall_ms: Callable[[], int]) -> None:
        self._slot = slot
        self._marks = marks
        self._stamper = stamper
        self._wall_ms = wall_ms
        stamper.grant(slot, marks.floor(marks.durable.mark(slot), wall_ms()))

    async def raise_mark(self) -> None:
        """Saves a mark ahead of the clock, and raises the ceiling to it."""
        if (now_ms := self._wall_ms()) <= self._marks.durable.layout.last_ms:
            await self._marks.raise_mark(self._slot, self._stamper.lead.mark(now_ms, MARK_AHEAD_MS))
        self._stamper.limit(self._marks.durable.mark(self._slot))

    async def release(self) -> None:
        """Stops issuing, and lowers the mark to the last ID so that the next start need not wait."""
        self._stamper.revoke()
        await self._marks.close_tenure(self._slot, self._stamper.last_ms)
