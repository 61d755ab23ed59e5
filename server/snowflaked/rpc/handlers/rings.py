"""The ring calls."""

import sys
from array import array
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

from snowflaked.rings.catalog import Built
from snowflaked.rings.editor import Versioned, as_request, check_format
from snowflaked.rings.service import RingService
from snowflaked.rings.spec import Change, weights_by_name
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client.errors import InvalidRequest

T = TypeVar("T")


class RingHandlers:
    """Answers the IDL's ring calls."""

    def __init__(self, service: RingService) -> None:
        self._service = service
        self._editor = service.editor
        self._idl = load_idl()

    def lookup(self, ring: str, key: str) -> str | Awaitable[str]:
        """Returns the node that owns a key."""
        return self._when_built(ring, lambda: self._service.lookup(ring, key))

    async def lookup_many(self, ring: str, keys: list[str]) -> list[str]:
        """Returns the owner of each key, in the keys' order."""
        return await self._service.lookup_many(ring, keys)

    async def lookup_replicas(self, ring: str, key: str, count: int) -> list[str]:
        """Returns up to `count` distinct nodes for a key, the owner first."""
        return await self._service.lookup_replicas(ring, key, count)

    def get_ring(self, name: str) -> Any:
        """Returns the nodes, settings and version of a ring of format 1."""
        return self.read_ring(name, 1)

    def read_ring(self, name: str, format: int) -> Any:
        """Returns a ring's nodes, settings and version, unless it is of a newer format."""

        def to_wire(built: Built) -> Any:
            check_format(name, built.continuum.spec, format)
            return self._to_wire(name, Versioned(built.continuum.spec, built.document.version))

        return self.with_ring(name, to_wire)

    def get_ring_points(self, name: str, digest: str | None = None) -> Any:
        """Returns a ring's points, unless the caller has them."""
        return self.with_ring(name, lambda built: self._points(built, digest))

    def with_ring(self, name: str, read: Callable[[Built], T]) -> T | Awaitable[T]:
        """Reads a ring once it is built."""
        return self._when_built(name, lambda: read(self._service.find(name)))

    def list_rings(self) -> list[str]:
        """Returns the names of all rings."""
        return self._service.names()

    async def put_ring(self, ring: Any) -> Any:
        """Creates or replaces a ring of format 1, and returns it as stored."""
        return await self.change_ring(self._idl.RingAction.PUT, ring, 1)

    async def add_ring_nodes(self, name: str, nodes: list[Any]) -> Any:
        """Adds nodes to a ring of format 1 or sets their weights, and returns the ring."""
        return await self.change_ring(self._idl.RingAction.ADD, self._idl.Ring(name, nodes), 1)

    async def remove_ring_nodes(self, name: str, nodes: list[str]) -> Any:
        """Removes nodes from a ring of format 1, and returns the ring."""
        ring = self._idl.Ring(name, list(map(self._idl.RingNode, nodes)))
        return await self.change_ring(self._idl.RingAction.REMOVE, ring, 1)

    async def change_ring(self, action: int, ring: Any, format: int) -> Any:
        """Changes a ring, unless the result is of a newer format, and returns it as stored."""
        name, change = ring.name or "", self._change(ring)
        match _enum_name(self._idl.RingAction, action, "an action"):
            case "put":
                stored = await self._editor.put(name, change, ring.version, format)
            case "add":
                stored = await self._editor.add_nodes(name, change, format)
            case "remove":
                stored = await self._editor.remove_nodes(name, change.nodes or (), format)
            case _:
                stored = await self._editor.update_nodes(
                    name, Change(down=change.down, zones=change.zones), format
                )
        return self._to_wire(name, stored)

    async def delete_ring(self, name: str, version: int | None = None) -> None:
        """Deletes a ring. Version 0, like None, matches any version."""
        await self._editor.delete(name, version or None)

    def _change(self, ring: Any) -> Change:
        if ring.nodes is None:
            raise InvalidRequest(
                "The field 'nodes' is missing, or has another type than in the IDL. Give at least one node."
            )
        with as_request():
            weights = weights_by_name((n.name or "", 1 if n.weight is None else n.weight) for n in ring.nodes)
        return Change(
            weights,
            None
            if ring.algorithm is None
            else _enum_name(self._idl.RingAlgorithm, ring.algorithm, "an algorithm"),
            ring.virtual_nodes,
            ring.hash_tag,
            {node.name: node.down for node in ring.nodes if node.down is not None},
            {node.name: node.zone for node in ring.nodes if node.zone is not None},
        )

    def _when_built(self, ring: str, read: Callable[[], T]) -> T | Awaitable[T]:
        """Reads at once if it can: an awaitable costs the connection a task."""
        return self._after_build(ring, read) if self._service.is_building(ring) else read()

    async def _after_build(self, ring: str, read: Callable[[], T]) -> T:
        await self._service.wait_for(ring)
        return read()

    def _to_wire(self, name: str, ring: Versioned) -> Any:
        spec = ring.spec
        return self._idl.Ring(
            name=name,
            nodes=[
                self._idl.RingNode(node, weight, node in spec.down or None, spec.zones.get(node))
                for node, weight in spec.nodes.items()
            ],
            algorithm=getattr(self._idl.RingAlgorithm, spec.algorithm.upper()),
            virtual_nodes=spec.virtual_nodes,
            version=ring.version,
            hash_tag=spec.hash_tag,
        )

    def _points(self, built: Built, known_digest: str | None) -> Any:
        continuum, spec = built.continuum, built.continuum.spec
        head = {"digest": built.digest, "changed_ms": built.document.changed_ms}
        if built.digest == known_digest:
            return self._idl.RingPoints(**head)
        return self._idl.RingPoints(
            **head,
            version=built.document.version,
            key_hash=continuum.algorithm.key_hash,
            hash_tag=spec.hash_tag,
            nodes=[self._idl.RingNode(n, spec.nodes[n], zone=spec.zones.get(n)) for n in continuum.names],
            points=_big_endian("I", continuum.points),
            owners=_big_endian("H", continuum.owners),
        )


def _enum_name(enum: Any, number: int, what: str) -> str:
    names: Mapping[int, str] = enum._VALUES_TO_NAMES
    if number not in names:
        known = ", ".join(f"{name} ({number})" for number, name in names.items())
        raise InvalidRequest(f"{number} is not {what}. Use {known}.")
    return names[number].lower()


def _big_endian(typecode: str, numbers: Sequence[int]) -> bytes:
    copy = array(typecode, numbers)
    if sys.byteorder == "little":
        copy.byteswap()
    return copy.tobytes()
