"""Calls that return one number. Two by one caller differ only in their sequence ID, so the rest is a key.

Many calls are answered in one step, with no Python for each: replies are filled in a byte column at a time.
"""

import functools
import re
import struct
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, cast

from snowflaked.rpc.fast.pattern import MAX_CALL_BYTES, MAX_CALLS_AT_ONCE, MAX_REMEMBERED, CallPattern
from snowflaked.rpc.id_lists import BINARY_HIGH, BINARY_LOW
from snowflaked_client._common.wire.bounds import CALL, REPLY
from snowflaked_client._common.wire.codec import envelope
from snowflaked_client._common.wire.dialect import Dialect
from snowflaked_client.errors import SnowflakedError

MAX_MIXED_BYTES = 4096  # searched at once, since the search is wasted from the first other call on

Caller = TypeVar("Caller")  # what a call's arguments say, such as its useragent
# Each gives the first of some consecutive numbers, or else 0 and changes nothing.
TakeNow = Callable[[Caller, int], int]  # that many for one caller
TakeOneEach = Callable[[list[Caller]], int]


class _Callers(dict[bytes, Caller | None]):
    """The callers by the bytes of a call's arguments. Any other bytes give None."""

    def __init__(self, parse: Callable[[bytes], Caller | None]) -> None:
        self._parse = parse

    def __missing__(self, body: bytes) -> Caller | None:
        try:
            caller = self._parse(body)
        except SnowflakedError:
            return None
        if caller:
            if len(self) >= MAX_REMEMBERED:
                self.clear()
            self[body] = caller
        return caller


class OneNumber(CallPattern, Generic[Caller]):
    """What the binary and the compact protocol share."""

    _seqid_pattern: bytes

    def __init__(
        self,
        dialect: Dialect,
        name: bytes,
        take_now: TakeNow[Caller],
        take_one_each: TakeOneEach[Caller] | None,
    ) -> None:
        super().__init__(dialect, name)
        self._take_now, self._take_one_each = take_now, take_one_each
        self._by_key: dict[bytes, Caller] = {}
        self._by_body = _Callers(self._parse)
        split_at = self._seqid_at - self._start
        self._before_seqid, self._after_seqid = self._head[:split_at], self._head[split_at:]
        frame = rb"\0\0\0([^\xff])" if dialect.framed else b"()"
        parts = frame, re.escape(self._before_seqid), self._seqid_pattern, re.escape(self._after_seqid)
        self._split = re.compile(b"%b%b(%b)%b" % parts, re.DOTALL).split

    def reply_to_batch(self, reads: list[bytes]) -> list[bytes] | None:
        """A reply for each read, if each is one call by the same caller, and all can be answered now."""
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
        """Answers a read that is not one call by a known caller: a new one's call, or several calls."""
        if not (size := self._first_size(data)) or len(data) > MAX_CALLS_AT_ONCE * size:
            return None
        if replies := self._reply_alike(data, size):
            return replies
        return self._reply_mixed(data, whole=True)[0] if size < len(data) <= MAX_MIXED_BYTES else None

    def _reply_alike(self, calls: bytes, size: int) -> bytes | None:
        """Answers calls of one size and caller."""
        count, rest = divmod(len(calls), size)
        at, end = self._seqid_at, self._seqid_end(calls, 0)
        if rest or not calls.endswith(calls[end:size]) or not (caller := self._learn(calls[:size], end)):
            return None
        alike, seqids = bytearray(calls[:size] * count), []
        for column in range(at, end):
            alike[column::size] = seqid_bytes = calls[column::size]
            seqids.append(seqid_bytes)
        if alike != calls or not self._are_seqids(seqids) or not (first := self._take_now(caller, count)):
            return None
        self.calls += count
        return self._replies(seqids, first, count)

    def _reply_mixed(self, calls: bytes, *, whole: bool = False) -> tuple[bytes | None, int]:
        """Answers the calls at the front, by any callers. Also returns how many bytes they take."""
        if not self._take_one_each:
            return None, 0
        junk, *parts = self._split(calls, MAX_CALLS_AT_ONCE)
        frames, seqids, bodies = parts[::3], parts[1::3], parts[2::3]
        callers = list(map(self._by_body.__getitem__, bodies))
        if not all(callers):
            count = 0 if whole else callers.index(None)
            del frames[count:], seqids[count:], bodies[count:], callers[count:]
        if junk or not (count := len(callers)):
            return None, 0
        width, joined, sizes = len(seqids[0]), b"".join(seqids), bytes(map(len, bodies))
        columns, overhead = [joined[at::width] for at in range(width)], len(self._head) + width
        if (
            not self._are_seqids(columns)
            or (self._start and b"".join(frames) != sizes.translate(_plus(overhead)))
            or not (first := self._take_one_each(cast(list[Caller], callers)))
        ):
            return None, 0
        self.calls += count
        return self._replies(columns, first, count), sum(sizes) + count * (self._start + overhead)

    def _learn(self, call: bytes, end: int) -> Caller | None:
        """The caller of one whole call, whose sequence ID ends at `end`. None if it is no plain call."""
        if caller := self._by_key.get(key := self._key(call, end)):
            return caller
        seqid, body = call[self._seqid_at : end], call[end + len(self._after_seqid) :]
        if len(call) >= MAX_CALL_BYTES or call != envelope(self._dialect, self._name, CALL, seqid, body):
            return None
        if caller := self._by_body[body]:
            if len(self._by_key) >= MAX_REMEMBERED:
                self._by_key.clear()
            self._by_key[key] = caller
        return caller

    def _first_size(self, data: bytes | bytearray) -> int:
        try:
            return self._size(data, 0)
        except IndexError:  # the call is not all here
            return 0

    @abstractmethod
    def _parse(self, body: bytes) -> Caller | None:
        """The caller, if these are exactly the plain arguments. It may raise SnowflakedError."""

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
        """The replies for the columns of the sequence IDs, and the numbers from `first` on."""


class BinaryOneNumber(OneNumber[Caller]):
    """Answers in the binary protocol."""

    _seqid_pattern = b"...."
    _RESULT: bytes  # what a reply's body has before the number

    def __init__(
        self,
        dialect: Dialect,
        name: bytes,
        take_now: TakeNow[Caller],
        take_one_each: TakeOneEach[Caller] | None,
    ) -> None:
        super().__init__(dialect, name, take_now, take_one_each)
        self._result, body = self._RESULT, self._RESULT + bytes(9)  # the instance's own is quicker to find
        reply = envelope(dialect, name.rpartition(b":")[2], REPLY, bytes(4), body)
        self._reply_head, self._reply_bytes = reply[: -len(body) - 4], len(reply)
        self._pack = struct.Struct(f"!{len(self._reply_head)}s4s{len(self._result)}sqx").pack
        self._before, self._seqid = slice(self._seqid_at), slice(self._seqid_at, self._body_at)
        self._after = slice(self._body_at, MAX_CALL_BYTES)  # cut off there, a read matches no known call

    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read of one or more calls, or returns None."""
        caller = self._by_key.get(data[self._before] + data[self._after])
        if caller is None:
            return self._reply_to_unknown(data)
        if not (number := self._take_now(caller, 1)):
            return None
        self.calls += 1
        return self._pack(self._reply_head, data[self._seqid], self._result, number)

    def _seqid_end(self, data: bytes | bytearray, at: int) -> int:
        return at + self._body_at

    def _key(self, call: bytes, end: int) -> bytes:
        return call[self._before] + call[end:]

    def _are_seqids(self, columns: Sequence[bytes]) -> bool:
        return True

    def _replies(self, seqids: Sequence[bytes], first: int, count: int) -> bytes:
        head, low = self._reply_head, first & 0xFFFF
        same = min(count, 0x10000 - low)  # the numbers that share the first's six high bytes
        replies = bytearray(self._pack(head, b"", self._result, first) * same)
        if same < count:
            replies += self._pack(head, b"", self._result, first + same) * (count - same)
        at, size = len(head), self._reply_bytes
        replies[at::size], replies[at + 1 :: size], replies[at + 2 :: size], replies[at + 3 :: size] = seqids
        replies[size - 3 :: size] = BINARY_HIGH[low : low + count]
        replies[size - 2 :: size] = BINARY_LOW[low : low + count]
        return bytes(replies)


def text_field(number: int, text: bytes) -> bytes:
    """A string argument in the binary protocol."""
    return b"\x0b\0%c%b%b" % (number, len(text).to_bytes(4), text)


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
