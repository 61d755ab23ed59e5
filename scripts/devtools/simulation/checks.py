"""The promises, checked on the IDs and writes themselves, with no help from the rules under test."""

from collections import defaultdict
from dataclasses import dataclass

from simulation.world import LAYOUT, Duplicate, Poisoned, World
from snowflaked.ids.layout import Slot

POISON_MS = 120_000  # past the longest lease: beyond any lead, margin and clock step, and far short of a leap


@dataclass
class Span:
    """From a tenure's first stamp to its last. Under load, it would have stamped everything in between."""

    who: str
    first_ms: int
    last_ms: int
    last_id: int


class Stamps:
    def __init__(self, world: World) -> None:
        self._world = world
        self._spans: defaultdict[Slot, list[Span]] = defaultdict(list)

    def last_ms(self, slot: Slot) -> int:
        return max((span.last_ms for span in self._spans[slot]), default=0)

    def add(self, who: str, span: Span | None, id_: int) -> Span:
        """Returns the tenure's span, which is None before its first ID."""
        ms, datacenter_id, worker_id, _ = LAYOUT.decompose(id_)
        slot = Slot(datacenter_id, worker_id)
        spans = self._spans[slot]
        if span is None:
            span = Span(who, ms, ms, 0)
            spans.append(span)
            self._world.say(who, "first stamp", f"of slot {slot} at {ms}")
        if id_ <= span.last_id:
            raise Duplicate(f"{who} issued {id_} after {span.last_id}")
        span.last_ms, span.last_id = ms, id_
        self._world.counts["stamps"] += 1
        for other in spans:
            if other.last_ms >= span.first_ms and other.first_ms <= ms and other is not span:
                raise Duplicate(f"Two tenures overlap in slot {slot}: {other} and {span}")
        return span


def check_not_poisoned(world: World, what: str, ceiling_ms: int) -> None:
    if (ahead_ms := ceiling_ms - world.scheduler.now_ms) > world.longest_lease_ms + POISON_MS:
        raise Poisoned(f"A {what} is {ahead_ms} ms ahead of the true time")
