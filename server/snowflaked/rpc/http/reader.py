"""Cuts a stream of bytes into HTTP requests, with no I/O."""

import re
from collections.abc import Callable
from typing import NamedTuple

from snowflaked_client._common.wire.dialect import WireError, proxy_header

MAX_HEAD_BYTES = 16 * 1024  # the request line and the headers
MAX_BODY_BYTES = 16 * 1024  # as sent, with its chunk sizes, unless the route allows more
MAX_CHUNKS = 4096  # bounds the time that one body can take from everyone else

# The headers that are read. The fast path must leave a request to this reader if it does not know one.
HEADERS = (
    b"host",
    b"accept",
    b"connection",
    b"content-length",
    b"transfer-encoding",
    b"expect",
    b"if-none-match",
)
HOST = rb"[-A-Za-z0-9._~!$&'()*+,;=%:\[\]]*+"
TOKEN = rb"[-!#$%&'*+.^_`|~0-9A-Za-z]++"

_TEXT = rb"[\t -~\x80-\xff]*+"
_FIELDS = rb"(?:%b:%b\r\n)*+" % (TOKEN, _TEXT)
_STARTS = (b"GET ", b"HEAD", b"POST", b"PUT ", b"DELE", b"OPTI", b"PATC", b"CONN", b"TRAC", b"PRI ")
_OTHER_START = re.compile(rb"[A-Z][A-Z_-]{0,31} (?:[/*]|http)")
_PART_OF_A_START = re.compile(rb"[A-Z][A-Z_-]{0,31}(?: h?t{0,2})?")
_HEAD_END = re.compile(rb"\n\r?\n")
_HEAD = re.compile(rb"(%b) ([!-~\x80-\xff]++) HTTP/([0-9]\.[0-9])\r\n%b\r\n" % (TOKEN, _FIELDS))
_HEADER = re.compile(rb"\n(%b):([^\r]*)" % b"|".join(HEADERS), re.IGNORECASE)
_HOST = re.compile(HOST)
_ORIGIN = re.compile(rb"https?://[^/?#]*", re.IGNORECASE)
_LENGTH = re.compile(rb"0*([0-9]{1,18})")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})(?:[ \t]*;%b)?\r\n" % _TEXT)
_TRAILERS = re.compile(rb"%b\r\n" % _FIELDS)


class Request(NamedTuple):
    """All that the routes need of a request."""

    method: bytes
    target: bytes
    version: str = "1.1"
    keep_alive: bool = True
    accept: bytes = b""
    body: bytes = b""
    if_none_match: bytes = b""

    @property
    def path(self) -> bytes:
        """The target's path. A proxy puts the scheme and the host in front of it."""
        origin = _ORIGIN.match(self.target)
        return self.target[origin.end() if origin else 0 :].partition(b"?")[0].partition(b"#")[0]

    @property
    def query(self) -> bytes:
        """The target's query, without its question mark."""
        return self.target.partition(b"#")[0].partition(b"?")[2]


def is_http(start: bytes | bytearray) -> bool:
    """Whether a connection's first bytes are those of a request. No Thrift dialect starts that way."""
    return start.startswith(_STARTS) or bool(_OTHER_START.match(start))


def may_become_http(start: bytes | bytearray) -> bool:
    """Whether more bytes are needed to tell, because the method has not ended."""
    return bool(_PART_OF_A_START.fullmatch(start))


class RequestReader:
    """Reads one connection's requests, one at a time, by the strict grammar of RFC 9112.

    A request stays in the caller's buffer until it is whole, where it counts against the server's limits.
    """

    def __init__(self, max_body_bytes: Callable[[Request], int] = lambda _: MAX_BODY_BYTES) -> None:
        self._max_body_bytes = max_body_bytes
        self._start_request()

    def _start_request(self) -> None:
        self.expects_continue = False  # the client holds its body back; the caller resets this
        self._request: Request | None = None  # known once the head has ended
        self._searched = 0  # no line end that is looked for starts before this
        self._head_bytes = self._limit = self._at = 0  # `_at` is the start of the next chunk
        self._length: int | None = 0  # None for a chunked body
        self._chunks: list[slice] = []

    @property
    def between_requests(self) -> bool:
        """Whether the caller may take whole requests off the front of the buffer by itself."""
        return not (self._searched or self._request)

    @property
    def held_bytes(self) -> int:
        """About how much it keeps of an unfinished request, besides the buffer."""
        request = self._request
        return (
            len(request.target + request.accept + request.if_none_match) + 128 * len(self._chunks)
            if request
            else 0
        )

    def read(self, buffer: bytearray) -> Request | None:
        """Takes the next request off the buffer, or gives None until it is all there. Raises WireError."""
        if not (request := self._request or self._read_head(buffer)):
            return None
        if self._length is None:
            if not (end := self._read_chunks(buffer)):
                return None
            request = request._replace(body=b"".join([buffer[chunk] for chunk in self._chunks]))
        elif len(buffer) < (end := self._head_bytes + self._length):
            return None
        elif self._length:
            request = request._replace(body=bytes(buffer[self._head_bytes : end]))
        del buffer[:end]
        self._start_request()
        return request

    def _read_head(self, buffer: bytearray) -> Request | None:
        if not self._searched:
            if proxy := proxy_header(buffer):
                raise WireError(proxy)
            if buffer.startswith((b"\r", b"\n")):  # old clients end a body with a line break
                buffer[:] = buffer.lstrip(b"\r\n")
            if buffer and not buffer[:1].isalpha():
                raise _invalid("it does not start with a method")
        if not (found := _HEAD_END.search(buffer, self._searched, MAX_HEAD_BYTES)):
            if len(buffer) > MAX_HEAD_BYTES:
                raise WireError(f"the HTTP request line and headers are over {MAX_HEAD_BYTES >> 10} KiB")
            self._searched = max(len(buffer) - 2, 0)
            return None
        head = bytes(buffer[: found.end()])
        if not (line := _HEAD.fullmatch(head)):
            raise _invalid("a line is malformed, or does not end in CRLF")
        if (version := line[3].decode()) not in ("1.1", "1.0"):
            raise _invalid(f"it is HTTP/{version}")
        headers: dict[bytes, list[bytes]] = {}
        for name, value in _HEADER.findall(head):
            headers.setdefault(name.lower(), []).append(value.strip(b" \t"))
        _check_host(headers.get(b"host", []), version)
        options = _items(headers[b"connection"]) if b"connection" in headers else []
        keep_alive = b"close" not in options and (version == "1.1" or b"keep-alive" in options)
        accept, if_none_match = (b",".join(headers.get(name, ())) for name in (b"accept", b"if-none-match"))
        request = Request(line[1], line[2], version, keep_alive, accept, b"", if_none_match)
        self._request, self._length = request, _body_length(headers, version)
        self._head_bytes = self._at = self._searched = len(head)
        if self._length != 0:
            self._limit = self._max_body_bytes(request)
            self._check_size(len(head) + (self._length or 0))
            self.expects_continue = version == "1.1" and b"expect" in headers
        return request

    def _read_chunks(self, buffer: bytearray) -> int:
        """Notes where the chunks are. Returns where the body ends, or 0 until it is all there."""
        while line_end := self._find(buffer, b"\n"):
            if not (line := _CHUNK_SIZE.fullmatch(buffer, self._at, line_end)):
                raise _invalid("a chunk's size is malformed")
            if not (size := int(line[1], 16)):
                return self._read_trailers(buffer, line_end)
            self._check_size(end := line_end + size + 2)
            if len(buffer) < end:
                break
            if buffer[end - 2 : end] != b"\r\n":
                raise _invalid("a chunk is longer than its size")
            if len(self._chunks) == MAX_CHUNKS:
                raise WireError(f"the HTTP body has over {MAX_CHUNKS:,} chunks")
            self._chunks.append(slice(line_end, end - 2))
            self._at = end
        return 0

    def _read_trailers(self, buffer: bytearray, start: int) -> int:
        if (end := self._find(buffer, b"\r\n\r\n")) and not _TRAILERS.fullmatch(buffer, start, end):
            raise _invalid("a trailer is malformed")
        return end

    def _find(self, buffer: bytearray, ending: bytes) -> int:
        """Where the next `ending` ends, or 0 if it has not come yet."""
        found = buffer.find(ending, self._at, self._at + MAX_HEAD_BYTES)
        end = found + len(ending) if found >= 0 else 0
        self._check_size(end or min(len(buffer), self._at + MAX_HEAD_BYTES + 1))
        if not end and len(buffer) > self._at + MAX_HEAD_BYTES:
            raise _invalid("a chunk's size or the trailers are too long")
        return end

    def _check_size(self, end: int) -> None:
        if end - self._head_bytes > self._limit:
            raise WireError(f"the HTTP body is over {self._limit >> 10:,} KiB")


def _check_host(hosts: list[bytes], version: str) -> None:
    if len(hosts) > 1 or (not hosts and version == "1.1"):
        raise _invalid("it must have one Host header")
    if hosts and not _HOST.fullmatch(hosts[0]):
        raise _invalid("its Host header is not a host")


def _body_length(headers: dict[bytes, list[bytes]], version: str) -> int | None:
    """The body's length, or None if it is chunked. Whatever a proxy could frame another way is refused."""
    lengths = headers.get(b"content-length")
    if codings := headers.get(b"transfer-encoding"):
        if lengths or version == "1.0":
            raise _invalid("Transfer-Encoding cannot go with Content-Length or HTTP/1.0")
        if _items(codings) != [b"chunked"]:
            raise _invalid("the only Transfer-Encoding that this server reads is chunked")
        return None
    if not lengths:
        return 0
    if len(lengths) > 1 or not (length := _LENGTH.fullmatch(lengths[0])):
        raise _invalid("it must have at most one Content-Length, which is a number")
    return int(length[1])


def _items(values: list[bytes]) -> list[bytes]:
    return [item.strip(b" \t") for item in b",".join(values).lower().split(b",")]


def _invalid(reason: str) -> WireError:
    return WireError(f"the request is not valid HTTP/1.1 ({reason})")
