"""One connection's HTTP: requests in and responses out, as bytes. The connection does the I/O."""

from collections import defaultdict
from collections.abc import Awaitable, Coroutine
from time import monotonic

from snowflaked.base.counts import Durations
from snowflaked.ids.status import ServerStatus
from snowflaked.rpc.dispatch import PENDING, UNKNOWN, Dispatcher
from snowflaked.rpc.http.reader import Request, RequestReader
from snowflaked.rpc.http.responses import (
    CLOSE,
    CONTINUE,
    KEEP_ALIVE,
    STATUSES,
    Response,
    error_response,
    refusal,
)
from snowflaked.rpc.http.routes import Call, Port, RouteTable
from snowflaked_client._common.wire.dialect import WireError

MAX_REMEMBERED_BYTES = 1024

Reply = bytes | Coroutine[None, None, bytes]


class HttpApi:
    """The routes and counts that all HTTP sessions share. The dispatcher counts the errors."""

    def __init__(self, routes: RouteTable, server_status: ServerStatus, dispatcher: Dispatcher) -> None:
        self.routes = routes
        self.server_status = server_status
        self.dispatcher = dispatcher
        # Not Counters, which are slower to add to.
        self.calls: defaultdict[str, int] = defaultdict(int)  # by the name of the Thrift call
        self.responses = defaultdict(int, dict.fromkeys([200, *STATUSES.values()], 0))  # by status


class HttpSession:
    """Answers the requests in `buffer`, to which the connection appends. Close it once `ended` is set."""

    __slots__ = ("_api", "_buffer", "_last", "_last_bytes", "_latency", "_reader", "_waiting", "ended")

    def __init__(self, api: HttpApi, buffer: bytearray, latency: Durations) -> None:
        self.ended = False
        self._api = api
        self._buffer = buffer
        self._latency = latency
        self._reader = RequestReader(api.routes.max_body_bytes)
        self._last_bytes = b""
        self._last: tuple[Request, Call] | None = None
        self._waiting: Reply | None = None  # to a request that `answer` began and could not end

    def answer(self, data: bytes) -> bytes | None:
        """Answers a read that repeats the last request byte for byte, without parsing it.

        The buffer must be empty. If it returns None, append the data to the buffer and call `respond`.
        """
        if data != self._last_bytes or not self._last or self._api.server_status.stopping:
            return None
        started_s = monotonic()
        request, call = self._last
        reply = self._run(request, call)
        if not isinstance(reply, bytes):
            self._waiting = reply
            return None
        self._latency.add(monotonic() - started_s)
        return reply

    def respond(self) -> Reply | None:
        """Takes a request off the buffer and runs it, or gives None until one is whole. Raises WireError."""
        buffer, reader = self._buffer, self._reader
        if self.ended:
            buffer.clear()
            return None
        if waiting := self._waiting:
            self._waiting = None
            del buffer[: len(self._last_bytes)]
            return waiting
        sent = bytes(buffer) if reader.between_requests and len(buffer) <= MAX_REMEMBERED_BYTES else b""
        if (request := reader.read(buffer)) is None:
            expected, reader.expects_continue = reader.expects_continue, False
            return CONTINUE if expected else None
        last = self._last
        if not last or last[0] != request:
            last = request, self._api.routes.find(Port.API, request)
        if sent and not buffer:
            self._last_bytes, self._last = sent, last
        return self._run(*last)

    def refuse(self, error: WireError) -> bytes:
        """The last response, after `respond` has raised."""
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
