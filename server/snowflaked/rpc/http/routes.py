"""The one table of HTTP routes, which serves both ports. Each feature adds its own."""

import enum
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from snowflaked.rpc.dispatch import UNKNOWN
from snowflaked.rpc.http.parameters import unquote
from snowflaked.rpc.http.reader import MAX_BODY_BYTES, Request
from snowflaked.rpc.http.responses import TEXT, MethodNotAllowed, Response
from snowflaked_client.errors import InvalidRequest, NotFound, SnowflakedError

GET = (b"GET", b"HEAD")


class Port(enum.Enum):
    """The server's two ports, and the flag that sets each."""

    API = "--port"
    METRICS = "--http-port"


class Call(NamedTuple):
    """What a request asks for. Nothing happens until it is run, and it can be run any number of times."""

    run: Callable[[], Any]  # gives a result, a Response or an awaitable of either, or raises SnowflakedError
    content_type: bytes = TEXT
    body: Callable[[Any], bytes] = bytes  # formats a result
    name: str | None = None  # the Thrift call that it counts as, if not its route's
    now: Callable[[], bytes | None] | None = None  # for the fast path: the body, or None and no effect

    def response(self, result: object) -> Response:
        """The response for what `run` gave."""
        return result if isinstance(result, Response) else Response(200, self.content_type, self.body(result))


class Route(NamedTuple):
    """A path, in which a segment in capitals is a variable.

    `find(request, *variables)` gives the Call, or raises SnowflakedError. It must have no effect.
    """

    path: str
    find: Callable[..., Call]
    name: str | None = UNKNOWN  # the Thrift call that it counts as
    methods: tuple[bytes, ...] = GET
    port: Port = Port.API
    listed: bool = True  # whether errors mention it
    max_body_bytes: int = MAX_BODY_BYTES


class RouteTable:
    """Finds the call for a request. Of two routes that match, the one added first wins."""

    def __init__(self) -> None:
        self._routes: list[tuple[re.Pattern[bytes], Route]] = []

    def add(self, routes: Iterable[Route]) -> None:
        """Adds routes. Each also matches with a slash at the end."""
        for route in routes:
            parts = route.path.removesuffix("/").split("/")
            pattern = "/".join("([^/]+)" if part.isupper() else re.escape(part) for part in parts)
            self._routes.append((re.compile(f"{pattern}/?".encode()), route))

    def find(self, port: Port, request: Request) -> Call:
        """For a request that is wrong, the call raises the error that says why."""
        name: str | None = UNKNOWN
        try:
            route, variables = self._match(port, request)
            name = route.name
            call = route.find(request, *map(unquote, variables))
            return call if call.name else call._replace(name=name)
        except SnowflakedError as error:
            return Call(partial(_raise, type(error), vars(error)), name=name)

    def max_body_bytes(self, request: Request) -> int:
        """How large a body the API port reads for a request."""
        try:
            return self._match(Port.API, request)[0].max_body_bytes
        except SnowflakedError:
            return MAX_BODY_BYTES

    def _match(self, port: Port, request: Request) -> tuple[Route, tuple[bytes, ...]]:
        if not request.target.isascii():
            raise InvalidRequest("The URL has bytes that are not ASCII. Percent-encode them: é is %C3%A9.")
        path, others = request.path, []
        for pattern, route in self._routes:
            if match := pattern.fullmatch(path):
                if route.port is port and request.method in route.methods:
                    return route, match.groups()
                others += [route] * route.listed
        if allowed := [method.decode() for route in others if route.port is port for method in route.methods]:
            message = f"This route does not take {request.method.decode()}. Use {' or '.join(allowed)}."
            raise MethodNotAllowed(message, ", ".join(allowed))
        if others:
            raise NotFound(f"This route is on another port, the server's {others[0].port.value}.")
        paths = dict.fromkeys(route.path for _, route in self._routes if route.port is port and route.listed)
        raise NotFound(f"There is no such route. Use one of {', '.join(paths)}.")


def _raise(kind: type[SnowflakedError], fields: dict[str, Any]) -> None:
    raise kind(**fields)  # a new one each time: raising one error again would lengthen its traceback
