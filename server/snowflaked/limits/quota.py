"""A quota's settings, and how they are read from flags, TOML and stored documents."""

import contextlib
import difflib
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from snowflaked.base.errors import UserError
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client.errors import InvalidUserAgentError

EVERYONE = "*"
SERVER, CLUSTER = SCOPES = ("server", "cluster")
MAX_QUOTAS = 1000  # in each source of settings; the store has a bound of its own

# The least and the greatest value, and the unit.
_RANGES = {
    "rate": (0.000001, 1_000_000_000, "IDs a second"),
    "burst_s": (0, 86_400, "seconds"),
    "warmup_s": (0, 86_400, "seconds"),
    "max_wait_ms": (0, 60_000, "whole milliseconds"),
}
_SETTINGS = [*_RANGES, "scope"]


@dataclass(frozen=True)
class Quota:
    """A limit on the IDs taken from each server, or from the whole cluster. `rate` is in IDs a second."""

    rate: float
    burst_s: float = 1.0
    warmup_s: float = 0.0
    max_wait_ms: int = 0
    scope: str = SERVER


def parse_quotas(value: object) -> dict[str, Quota]:
    """Quotas by useragent, from a list of `AGENT=RATE`, or a table of rates and of tables of fields."""
    if isinstance(value, Mapping):
        entries = list(value.items())
    elif isinstance(value, list | tuple):
        entries = [split_assignment(item) for item in value if not isinstance(item, str) or item.strip()]
    else:
        raise UserError(f"{value!r:.80} is not a list of quotas. Write AGENT=RATE, such as reports=500.")
    if len(entries) > MAX_QUOTAS:
        raise UserError(
            f"There are {len(entries):,} quotas, and the limit is {MAX_QUOTAS:,}. Use * for most."
        )
    return {
        useragent: make_quota(useragent, fields if isinstance(fields, Mapping) else {"rate": fields})
        for useragent, fields in entries
    }


def split_assignment(text: object) -> tuple[str, str]:
    """Splits `AGENT=RATE` into its two parts. Raises UserError."""
    if not isinstance(text, str) or "=" not in text:
        raise UserError(f"{text!r:.80} is not a quota. Write AGENT=RATE, such as reports=500 or '*=1000'.")
    useragent, _, rate = text.partition("=")
    return useragent.strip(), rate.strip()


def check_subject(useragent: str) -> None:
    """Raises UserError unless a quota can have the name: a useragent, a prefix and `*`, or `*`."""
    if useragent != EVERYONE:
        try:
            check_useragent(useragent.removesuffix("*"))
        except InvalidUserAgentError as error:
            raise UserError(
                f"{error} A quota can also be for a prefix, such as team-*, or for *, which means every"
                " other useragent."
            ) from None


def make_quota(useragent: str, fields: Mapping[str, object]) -> Quota:
    """Checks the fields and builds a Quota, with defaults for those absent or None. Raises UserError."""
    check_subject(useragent)
    given: dict[str, object] = {}
    for spelling, value in fields.items():
        key = spelling.replace("-", "_")  # as elsewhere in the config file
        if key in given:
            raise UserError(f"The quota for {useragent} gives {key} twice. Remove one.")
        if key not in _SETTINGS:
            nearest = difflib.get_close_matches(key.lower(), _SETTINGS, n=1)
            fix = f"Did you mean {nearest[0]}?" if nearest else f"Its settings are {', '.join(_SETTINGS)}."
            raise UserError(f"The quota for {useragent} has an unknown setting, {spelling!r:.80}. {fix}")
        if value is not None:
            given[key] = value
    if (scope := given.pop("scope", SERVER)) not in SCOPES:
        raise UserError(f"The quota for {useragent} has the scope {scope!r:.80}. Give server or cluster.")
    numbers = {key: _number(useragent, key, value) for key, value in given.items()}
    if "rate" not in numbers:
        raise UserError(f"The quota for {useragent} has no rate. Give one, in IDs a second.")
    if scope == CLUSTER and numbers.get("warmup_s"):
        raise UserError(
            f"The quota for {useragent} has warmup_s, which works only with the scope server. Remove one."
        )
    max_wait_ms = int(numbers.pop("max_wait_ms", 0))
    return Quota(**numbers, max_wait_ms=max_wait_ms, scope=str(scope))


def is_prefix(name: str) -> bool:
    """Whether a quota's name is a prefix, such as `team-*`."""
    return name != EVERYONE and name.endswith("*")


def quota_name_for(useragent: str, names: Container[str]) -> str | None:
    """The quota that applies: the exact name, else the longest prefix, else `*`."""
    if useragent in names:
        return useragent
    prefixes = (useragent[:length] + "*" for length in range(len(useragent), -1, -1))
    return next((name for name in prefixes if name in names), None)


def to_document(name: str, quota: Quota) -> dict[str, Any]:
    """The body to store. It has format 2 only if a server that knows format 1 could not apply it."""
    body = asdict(quota)
    if quota.scope == CLUSTER or is_prefix(name):
        return body | {"format": 2}
    del body["scope"]
    return body


def from_document(name: str, body: Mapping[str, object]) -> Quota:
    """The quota in a stored body. Raises UserError."""
    return make_quota(name, {key: value for key, value in body.items() if key != "format"})


def format_number(number: float) -> str:
    """Formats a number without an exponent or trailing zeros."""
    return f"{number:.9f}".rstrip("0").removesuffix(".") if number < 1 else f"{number:.12g}"


def _number(useragent: str, key: str, value: object) -> float:
    least, greatest, unit = _RANGES[key]
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):
            number = float(value)
            if least <= number <= greatest and (key != "max_wait_ms" or number.is_integer()):
                return number + 0.0  # never -0.0
    raise UserError(
        f"The quota for {useragent} has {key} {value!r:.80}. Give a number from {format_number(least)} to"
        f" {format_number(greatest)}, in {unit}."
    )
