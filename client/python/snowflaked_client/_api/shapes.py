"""The fast path: reads the usual replies to the most frequent calls, with no walk and no thriftpy2.

Each function accounts for every byte of a reply's body. For any other body it returns None, and the reply
goes the general way.
"""

import struct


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
