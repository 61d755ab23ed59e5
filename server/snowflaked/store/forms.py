"""Encodes and decodes documents and their names. There is no I/O here."""

import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

FORMAT = 2  # the newest that we know. A document has format 1 unless its body has the key `format`


class Decoded(NamedTuple):
    """A parsed document. If it cannot be used, `body` is None and `problem` says why."""

    body: Mapping[str, Any] | None
    version: int | None = None  # only files hold one: a znode has its own
    problem: str | None = None
    newer: bool = False
    changed_ms: int | None = None


def encode(body: Mapping[str, Any], version: int | None = None, changed_ms: int | None = None) -> bytes:
    """The bytes to store."""
    body = dict(body)
    given = {"format": body.pop("format", 1), "version": version, "changed_ms": changed_ms}
    head = {key: number for key, number in given.items() if number}
    # No indent, which would need the slow encoder. A lone surrogate becomes its JSON escape.
    return f"{json.dumps({**head, 'body': body}, ensure_ascii=False)}\n".encode(errors="backslashreplace")


def decode(data: bytes) -> Decoded:
    """Parses stored bytes, and never raises.

    A problem is worded as the end of a sentence that starts with the document's name.
    """
    try:
        stored = json.loads(data)
    except (ValueError, RecursionError):
        return Decoded(None, problem="is damaged: it is not JSON")
    if not isinstance(stored, dict) or not _is_count(stored.get("format")):
        return Decoded(None, problem="is damaged: it names no format")
    version = stored["version"] if _is_count(stored.get("version")) else None
    if stored["format"] > FORMAT:
        problem = f"has format {stored['format']}, and this snowflaked knows only formats up to {FORMAT}"
        return Decoded(None, version, problem, newer=True)
    if not isinstance(stored.get("body"), dict):
        return Decoded(None, version, "is damaged: it has no body")
    changed_ms = stored["changed_ms"] if _is_count(stored.get("changed_ms")) else None
    body = stored["body"] | {"format": stored["format"]} if stored["format"] > 1 else stored["body"]
    return Decoded(body, version, changed_ms=changed_ms)


def _is_count(value: object) -> bool:
    return type(value) is int and 1 <= value < 2**62


def to_znode_name(name: str) -> str:
    """Percent-encodes a document's name, including a leading dot."""
    return re.sub(r"^\.", "%2E", quote(name, safe="").replace("~", "%7E"))


def from_znode_name(znode_name: str) -> str | None:
    """The document's name for a znode, or None if `to_znode_name` could not have made it."""
    name = unquote(znode_name)
    return name if to_znode_name(name) == znode_name else None


def to_file_name(name: str) -> str:
    """The file name for a document.

    It is all in lower case, since some file systems ignore case. `~` and a bit mask say where capitals were.
    """
    escaped = to_znode_name(name)
    capitals = sum(1 << at for at, character in enumerate(escaped) if character.isupper())
    return f"{escaped.lower()}~{capitals:x}.json" if capitals else f"{escaped}.json"


def from_file_name(file_name: str) -> str | None:
    """The document's name for a file, or None for any other file, such as an editor's backup."""
    match = re.fullmatch(r"([a-z0-9_.%-]+)(?:~([0-9a-f]+))?\.json", file_name)
    if not match:
        return None
    capitals = int(match[2] or "0", 16)
    name = unquote("".join(c.upper() if capitals >> at & 1 else c for at, c in enumerate(match[1])))
    return name if to_file_name(name) == file_name else None
