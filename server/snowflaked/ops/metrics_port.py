"""The metrics port. It shares no limit with the API port, so that load there cannot lock out a probe."""

import asyncio
import contextlib
import socket

from snowflaked.rpc.dispatch import PENDING
from snowflaked.rpc.http.reader import MAX_HEAD_BYTES, Request, RequestReader
from snowflaked.rpc.http.responses import CLOSE, TEXT, Response, error_response
from snowflaked.rpc.http.routes import Port, RouteTable
from snowflaked_client._common.wire.dialect import WireError
from snowflaked_client.errors import SnowflakedError

MAX_CONNECTIONS = 64
TIMEOUT_S = 10


class MetricsPort:
    """Serves the routes of `Port.METRICS`, one request for each connection."""

    def __init__(self, routes: RouteTable) -> None:
        self._routes = routes
        self._open: dict[asyncio.StreamWriter, None] = {}  # oldest first

    async def listen(self, listener: socket.socket) -> asyncio.Server:
        """Starts accepting. Close the result to stop."""
        return await asyncio.start_server(self._serve, sock=listener, limit=MAX_HEAD_BYTES)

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
                writer.write_eof()
                while await reader.read(MAX_HEAD_BYTES):  # to close on unread bytes would reset the response
                    pass
                writer.close()
                await writer.wait_closed()
        self._open.pop(writer, None)
        writer.transport.abort()

    async def _respond(self, stream: asyncio.StreamReader) -> bytes:
        buffer, reader = bytearray(), RequestReader()
        try:
            while (request := reader.read(buffer)) is None:
                if not (data := await stream.read(MAX_HEAD_BYTES)):
                    raise EOFError
                buffer += data
        except WireError as error:
            text = f"This is snowflaked's HTTP port, not its Thrift port, and {error}.\n"
            return Response(400, TEXT, text.encode()).encode(CLOSE)
        response = await self._run(request)
        return response.encode_head(CLOSE) if request.method == b"HEAD" else response.encode(CLOSE)

    async def _run(self, request: Request) -> Response:
        call = self._routes.find(Port.METRICS, request)
        try:
            result = call.run()
            return call.response(await result if isinstance(result, PENDING) else result)
        except SnowflakedError as error:
            return error_response(error)._replace(content_type=TEXT, body=f"{error.message}\n".encode())
