"""A ring's points in order, and the searches over them.

A key belongs to the first point at or after its hash, wrapping past the top. Equal points are all kept, in
the order of their nodes' names. The points live in arrays, which the garbage collector does not walk.
"""

from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from snowflaked.base.steps import Steps
from snowflaked.rings.algorithms import ALGORITHMS, Algorithm
from snowflaked.rings.spec import RingSpec
from snowflaked_client._common.placement import key_hash, replicas, tagged_part

_POINTS_PER_BIN = 512  # sorted in one step
_MAX_BUCKET_BITS = 19
_KEYS_PER_STEP = 512


@dataclass(frozen=True, slots=True, eq=False)
class Continuum:
    """A built ring: its sorted points, their owners, and an index for fast lookups."""

    spec: RingSpec
    algorithm: Algorithm
    hash_key: Callable[[str], int]
    names: tuple[str, ...]
    """The nodes that are up, in order."""
    zones: tuple[str | None, ...]
    points: Sequence[int]
    """Rising, and then the top of the hash space, which ends every search."""
    owners: Sequence[int]
    """For each point, an index into `names`. The top belongs to the owner of the first point."""
    buckets: Sequence[int]
    """For each `hash >> shift`, the owner, or `~` the index of its first point where it holds any."""
    shift: int

    def lookup(self, key: str) -> str:
        """The node that owns a key."""
        value = self.hash_key(key)
        owner = self.buckets[value >> self.shift]
        if owner < 0:
            owner = self.owners[bisect_left(self.points, value, ~owner)]
        return self.names[owner]

    def lookup_many(self, keys: Sequence[str]) -> Steps[list[str]]:
        """The owner of each key, in the keys' order."""
        names, points, owners, buckets, shift = self.names, self.points, self.owners, self.buckets, self.shift
        found: list[str] = []
        for batch in _batches(keys, self.algorithm.chars_per_step):
            if tag := self.spec.hash_tag:
                batch = [tagged_part(key, tag) for key in batch]
            for value in self.algorithm.hash_keys(batch):
                owner = buckets[value >> shift]
                if owner < 0:
                    position = ~owner
                    while points[position] < value:  # a bucket seldom holds two points
                        position += 1
                    owner = owners[position]
                found.append(names[owner])
            yield
        return found

    def lookup_replicas(self, key: str, count: int) -> Steps[list[str]]:
        """Up to `count` distinct nodes for a key, the owner first. Raises ValueError below 1."""
        position = bisect_left(self.points, self.hash_key(key))
        return [self.names[node] for node in (yield from replicas(self.owners, position, self.zones, count))]

    def arcs(self) -> Iterator[tuple[int, str]]:
        """The whole hash space in order, as the last hash of each stretch and the stretch's owner."""
        last = -1
        for point, owner in zip(self.points, self.owners, strict=True):
            if point > last:
                yield point, self.names[owner]
                last = point

    def shares(self) -> dict[str, float]:
        """Each node's exact share of the hash space."""
        hashes, previous = dict.fromkeys(self.spec.nodes, 0), -1
        for last, name in self.arcs():
            hashes[name] += last - previous
            previous = last
        return {name: count / (1 << self.algorithm.bits) for name, count in hashes.items()}


def build(spec: RingSpec) -> Steps[Continuum]:
    """Hashes and sorts a ring's points, in steps that can pause."""
    algorithm = ALGORITHMS[spec.algorithm]
    names = tuple(sorted(spec.nodes.keys() - spec.down))
    total_weight = spec.total_weight

    # One sort of every point could not pause, so they go into bins by their top bits, to be sorted by bin.
    bin_bits = (spec.points // _POINTS_PER_BIN).bit_length()
    bin_shift = algorithm.bits - bin_bits
    bins = [array("Q") for _ in range(1 << bin_bits)]
    for owner, name in enumerate(names):
        for batch in algorithm.points(name, spec.virtual_nodes_of(spec.nodes[name], total_weight)):
            for point in batch:
                bins[point >> bin_shift].append(point << 16 | owner)
            yield

    shift = algorithm.bits - min(spec.points.bit_length() + 2, _MAX_BUCKET_BITS)
    points, owners, buckets = array("I"), array("H"), array("i")

    def extend(entries: Iterable[int]) -> None:
        filled, added = len(buckets), []
        for entry in entries:
            point, owner = entry >> 16, entry & 0xFFFF
            if (bucket := point >> shift) >= filled:
                added += [owner] * (bucket - filled)
                added.append(~len(points))
                filled = bucket + 1
            points.append(point)
            owners.append(owner)
        buckets.fromlist(added)

    for unsorted in bins:
        extend(sorted(unsorted))
        yield
    top = (1 << algorithm.bits) - 1
    extend([top << 16 | owners[0]])
    hash_key, zones = key_hash(algorithm.key_hash, spec.hash_tag), tuple(map(spec.zones.get, names))
    return Continuum(spec, algorithm, hash_key, names, zones, points, owners, buckets, shift)


def _batches(keys: Sequence[str], max_chars: int) -> Iterator[Sequence[str]]:
    start, size = 0, _KEYS_PER_STEP
    while start < len(keys):
        batch = keys[start : start + size]
        while len(batch) > 1 and sum(map(len, batch)) > max_chars:
            batch = batch[: len(batch) // 2]
        yield batch
        start += len(batch)
        size = min(2 * len(batch), _KEYS_PER_STEP)
