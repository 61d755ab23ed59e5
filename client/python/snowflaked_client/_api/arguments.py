"""Checks that a caller's values fit their Thrift types, which thriftpy2 would wrap or choke on."""

import numbers
import operator
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from snowflaked_client._common.wire.bounds import BOOL, DOUBLE, I32, I64, LIST, STRING, STRUCT
from snowflaked_client._values import Algorithm
from snowflaked_client.errors import InvalidRequest

Nodes = Mapping[str, int] | Iterable[str]


def to_struct(struct_class: Any, values: Mapping[str, Any]) -> Any:
    """A thriftpy2 struct of these fields. A nested struct is a dict; a field left out is absent."""
    specs = {spec[1]: spec for spec in struct_class.thrift_spec.values()}
    return struct_class(
        **{name: _checked(name, value, specs[name][0], specs[name][2]) for name, value in values.items()}
    )


def given(**values: object) -> dict[str, object]:
    """The keyword arguments that are not None."""
    return {name: value for name, value in values.items() if value is not None}


def _checked(name: str, value: Any, kind: int, inner: Any) -> Any:
    if kind == STRING:
        return utf8(name, value).decode()  # a plain str, also for a subclass such as a StrEnum
    if kind in (I32, I64):
        return integer(name, value, 32 if kind == I32 else 64)
    if kind == BOOL:
        if not isinstance(value, bool):
            raise InvalidRequest(f"{name} must be True or False, not {type(value).__name__}.")
        return value
    if kind == DOUBLE:
        return _real(name, value)
    if kind == STRUCT:
        return to_struct(inner, value)
    assert kind == LIST
    kind, inner = inner if isinstance(inner, tuple) else (inner, None)
    items = list(several(name, value))
    if kind == STRING and set(map(type, items)) == {str}:  # saves a call for each of 10,000 keys
        utf8(f"Each of {name}", "".join(items))
        return items
    return [_checked(f"Each of {name}", item, kind, inner) for item in items]


def integer(name: str, value: Any, bits: int) -> int:
    """Returns the value as a signed integer of that many bits, or raises InvalidRequest."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InvalidRequest(f"{name} must be an int, not {type(value).__name__}.") from None
    if not -(1 << bits - 1) <= number < 1 << bits - 1:
        raise InvalidRequest(f"{name} is out of range: it must fit a signed {bits}-bit integer.")
    return number


def _real(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise InvalidRequest(f"{name} must be a number, not {type(value).__name__}.")
    try:
        return float(value)
    except OverflowError:
        raise InvalidRequest(f"{name} is out of range: it must fit a float.") from None


def utf8(name: str, value: object) -> bytes:
    """Encodes a str as UTF-8, or raises InvalidRequest."""
    if not isinstance(value, str):
        raise InvalidRequest(f"{name} must be a str, not {type(value).__name__}.")
    try:
        return value.encode()
    except UnicodeEncodeError as error:
        raise InvalidRequest(
            f"{name} must be valid Unicode, but has the lone surrogate {value[error.start]!r}."
            " Was it decoded with the wrong encoding?"
        ) from None


def several(name: str, values: Any) -> Iterable[Any]:
    """Returns the values, or raises InvalidRequest for a single one."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InvalidRequest(f"{name} must be a list or another iterable, not one {type(values).__name__}.")
    return values


def ring_nodes(nodes: Nodes) -> list[dict[str, object]]:
    """Converts names, or weights by name, to the fields of the IDL's RingNode."""
    if isinstance(nodes, Mapping):
        return [{"name": name, "weight": weight} for name, weight in nodes.items()]
    return [{"name": name} for name in several("nodes", nodes)]


def set_states(
    nodes: list[dict[str, object]], down: Iterable[str] | None, zones: Mapping[str, str] | None
) -> None:
    """Sets `down` and `zone` of every node, from those that are given."""
    down = None if down is None else set(several("down", down))
    if unknown := {*(down or ()), *(zones or ())} - {node["name"] for node in nodes}:
        raise InvalidRequest(f"{unknown.pop()!r:.80} is down or has a zone, but is not among the nodes.")
    for node in nodes:
        if down is not None:
            node["down"] = node["name"] in down
        if zones is not None:
            node["zone"] = zones.get(str(node["name"]), "")


def algorithm_number(algorithm: str | None) -> int | None:
    """The IDL's number for an algorithm's name. Raises InvalidRequest for an unknown name."""
    names = get_args(Algorithm)  # in the IDL's order
    if algorithm is None:
        return None
    if algorithm not in names:
        raise InvalidRequest(f"{algorithm!r:.80} is not a ring algorithm. Use one of {', '.join(names)}.")
    return names.index(algorithm) + 1
