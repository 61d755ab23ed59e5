"""Tells the Thrift dialects from each other, and from stray traffic, by a connection's first bytes."""

from typing import NamedTuple

MAX_NAME_BYTES = 255


class WireError(Exception):
    """The bytes are not Thrift, or are past a limit. The connection cannot go on."""


class Dialect(NamedTuple):
    """A Thrift transport and protocol."""

    framed: bool
    compact: bool = False
    strict: bool = True  # binary only: whether a message starts with a version


FRAMED_BINARY = Dialect(framed=True)

_STRAYS = {
    "HTTP": (b"GET ", b"HEAD", b"POST", b"PUT ", b"DELE", b"OPTI", b"PATC", b"CONN", b"PRI ", b"HTTP"),
    "SSH": (b"SSH-",),
    "TLS": (b"\x16\x03", b"\x15\x03"),
}


def detect(start: bytes | bytearray) -> Dialect | None:
    """The dialect, or None where more bytes are needed to tell. Raises WireError for what is not Thrift."""
    if len(start) < 4:
        return None
    if start[:2] == b"\x80\x01":
        return Dialect(framed=False)
    if start[0] == 0x82:
        return Dialect(framed=False, compact=True)
    if start[0] == 0:  # a frame's size, or the size of an old unframed message's name
        if len(start) < 6:
            return None
        if start[4:6] == b"\x80\x01":
            return FRAMED_BINARY
        if start[4] == 0x82:
            return Dialect(framed=True, compact=True)
        if start[4:6] == b"\0\0":
            return Dialect(framed=True, strict=False)
        if int.from_bytes(start[:4], "big") <= MAX_NAME_BYTES and (
            start[4:5].isalpha() or start[4:5] == b"_"
        ):
            return Dialect(framed=False, strict=False)
    looks = f"it looks like {_resemblance(bytes(start[:8]))}, not Thrift binary or compact"
    raise WireError(proxy_header(start) or looks)


def proxy_header(start: bytes | bytearray) -> str | None:
    """What to say if the bytes start as a header of the PROXY protocol does, in version 1 or 2."""
    if not start.startswith((b"PROXY ", b"\r\n\r\n\0")):
        return None
    return (
        "it sent a PROXY protocol header, which snowflaked does not read. Turn that off in the balancer:"
        " send-proxy in HAProxy, proxy_protocol in nginx, or proxy_protocol_v2 in an AWS target group"
    )


def _resemblance(start: bytes) -> str:
    for name, prefixes in _STRAYS.items():
        if start.startswith(prefixes):
            return name
    if start[4:6] == b"\x0f\xff":
        return "THeader"
    if start[4:6] == b"\x80\x01" or start[4:5] == b"\x82":
        return f"an oversized frame of {int.from_bytes(start[:4], 'big'):,} bytes"
    if start.startswith(b'[1,"'):
        return "Thrift's JSON protocol"
    return f"random bytes ({start.hex(' ')})"
