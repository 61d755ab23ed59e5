"""The bytes of one connection: protocol detection, and then the Thrift or the HTTP reader.

The first byte of an input chooses the size of the pieces in which the rest arrives.
"""

from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

from thriftpy2.protocol.cybin import skip
from thriftpy2.transport.memory import TCyMemoryBuffer

from snowflaked.rpc.http.reader import MAX_BODY_BYTES, MAX_HEAD_BYTES, Request, RequestReader, is_http
from snowflaked_client._common.wire import bounds
from snowflaked_client._common.wire.bounds import CALL, STRUCT, Message
from snowflaked_client._common.wire.codec import decode, encode, envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY, Dialect, WireError
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client._common.wire.reader import MessageReader

WORDS = (
    *(b"\x80\x01\0\1", b"\x82\x21", b"\x7f\xff\xff\xff", b"\xff\xff\xff\xff\x0f", b"\x10\0\1" + bytes(16)),
    *(
        b"\r\n",
        b"\r\n\r\n",
        b"0\r\n\r\n",
        b" HTTP/1.0",
        b" HTTP/2.0",
        b"CONNECT ",
        b"PRI * HTTP/2.0\r\n\r\nSM",
    ),
    *(b"Content-Length: 3\r\n", b"Transfer-Encoding: chunked\r\n", b"Expect: 100-continue\r\n"),
    *(b"Connection: close\r\n", b"Connection: upgrade\r\nUpgrade: h2c\r\n"),
)

_SERVICE = load_idl().Snowflake
_STRUCTS = {  # by the method's name: its arguments, which a server decodes, and its result, for a client
    name.encode(): (getattr(_SERVICE, f"{name}_args"), getattr(_SERVICE, f"{name}_result"))
    for name in _SERVICE.thrift_services
}
_DIALECTS = [
    Dialect(framed, compact, strict)
    for framed in (True, False)
    for compact, strict in ((False, True), (False, False), (True, True))
]


def seeds() -> Iterator[bytes]:
    """Yields each call and reply of the IDL in each dialect, and HTTP requests with each kind of body."""
    for dialect in _DIALECTS:
        seqid = b"\1" if dialect.compact else b"\0\0\0\1"
        for name, structs in _STRUCTS.items():
            bodies = (encode(dialect, _example(STRUCT, struct)) for struct in structs)
            yield b"\0" + b"".join(envelope(dialect, name, CALL, seqid, body) for body in bodies)
    get = b"GET /id?count=2 HTTP/1.1\r\nHost: a\r\n\r\n"
    for upgrade in (b"", b"Connection: Upgrade\r\nUpgrade: h2c\r\n"):
        post = b"\0POST /id HTTP/1.1\r\nHost: a\r\n" + upgrade
        yield post + b"\r\n" + get
        yield post + b"Expect: 100-continue\r\nContent-Length: 4\r\n\r\n\r\n\r\n" + get
        yield post + b"Transfer-Encoding: chunked\r\n\r\n2;a=b\r\nhi\r\n0\r\nA: b\r\n\r\n" + get
    yield b"\0GET / HTTP/1.1\r\nHost: " + b"a" * (MAX_HEAD_BYTES - 27) + b"\r\n\r\n" + get
    yield b"\0PUT / HTTP/1.0\r\nContent-Length: %d\r\n\r\n" % MAX_BODY_BYTES + bytes(MAX_BODY_BYTES) + get


def check(data: bytes) -> None:
    """Raises unless only WireError is raised, the pieces do not matter, and each message is safe to use."""
    if not (stream := data[1:]):
        return
    whole = _read(stream, len(stream))
    pieces = _read(stream, 1 + data[0] % 16 + len(stream) // 256)
    assert whole == pieces, f"at once it gives {whole}, but in pieces {pieces}"
    for found in whole[0]:
        if isinstance(found, Request):
            assert found.method in stream and found.target in stream, f"{found} was not sent"
        else:
            _check_message(found)


def _read(stream: bytes, size: int) -> tuple[list[Message | Request], bytes | None]:
    """Reads as a connection does. Returns what was read, and the bytes left over or None after a refusal."""
    thrift, http, found = MessageReader(), None, list[Message | Request]()
    try:
        for at in range(0, len(stream), size):
            thrift.buffer += stream[at : at + size]
            if not (thrift.dialect or http) and is_http(thrift.buffer):
                http = RequestReader()
            while each := http.read(thrift.buffer) if http else thrift.read():
                found.append(each)
    except WireError:
        return found, None
    assert not http or len(thrift.buffer) <= MAX_HEAD_BYTES + MAX_BODY_BYTES, "a request is past the limits"
    return found, bytes(thrift.buffer)


def _check_message(message: Message) -> None:
    source = TCyMemoryBuffer(message.body + b"end")
    skip(source, STRUCT)
    assert source.getvalue() == b"end", "thriftpy2 ends the body elsewhere"
    for struct in _STRUCTS.get(message.name, ()):
        decode(message, struct)
    again = envelope(FRAMED_BINARY, b"again", CALL, bytes(4), message.body)
    # A uuid has become a map, which has two values on one more level.
    with patch.multiple(bounds, MAX_DEPTH=bounds.MAX_DEPTH + 1, MAX_VALUES=3 * bounds.MAX_VALUES):
        left = _read(again, len(again))[1]
    assert left == b"", "the checked body is not valid in the binary protocol"


def _example(kind: int, spec: Any = None) -> Any:
    """A value of a Thrift type, with every field set. `spec` is as in thriftpy2's `thrift_spec`."""

    def inner(each: Any) -> Any:
        return _example(*each) if isinstance(each, tuple) else _example(each)

    if kind == STRUCT:
        return spec(**{field[1]: _example(field[0], field[2]) for field in spec.thrift_spec.values()})
    if kind == bounds.MAP:
        return {inner(spec[0]): inner(spec[1])}
    if kind in (bounds.LIST, bounds.SET):
        return [inner(spec), inner(spec)]
    return {bounds.STRING: "ab", bounds.BOOL: True, bounds.DOUBLE: 0.5}.get(kind, 7)
