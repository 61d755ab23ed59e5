"""Counters cheap enough for the request path. ops/metrics exports them."""

from bisect import bisect_left

MAX_LABELS = 1000
OTHER = "_other"  # no useragent starts with an underscore


class LabelCounts:
    """A count for each label: the first 999 by name, and the rest as one."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}

    def add(self, label: str, amount: int = 1) -> None:
        """Adds to a label's count, or to OTHER's if there are too many labels."""
        counts = self.counts
        if label not in counts:
            label = label if len(counts) < MAX_LABELS - 1 else OTHER
            counts.setdefault(label, 0)
        counts[label] += amount

    def add_one_each(self, labels: list[str]) -> None:
        """Adds 1 for each label."""
        counts = self.counts
        if OTHER not in counts:
            for label in labels:
                self.add(label)
            return
        named = list(filter(counts.__contains__, labels))
        counts[OTHER] += len(labels) - len(named)
        for label in named:
            counts[label] += 1


class Durations:
    """A histogram of seconds."""

    BOUNDS_S = (0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 1.0, 5.0)

    def __init__(self) -> None:
        self.buckets = [0] * (len(self.BOUNDS_S) + 1)
        self.total_s = 0.0

    def add(self, seconds: float, times: int = 1) -> None:
        """Records a duration, `times` times over."""
        self.buckets[bisect_left(self.BOUNDS_S, seconds)] += times
        self.total_s += seconds * times
