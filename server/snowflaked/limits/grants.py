"""The rules by which servers tell each other what they granted under cluster quotas. There is no I/O here.

Each server counts its grants by bucket, and closes the count at every tick. Its peers ask for the ticks that
they have not seen, and debit their own buckets. A server believes only the replies of addresses that it
called itself, so no caller can debit a bucket, and no secret is needed.
"""

import heapq
import math
import secrets
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

K = TypeVar("K")

TICK_S = 0.25
PEERS_PER_TICK = 16
MAX_REPORTED = 1000  # buckets in a tick or a report
MAX_TICKS_KEPT = 128  # with grants. A round of 1,024 servers takes 64
MAX_MERGED = 4000  # counts added up for one report
MAX_DEBTS = 32
MAX_REMEMBERED = 4096  # addresses, and runs


class Report(NamedTuple):
    """What one run of a server granted in the ticks after `after`, up to `last`, by bucket."""

    run: int
    after: int
    last: int
    age_s: float  # no grant in it is older
    counts: Mapping[str, int]


class _Tick(NamedTuple):
    number: int
    began: float
    counts: Mapping[str, int]


class Grants:
    """This server's recent grants, and how far it has read those of its peers."""

    def __init__(self, now: float) -> None:
        self.run = secrets.randbits(62) + 1  # tells a restarted server from the one before
        self._counts: dict[str, int] = {}
        self._began = now
        self._last = 0
        self._ticks: deque[_Tick] = deque(maxlen=MAX_TICKS_KEPT)
        self._run_at: dict[str, int] = {}
        self._read_to: dict[int, int] = {}
        self._turn = self.run  # servers start their rounds at different peers
        self.set_peers([])

    def set_peers(self, peers: Sequence[str]) -> None:
        """Sets the other servers' addresses, and the bounds that follow from their number."""
        self.peers = peers
        # How late a grant can be debited: a tick to close, a round to be asked, and two ticks to spare.
        self.lag_s = TICK_S * (3 + math.ceil(len(peers) / PEERS_PER_TICK))
        # Every server can empty its bucket before it hears of the others. More than that is forgiven.
        self.max_debts = min(len(peers) + 1, MAX_DEBTS)

    def add(self, bucket: str, count: int) -> None:
        """Counts a grant, or with a negative count a refund."""
        self._counts[bucket] = self._counts.get(bucket, 0) + count

    def tick(self, now: float) -> list[str]:
        """Closes the count, and returns the peers whose turn it is to be asked."""
        if counts := _largest(self._counts):
            self._last += 1
            self._ticks.append(_Tick(self._last, self._began, counts))
        self._counts, self._began = {}, now
        turns = range(self._turn, self._turn + min(len(self.peers), PEERS_PER_TICK))
        self._turn = turns.stop
        return [self.peers[turn % len(self.peers)] for turn in turns]

    def report(self, run: int, after: int, now: float) -> Report:
        """What was granted after that tick of that run. For another run, all that is still known."""
        after = after if run == self.run else 0
        counts: Counter[str] = Counter()
        began, merged = now, 0
        for tick in reversed(self._ticks):
            if tick.number <= after or merged >= MAX_MERGED:
                break
            counts.update(tick.counts)
            began, merged = tick.began, merged + len(tick.counts)
        return Report(self.run, after, self._last, now - began, _largest(counts))

    def position(self, peer: str) -> tuple[int, int]:
        """The run and the tick to ask that peer for."""
        run = self._run_at.get(peer, 0)
        return run, self._read_to.get(run, 0)

    def accept(self, peer: str, report: Report) -> bool:
        """Notes a peer's report. False if it must not be debited: two addresses can lead to one server."""
        is_news = report.run != self.run and report.after == self._read_to.get(report.run, 0)
        _remember(self._run_at, peer, report.run)
        if is_news:
            _remember(self._read_to, report.run, report.last)
        return is_news


def _largest(counts: Mapping[str, int]) -> dict[str, int]:
    names = [name for name, count in counts.items() if count]
    if len(names) > MAX_REPORTED:
        names = heapq.nlargest(MAX_REPORTED, names, key=lambda name: abs(counts[name]))
    return {name: counts[name] for name in names}


def _remember(recent: dict[K, int], key: K, value: int) -> None:
    recent.pop(key, None)
    recent[key] = value
    if len(recent) > MAX_REMEMBERED:
        del recent[next(iter(recent))]
