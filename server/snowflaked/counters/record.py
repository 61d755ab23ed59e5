"""A counter's stored state, its JSON form, and the limits on names and numbers."""

import functools
import json
import re
from typing import Any, NamedTuple

from snowflaked_client.errors import InvalidRequest

FORMAT = 1
LARGEST = 2**63 - 1
MAX_RATE = 10**12
MAX_COUNTERS = 20_000  # with the deleted ones, whose records stay

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.:-]{0,127}")


class NewerFormat(ValueError):
    """A later snowflaked wrote this, so it is neither used nor changed."""


class Record(NamedTuple):
    """One counter, as its znode holds it."""

    start: int
    max: int
    ordered: bool
    rate: int  # numbers a second
    burst: int
    next: int  # the lowest number that no server has reserved
    floor: int  # servers drop what they have reserved below this
    credit: int  # the token bucket at `reserved_ms`, in thousandths of a number
    reserved_ms: int
    changed_ms: int  # rises with every change other than a reservation or a jump
    fence_ms: int = 0  # the cluster's fence when this was written
    deleted: bool = False
    jumped_from: int = 0  # `next` in the state that the last jump was computed from
    jumped_ms: int = 0
    skew_ms: int = 0  # how far clocks may differ, by the most lenient server that has written this
    created_ms: int = 0  # the first creation; it differs only if the name was used again after data loss

    @property
    def position(self) -> tuple[int, int, int]:
        """Rises with every write, so a record with a lower one is an earlier state."""
        return self.fence_ms, self.changed_ms, self.next

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, as in a znode and in a backup."""
        return {"format": FORMAT, **self._asdict()}

    def to_json(self) -> bytes:
        """The znode's body."""
        return json.dumps(self.to_dict(), separators=(",", ":")).encode()

    @classmethod
    def from_dict(cls, body: Any) -> "Record":
        """Raises ValueError, worded as the end of a sentence that starts with the counter."""
        if isinstance(body, dict):
            body = {"created_ms": 0, **body}  # optional
        match body:
            case {"format": int(found)} if found > FORMAT:
                raise NewerFormat(f"has format {found}, and this snowflaked knows only {FORMAT}")
            case {"format": 1} if [type(body.get(field)) for field in cls._fields] == _TYPES:
                record = cls(*(_shared(body[field]) for field in cls._fields))
                in_order = 1 <= record.start <= record.floor <= record.next <= record.max + 1 <= LARGEST + 1
                if in_order and min(record) >= 0 and record.rate and record.burst:
                    return record
        raise ValueError("is damaged")

    @classmethod
    def from_json(cls, data: bytes) -> "Record":
        """As `from_dict`, for a znode's body."""
        try:
            body = json.loads(data)
        except (ValueError, RecursionError):
            body = None
        return cls.from_dict(body)


_TYPES = [bool if field in ("ordered", "deleted") else int for field in Record._fields]


@functools.lru_cache(64, typed=True)
def _shared(value: Any) -> Any:
    """Most counters have the same limits, and one object for each saves memory."""
    return value


def is_name(name: str) -> bool:
    """Whether a counter can have this name. Such a name needs no escape in a znode's path or a URL."""
    return bool(_NAME.fullmatch(name))


def check_name(name: str) -> str:
    """Returns the name, or raises InvalidRequest."""
    if not is_name(name):
        raise InvalidRequest(
            f"{name[:140]!r} is not a counter's name. Use 1 to 128 ASCII letters, digits and the signs"
            " _ . : -, and start with a letter, a digit or _."
        )
    return name
