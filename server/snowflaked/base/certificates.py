"""When certificates expire. The ssl module tells that only of a peer's, and only after it has verified it."""

import base64
import contextlib
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----([^-]+)-----END CERTIFICATE-----")
_VERSION, _SHORT_TIME = 0xA0, 0x17  # DER tags


class Validity(NamedTuple):
    """A certificate's first and last moment."""

    from_ms: int
    until_ms: int


def first_to_expire(file: Path) -> Validity | None:
    """The validity that ends first in a PEM file. None if it cannot be read: OpenSSL says why."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        found = (_validity(base64.b64decode(body)) for body in _PEM.findall(file.read_bytes()))
        return min(found, key=lambda validity: validity.until_ms)
    return None


def _validity(der: bytes) -> Validity:
    """RFC 5280 puts it after the optional version, the serial number, the algorithm and the issuer."""
    (_, certificate), *_ = _elements(der)
    (_, signed), *_ = _elements(certificate)
    fields = [content for tag, content in _elements(signed) if tag != _VERSION]
    start, end = _elements(fields[3])
    return Validity(_time_ms(*start), _time_ms(*end))


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and the content of each element."""
    elements, at = [], 0
    while at < len(der):
        tag, size, at = der[at], der[at + 1], at + 2
        if size > 0x7F:  # the size follows, in that many bytes
            size, at = int.from_bytes(der[at : at + size - 0x80], "big"), at + size - 0x80
        elements.append((tag, der[at : at + size]))
        at += size
    return elements


def _time_ms(tag: int, text: bytes) -> int:
    if tag == _SHORT_TIME:  # two digits, for the years 1950 to 2049
        text = (b"20" if text < b"50" else b"19") + text
    day, time = text[:8].decode(), text[8:14].decode()
    return int(datetime.fromisoformat(f"{day}T{time}").replace(tzinfo=UTC).timestamp()) * 1000
