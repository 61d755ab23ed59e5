"""The least that an ASGI app can do for a request: no routing, no clock, and a counter for an ID."""

import itertools
from typing import Any

_IDS = itertools.count(2 * 10**18)
_START = {
    "type": "http.response.start",
    "status": 200,
    "headers": [(b"content-type", b"text/plain"), (b"content-length", b"20")],
}


async def app(scope: Any, receive: Any, send: Any) -> None:
    await send(_START)
    await send({"type": "http.response.body", "body": b"%d\n" % next(_IDS)})
