"""Times as users type and read them, and the clocks."""

import re
import time
from datetime import UTC, datetime, timedelta

from snowflaked.errors import UserError

_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_UNITS_MS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}


def wall_ms() -> int:
    return time.time_ns() // 1_000_000


def monotonic_ms() -> int:
    return time.monotonic_ns() // 1_000_000


def parse_time(text: str) -> int:
    """Milliseconds since 1970 for ISO 8601 (UTC unless it names a zone), `now`, `15m ago` or Unix time."""
    text = text.strip()
    if text.lower() == "now":
        return wall_ms()
    if ago := re.fullmatch(r"-?([0-9]{1,6}) ?([smhd])(?: ago)?", text):
        return wall_ms() - int(ago[1]) * _UNITS_MS[ago[2]]
    if re.fullmatch(r"[0-9]{10}|[0-9]{13}", text):
        return int(text.ljust(13, "0"))
    try:
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    except ValueError:
        raise UserError(
            f"{text!r:.80} is not a time. Write 2026-01-31, 2026-01-31T08:00:00Z, now, '15m ago',"
            " or Unix time in seconds or milliseconds."
        ) from None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _ORIGIN) // _MILLISECOND


def format_time(ms: int) -> str:
    """ISO 8601 in UTC, to the millisecond."""
    try:
        return (_ORIGIN + ms * _MILLISECOND).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    except OverflowError:  # a layout with narrow fields lasts beyond the year 9999
        return f"{ms} ms after 1970"


def format_duration(ms: float) -> str:
    for unit, name in (("d", "d"), ("h", "h"), ("m", "min")):
        if abs(ms) >= 2 * _UNITS_MS[unit]:
            return f"{ms / _UNITS_MS[unit]:.0f} {name}"
    return f"{ms / 1000:.1f} s"
