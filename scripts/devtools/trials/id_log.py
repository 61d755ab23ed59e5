"""Keeps every ID that was received, as runs of consecutive IDs, and finds each repeat exactly.

It shares no code with the ledger, so that one bug cannot both repeat an ID and hide it.
"""

import threading
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from snowflaked.ids.layout import Layout, Slot

ANY_SERVER = -1
MAX_EXAMPLES = 5


@dataclass
class Findings:
    """The counts are by phase. A repeat or a hand-over belongs to the later of its two phases."""

    ids: Counter[int] = field(default_factory=Counter)
    duplicates: Counter[int] = field(default_factory=Counter)
    handovers: Counter[int] = field(default_factory=Counter)
    examples: list[int] = field(default_factory=list)

    def failures(self) -> list[str]:
        examples = ", ".join(map(str, self.examples))
        return [f"{self.duplicates.total():,} IDs were repeats, such as {examples}."] if examples else []


class IdLog:
    """For IDs of the default layout. Threads may share it."""

    def __init__(self) -> None:
        self.count = 0
        self._runs = array("q")  # first ID, end, phase and server of each
        self._lock = threading.Lock()

    def add(self, ids: list[int], phase: int = 0, server: int = ANY_SERVER) -> None:
        with self._lock:
            self.count += len(ids)
            for first, end in _runs(ids):
                self._runs.extend((first, end, phase, server))

    def check(self) -> Findings:
        found, layout = Findings(), Layout()
        holders: dict[Slot, tuple[int, int]] = {}
        seen_end, seen_phase = -(2**63), 0
        for first, end, phase, server in sorted(zip(*(self._runs[n::4] for n in range(4)), strict=True)):
            found.ids[phase] += end - first
            if first < seen_end:
                found.duplicates[max(phase, seen_phase)] += min(end, seen_end) - first
                if len(found.examples) < MAX_EXAMPLES:
                    found.examples.append(first)
            if end > seen_end:
                seen_end, seen_phase = end, phase
            if server != ANY_SERVER:
                slot = layout.decompose(first).slot
                holder, holder_phase = holders.get(slot, (server, phase))
                if holder != server:
                    found.handovers[max(phase, holder_phase)] += 1
                holders[slot] = server, phase
        return found


def _runs(ids: list[int]) -> Iterator[tuple[int, int]]:
    """Halves the list until each part is consecutive, which spares a Python step for each ID."""
    if not ids:
        return
    first, end = ids[0], ids[0] + len(ids)
    if ids[-1] == end - 1 and ids == list(range(first, end)):
        yield first, end
    else:
        yield from _runs(ids[: len(ids) // 2])
        yield from _runs(ids[len(ids) // 2 :])
