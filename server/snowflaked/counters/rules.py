"""How a counter's record may change. There is no I/O here, and time is passed in.

Every change is a compare-and-set of the whole record, and a server uses only the numbers that its own write
took from `next`. So no number is issued twice while the store keeps its data.

A store that loses data forgets reservations, and whoever made them may be dead. So the record holds a token
bucket, and no reservation may overdraw it. That gives `bound`: a number that nothing can have reached since a
known state. Data loss raises the cluster's fence, and a record from under an older fence must jump to that
bound before it is used again (`recover`).
"""

from typing import Any

from snowflaked.counters.record import LARGEST, MAX_RATE, Record
from snowflaked_client.errors import Conflict, InvalidRequest, NotFound

DEFAULT_RATE = 100_000
LOWEST_DEFAULT_RATE = 1000
DEFAULT_BURST_S = 10
# A small counter gets a lower default rate, so that a day of lost data costs under a tenth of its numbers.
SHORTEST_DEFAULT_LIFE_S = 1_000_000


def existing(name: str, record: Record | None) -> Record:
    """Returns the record, or raises NotFound."""
    if record is None or record.deleted:
        raise NotFound(f"There is no counter {name}. Make it with `snowflaked counter create {name}`.")
    return record


def create(
    name: str,
    old: Record | None,
    now_ms: int,
    *,
    start: int | None = None,
    max: int | None = None,
    ordered: bool | None = None,
    rate: int | None = None,
    burst: int | None = None,
) -> Record:
    """A new counter. Under a deleted name, it starts above every number that the old one reserved."""
    if old and not old.deleted:
        raise Conflict(f"The counter {name} exists. `snowflaked counter raise` changes it.")
    _check_numbers(start=start, max=max, rate=rate, burst=burst)
    first, last = _highest(start, old.next if old else 1), max or LARGEST
    if first > last:
        why = ", above the deleted counter of that name" if first != start else ""
        raise InvalidRequest(f"The counter {name} would start at {first}{why}. Give a max of at least that.")
    rate = rate or _highest(min(DEFAULT_RATE, (last - first) // SHORTEST_DEFAULT_LIFE_S), LOWEST_DEFAULT_RATE)
    burst = burst or min(rate * DEFAULT_BURST_S, MAX_RATE)
    new = Record(first, last, bool(ordered), rate, burst, first, first, burst * 1000, now_ms, now_ms)
    if old is None:
        return new._replace(created_ms=now_ms)
    kept = {key: getattr(old, key) for key in ("changed_ms", "created_ms", "jumped_from", "jumped_ms")}
    return _changed(_with(new, kept), now_ms)


def raise_(
    name: str,
    old: Record | None,
    now_ms: int,
    *,
    to: int | None = None,
    max: int | None = None,
    rate: int | None = None,
    burst: int | None = None,
) -> Record:
    """Raises the lowest number to be issued, and the limits. A `to` that is passed skips nothing."""
    old = existing(name, old)
    _check_numbers(to=to, max=max, rate=rate, burst=burst)
    limits = {key: value for key, value in (("max", max), ("rate", rate), ("burst", burst)) if value}
    for key, value in limits.items():
        if value < getattr(old, key):
            raise InvalidRequest(
                f"The {key} of counter {name} is {getattr(old, key)}, and can only rise. To lower it, delete"
                " the counter and create it again."
            )
    if to and to > (max or old.max):
        raise InvalidRequest(f"{to} is above the max of counter {name}, {max or old.max}. Raise both.")
    new = old._replace(next=_highest(to, old.next), floor=_highest(to, old.floor))
    new = _with(new, limits)
    # After a jump, servers may still hold numbers below the floor, and a change makes them drop those.
    return old if new == old and not (to and old.jumped_ms) else _changed(new, now_ms)


def delete(name: str, old: Record | None, now_ms: int) -> Record:
    """The record stays, to tell a later counter of this name where to start."""
    old = existing(name, old)
    return _changed(old, now_ms, deleted=True, floor=old.next)


def refilled(record: Record, now_ms: int, skew_ms: int) -> Record:
    """The record with its token bucket brought up to now. `skew_ms` is how far two clocks may differ."""
    if now_ms >= record.reserved_ms:
        credit = min(record.credit + record.rate * (now_ms - record.reserved_ms), record.burst * 1000)
        return record._replace(credit=credit, reserved_ms=now_ms)
    # A faster clock wrote it. Wait for that time, unless it is so far off that the clock was wrong.
    return record._replace(reserved_ms=now_ms) if record.reserved_ms - now_ms > skew_ms else record


def left(record: Record) -> int:
    """How many numbers are not yet reserved."""
    return record.max + 1 - record.next


def allowed(record: Record) -> int:
    """The most that may be reserved now from a record that is `refilled`."""
    return min(record.credit // 1000, left(record))


def reserve(record: Record, count: int) -> Record:
    """Takes `count` numbers, from `record.next` on."""
    assert 0 <= count <= allowed(record)
    return record._replace(next=record.next + count, credit=record.credit - count * 1000)


def give_back(record: Record, unused: range, now_ms: int) -> Record:
    """Returns a server's unused range, if no later one is reserved. The server must have dropped it."""
    first = max(unused.start, record.floor)
    return _changed(record, now_ms, next=first) if first < unused.stop == record.next else record


def bound(record: Record, known_ms: int, now_ms: int, skew_ms: int) -> int:
    """The highest `next` that reservations can have reached by now, if `record` was current at `known_ms`.

    One burst is the bucket's. The other is for a write that was under way at `known_ms`. The skew counts
    twice: between the clocks that filled the bucket, and between the two that measure the time here.
    """
    elapsed_ms = max(now_ms - max(known_ms, record.reserved_ms), 0) + 2 * max(skew_ms, record.skew_ms)
    return record.next + 2 * record.burst + -(-record.rate * elapsed_ms // 1000)


def shows_loss(found: Record | None, known: Record | None, fence_ms: int) -> bool:
    """Whether the store has lost data that its fence does not yet cover. `known` was read before `found`."""
    if any(record and record.fence_ms > fence_ms for record in (found, known)):
        return True
    if known is None or known.fence_ms < fence_ms:
        return False
    return found is None or found.position < known.position


def recover(
    found: Record | None, known: Record | None, known_ms: int, fence_ms: int, now_ms: int, skew_ms: int
) -> Record | None:
    """What the store must hold before the counter is used under this fence: `found`, or a jump above it.

    `known` is a copy from a server or a backup, which was current at `known_ms`.
    """
    states = [record for record in (found, known) if record]
    if found and found.fence_ms >= fence_ms:
        # It has jumped already. That is enough unless we know a later state than whoever made it jump.
        if known is None or known.fence_ms >= found.fence_ms:
            return found
        reached = min(bound(known, known_ms, found.jumped_ms or now_ms, skew_ms), known.max + 1)
        covered = known.changed_ms <= found.changed_ms and reached <= found.floor
        if covered or _may_precede(known, found._replace(next=found.jumped_from)):
            return found
        return _jump(states, known, reached, found.fence_ms, found.jumped_ms or now_ms)
    if not states:
        return None
    latest = max(states, key=lambda record: record.position)
    # The latest covers only the states that led to it. A counter may have been made again after the loss.
    bases = (state for state in states if state is latest or not _may_precede(state, latest))
    target, base = max((bound(state, known_ms, now_ms, skew_ms), state) for state in bases)
    return _jump(states, base, target, fence_ms, now_ms)


def jump_alone(known: Record, known_ms: int, now_ms: int, skew_ms: int) -> Record:
    """The jump for a record that may be old, where there is no cluster and so no fence."""
    return _jump([known], known, bound(known, known_ms, now_ms, skew_ms), 0, now_ms)


def adopt(brought: Record, found: Record | None, now_ms: int) -> Record:
    """Merges the counter of a server that joins a cluster into the cluster's counter of that name."""
    if found is None:
        return _changed(brought, now_ms, floor=brought.next)
    if found.floor >= brought.next:
        return found
    settings = brought if found.deleted else found
    first, last = max(found.next, brought.next), max(found.max, brought.max)
    merged = settings._replace(changed_ms=found.changed_ms, floor=max(found.floor, brought.next))
    return _changed(merged, now_ms, next=first, max=last if first > settings.max else settings.max)


def _jump(states: list[Record], base: Record, target: int, fence_ms: int, jumped_ms: int) -> Record:
    settings = max(states, key=lambda record: record.changed_ms)
    first = max(min(target, max(record.max for record in states) + 1), *(record.next for record in states))
    return settings._replace(
        next=first,
        floor=first,
        max=max(settings.max, first - 1),
        credit=0,  # so that the same state, restored again later, still bounds what follows this jump
        reserved_ms=max(jumped_ms, *(record.reserved_ms for record in states)),
        fence_ms=fence_ms,
        jumped_from=base.next,
        jumped_ms=jumped_ms,
    )


def _may_precede(earlier: Record, later: Record) -> bool:
    return (
        earlier.created_ms == later.created_ms
        and earlier.changed_ms <= later.changed_ms
        and earlier.next <= later.next
    )


def _changed(record: Record, now_ms: int, **fields: int) -> Record:
    return _with(record, fields)._replace(changed_ms=max(now_ms, record.changed_ms + 1))


def _with(record: Record, fields: dict[str, Any]) -> Record:
    return record._replace(**fields)


def _highest(given: int | None, least: int) -> int:
    return max(given or 0, least)


def _check_numbers(**given: int | None) -> None:
    for key, value in given.items():
        most = MAX_RATE if key in ("rate", "burst") else LARGEST
        if value is not None and not 1 <= value <= most:
            raise InvalidRequest(f"{value} is out of range for `{key}`. Give a number from 1 to {most}.")
