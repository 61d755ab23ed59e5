"""The route that looks a key up in a ring."""

from collections.abc import Callable
from functools import partial

from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.rpc.http.parameters import number, parameters, required
from snowflaked.rpc.http.reader import Request
from snowflaked.rpc.http.responses import TEXT
from snowflaked.rpc.http.routes import Call, Route
from snowflaked_client.errors import InvalidRequest, SnowflakedError


class RingRoutes:
    """`lookup_now(ring, key)` gives the owner from memory, or raises."""

    def __init__(self, rings: RingHandlers, lookup_now: Callable[[str, str], str]) -> None:
        self._rings = rings
        self._lookup_now = lookup_now

    def routes(self) -> list[Route]:
        """The entries for the route table."""
        return [Route("/v1/rings/RING/lookup", self._lookup, "lookup")]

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


def _lines(nodes: list[str]) -> bytes:
    for node in nodes:
        if "\n" in node or "\r" in node:
            raise InvalidRequest(
                f"The node {node!r} has a line break in its name, and would read as two. Rename the node, or"
                " look the key up over Thrift."
            )
    return "".join(f"{node}\n" for node in nodes).encode()
