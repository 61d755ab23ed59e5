"""HTTP responses, and their bytes."""

import functools
import json
import math
from http import HTTPStatus
from time import time
from typing import NamedTuple
from wsgiref.handlers import format_date_time

from snowflaked.rpc.dispatch import error_name
from snowflaked_client.errors import InvalidRequest, SnowflakedError

TEXT = b"text/plain; charset=utf-8"
JSON = b"application/json"
CLOSE = b"Connection: close\r\n"
KEEP_ALIVE = b"Connection: keep-alive\r\n"
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"

STATUSES = {
    "InvalidRequest": 400,
    "InvalidUserAgentError": 400,
    "NotFound": 404,
    "RateLimited": 429,
    "InternalError": 500,
    "InvalidSystemClock": 503,
    "Unavailable": 503,
}


class MethodNotAllowed(InvalidRequest):
    """The route takes only the methods in `allow`."""

    def __init__(self, message: str, allow: str, max_count: None = None) -> None:
        super().__init__(message, max_count)
        self.allow = allow


class Response(NamedTuple):
    """`headers` are further lines, each with its line break."""

    status: int
    content_type: bytes
    body: bytes
    headers: bytes = b""

    def encode(self, connection: bytes = b"") -> bytes:
        """The whole response. `connection` is CLOSE, KEEP_ALIVE or nothing."""
        status, content_type, body, headers = self
        if status == HTTPStatus.NOT_MODIFIED:
            return self.encode_head(connection)
        start = first_lines(status, content_type, time() // 1)
        return b"%bContent-Length: %d\r\n%b%b\r\n%b" % (start, len(body), headers, connection, body)

    def encode_head(self, connection: bytes = b"") -> bytes:
        """The response to HEAD. It gives no length, since that of an ID is not known without taking one."""
        return first_lines(self.status, self.content_type, time() // 1) + self.headers + connection + b"\r\n"


@functools.lru_cache(16)
def first_lines(status: int, content_type: bytes, second: float) -> bytes:
    """What every response starts with.

    A cached ID is a duplicate, and a browser that guesses the type could run a user's text as HTML.
    """
    return (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nDate: {format_date_time(second)}\r\n"
        "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n"
        f"Content-Type: {content_type.decode()}\r\n"
    ).encode()


def json_line(value: object) -> bytes:
    """A JSON body. IDs must be strings by now, because JavaScript would round them."""
    return json.dumps(value).encode() + b"\n"


def error_response(error: SnowflakedError) -> Response:
    """An error as JSON, with its status and the headers that the status calls for."""
    name, headers = error_name(error), b""
    status = STATUSES.get(name, 500)
    details = {key: value for key, value in vars(error).items() if value is not None}
    if isinstance(error, MethodNotAllowed):
        status, headers = 405, f"Allow: {details.pop('allow')}\r\n".encode()
    elif status in (429, 503):
        headers = b"Retry-After: %d\r\n" % max(math.ceil(details.get("retry_after_ms", 0) / 1000), 1)
    return Response(status, JSON, json_line({"error": name, **details}), headers)


def refusal(message: str) -> bytes:
    """The last response on a connection whose request cannot be read."""
    return error_response(InvalidRequest(message)).encode(CLOSE)
