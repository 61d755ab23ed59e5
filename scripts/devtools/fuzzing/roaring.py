"""Portable Roaring files: telling them from text, the structure check, and then pyroaring's reader."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress

from pyroaring import BitMap64

from snowflaked.base.errors import UserError
from snowflaked.files.source import Source
from snowflaked.sets.algebra import ranges
from snowflaked.sets.portable import deserialize, is_roaring, read_roaring, serialize
from snowflaked.sets.structure import Bits, Damaged, containers

WORDS = (b":0\0\0", b";0", b":0\0\0\0\0\0\0", b"\xff\xff", b"\xff\x0f", b"\0\x10", b"\1\0\0\0\0\0\0\0")


def seeds() -> Iterator[bytes]:
    """Yields files of both widths with each kind of container, with and without offsets."""
    runs = [value for base in range(0, 5 << 16, 1 << 16) for value in range(base + 9, base + 99)]
    two_runs = [*range(10), *range(20, 30), *range(65_500, 65_536)]
    for values in ([], [1, 5, 70_000], two_runs, runs, [*runs[:99], 1 << 20], range(0, 8200, 2)):
        yield serialize(BitMap64(values), 32)
        yield serialize(BitMap64(values))
        yield serialize(BitMap64([*values, 1 << 40, 2**64 - 1]))


def check(data: bytes) -> None:
    """Raises unless the file is refused with UserError, or gives exactly the values in its containers."""
    source = Source("input", io.BytesIO(data).read, len(data))
    try:
        if not is_roaring(source):
            return
        bitmap, bits, _ = read_roaring(source)
    except UserError:
        return
    stored, count = _stored_values(data, bits)
    assert len(bitmap) == count, f"pyroaring counts {len(bitmap)} values, but the file holds {count}"
    assert bitmap == stored, "pyroaring reads other values than the file holds"
    assert sum(last - first + 1 for first, last in ranges(bitmap)) == count, "the ranges miss values"
    assert deserialize(serialize(bitmap, bits))[0] == stored, "the set changes when it is written again"
    for damaged in (data[:-1], data + b"\0"):
        with suppress(Damaged):
            deserialize(damaged)
            raise AssertionError("the file is also accepted with a byte more or less")


def _stored_values(data: bytes, bits: Bits) -> tuple[BitMap64, int]:
    """Decodes the containers without pyroaring's reader. The count includes any value that is there twice."""
    values, count = BitMap64(), 0
    for base, kind, start, end in containers(data, bits):
        if kind == "run":
            for low, more in struct.iter_unpack("<HH", data[start:end]):
                assert low + more < 1 << 16, "a run leaves its container"
                values.add_range(base + low, base + low + more)
                values.add(base + low + more)
                count += more + 1
            continue
        if kind == "array":
            lows = [low for (low,) in struct.iter_unpack("<H", data[start:end])]
        else:
            digits = reversed(f"{int.from_bytes(data[start:end], 'little'):b}")
            lows = [low for low, digit in enumerate(digits) if digit == "1"]
        values.update([base + low for low in lows])
        count += len(lows)
    return values, count
