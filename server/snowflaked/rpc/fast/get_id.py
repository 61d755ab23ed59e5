"""`get_id`. Two calls by one useragent differ only in their sequence ID, so the rest is a dictionary key.

Many calls are answered in one step, with no Python for each: replies are filled in a byte column at a time.
"""

import functools
import re
import struct
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

from snowflaked.rpc.fast.pattern import MAX_CALL_BYTES, MAX_CALLS_AT_ONCE, MAX_REMEMBERED, CallPattern
from snowflaked.rpc.id_lists import BINARY_HIGH, BINARY_LOW, COMPACT_FIRST, COMPACT_SECOND
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client._common.wire.bounds import CALL, REPLY
from snowflaked_client._common.wire.codec import envelope, varint
from snowflaked_client._common.wire.dialect import Dialect
from snowflaked_client.errors import SnowflakedError

MAX_MIXED_BYTES = 4096  # searched at once, since the search is wasted from the first other call on

_RESULT_FIELD = b"\x0a\0\0"  # an i64 with the number 0


class IdSource(Protocol):
    """Each method gives the first of some consecutive IDs, or else 0 and changes nothing."""

    def take_now(self, useragent: str, count: int) -> int:
        """Takes `count` IDs for one useragent."""

    def take_one_each(self, useragents: list[str]) -> int:
        """Takes an ID for each useragent."""


class _Useragents(dict[bytes, str]):
    """The useragents by the bytes of a call's arguments. Any other bytes give the empty string."""

    def __init__(self, field: Callable[[int], bytes], text_at: int) -> None:
        self._field = field
        self._text_at = text_at

    def __missing__(self, body: bytes) -> str:
        text = body[self._text_at : -1]
        try:
            if body != self._field(len(text)) + text + b"\0":
                return ""
            useragent = check_useragent(text.decode("latin-1"))
        except SnowflakedError:
            return ""
        if len(self) >= MAX_REMEMBERED:
            self.clear()
        self[body] = useragent
        return useragent


class _GetId(CallPattern):
    """What the two protocols share."""

    _by_body: _Useragents
    _seqid_pattern: bytes

    def __init__(self, dialect: Dialect, name: bytes, ids: IdSource) -> None:
        super().__init__(dialect, name)
        self._take_now, self._take_one_each = ids.take_now, ids.take_one_each
        self._useragents: dict[bytes, str] = {}  # by `_key`
        split_at = self._seqid_at - self._start
        self._before_seqid, self._after_seqid = self._head[:split_at], self._head[split_at:]
        frame = rb"\0\0\0([^\xff])" if dialect.framed else b"()"
        parts = frame, re.escape(self._before_seqid), self._seqid_pattern, re.escape(self._after_seqid)
        self._split = re.compile(b"%b%b(%b)%b" % parts, re.DOTALL).split

    def reply_to_batch(self, reads: list[bytes]) -> list[bytes] | None:
        """A reply for each read, if each is one call by the same useragent, and all can be answered now."""
        size, count = len(reads[0]), len(reads)
        if not size or list(map(len, reads)).count(size) != count or self._first_size(reads[0]) != size:
            return None
        replies = self._reply_alike(b"".join(reads), size)
        return _cut(replies, count) if replies else None

    def consume(self, buffer: bytearray) -> bytes:
        """Answers and removes the calls at the front of the buffer: in one step, or else one by one."""
        size = self._first_size(buffer)
        if size and buffer.startswith(self._before_seqid, size + self._start):
            used = min(len(buffer) // size, MAX_CALLS_AT_ONCE) * size
            if not (replies := self._reply_alike(bytes(buffer[:used]), size)):
                replies, used = self._reply_mixed(bytes(buffer[:MAX_MIXED_BYTES]))
            if replies:
                del buffer[:used]
                return replies
        return super().consume(buffer)

    def _reply_to_unknown(self, data: bytes) -> bytes | None:
        """Answers a read that is not one call by a known useragent: a new one's call, or several calls."""
        if not (size := self._first_size(data)) or len(data) > MAX_CALLS_AT_ONCE * size:
            return None
        if replies := self._reply_alike(data, size):
            return replies
        return self._reply_mixed(data, whole=True)[0] if size < len(data) <= MAX_MIXED_BYTES else None

    def _reply_alike(self, calls: bytes, size: int) -> bytes | None:
        """Answers calls of one size and useragent."""
        count, rest = divmod(len(calls), size)
        at, end = self._seqid_at, self._seqid_end(calls, 0)
        if rest or not calls.endswith(calls[end:size]) or not (useragent := self._learn(calls[:size], end)):
            return None
        alike, seqids = bytearray(calls[:size] * count), []
        for column in range(at, end):
            alike[column::size] = seqid_bytes = calls[column::size]
            seqids.append(seqid_bytes)
        if alike != calls or not self._are_seqids(seqids) or not (first := self._take_now(useragent, count)):
            return None
        self.calls += count
        return self._replies(seqids, first, count)

    def _reply_mixed(self, calls: bytes, *, whole: bool = False) -> tuple[bytes | None, int]:
        """Answers the calls at the front, by any useragents. Also returns how many bytes they take."""
        junk, *parts = self._split(calls, MAX_CALLS_AT_ONCE)
        frames, seqids, bodies = parts[::3], parts[1::3], parts[2::3]
        useragents = list(map(self._by_body.__getitem__, bodies))
        if not all(useragents):
            count = 0 if whole else useragents.index("")
            del frames[count:], seqids[count:], bodies[count:], useragents[count:]
        if junk or not (count := len(useragents)):
            return None, 0
        width, joined, sizes = len(seqids[0]), b"".join(seqids), bytes(map(len, bodies))
        columns, overhead = [joined[at::width] for at in range(width)], len(self._head) + width
        if (
            len(joined) != count * width
            or not self._are_seqids(columns)
            or (self._start and b"".join(frames) != sizes.translate(_plus(overhead)))
            or not (first := self._take_one_each(useragents))
        ):
            return None, 0
        self.calls += count
        return self._replies(columns, first, count), sum(sizes) + count * (self._start + overhead)

    def _learn(self, call: bytes, end: int) -> str:
        """The useragent of one whole call, whose sequence ID ends at `end`. Empty if it is no plain call."""
        if useragent := self._useragents.get(key := self._key(call, end)):
            return useragent
        seqid, body = call[self._seqid_at : end], call[end + len(self._after_seqid) :]
        if call == envelope(self._dialect, self._name, CALL, seqid, body) and (
            useragent := self._by_body[body]
        ):
            if len(self._useragents) >= MAX_REMEMBERED:
                self._useragents.clear()
            self._useragents[key] = useragent
        return useragent or ""

    def _first_size(self, data: bytes | bytearray) -> int:
        try:
            return self._size(data, 0)
        except IndexError:  # the call is not all here
            return 0

    @abstractmethod
    def _seqid_end(self, data: bytes | bytearray, at: int) -> int:
        """Where the sequence ID ends, in the call at `at`."""

    @abstractmethod
    def _key(self, call: bytes, end: int) -> bytes:
        """All that must be the same in two calls, if they differ only in their sequence IDs."""

    @abstractmethod
    def _are_seqids(self, columns: Sequence[bytes]) -> bool:
        """Whether each row of the columns is one whole sequence ID."""

    @abstractmethod
    def _replies(self, seqids: Sequence[bytes], first: int, count: int) -> bytes:
        """The replies for the columns of the sequence IDs, and the IDs from `first` on."""


class BinaryGetId(_GetId):
    """Answers `get_id` in the binary protocol."""

    _seqid_pattern = b"...."

    def __init__(self, dialect: Dialect, name: bytes, ids: IdSource) -> None:
        super().__init__(dialect, name, ids)
        self._by_body = _Useragents(lambda size: b"\x0b\0\1" + size.to_bytes(4), 7)
        self._reply_head = envelope(dialect, b"get_id", REPLY, bytes(4), bytes(12))[:-16]
        self._pack = struct.Struct(f"!{len(self._reply_head)}s4s3sqx").pack
        self._before, self._seqid = slice(self._seqid_at), slice(self._seqid_at, self._body_at)
        self._after = slice(self._body_at, MAX_CALL_BYTES)  # cut off there, a read matches no known call

    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read of one or more `get_id` calls, or returns None."""
        useragent = self._useragents.get(data[self._before] + data[self._after])
        if useragent is None:
            return self._reply_to_unknown(data)
        if not (id_ := self._take_now(useragent, 1)):
            return None
        self.calls += 1
        return self._pack(self._reply_head, data[self._seqid], _RESULT_FIELD, id_)

    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        return self._body_at + 8 + buffer[at + self._body_at + 6]

    def _seqid_end(self, data: bytes | bytearray, at: int) -> int:
        return at + self._body_at

    def _key(self, call: bytes, end: int) -> bytes:
        return call[self._before] + call[end:]

    def _are_seqids(self, columns: Sequence[bytes]) -> bool:
        return True

    def _replies(self, seqids: Sequence[bytes], first: int, count: int) -> bytes:
        head, low = self._reply_head, first & 0xFFFF
        same = min(count, 0x10000 - low)  # the IDs that share the first's six high bytes
        replies = bytearray(self._pack(head, b"", _RESULT_FIELD, first) * same)
        if same < count:
            replies += self._pack(head, b"", _RESULT_FIELD, first + same) * (count - same)
        at, size = len(head), len(head) + 16
        replies[at::size], replies[at + 1 :: size], replies[at + 2 :: size], replies[at + 3 :: size] = seqids
        replies[at + 13 :: size] = BINARY_HIGH[low : low + count]
        replies[at + 14 :: size] = BINARY_LOW[low : low + count]
        return bytes(replies)


class CompactGetId(_GetId):
    """Answers `get_id` in the compact protocol, where the sequence ID and the result are varints.

    An ID is doubled (zigzag), so all but the two lowest bytes of its varint stay the same for 8,192 IDs.
    """

    _seqid_pattern = rb"[\x80-\xff]{0,4}[\0-\x7f]"

    def __init__(self, dialect: Dialect, name: bytes, ids: IdSource) -> None:
        super().__init__(dialect, name, ids)
        self._by_body = _Useragents(lambda size: b"\x18" + varint(size), 2)

    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read of one or more `get_id` calls, or returns None."""
        if len(data) <= self._seqid_at + 6:
            return None
        end = self._seqid_end(data, 0)
        useragent = len(data) <= MAX_CALL_BYTES and self._useragents.get(self._key(data, end))
        if not useragent or data[end - 1] > 127:
            return self._reply_to_unknown(data)
        if not (id_ := self._take_now(useragent, 1)):
            return None
        self.calls += 1
        return self._reply(data[self._seqid_at : end], id_)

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


_HIGH_BYTES = bytes(range(128, 256))
_last_varint = functools.lru_cache(1)(varint)


def _cut(replies: bytes, count: int) -> list[bytes]:
    """The replies one by one. In the compact protocol, the last ones can be a byte longer."""
    size, longer = divmod(len(replies), count)
    return list(_cutter(size, count - longer, longer)(replies))


@functools.lru_cache(256)
def _cutter(size: int, count: int, longer: int) -> Callable[[bytes], tuple[bytes, ...]]:
    return struct.Struct(f"{size}s" * count + f"{size + 1}s" * longer).unpack


@functools.lru_cache(16)
def _plus(amount: int) -> bytes:
    """The table that makes `bytes.translate` add to each byte. 255 stands for too much."""
    return bytes(min(value + amount, 255) for value in range(256))
