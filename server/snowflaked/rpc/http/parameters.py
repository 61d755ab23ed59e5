"""Reads what a request asks for: its query's parameters, and the type that it accepts."""

import re
from collections.abc import Mapping
from urllib.parse import unquote_to_bytes

from snowflaked.ids.layout import MAX_ID
from snowflaked_client.errors import InvalidRequest

_NUMBER = re.compile(r"[0-9]{1,19}")
_WEIGHT = re.compile(rb";q=([01](?:\.[0-9]{0,3})?)")


def unquote(encoded: bytes) -> str:
    """A part of a URL as text. Bytes that are not UTF-8 become escapes, so that they still differ."""
    return unquote_to_bytes(encoded).decode(errors="backslashreplace")


def parameters(query: bytes, *known: str, ignore_others: bool = False) -> dict[str, str]:
    """An unknown parameter is a typing mistake or the rest of a value, and to ignore it would misread."""
    given: dict[str, str] = {}
    for pair in filter(None, query.replace(b"+", b" ").split(b"&")):
        encoded_name, _, value = pair.partition(b"=")
        if (name := unquote(encoded_name)) in given:
            raise InvalidRequest(f"The parameter {name!r} is given twice. Give it once.")
        if name in known:
            try:
                given[name] = unquote_to_bytes(value).decode()
            except UnicodeDecodeError:
                raise InvalidRequest(
                    f"The parameter {name!r} holds bytes that are not UTF-8. Send text as UTF-8, and write a"
                    " binary key in hex or Base64."
                ) from None
        elif name != "_" and not ignore_others:  # jQuery and others add `_` to get past caches
            raise InvalidRequest(
                f"{name!r:.60} is not a parameter of this route, which takes {' and '.join(known) or 'none'}."
                " Write an & inside a value as %26."
            )
    return given


def required(given: Mapping[str, str], name: str) -> str:
    """A parameter's value. Raises InvalidRequest if it is missing."""
    if name not in given:
        raise InvalidRequest(f"The parameter {name!r} is missing. Add it to the URL's query.")
    return given[name]


def number(text: str, what: str) -> int:
    """Reads a whole number. Raises InvalidRequest, which says that the text is not `what`."""
    if not _NUMBER.fullmatch(text) or int(text) > MAX_ID:
        raise InvalidRequest(f"{text!r:.60} is not {what}. Give a whole number below 2^63, in digits alone.")
    return int(text)


def prefers_json(accept: bytes) -> bool:
    """Whether an Accept header ranks JSON above plain text: by weight, and then by the exact type."""
    weights = {}
    for item in accept.lower().replace(b" ", b"").replace(b"\t", b"").split(b","):
        weight = _WEIGHT.search(item)
        weights[item.partition(b";")[0]] = float(weight[1]) if weight else 1.0

    def rank(*ranges: bytes) -> tuple[float, int]:
        return next(((weights[r], -n) for n, r in enumerate(ranges) if r in weights), (0.0, 0))

    json = rank(b"application/json", b"application/*", b"*/*")
    return json[0] > 0 and json > rank(b"text/plain", b"text/*", b"*/*")
