"""Turns a seed into rounds of faults. The cluster recovers between one round and the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from trials.chaos.faults import KINDS, Kind
from trials.chaos.fleet import SERVERS, Profile

ROUND_SIZES = (1, 1, 1, 2, 2, 3)
SAME_VICTIM_SHARE = 0.7
MAX_STAGGER_S = 1.5


@dataclass(frozen=True)
class Fault:
    kind: Kind
    victim: int  # which of the holders, or the server that waits
    after_s: float
    lasts_s: float
    seed: int  # for the kind's own choices

    def clashes_with(self, other: "Fault") -> bool:
        broken = {self.kind.breaks, other.kind.breaks}
        if "everything" in broken or broken == {"clock", "all clocks"}:
            return True
        shared = self.kind.breaks == "zookeeper" or self.victim == other.victim
        return shared and self.kind.breaks == other.kind.breaks


Round = list[Fault]


def plan(seed: int, faults: int, profile: Profile, kinds: Sequence[Kind] = KINDS) -> list[Round]:
    """Kinds are dealt like cards, so each comes once before any comes twice."""
    random = Random(seed)
    deck: list[Kind] = []
    rounds: list[Round] = []
    room = 0
    for _ in range(faults):
        deck = deck or random.sample(kinds, len(kinds))
        kind = deck.pop()
        victim = random.randrange(SERVERS if kind.breaks == "clock" else profile.holders)
        lasts_s, own_seed = profile.long_s * random.uniform(*kind.lasts), random.getrandbits(32)
        if room:
            shared = rounds[-1][0].victim if random.random() < SAME_VICTIM_SHARE else victim
            fault = Fault(kind, shared, random.uniform(0, MAX_STAGGER_S), lasts_s, own_seed)
            if not any(map(fault.clashes_with, rounds[-1])):
                rounds[-1].append(fault)
                room -= 1
                continue
        rounds.append([Fault(kind, victim, 0, lasts_s, own_seed)])
        room = 0 if profile.single_faults else random.choice(ROUND_SIZES) - 1
    return rounds


def length_s(faults: Round) -> float:
    return max(fault.after_s + fault.lasts_s for fault in faults)
