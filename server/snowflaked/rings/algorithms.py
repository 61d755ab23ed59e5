"""The ring algorithms: which hash each gives a key, and where it puts a node's points."""

import re
import struct
import sys
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from zlib import crc32

from snowflaked_client._common.placement import FNV_START, KEY_HASHES, fnv_absorb, fnv_mix, md5, utf16_units

FIXED_VIRTUAL_NODES = 160

_BATCH = 128  # points made at a time, so that a build can pause often


@dataclass(frozen=True)
class Algorithm:
    """One ring algorithm."""

    key_hash: str
    """A name in KEY_HASHES."""
    points: Callable[[str, int], Iterator[Sequence[int]]]
    """In batches, the points of a node that has so many virtual nodes."""
    chars_per_step: int
    """How much text is hashed in a small fraction of a millisecond."""
    bits: int = 32
    fixed: bool = False
    """Whether it always has FIXED_VIRTUAL_NODES, as the program that it matches does."""
    by_share: bool = False
    """Whether a node's points follow its share of the total weight, and not its weight alone."""
    format: int = 1
    """The first format of stored rings that has it."""

    def hash_keys(self, keys: Sequence[str]) -> Sequence[int]:
        """The hash of each key, faster than one at a time."""
        if self.key_hash == "crc32":
            return list(map(crc32, map(str.encode, keys)))
        return _md5_keys(keys) if self.key_hash == "md5" else list(map(KEY_HASHES[self.key_hash], keys))


def libmemcached_points(weight: int, total_weight: int, nodes: int) -> int:
    """How many points libmemcached gives a node.

    libmemcached's C floats round at each step, so 25 equal nodes get 156 points each and not 160.
    """
    share = _float32(_float32(weight) / _float32(total_weight))
    return 4 * int(_float32(_float32(share * FIXED_VIRTUAL_NODES) / 4 * nodes))


def _float32(value: float) -> float:
    return float(struct.unpack("f", struct.pack("f", value))[0])


def _batches(count: int) -> Iterator[range]:
    return (range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH))


def _md5_keys(keys: Sequence[str]) -> Sequence[int]:
    words = array("I", b"".join([md5(key).digest() for key in map(str.encode, keys)]))[::4]
    if sys.byteorder == "big":
        words.byteswap()
    return words


def _ketama_points(name: str, count: int) -> Iterator[Sequence[int]]:
    prefix = name.encode()
    for batch in _batches(count):
        digests = b"".join([md5(b"%b-%d" % (prefix, i // 4)).digest() for i in batch[::4]])
        yield struct.unpack_from(f"<{len(batch)}I", digests)


def _libmemcached_points(name: str, count: int) -> Iterator[Sequence[int]]:
    return _ketama_points(name.removesuffix(":11211"), count)


def _fnv_points(name: str, count: int) -> Iterator[Sequence[int]]:
    if count == 0:
        yield [KEY_HASHES["fnv1_32"](name)]
    state = fnv_absorb(FNV_START, utf16_units(f"{name}&&VN"))
    for batch in _batches(count):
        yield [fnv_mix(fnv_absorb(state, b"%d" % i)) for i in batch]


def _crc32_points(name: str, count: int) -> Iterator[Sequence[int]]:
    if count == 0:
        yield [crc32(name.encode())]
    state = crc32(f"{name}&&VN".encode())
    for batch in _batches(count):
        yield [crc32(b"%d" % i, state) for i in batch]


def _nginx_points(name: str, count: int) -> Iterator[Sequence[int]]:
    if name[:5].lower() == "unix:":
        host, port = name[5:], ""
    else:
        host, port = split.groups() if (split := re.fullmatch(r"(?s)(.*):([0-9]*)", name)) else (name, "")
    state, point = crc32(f"{host}\0{port}".encode()), 0
    for batch in _batches(count):
        yield [point := crc32(point.to_bytes(4, "little"), state) for _ in batch]


ALGORITHMS = {
    "ketama": Algorithm("md5", _ketama_points, 16384),
    "libmemcached": Algorithm("md5", _libmemcached_points, 16384, fixed=True, by_share=True),
    "fnv1_32": Algorithm("fnv1_32", _fnv_points, 1024, bits=31),
    "crc32": Algorithm("crc32", _crc32_points, 32768),
    "twemproxy": Algorithm("fnv1a_64", _libmemcached_points, 1024, fixed=True, by_share=True, format=2),
    "nginx": Algorithm("crc32", _nginx_points, 32768, fixed=True, format=2),
}
