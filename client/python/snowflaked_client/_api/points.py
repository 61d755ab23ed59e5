"""The reply to `get_ring_points`, checked and made into a table for lookups."""

import struct
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

from snowflaked_client._common.placement import KEY_HASHES, replicas, tagged_part
from snowflaked_client.errors import ProtocolError, UnsupportedCall


class Table(NamedTuple):
    """One version of a ring. For a bad key, its functions raise TypeError or UnicodeError."""

    version: int
    nodes: tuple[str, ...]
    lookup: Callable[[str], str]
    replicas: Callable[[str, int], list[str]]


class RingCopy(NamedTuple):
    """What one server has of a ring. `table` is None if the caller gave this digest."""

    digest: str
    changed_ms: int
    table: Table | None


def read_table(
    version: int,
    hash_name: str,
    hash_tag: str | None,
    nodes: Sequence[tuple[str, str | None]],
    packed_points: bytes,
    packed_owners: bytes,
) -> Table:
    """`nodes` are names with their zones. Raises ProtocolError, or UnsupportedCall for an unknown hash."""
    if hash_name not in KEY_HASHES:
        raise UnsupportedCall(f"its ring has the key hash {hash_name!r:.40}, which needs a newer client")
    size = len(packed_points) // 4
    if not size or (len(packed_points), len(packed_owners)) != (4 * size, 2 * size):
        raise ProtocolError("its ring does not have one owner for each point")
    points = list(struct.unpack(f">{size}I", packed_points))
    owners = struct.unpack(f">{size}H", packed_owners)
    if points != sorted(points) or points[-1] < (1 << (31 if hash_name == "fnv1_32" else 32)) - 1:
        raise ProtocolError("its ring's points do not rise to the highest hash")
    if max(owners) >= len(nodes):
        raise ProtocolError("its ring has an owner that is not a node")
    if hash_tag and len(hash_tag) != 2:
        raise ProtocolError("its ring's hash tag is not two characters")
    names, zones = zip(*nodes, strict=True)
    whole = KEY_HASHES[hash_name]

    def hash_tagged(key: str) -> int:
        str.encode(key)  # the part outside the tag must be valid too
        return whole(tagged_part(key, tag))

    hash_key = hash_tagged if (tag := hash_tag or "") else whole

    def lookup(key: str) -> str:
        name: str = names[owners[bisect_left(points, hash_key(key))]]
        return name

    def lookup_replicas(key: str, count: int) -> list[str]:
        walk = replicas(owners, bisect_left(points, hash_key(key)), zones, count)
        try:
            while True:
                next(walk)
        except StopIteration as done:
            return [names[node] for node in done.value]

    return Table(version, names, lookup, lookup_replicas)
