"""/healthz, /readyz and /metrics. They run on the event loop, so a loop that hangs fails its probes."""

import asyncio
import contextlib
import socket
from collections.abc import Awaitable, Callable
from http import HTTPStatus

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 16 * 1024
TIMEOUT_S = 10

_TEXT = "text/plain; charset=utf-8"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"


class HttpServer:
    """One request for each connection."""

    def __init__(
        self,
        why_not_ready: Callable[[], str | None],
        details: Callable[[], list[str]],
        scrape: Callable[[], Awaitable[bytes]],
    ) -> None:
        self._why_not_ready = why_not_ready
        self._details = details
        self._scrape = scrape
        self._open: dict[asyncio.StreamWriter, None] = {}  # oldest first

    async def listen(self, listener: socket.socket) -> asyncio.Server:
        return await asyncio.start_server(self._serve, sock=listener, limit=MAX_REQUEST_BYTES)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._open) >= MAX_CONNECTIONS:  # the oldest goes, so that idlers cannot lock out a probe
            oldest = next(iter(self._open))
            del self._open[oldest]
            oldest.transport.abort()
        self._open[writer] = None
        # On cancellation too: Python 3.11's streams log a traceback for a handler that ends that way.
        with contextlib.suppress(OSError, EOFError, RuntimeError, asyncio.CancelledError):
            async with asyncio.timeout(TIMEOUT_S):
                writer.write(await self._respond(reader))
                writer.close()
                await writer.wait_closed()
        self._open.pop(writer, None)
        writer.transport.abort()

    async def _respond(self, reader: asyncio.StreamReader) -> bytes:
        start = await reader.readexactly(1)
        if not start.isupper():  # say so at once to a Thrift client that was given this port
            return _response(
                HTTPStatus.BAD_REQUEST, b"This is snowflaked's HTTP port, not its Thrift port.\n"
            )
        try:
            method, target, _ = (start + await reader.readuntil(b"\r\n\r\n")).split(b" ", 2)
        except (ValueError, asyncio.LimitOverrunError):
            return _response(HTTPStatus.BAD_REQUEST, b"Send an HTTP request of at most 16 KiB.\n")
        if method not in (b"GET", b"HEAD"):
            return _response(HTTPStatus.METHOD_NOT_ALLOWED, b"Use GET.\n")
        response = await self._route(target.partition(b"?")[0])
        return response[: response.index(b"\r\n\r\n") + 4] if method == b"HEAD" else response

    async def _route(self, path: bytes) -> bytes:
        if path == b"/healthz":
            return _response(HTTPStatus.OK, b"ok\n")
        if path == b"/readyz":
            reason = self._why_not_ready()
            status = HTTPStatus.SERVICE_UNAVAILABLE if reason else HTTPStatus.OK
            lines = [reason or "ready", *self._details()]
            return _response(status, "".join(f"{line}\n" for line in lines).encode(errors="replace"))
        if path == b"/metrics":
            return _response(HTTPStatus.OK, await self._scrape(), _METRICS)
        return _response(HTTPStatus.NOT_FOUND, b"The routes are /healthz, /readyz and /metrics.\n")


def _response(status: HTTPStatus, body: bytes, content_type: str = _TEXT) -> bytes:
    return (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {content_type}\r\n"
        f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
    ).encode() + body
