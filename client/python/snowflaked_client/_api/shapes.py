"""The fast path: reads the usual replies to the most frequent calls, with no walk and no thriftpy2.

Each function accounts for every byte of a reply's body. For any other body it returns None, and the reply
goes the general way.
"""

import io
import struct
from typing import Any

from snowflaked_client._common.wire.bounds import I32, I64, LIST, STRING, STRUCT
from snowflaked_client._values import IdLayout, Ring, ServerInfo

_BOOL, _BYTE, _I16 = 2, 3, 6
_NUMBERS = {
    kind: struct.Struct("!" + code)
    for kind, code in zip((_BOOL, _BYTE, _I16, I32, I64), "?bhiq", strict=True)
}


def match_i64(body: bytes) -> int | None:
    """Reads a reply that is one 64-bit integer."""
    if len(body) == 12 and body.startswith(b"\x0a\0\0") and not body[11]:
        return int.from_bytes(body[3:11], "big", signed=True)
    return None


def match_ids(count: int, body: bytes) -> list[int] | None:
    """Reads a reply that is a list of exactly `count` IDs."""
    if (
        len(body) == 9 + 8 * count
        and body.startswith(b"\x0f\0\0\x0a" + count.to_bytes(4, "big"))
        and not body[-1]
    ):
        return list(struct.unpack_from(f"!{count}q", body, 8))
    return None


def match_text(body: bytes) -> str | None:
    """Reads a reply that is one UTF-8 string."""
    if len(body) >= 8 and body.startswith(b"\x0b\0\0" + (len(body) - 8).to_bytes(4, "big")) and not body[-1]:
        try:
            return body[7:-1].decode()
        except UnicodeDecodeError:
            pass
    return None


def match_info(body: bytes) -> ServerInfo | None:
    """Reads the reply to `describe`, which each new connection asks for."""
    match _result(body):
        case {
            1: str(version),
            2: {1: int(epoch_ms), 2: int(datacenter_bits), 3: int(worker_bits), 4: int(sequence_bits)},
            3: bool(ready),
            5: int(datacenter_id),
            7: str(address),
            9: int(now_ms),
        } as fields:
            layout = IdLayout(epoch_ms, datacenter_bits, worker_bits, sequence_bits)
            reason, worker_id, cluster, warning = map(fields.get, (4, 6, 8, 10))
            return ServerInfo(
                version, layout, ready, reason, datacenter_id, worker_id, address, cluster, now_ms, warning
            )
    return None


def match_ring(body: bytes) -> Ring | None:
    """Reads the reply to `get_ring`, which discovery asks for."""
    match _result(body):
        case {1: str(name), 2: list(nodes), 3: 1, 4: int(virtual_nodes), 5: int(version)}:
            if all(isinstance(node, dict) and isinstance(node.get(1), str) for node in nodes):
                return Ring(
                    name, {node[1]: node.get(2, 1) for node in nodes}, "ketama", virtual_nodes, version
                )
    return None


def _result(body: bytes) -> Any:
    """The struct that a reply returns, as a dict by field number, or None."""
    source = io.BytesIO(body)
    try:
        fields = _read(source, STRUCT, depth=4)
    except (struct.error, ValueError):
        return None
    return fields[0] if fields.keys() == {0} and not source.read(1) else None


def _read(source: io.BytesIO, kind: int, depth: int) -> Any:
    if number := _NUMBERS.get(kind):
        return number.unpack(source.read(number.size))[0]
    if kind == STRING and (size := _read(source, I32, depth)) >= 0:
        return source.read(size).decode()  # if it is cut short, the struct around it has no end
    if kind == LIST and depth:
        inner, size = _read(source, _BYTE, depth), _read(source, I32, depth)
        return [_read(source, inner, depth - 1) for _ in range(size)]
    if kind == STRUCT and depth:
        fields = {}
        while inner := _read(source, _BYTE, depth):
            key = _read(source, _I16, depth)
            fields[key] = _read(source, inner, depth - 1)
        return fields
    raise ValueError
