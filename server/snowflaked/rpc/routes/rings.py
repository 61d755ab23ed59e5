"""The routes that give a ring, and look keys up in it."""

import json
from collections.abc import Callable
from functools import partial

from snowflaked.rings.catalog import Built
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.rpc.http.parameters import number, parameters, required
from snowflaked.rpc.http.reader import Request
from snowflaked.rpc.http.responses import JSON, TEXT, Response, json_line
from snowflaked.rpc.http.routes import Call, Route
from snowflaked_client.errors import InvalidRequest, SnowflakedError

MAX_BATCH_BYTES = 1 << 20


class RingRoutes:
    """`lookup_now(ring, key)` gives the owner from memory, or raises."""

    def __init__(self, rings: RingHandlers, lookup_now: Callable[[str, str], str]) -> None:
        self._rings = rings
        self._lookup_now = lookup_now

    def routes(self) -> list[Route]:
        """The entries for the route table."""
        return [
            Route("/v1/rings/RING/lookup", self._lookup, "lookup"),
            Route(
                "/v1/rings/RING/lookups",
                self._lookup_many,
                "lookup_many",
                (b"POST",),
                max_body_bytes=MAX_BATCH_BYTES,
            ),
            Route("/v1/rings/RING", self._ring, "read_ring"),
        ]

    def _ring(self, request: Request, ring: str) -> Call:
        parameters(request.query)
        return Call(
            partial(self._rings.with_ring, ring, partial(_describe, ring, request.if_none_match)), JSON
        )

    def _lookup_many(self, request: Request, ring: str) -> Call:
        parameters(request.query)
        body = request.body
        return Call(
            lambda: self._rings.lookup_many(ring, _keys(body)),
            JSON,
            lambda nodes: json_line({"nodes": nodes}),
        )

    def _lookup(self, request: Request, ring: str) -> Call:
        given = parameters(request.query, "key", "replicas")
        key = required(given, "key")
        if "replicas" not in given:
            run = partial(self._rings.lookup, ring, key)
            return Call(run, TEXT, lambda node: _lines([node]), now=partial(self._owner_now, ring, key))
        count = number(given["replicas"], "a count of replicas")
        return Call(partial(self._rings.lookup_replicas, ring, key, count), TEXT, _lines, "lookup_replicas")

    def _owner_now(self, ring: str, key: str) -> bytes | None:
        try:
            return _lines([self._lookup_now(ring, key)])
        except SnowflakedError:
            return None


def _describe(name: str, if_none_match: bytes, built: Built) -> Response:
    # Weak, because the same content can come under another version.
    tag = b'"%b"' % built.digest.encode()
    header, spec = b"ETag: W/%b\r\n" % tag, built.continuum.spec
    if tag in if_none_match or if_none_match.strip() == b"*":
        return Response(304, JSON, b"", header)
    ring = {
        "name": name,
        "version": built.document.version,
        "format": spec.format,
        "algorithm": spec.algorithm,
        "virtual_nodes": spec.virtual_nodes,
        "hash_tag": spec.hash_tag,
        "nodes": spec.nodes,
        "down": sorted(spec.down),
        "zones": spec.zones,
    }
    return Response(200, JSON, json_line(ring), header)


def _keys(body: bytes) -> list[str]:
    try:
        match json.loads(body):
            case {"keys": list(keys), **others} if not others:
                "".join(keys).encode()  # fails for anything but whole Unicode text
                return keys
    except (ValueError, TypeError, RecursionError):
        pass
    raise InvalidRequest(
        'The body must be JSON in UTF-8 with each key as a string, as in {"keys": ["a", "17"]}.'
    )


def _lines(nodes: list[str]) -> bytes:
    for node in nodes:
        if "\n" in node or "\r" in node:
            raise InvalidRequest(
                f"The node {node!r} has a line break in its name, and would read as two. Rename the node, or"
                " look the key up over Thrift."
            )
    return "".join(f"{node}\n" for node in nodes).encode()
