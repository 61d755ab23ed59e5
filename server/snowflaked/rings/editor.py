"""Changes to the stored rings. Each is atomic, and none overwrites another unseen."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from snowflaked.base.steps import Steps, in_slices
from snowflaked.rings.catalog import Catalog
from snowflaked.rings.spec import Change, RingSpec, check_ring_name
from snowflaked.store.documents import Document, DocumentStore
from snowflaked_client._common.placement import RING_FORMAT
from snowflaked_client.errors import Conflict, InvalidRequest, NotFound

SERVERS = "servers"
MAX_RINGS = 256
MAX_TOTAL_POINTS = 2_000_000
REPAIR = "Repair a damaged ring with `snowflaked ring put`, or delete it."


class Versioned(NamedTuple):
    """A ring's definition and its stored version."""

    spec: RingSpec
    version: int


class RingEditor:
    """Creates, changes and deletes rings. This server's lookups see a change once it returns.

    `format` is the newest that the caller knows. A change is refused if the caller would misread its result.
    """

    def __init__(self, store: DocumentStore, catalog: Catalog) -> None:
        self._store = store
        self._catalog = catalog

    async def put(
        self, name: str, change: Change, version: int | None = None, format: int = RING_FORMAT
    ) -> Versioned:
        """Creates or replaces a ring. With a version, only if it is still at it; 0 means it must be new."""

        def replaced(current: Document | None) -> RingSpec:
            _expect(name, current, version)
            # A damaged ring keeps the algorithm of its last good copy, or its repair would move every key.
            known = current if current and current.body else self._catalog.documents.get(name)
            return change.applied_to(RingSpec.from_checked_body(known.body) if known and known.body else None)

        return await self._update(name, replaced, format)

    async def add_nodes(self, name: str, added: Change, format: int = RING_FORMAT) -> Versioned:
        """Adds the change's nodes to a ring. A node that is there already gets the new weight."""
        weights = added.nodes or {}
        _check_some(weights)

        def grown(current: Document | None) -> RingSpec:
            old = _readable(name, current)
            return Change({**old.nodes, **weights}, down=added.down, zones=added.zones).applied_to(old)

        return await self._update(name, grown, format)

    async def remove_nodes(self, name: str, nodes: Iterable[str], format: int = RING_FORMAT) -> Versioned:
        """Removes nodes from a ring. Raises NotFound if the ring or a node does not exist."""
        _check_some(gone := dict.fromkeys(nodes))

        def shrunk(current: Document | None) -> RingSpec:
            old = _readable(name, current, having=gone)
            return Change(
                {node: weight for node, weight in old.nodes.items() if node not in gone}
            ).applied_to(old)

        return await self._update(name, shrunk, format)

    async def update_nodes(self, name: str, change: Change, format: int = RING_FORMAT) -> Versioned:
        """Sets nodes down or up, or their zones. Raises NotFound if the ring or a node does not exist."""
        _check_some(nodes := {**change.down, **change.zones})
        return await self._update(
            name, lambda current: change.applied_to(_readable(name, current, having=nodes)), format
        )

    async def delete(self, name: str, version: int | None = None) -> None:
        """Deletes a ring. Raises NotFound if there is none, and Conflict if it is not at `version`."""

        async def deleted(current: Document | None) -> None:
            if current is None:
                raise not_found(name)
            _expect(name, current, version)

        _check_changeable(name)
        await self._store.update(name, deleted)

    async def _update(
        self, name: str, change: Callable[[Document | None], RingSpec], format: int
    ) -> Versioned:
        async def changed(current: Document | None) -> Mapping[str, Any]:
            with as_request():
                spec = change(current)
            check_format(name, spec, format)
            await self._check_space(name, spec)
            return spec.to_body()

        _check_changeable(name)
        written = await self._store.update(name, changed)
        assert written and written.body
        await self._catalog.catch_up(name)
        return Versioned(RingSpec.from_checked_body(written.body), written.version)

    async def _check_space(self, name: str, spec: RingSpec) -> None:
        stored = {key: value for key, value in self._catalog.documents.items() if key != SERVERS}
        if name not in stored and len(stored) >= MAX_RINGS:
            raise InvalidRequest(f"There are {MAX_RINGS} rings, which is the limit. Delete one first.")
        points = await in_slices(_count_points(stored))
        total = sum(points.values()) - points.get(name, 0) + spec.points
        if total > MAX_TOTAL_POINTS and spec.points > points.get(name, 0):
            raise InvalidRequest(
                f"All rings together would have {total:,} points, and the limit is {MAX_TOTAL_POINTS:,}."
                " Delete a ring, or use smaller weights or fewer virtual nodes."
            )


@contextlib.contextmanager
def as_request() -> Iterator[None]:
    """Turns a ValueError into InvalidRequest."""
    try:
        yield
    except ValueError as error:
        raise InvalidRequest(str(error)) from None


def _check_changeable(name: str) -> None:
    with as_request():
        check_ring_name(name)
    if name == SERVERS:
        raise InvalidRequest(
            f"The ring {SERVERS!r} holds the live servers, and is read-only. Use another name."
        )


def check_stored(name: str, body: Mapping[str, Any]) -> None:
    """Raises InvalidRequest if a stored document is not a valid ring."""
    _check_changeable(name)
    with as_request():
        RingSpec.from_body(body)


def _count_points(documents: Mapping[str, Document]) -> Steps[dict[str, int]]:
    points = {}
    for name, document in documents.items():
        if document.body:
            points[name] = RingSpec.from_checked_body(document.body).points
        yield
    return points


def check_format(name: str, spec: RingSpec, format: int) -> None:
    """Raises InvalidRequest if a caller that knows formats up to this one would misread the ring."""
    if spec.format > format:
        raise InvalidRequest(
            f"The ring {name!r} is of format {spec.format}, for its algorithm, hash tag, zones or nodes that"
            f" are down, and this client knows only format {format}. Upgrade the client, or call"
            " read_ring and change_ring. Lookups work with any client."
        )


def _check_some(nodes: Mapping[str, object]) -> None:
    if not nodes:
        raise InvalidRequest("No node was given. Give at least one.")


def _readable(name: str, current: Document | None, having: Iterable[str] = ()) -> RingSpec:
    if current is None:
        raise not_found(name)
    if current.body is None:
        raise InvalidRequest(f"{current.problem} {REPAIR}")
    for node in having:
        if node not in current.body["nodes"]:
            raise NotFound(f"The ring {name!r} has no node {node!r:.300}. See `snowflaked ring show {name}`.")
    return RingSpec.from_checked_body(current.body)


def _expect(name: str, current: Document | None, version: int | None) -> None:
    if version is None or version == (current.version if current else 0):
        return
    if version < 0:
        raise InvalidRequest(f"{version} is not a version. Give the ring's version, or leave it out.")
    if current is None:
        raise Conflict(
            f"The ring {name!r} does not exist, so it is not at version {version}. Leave that out."
        )
    fix = f"{current.problem} Leave the version out." if current.problem else "Read it again."
    raise Conflict(f"The ring {name!r} is at version {current.version}, not {version}. {fix}")


def not_found(name: str) -> NotFound:
    """The error for a ring that does not exist."""
    return NotFound(f"There is no ring named {name!r}. See `snowflaked ring list`.")
