"""The definition of a ring, and its limits. Invalid values raise ValueError."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from snowflaked.rings.algorithms import ALGORITHMS, FIXED_VIRTUAL_NODES, libmemcached_points

DEFAULT_ALGORITHM = "ketama"
DEFAULT_VIRTUAL_NODES = 160

MAX_NODES = 2000
MAX_POINTS = 320_000
MAX_WEIGHT = 2**31 - 1
MAX_NODE_NAME_BYTES = 255  # keeps the reply of the largest lookup_many well inside a frame
MAX_KEYS = 10_000
MAX_KEY_CHARACTERS = 4096  # a server cannot pause inside a key

_RING_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")
_ZONE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")


@dataclass(frozen=True)
class RingSpec:
    """A ring's definition, checked when it is made. `nodes` comes from `weights_by_name`.

    A node that is `down` keeps its weight and loses its points, so that no other node's keys move.
    """

    nodes: Mapping[str, int]
    algorithm: str = DEFAULT_ALGORITHM
    virtual_nodes: int = DEFAULT_VIRTUAL_NODES
    hash_tag: str | None = None
    down: frozenset[str] = frozenset()
    zones: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.nodes:
            raise ValueError("A ring needs at least one node. To remove the whole ring, delete it.")
        check_node_count(len(self.nodes))
        if not isinstance(self.algorithm, str) or self.algorithm not in ALGORITHMS:
            raise ValueError(f"{self.algorithm!r:.60} is not an algorithm. Use {', '.join(ALGORITHMS)}.")
        self._check_virtual_nodes()
        if self.points > MAX_POINTS:
            raise ValueError(
                f"This ring would have {self.points:,} points (virtual nodes × the sum of the weights), and"
                f" the limit is {MAX_POINTS:,}. Use smaller weights or fewer virtual nodes."
            )
        if self.hash_tag is not None and not (
            isinstance(self.hash_tag, str) and re.fullmatch(r"[!-~]{2}", self.hash_tag)
        ):
            raise ValueError(
                f"{self.hash_tag!r:.60} is not a hash tag. Give two ASCII characters, as in {{}}."
            )
        self._check_states()

    def _check_states(self) -> None:
        if unknown := (self.down | self.zones.keys()) - self.nodes.keys():
            raise ValueError(
                f"{next(iter(unknown))!r:.80} is down or has a zone, but is not a node of the ring."
            )
        for zone in self.zones.values():
            if not isinstance(zone, str) or not _ZONE_NAME.fullmatch(zone):
                raise ValueError(
                    f"{zone!r:.80} is not a zone's name. Use a letter or digit, then letters, digits, dots,"
                    " hyphens and underscores, 63 characters at most."
                )
        if self.down:
            heaviest = max(
                (weight for node, weight in self.nodes.items() if node not in self.down), default=0
            )
            if not heaviest or (
                self.virtual_nodes and not self.virtual_nodes_of(heaviest, self.total_weight)
            ):
                raise ValueError("No node would be left to own keys. Bring a node up first, or add one.")

    def _check_virtual_nodes(self) -> None:
        least = 1 if self.algorithm == "ketama" else 0
        if ALGORITHMS[self.algorithm].fixed and self.virtual_nodes != FIXED_VIRTUAL_NODES:
            raise ValueError(
                f"{self.algorithm} always has {FIXED_VIRTUAL_NODES} virtual nodes, not"
                f" {self.virtual_nodes!r:.60}. Leave the number out, or use ketama."
            )
        if type(self.virtual_nodes) is not int or self.virtual_nodes < least:
            raise ValueError(
                f"{self.algorithm} cannot have {self.virtual_nodes!r:.60} virtual nodes."
                f" Give a whole number, {least} or more."
            )

    @property
    def points(self) -> int:
        """How many points the ring has. libmemcached's rounding may give it a few fewer."""
        if ALGORITHMS[self.algorithm].by_share:
            return FIXED_VIRTUAL_NODES * len(self.nodes)
        return self.virtual_nodes * self.total_weight or len(self.nodes)

    @property
    def total_weight(self) -> int:
        """The weight of all nodes, up or down."""
        return sum(self.nodes.values())

    @property
    def format(self) -> int:
        """The oldest format that holds this ring. Code that knows only format 1 would misplace its keys."""
        return 2 if self.hash_tag or self.down or self.zones else ALGORITHMS[self.algorithm].format

    def virtual_nodes_of(self, weight: int, total_weight: int) -> int:
        """How many virtual nodes a node of this weight gets."""
        if ALGORITHMS[self.algorithm].by_share:
            return libmemcached_points(weight, total_weight, len(self.nodes))
        return self.virtual_nodes * weight

    def to_body(self) -> dict[str, Any]:
        """The body of the ring's stored document."""
        body = {"algorithm": self.algorithm, "virtual_nodes": self.virtual_nodes, "nodes": dict(self.nodes)}
        if self.format == 1:
            return body
        newer = {"hash_tag": self.hash_tag, "down": sorted(self.down), "zones": dict(self.zones)}
        return {"format": self.format, **body, **newer}

    @classmethod
    def from_body(cls, body: Mapping[str, Any]) -> Self:
        """Checks and reads the body of a stored document. Raises ValueError."""
        if not isinstance(body.get("nodes"), Mapping) or not body.keys() >= {"algorithm", "virtual_nodes"}:
            raise ValueError("It must have an algorithm, virtual_nodes, and nodes with their weights.")
        down, zones = body.get("down", []), body.get("zones", {})
        if not (isinstance(down, list) and set(map(type, down)) <= {str} and isinstance(zones, Mapping)):
            raise ValueError("`down` must list nodes, and `zones` must map nodes to zones.")
        weights_by_name(body["nodes"].items())
        return cls.from_checked_body(body)

    @classmethod
    def from_checked_body(cls, body: Mapping[str, Any]) -> Self:
        """Reads a body that `from_body` has already accepted, without checking each node again."""
        newer = body.get("hash_tag"), frozenset(body.get("down", ())), body.get("zones", {})
        return cls(body["nodes"], body["algorithm"], body["virtual_nodes"], *newer)


@dataclass(frozen=True)
class Change:
    """A change to a ring. Whatever it leaves out stays as it is. An empty tag or zone removes the old one."""

    nodes: Mapping[str, int] | None = None
    algorithm: str | None = None
    virtual_nodes: int | None = None
    hash_tag: str | None = None
    down: Mapping[str, bool] = field(default_factory=dict)
    zones: Mapping[str, str] = field(default_factory=dict)

    def applied_to(self, old: RingSpec | None) -> RingSpec:
        """The changed ring, or a new one. Raises ValueError."""
        old = old or RingSpec({"": 1})  # for its defaults
        nodes = old.nodes if self.nodes is None else self.nodes
        algorithm = old.algorithm if self.algorithm is None else self.algorithm
        fixed = algorithm in ALGORITHMS and ALGORITHMS[algorithm].fixed
        kept_virtual_nodes = FIXED_VIRTUAL_NODES if fixed else old.virtual_nodes
        return RingSpec(
            nodes,
            algorithm,
            kept_virtual_nodes if self.virtual_nodes is None else self.virtual_nodes,
            old.hash_tag if self.hash_tag is None else self.hash_tag or None,
            frozenset(node for node in nodes if self.down.get(node, node in old.down)),
            {node: zone for node in nodes if (zone := self.zones.get(node, old.zones.get(node)))},
        )


def check_node_count(count: int) -> None:
    """Raises ValueError if that is too many nodes for a ring."""
    if count > MAX_NODES:
        raise ValueError(f"A ring has at most {MAX_NODES:,} nodes. Use fewer, or split the ring.")


def weights_by_name(nodes: Iterable[tuple[str, int]]) -> dict[str, int]:
    """Checks pairs of name and weight, and returns them as a dict. A repeated name raises ValueError."""
    weights: dict[str, int] = {}
    for name, weight in nodes:
        check_node(name, weight)
        if name in weights:
            raise ValueError(
                f"The node {name!r} is given twice. Give it once, with the weight that it needs."
            )
        weights[name] = weight
        check_node_count(len(weights))
    return weights


def check_node(name: object, weight: object) -> None:
    """Raises ValueError if a node's name or weight is not valid."""
    if not isinstance(name, str) or not name or name.isspace():
        raise ValueError(f"{name!r:.60} is not a node's name. Give some text, such as 10.0.0.1:11211.")
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise ValueError(f"The node name {name!r:.60} is not valid Unicode. Give it as UTF-8.") from None
    if size > MAX_NODE_NAME_BYTES:
        raise ValueError(
            f"The node name {name[:40]!r}… has {size:,} bytes. Shorten it to {MAX_NODE_NAME_BYTES} or fewer."
        )
    if type(weight) is not int or not 1 <= weight <= MAX_WEIGHT:
        raise ValueError(
            f"The node {name!r} has the weight {weight!r:.60}. Give a whole number from 1 to {MAX_WEIGHT:,}."
        )


def check_ring_name(name: str) -> None:
    """Raises ValueError if the name is not valid for a ring."""
    if not _RING_NAME.fullmatch(name):
        raise ValueError(
            f"{name!r:.140} is not a ring's name. Use a letter or digit, then letters, digits, dots, hyphens"
            " and underscores, 128 characters at most."
        )
