"""The ring as a Python program uses it."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Protocol, Self

from snowflaked.base.steps import finish
from snowflaked.rings.continuum import build
from snowflaked.rings.spec import DEFAULT_ALGORITHM, DEFAULT_VIRTUAL_NODES, RingSpec, weights_by_name


class _Fetched(Protocol):
    """What `from_ring` needs of a ring that the client fetched."""

    @property
    def nodes(self) -> Mapping[str, int]:
        """Weights by name."""

    @property
    def algorithm(self) -> str:
        """The name of the hash algorithm."""

    @property
    def virtual_nodes(self) -> int:
        """The number of points for each unit of weight."""


class HashRing:
    """A consistent-hash ring that gives the same answers as the server. It never changes, so threads may
    share it. Bad input raises ValueError.

    `nodes` is a mapping of name to weight, or names that each weigh 1. `algorithm` is "ketama",
    "libmemcached", "twemproxy", "nginx", "fnv1_32" or "crc32", and `virtual_nodes` is the points for each
    unit of weight. With a `hash_tag` such as "{}", only the tagged part of a key is hashed. Nodes that are
    `down` own no keys. `zones` maps nodes to zones, over which a key's replicas are spread.
    """

    __slots__ = ("_continuum",)

    def __init__(
        self,
        nodes: Mapping[str, int] | Iterable[str],
        *,
        algorithm: str = DEFAULT_ALGORITHM,
        virtual_nodes: int = DEFAULT_VIRTUAL_NODES,
        hash_tag: str | None = None,
        down: Iterable[str] = (),
        zones: Mapping[str, str] | None = None,
    ) -> None:
        _check_collection(nodes, "nodes")
        _check_collection(down, "nodes that are down")
        pairs = nodes.items() if isinstance(nodes, Mapping) else ((name, 1) for name in nodes)
        shape = algorithm, virtual_nodes, hash_tag, frozenset(down), dict(zones or {})
        self._continuum = finish(build(RingSpec(weights_by_name(pairs), *shape)))

    @classmethod
    def from_ring(cls, ring: _Fetched) -> Self:
        """A local copy of what `Client.get_ring` returned."""
        # A caller's own object need not have these.
        newer = {name: getattr(ring, name) for name in ("hash_tag", "down", "zones") if hasattr(ring, name)}
        return cls(ring.nodes, algorithm=ring.algorithm, virtual_nodes=ring.virtual_nodes, **newer)

    @property
    def nodes(self) -> Mapping[str, int]:
        """Weights by name."""
        return MappingProxyType(self._continuum.spec.nodes)

    @property
    def algorithm(self) -> str:
        """The name of the hash algorithm."""
        return self._continuum.spec.algorithm

    @property
    def virtual_nodes(self) -> int:
        """The number of points for each unit of weight."""
        return self._continuum.spec.virtual_nodes

    @property
    def hash_tag(self) -> str | None:
        """The two characters around the part of a key that is hashed."""
        return self._continuum.spec.hash_tag

    @property
    def down(self) -> frozenset[str]:
        """The nodes that are down."""
        return self._continuum.spec.down

    @property
    def zones(self) -> Mapping[str, str]:
        """The zone of each node that has one."""
        return MappingProxyType(self._continuum.spec.zones)

    def lookup(self, key: str) -> str:
        """The node that owns a key."""
        try:
            return self._continuum.lookup(key)
        except (TypeError, UnicodeError) as error:
            raise _bad_key(error) from None

    def lookup_many(self, keys: Iterable[str]) -> list[str]:
        """The owners of any number of keys, in the keys' order."""
        _check_collection(keys, "keys")
        listed = keys if isinstance(keys, list) else list(keys)
        try:
            return finish(self._continuum.lookup_many(listed))
        except (TypeError, UnicodeError) as error:
            raise _bad_key(error) from None

    def lookup_replicas(self, key: str, count: int) -> list[str]:
        """Distinct nodes that are up, the owner first and then other zones; all of them where fewer exist."""
        try:
            return finish(self._continuum.lookup_replicas(key, count))
        except (TypeError, UnicodeError) as error:
            raise _bad_key(error) from None

    def shares(self) -> dict[str, float]:
        """Each node's exact share of the hash space. They add up to 1."""
        return self._continuum.shares()

    def __reduce__(self) -> tuple[object, ...]:
        """Pickles the definition alone, so that a ring can be handed to another process."""
        return type(self).from_ring, (self._continuum.spec,)

    def __repr__(self) -> str:
        return f"<HashRing {self.algorithm} nodes={len(self.nodes)} virtual_nodes={self.virtual_nodes}>"


def _check_collection(value: object, what: str) -> None:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise ValueError(f"The {what} must be a collection, such as a list, not {value!r:.60}.")


def _bad_key(error: Exception) -> ValueError:
    if isinstance(error, UnicodeEncodeError):
        return ValueError(f"The key {error.object!r:.60} is not valid Unicode. Decode it as UTF-8, strictly.")
    return ValueError("A key must be a str. Decode bytes as UTF-8, and turn a number into text with str().")
