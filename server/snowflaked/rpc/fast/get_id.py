"""`get_id`, in the binary and the compact protocol."""

import functools
from collections.abc import Sequence

from snowflaked.rpc.fast.one_number import BinaryOneNumber, OneNumber, text_field
from snowflaked.rpc.fast.pattern import MAX_CALL_BYTES
from snowflaked.rpc.id_lists import COMPACT_FIRST, COMPACT_SECOND
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client._common.wire.codec import varint

_HIGH_BYTES = bytes(range(128, 256))
_last_varint = functools.lru_cache(1)(varint)


class BinaryGetId(BinaryOneNumber[str]):
    """Answers `get_id` in the binary protocol."""

    _RESULT = b"\x0a\0\0"  # an i64 with the number 0

    def _parse(self, body: bytes) -> str | None:
        text = body[7:-1]
        return check_useragent(text.decode("latin-1")) if body == text_field(1, text) + b"\0" else None

    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        return self._body_at + 8 + buffer[at + self._body_at + 6]


class CompactGetId(OneNumber[str]):
    """Answers `get_id` in the compact protocol, where the sequence ID and the result are varints.

    An ID is doubled (zigzag), so all but the two lowest bytes of its varint stay the same for 8,192 IDs.
    """

    _seqid_pattern = rb"[\x80-\xff]{0,4}[\0-\x7f]"

    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read of one or more `get_id` calls, or returns None."""
        if len(data) <= self._seqid_at + 6:
            return None
        end = self._seqid_end(data, 0)
        useragent = len(data) <= MAX_CALL_BYTES and self._by_key.get(self._key(data, end))
        if not useragent or data[end - 1] > 127:
            return self._reply_to_unknown(data)
        if not (id_ := self._take_now(useragent, 1)):
            return None
        self.calls += 1
        return self._reply(data[self._seqid_at : end], id_)

    def _parse(self, body: bytes) -> str | None:
        text = body[2:-1]
        return (
            check_useragent(text.decode("latin-1"))
            if body == b"\x18%b%b\0" % (varint(len(text)), text)
            else None
        )

    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        length_at = self._seqid_end(buffer, at) + len(self._after_seqid) + 1
        return length_at + buffer[length_at] + 2 - at

    def _seqid_end(self, data: bytes | bytearray, at: int) -> int:
        end = start = at + self._seqid_at
        while data[end] > 127 and end < start + 4:
            end += 1
        return end + 1

    def _key(self, call: bytes, end: int) -> bytes:
        return b"%b%c%b" % (call[: self._seqid_at], end, call[end:])  # the frame's size depends on `end`

    def _are_seqids(self, columns: Sequence[bytes]) -> bool:
        return columns[-1].isascii() and not b"".join(columns[:-1]).translate(None, _HIGH_BYTES)

    def _reply(self, seqid: bytes, id_: int) -> bytes:
        low, high = id_ << 1 & 127 | 128, id_ >> 6 & 127 | 128
        reply = b"\x82\x41%b\x06get_id\x06\0%c%c%b\0" % (seqid, low, high, _last_varint(id_ >> 13))
        return len(reply).to_bytes(4) + reply if self._start else reply

    def _replies(self, seqids: Sequence[bytes], first: int, count: int) -> bytes:
        low, width = first & 8191, len(seqids)
        if (same := 8192 - low) < count:
            return self._replies([column[:same] for column in seqids], first, same) + self._replies(
                [column[same:] for column in seqids], first + same, count - same
            )
        one = self._reply(bytes(width), first)
        replies, size, at = bytearray(one * count), len(one), self._seqid_at
        for column in seqids:
            replies[at::size] = column
            at += 1
        replies[at + 9 :: size] = COMPACT_FIRST[low : low + count]
        replies[at + 10 :: size] = COMPACT_SECOND[low : low + count]
        return bytes(replies)
