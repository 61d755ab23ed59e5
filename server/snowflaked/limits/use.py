"""How much of each quota is used."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

WINDOW_S = 10


@dataclass(frozen=True)
class Use:
    """IDs a second by quota, over about WINDOW_S, added up over `servers_counted` of the live `servers`."""

    ids_per_s: Mapping[str, float]
    servers: int
    servers_counted: int


class Meter:
    """Turns this server's counts of IDs into rates."""

    def __init__(self, now: float) -> None:
        self._samples: deque[tuple[float, Mapping[str, int]]] = deque([(now, {})], maxlen=WINDOW_S)

    def is_due(self, now: float) -> bool:
        """Whether it is time for a sample."""
        return now - self._samples[-1][0] >= 1

    def sample(self, taken: Mapping[str, int], now: float) -> None:
        """Records the counts."""
        self._samples.append((now, taken))

    def rates(self, taken: Mapping[str, int], now: float) -> dict[str, float]:
        """IDs a second since the oldest sample. A count can fall, by a refund or when a quota is removed."""
        then, before = self._samples[0]
        return {
            name: max(count - before.get(name, 0), 0) / max(now - then, 1) for name, count in taken.items()
        }
