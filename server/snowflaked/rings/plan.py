"""What a change to a ring would do to its keys."""

from collections import Counter
from typing import NamedTuple

from snowflaked.base.steps import finish
from snowflaked.rings.continuum import Continuum

SAMPLE_KEYS = 100_000


class Move(NamedTuple):
    """The share of all keys that would go from one node to another."""

    source: str
    target: str
    share: float


def moves(before: Continuum, after: Continuum) -> list[Move]:
    """The share of all keys that goes from each node to each other one, the greatest first."""
    flows = _overlay(before, after) if hash_alike(before, after) else _sample(before, after)
    moved = (Move(source, target, share) for (source, target), share in flows.items() if source != target)
    return sorted(moved, key=lambda move: (-move.share, move))


def hash_alike(before: Continuum, after: Continuum) -> bool:
    """Whether a key has the same hash on both rings. Only then are the moves exact."""
    return (
        before.algorithm.key_hash == after.algorithm.key_hash and before.spec.hash_tag == after.spec.hash_tag
    )


def _overlay(before: Continuum, after: Continuum) -> dict[tuple[str, str], float]:
    hashes: Counter[tuple[str, str]] = Counter()
    new_arcs = after.arcs()
    done, new_last, target = -1, -1, ""
    for old_last, source in before.arcs():
        while done < old_last:
            if done == new_last:
                new_last, target = next(new_arcs)
            last = min(old_last, new_last)
            hashes[source, target] += last - done
            done = last
    return {pair: count / (1 << before.algorithm.bits) for pair, count in hashes.items()}


def _sample(before: Continuum, after: Continuum) -> dict[tuple[str, str], float]:
    """Two hash functions share no space to compare, so this follows a sample of keys."""
    # Each tag gets a text of its own. Keys with no tag, or with one text in both, would hide a change of tag.
    tags = sorted(filter(None, {before.spec.hash_tag, after.spec.hash_tag}))
    keys = [
        f"key-{i}" + "".join(f"{tag[0]}{n * SAMPLE_KEYS + i}{tag[1]}" for n, tag in enumerate(tags))
        for i in range(SAMPLE_KEYS)
    ]
    pairs = Counter(zip(finish(before.lookup_many(keys)), finish(after.lookup_many(keys)), strict=True))
    return {pair: count / SAMPLE_KEYS for pair, count in pairs.items()}
