"""Turns the body of a reply, which the reader has checked, into a value or an error."""

import functools
import re
from typing import Any, Literal, get_args, get_origin, get_type_hints

from snowflaked_client import errors
from snowflaked_client._api.points import RingCopy, read_table
from snowflaked_client._common.wire.bounds import I32, STRING, Message
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client._values import Algorithm, Quota, QuotaUse, Ring

_UNKNOWN_METHOD = 1
_NAMED = re.compile(r"(?P<name>\w+): (?P<text>.*?)(?: retry_after_ms=(?P<wait>[0-9]{1,18}))?", re.DOTALL)
_DECLARED = {
    error.__name__: error
    for error in (
        errors.InvalidUserAgentError,
        errors.InvalidSystemClock,
        errors.InvalidRequest,
        errors.Unavailable,
        errors.RateLimited,
        errors.NotFound,
        errors.Conflict,
        errors.Unauthorized,
    )
}


def read_result(shape: Any, message: Message) -> Any:
    """The result as a value of the type `shape`. Raises the exception that the reply holds instead."""
    from snowflaked_client._common.wire.codec import decode

    idl, name = load_idl(), message.name.decode() + "_result"
    fields = vars(decode(message, getattr(idl.Snowflaked, name, None) or getattr(idl.Snowflake, name)))
    success = fields.pop("success", None)
    for error in fields.values():
        if error is not None:
            details = {key: value for key, value in vars(error).items() if value is not None}
            details["message"] = str(error.message)
            raise _DECLARED[type(error).__name__](**details)
    return _convert(shape, success)


_field_types = functools.cache(get_type_hints)


def _convert(shape: Any, value: Any) -> Any:
    if type(value) is shape:
        return value
    origin, inner = get_origin(shape), get_args(shape)
    if value is None:
        if shape is None or type(None) in inner:
            return None
    elif type(None) in inner:
        return _convert(inner[0], value)
    elif origin is list:
        if set(map(type, value)) <= {inner[0]}:  # saves a call for each of 10,000 names
            return value
        return [_convert(inner[0], item) for item in value]
    elif shape is Ring and value.nodes is not None:
        return _ring(value)
    elif shape is RingCopy:
        return _ring_copy(value)
    elif shape is QuotaUse and value.ids_per_s is not None:
        rates = {_convert(str, each.useragent): _convert(float, each.rate) for each in value.ids_per_s}
        return QuotaUse(rates, _convert(int, value.servers), _convert(int, value.servers_counted))
    elif origin is Literal:
        if 0 < value <= len(inner):
            return inner[value - 1]
    elif hasattr(value, "thrift_spec"):
        if shape is Quota and value.scope is None:  # from an older server
            value.scope = "server"
        return shape(**{key: _convert(of, getattr(value, key)) for key, of in _field_types(shape).items()})
    raise errors.ProtocolError(f"its reply has {value!r:.40} in place of {getattr(shape, '__name__', shape)}")


def _ring(ring: Any) -> Ring:
    return Ring(
        _convert(str, ring.name),
        {_convert(str, node.name): 1 if node.weight is None else node.weight for node in ring.nodes},
        _convert(Algorithm, ring.algorithm),
        _convert(int, ring.virtual_nodes),
        _convert(int, ring.version),
        ring.hash_tag,
        tuple(node.name for node in ring.nodes if node.down),
        {node.name: node.zone for node in ring.nodes if node.zone},
    )


def _ring_copy(ring: Any) -> RingCopy:
    table = None
    if ring.points is not None:
        table = read_table(
            _convert(int, ring.version),
            _convert(str, ring.key_hash),
            _convert(str | None, ring.hash_tag),
            [(_convert(str, node.name), node.zone or None) for node in ring.nodes or ()],
            _convert(bytes, ring.points),
            _convert(bytes, ring.owners),
        )
    return RingCopy(_convert(str, ring.digest), _convert(int, ring.changed_ms), table)


def application_error(message: Message) -> errors.SnowflakedError:
    """Reads a TApplicationException by hand: loading thriftpy2 would hold up a failover."""
    body, at, text, kind = message.body, 0, "", 0
    while body[at] in (STRING, I32):
        number = int.from_bytes(body[at + 3 : at + 7], "big")
        if body[at] == STRING:
            text = body[at + 7 : at + 7 + number].decode(errors="replace")
            at += number
        else:
            kind = number
        at += 7
    if kind == _UNKNOWN_METHOD:
        return errors.UnsupportedCall(f"it has no call {message.name.decode()}")
    named = _NAMED.fullmatch(text)
    if not named or named["name"] not in _DECLARED:
        return errors.ServerError(f"it failed with {text!r:.300}")
    error = _DECLARED[named["name"]](named["text"])
    if named["wait"] and isinstance(error, errors.Unavailable | errors.RateLimited):
        error.retry_after_ms = int(named["wait"])
    return error
