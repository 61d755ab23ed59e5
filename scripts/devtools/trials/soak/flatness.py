"""The rule that says whether a figure stayed flat."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple


@dataclass(frozen=True)
class Period:
    minute: float  # at its end
    resident_mib: float
    descriptors: int
    p99_ms: float
    ids: int


class Rule(NamedTuple):
    label: str
    factor: float
    allowance: float


RULES = {
    "resident_mib": Rule("Resident memory (MiB)", 1.03, 0),
    "descriptors": Rule("Descriptors", 1, 2),
    "p99_ms": Rule("p99 of get_id (ms)", 1.25, 0.5),
}


@dataclass(frozen=True)
class Verdict:
    early: float
    late: float
    limit: float
    flat: bool


def judge(periods: Sequence[Period]) -> dict[str, Verdict]:
    """The last quarter's median against the second's. The first quarter is for caches to fill."""
    quarter = len(periods) // 4
    verdicts = {}
    for figure, rule in RULES.items():
        values = [getattr(period, figure) for period in periods]
        early, late = median(values[quarter : 2 * quarter]), median(values[-quarter:])
        limit = early * rule.factor + rule.allowance
        verdicts[figure] = Verdict(early, late, limit, late <= limit)
    return verdicts
