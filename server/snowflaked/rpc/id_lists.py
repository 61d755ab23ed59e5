"""Encodes runs of IDs. Neighbours differ in their last bytes alone, and those are copied in from tables."""

from collections.abc import Iterator
from typing import NamedTuple

from snowflaked.ids.generator import Run
from snowflaked_client._common.wire.codec import varint

# The last two bytes of the numbers from 0 to 65,535, and of 256 more, where they start again.
BINARY_HIGH = b"".join(bytes([high % 256]) * 256 for high in range(257))
BINARY_LOW = bytes(range(256)) * 257
# Compact doubles a number (zigzag), then writes seven bits a byte, the lowest first.
COMPACT_FIRST = bytes(2 * low & 127 | 128 for low in range(8192))
COMPACT_SECOND = bytes(low >> 6 | 128 for low in range(8192))
_LAST_DIGITS = [f'{low:03}"' for low in range(1000)]


class IdList(NamedTuple):
    """The result of get_ids, with its own encoders: the general codec takes 1 ms for 10,000 IDs."""

    runs: list[Run]

    def result_struct(self, compact: bool) -> bytes:
        """The body of a Thrift reply."""
        count = sum(length for _, length in self.runs)
        if compact:
            head = b"\x09\0" + (bytes([count << 4 | 6]) if count < 15 else b"\xf6" + varint(count))
        else:
            head = b"\x0f\0\0\x0a" + count.to_bytes(4)
        encode = _compact_ids if compact else _binary_ids
        return b"".join([head, *(encode(*run) for run in self.runs), b"\0"])

    def json(self) -> bytes:
        """The body of an HTTP response, with the IDs as strings."""
        parts = []
        for run in self.runs:
            for high, start, stop in _blocks(*run, 1000):
                prefix = f', "{high}'
                if high:
                    parts += [prefix, prefix.join(_LAST_DIGITS[start:stop])]
                else:  # a counter's first numbers, which have no leading zeros
                    parts += [f', "{number}"' for number in range(start, stop)]
        return "".join(['{"ids": [', parts[0].removeprefix(", "), *parts[1:], "]}\n"]).encode()


def _binary_ids(first: int, count: int) -> bytearray:
    out = bytearray()
    for high, start, stop in _blocks(first, count, 65536):
        block = bytearray((high << 16).to_bytes(8)) * (stop - start)
        block[6::8] = BINARY_HIGH[start:stop]
        block[7::8] = BINARY_LOW[start:stop]
        out += block
    return out


def _compact_ids(first: int, count: int) -> bytearray:
    out = bytearray()
    for high, start, stop in _blocks(first, count, 8192):
        if not high:  # a counter's first numbers, which are shorter
            out += b"".join(varint(2 * number) for number in range(start, stop))
            continue
        one = bytearray(2) + varint(high)
        block = one * (stop - start)
        block[0 :: len(one)] = COMPACT_FIRST[start:stop]
        block[1 :: len(one)] = COMPACT_SECOND[start:stop]
        out += block
    return out


def _blocks(first: int, count: int, size: int) -> Iterator[tuple[int, int, int]]:
    """Cuts a run where it crosses a multiple of `size`."""
    high, start = divmod(first, size)
    while count:
        length = min(count, size - start)
        yield high, start, start + length
        high, start, count = high + 1, 0, count - length
