"""What the server and a ring in a client's memory must agree on: a key's hash, and the order of replicas."""

import functools
import hashlib
import struct
from collections.abc import Callable, Generator, Sequence
from zlib import crc32

try:
    # CPython's own MD5 skips OpenSSL's set-up, which is most of the cost of a short key.
    from _md5 import md5 as md5  # type: ignore[import-not-found, unused-ignore]
except ImportError:
    md5 = functools.partial(hashlib.md5, usedforsecurity=False)

RING_FORMAT = 2  # the newest that this code knows
FNV_START = 2166136261

_U32 = 0xFFFFFFFF
_POINTS_PER_STEP = 4096
_SIGN_EXTENDED = [byte if byte < 128 else byte | 0xFFFFFF00 for byte in range(256)]
_first_word = struct.Struct("<I").unpack_from


def _md5_key(key: str) -> int:
    word: int = _first_word(md5(str.encode(key)).digest())[0]
    return word


def utf16_units(text: str) -> Sequence[int]:
    """The text as Java's chars."""
    if str.isascii(text):
        return text.encode()
    data = text.encode("utf-16-le")
    return struct.unpack(f"<{len(data) // 2}H", data)


def fnv_absorb(state: int, units: Sequence[int]) -> int:
    """The state of `fnv1_32` after these further units."""
    for unit in units:
        state = (state ^ unit) * 16777619 & _U32
    return state


def fnv_mix(state: int) -> int:
    """The hash for a state of `fnv1_32`."""
    # Java's `h += h << n` is a product, and its `>>` drags the sign bit along.
    h = state * 8193 & _U32
    h -= h >> 31 << 32
    h = (h ^ h >> 7) * 9 & _U32
    h -= h >> 31 << 32
    h = (h ^ h >> 17) * 33 & _U32
    # Math.abs leaves -2³¹ negative, but only 2³¹ × 33 gives that, and the last XOR cleared the top bit.
    return (1 << 32) - h if h >> 31 else h


def _twemproxy_key(key: str) -> int:
    """twemproxy's `fnv1a_64` keeps only 32 bits, reads signed chars, and is skipped for an empty key."""
    value = 0x84222325
    for byte in (data := str.encode(key)):
        value = (value ^ _SIGN_EXTENDED[byte]) * 0x1B3 & _U32
    return value if data else 0


# By their names in the IDL's RingPoints. They raise UnicodeEncodeError for half a surrogate pair, and
# TypeError for what is not a str.
KEY_HASHES: dict[str, Callable[[str], int]] = {
    "md5": _md5_key,
    "fnv1_32": lambda key: fnv_mix(fnv_absorb(FNV_START, utf16_units(key))),
    "fnv1a_64": _twemproxy_key,
    "crc32": lambda key: crc32(str.encode(key)),
}


def tagged_part(key: str, hash_tag: str) -> str:
    """The text between the tag's first opener and the next closer, or the whole key if there is none."""
    start = str.find(key, hash_tag[0]) + 1
    end = key.find(hash_tag[1], start)
    return key[start:end] if 0 < start < end else key


def key_hash(name: str, hash_tag: str | None) -> Callable[[str], int]:
    """The function that gives a key's place on a ring."""
    whole = KEY_HASHES[name]
    return (lambda key: whole(tagged_part(key, hash_tag))) if hash_tag else whole


def replicas(
    owners: Sequence[int], position: int, zones: Sequence[str | None], count: int
) -> Generator[None, None, list[int]]:
    """Up to `count` nodes clockwise from a point: the first of each zone, and then the others.

    `owners` has the node of each point, as an index into `zones`. It pauses in a long walk. Raises
    ValueError for a count below 1.
    """
    if type(count) is not int or count < 1:
        raise ValueError(f"The count of replicas is {count!r:.60}. Give a whole number, 1 or more.")
    count = min(count, len(zones))
    zones_wanted = min(count, len(set(zones)))
    stride, walked = 2 * count, 0
    met: dict[int, None] = {}
    firsts: dict[str | None, int] = {}
    while len(met) < count or len(firsts) < zones_wanted:
        # libmemcached gives a very light node no point at all. Such nodes come last.
        stretch = owners[position : position + stride] if walked < len(owners) else range(len(zones))
        found = dict.fromkeys(stretch)
        for node in found:
            firsts.setdefault(zones[node], node)
        met |= found
        walked += len(stretch)
        position = (position + len(stretch)) % len(owners)
        stride = min(2 * stride, _POINTS_PER_STEP)
        yield
    return list(dict.fromkeys(firsts.values()) | met)[:count]
