"""The figures for each kind of fault. Phase N is round N, from its first fault until service is whole."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from trials.chaos.faults import KINDS
from trials.chaos.load import DEFAULT, ID, ORDERED, WANTS, Call
from trials.chaos.plan import Round
from trials.frame import markdown_table
from trials.id_log import Findings
from trials.number_log import Verdict


@dataclass(frozen=True)
class Calls:
    made: int
    served: int

    @classmethod
    def of(cls, calls: Iterable[Call]) -> "Calls":
        outcomes = [call.served for call in calls]
        return cls(len(outcomes), sum(outcomes))

    def __str__(self) -> str:
        # Rounded down, so that 100% means every call.
        return f"{math.floor(10_000 * self.served / self.made) / 100:.2f}%" if self.made else "–"


@dataclass(frozen=True)
class Row:
    fault: str
    times: int
    times_overlapping: int
    ids: int
    duplicates: int
    handovers: int
    calls_alone: Calls
    calls_overlapping: Calls
    longest_call_ms: int  # of those for an ID, as the two above are
    default_counter_calls: Calls
    ordered_counter_calls: Calls


def tabulate(rounds: Sequence[Round], found: Findings, client_calls: Sequence[Call]) -> list[Row]:
    """A row for each kind, and the total last. A round of several faults counts in the row of each."""
    crowded = {phase for phase, faults in enumerate(rounds, 1) if len(faults) > 1}

    def calls(phases: Collection[int], want: str = ID) -> Calls:
        return Calls.of(call for call in client_calls if call.phase in phases and call.want == want)

    def row(name: str, hits: list[int], phases: set[int]) -> Row:
        ids, duplicates, handovers = (
            sum(counts[phase] for phase in phases)
            for counts in (found.ids, found.duplicates, found.handovers)
        )
        overlapping = sum(phase in crowded for phase in hits)
        alone, together = calls(set(hits) - crowded), calls(set(hits) & crowded)
        longest_s = max((c.seconds for c in client_calls if c.phase in phases and c.want == ID), default=0)
        served = alone, together, round(1000 * longest_s), calls(phases, DEFAULT), calls(phases, ORDERED)
        return Row(name, len(hits), overlapping, ids, duplicates, handovers, *served)

    dealt = [(fault.kind, phase) for phase, faults in enumerate(rounds, 1) for fault in faults]
    hits = {kind.name: [phase for its_kind, phase in dealt if its_kind is kind] for kind in KINDS}
    rows = [row(name, phases, set(phases)) for name, phases in hits.items() if phases]
    return [*rows, row("whole run", [phase for _, phase in dealt], set(found.ids))]


def by_library(client_calls: Sequence[Call]) -> dict[str, dict[str, Calls]]:
    return {
        library: {
            want: Calls.of(call for call in client_calls if (call.library, call.want) == (library, want))
            for want in WANTS
        }
        for library in sorted({call.library for call in client_calls})
    }


def libraries_markdown(client_calls: Sequence[Call]) -> str:
    rows = []
    for library, wants in by_library(client_calls).items():
        failed = (f"{calls.made - calls.served:,} of {calls.made:,}" for calls in wants.values())
        longest_s = max((c.seconds for c in client_calls if (c.library, c.want) == (library, ID)), default=0)
        rows.append([library, *failed, round(1000 * longest_s)])
    return markdown_table(
        ["Failed calls", "IDs", "Default counter", "Ordered counter", "Longest ID (ms)"], rows
    )


def counters_markdown(verdicts: Sequence[Verdict]) -> str:
    return markdown_table(
        ["Counter", "Numbers", "Duplicates", "Calls out of order"],
        [[each.counter, each.numbers, each.duplicates, each.out_of_order] for each in verdicts],
    )


def markdown(rows: Sequence[Row], seed: int, seconds: float) -> str:
    total = rows[-1]
    table = markdown_table(
        [
            "Fault",
            "Times",
            "Overlapping",
            "IDs",
            "Duplicates",
            "Hand-overs",
            "Served alone",
            "Served overlapping",
            "Longest call (ms)",
            "Default counter",
            "Ordered counter",
        ],
        [list(vars(row).values()) for row in rows],
    )
    return (
        f"{table}\n\nSeed {seed}: {total.times:,} faults and {total.ids:,} IDs in {seconds:,.0f} s, with"
        f" {total.duplicates:,} duplicates."
    )
