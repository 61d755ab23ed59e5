"""One connection's HTTP: requests in and responses out, as bytes."""

from collections.abc import Awaitable

from snowflaked.rpc.dispatch import PENDING, UNKNOWN
from snowflaked.rpc.fast.http import HttpGet
from snowflaked.rpc.http.api import HttpApi
from snowflaked.rpc.http.reader import Request, RequestReader
from snowflaked.rpc.http.responses import CLOSE, CONTINUE, KEEP_ALIVE, Response, error_response, refusal
from snowflaked.rpc.http.routes import Call, Port
from snowflaked.rpc.session import Reply, Shortcut
from snowflaked_client._common.wire.dialect import WireError


class HttpSession:
    """A Session, for HTTP/1.0 and 1.1."""

    __slots__ = ("_api", "_buffer", "_pattern", "_reader", "ended", "shortcut")

    def __init__(self, buffer: bytearray, api: HttpApi, pattern: HttpGet) -> None:
        self.ended = False
        self.shortcut: Shortcut | None = None
        self._api = api
        self._buffer = buffer
        self._pattern = pattern
        self._reader = RequestReader(api.routes.max_body_bytes)

    @property
    def held_bytes(self) -> int:
        """What the reader keeps of a request whose body is still to come."""
        return self._reader.held_bytes

    def run_fast(self) -> bytes:
        """Offers the buffer to the pattern for plain GET requests."""
        if not (self._reader.between_requests and (replies := self._pattern.consume(self._buffer))):
            return b""
        self.shortcut = self._pattern
        return replies

    def run_next(self) -> Reply | None:
        """Runs the next request on the general path, or asks for its body."""
        reader = self._reader
        if (request := reader.read(self._buffer)) is None:
            expected, reader.expects_continue = reader.expects_continue, False
            return CONTINUE if expected else None
        self.shortcut = None  # or a client that uses another route would be matched twice for each request
        return self._run(request, self._api.routes.find(Port.API, request))

    def refuse(self, error: WireError) -> bytes:
        """A 400 that says why."""
        self._api.responses[400] += 1
        return refusal(f"The connection is closed because {error}.")

    def _run(self, request: Request, call: Call) -> Reply:
        try:
            if call.name:
                self._api.calls[call.name] += 1
            result = call.run()
            if isinstance(result, PENDING):
                return self._later(request, call, result)
            return self._encode(request, call.response(result))
        except Exception as error:
            return self._failure(request, call, error)

    async def _later(self, request: Request, call: Call, pending: Awaitable[object]) -> bytes:
        try:
            return self._encode(request, call.response(await pending))
        except Exception as error:
            return self._failure(request, call, error)

    def _failure(self, request: Request, call: Call, raised: Exception) -> bytes:
        _, error = self._api.dispatcher.note_failure(call.name or UNKNOWN, raised)
        return self._encode(request, error_response(error))

    def _encode(self, request: Request, response: Response) -> bytes:
        api, connection = self._api, b""
        api.responses[response.status] += 1
        # A draining server first answers the pipelined requests that it has received.
        if not request.keep_alive or (api.server_status.stopping and not self._buffer):
            self.ended, connection = True, CLOSE
        elif request.version == "1.0":
            connection = KEEP_ALIVE
        return response.encode_head(connection) if request.method == b"HEAD" else response.encode(connection)
