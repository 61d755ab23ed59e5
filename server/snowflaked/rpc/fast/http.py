"""Plain GET requests. Real clients vary their headers, so one regular expression checks the whole head."""

import re
from collections.abc import Callable
from time import time

from snowflaked.rpc.fast.pattern import MAX_REMEMBERED, Pattern
from snowflaked.rpc.http.api import HttpApi
from snowflaked.rpc.http.reader import HEADERS, HOST, TOKEN, Request
from snowflaked.rpc.http.responses import first_lines
from snowflaked.rpc.http.routes import Port

MAX_REQUEST_BYTES = 4096
MAX_REMEMBERED_BYTES = 256  # of a target and its Accept header

_REQUEST = re.compile(
    rb"GET ([!-~]++) HTTP/1\.1\r\n(?:(?:"
    rb"(?!(?i:%b):)%b:[ -~]*+"  # a header that the general path ignores too
    rb"|(?i:host): (?(2)(?!))()%b"  # once only
    rb"|(?i:accept): (?(3)(?!))([ -~]*+)"
    rb"|(?i:connection: keep-alive)"
    rb")\r\n)*(?(2)\r\n|(?!))" % (b"|".join(HEADERS), TOKEN, HOST)
).fullmatch

_Target = tuple[Callable[[], bytes | None], bytes, str]  # a Call's `now`, content type and name


class HttpGet(Pattern):
    """Answers the requests whose Call has a `now`, on a connection that stays open."""

    def __init__(self, api: HttpApi) -> None:
        self._api = api
        self._targets: dict[tuple[bytes, bytes | None], _Target | None] = {}
        self._last_data = b""
        self._last: _Target | None = None

    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read that is exactly one request, or returns None."""
        if data != self._last_data:
            if len(data) > MAX_REQUEST_BYTES or not (match := _REQUEST(data)):
                return None
            key = match.group(1, 3)
            self._last = self._targets[key] if key in self._targets else self._learn(*key)
            self._last_data = data
        api = self._api
        if not self._last or api.server_status.stopping:
            return None
        now, content_type, name = self._last
        if not (body := now()):
            return None
        self.calls += 1
        api.calls[name] += 1
        api.responses[200] += 1
        return b"%bContent-Length: %d\r\n\r\n%b" % (
            first_lines(200, content_type, time() // 1),
            len(body),
            body,
        )

    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        return max(buffer.find(b"\r\n\r\n", at, at + MAX_REQUEST_BYTES) + 4 - at, 0)

    def _learn(self, target: bytes, accept: bytes | None) -> _Target | None:
        call = self._api.routes.find(Port.API, Request(b"GET", target, accept=(accept or b"").strip()))
        found = (call.now, call.content_type, call.name) if call.now and call.name else None
        if len(target) + len(accept or b"") <= MAX_REMEMBERED_BYTES:
            if len(self._targets) >= MAX_REMEMBERED // 10:  # each holds a kilobyte or so
                self._targets.clear()
            self._targets[target, accept] = found
        return found
