"""`get_counter_ids` for one number, in the binary protocol. It works as `get_id.py` does."""

import functools
import struct
from collections.abc import Callable

from snowflaked.counters.record import is_name
from snowflaked.rpc.fast.pattern import MAX_CALL_BYTES, MAX_CALLS_AT_ONCE, MAX_REMEMBERED, CallPattern
from snowflaked.rpc.id_lists import BINARY_HIGH, BINARY_LOW
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client._common.wire.bounds import CALL, REPLY
from snowflaked_client._common.wire.codec import envelope
from snowflaked_client._common.wire.dialect import Dialect
from snowflaked_client.errors import SnowflakedError

# From a useragent, a counter and a count: the first of some consecutive numbers, or 0 and no change.
TakeNumbers = Callable[[str, str, int], int]

_ONE = b"\x08\0\3\0\0\0\1\0"  # the count, and the end of the arguments
_RESULT_HEAD = b"\x0f\0\0\x0a\0\0\0\1"  # a list of one i64, with the number 0


class BinaryCounter(CallPattern):
    """Calls by one useragent for one counter differ only in their sequence ID, and take one step together."""

    def __init__(self, dialect: Dialect, name: bytes, take_now: TakeNumbers) -> None:
        super().__init__(dialect, name)
        self._take_now = take_now
        self._known: dict[bytes, tuple[str, str]] = {}  # by the call's bytes without its sequence ID
        self._reply_head = envelope(dialect, b"get_counter_ids", REPLY, bytes(4), bytes(17))[:-21]
        self._pack = struct.Struct(f"!{len(self._reply_head)}s4s8sqx").pack
        self._before, self._seqid = slice(self._seqid_at), slice(self._seqid_at, self._body_at)
        self._after = slice(self._body_at, MAX_CALL_BYTES)  # cut off there, a read matches no known call

    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read of one or more like calls, or returns None."""
        known = self._known.get(data[self._before] + data[self._after])
        if known is None:
            return self._reply_alike(data, self._first_size(data))
        if not (number := self._take_now(known[0], known[1], 1)):
            return None
        self.calls += 1
        return self._pack(self._reply_head, data[self._seqid], _RESULT_HEAD, number)

    def reply_to_batch(self, reads: list[bytes]) -> list[bytes] | None:
        """A reply for each read, if each is one like call, and all can be answered now."""
        size, count = len(reads[0]), len(reads)
        if list(map(len, reads)).count(size) != count or self._first_size(reads[0]) != size:
            return None
        replies = self._reply_alike(b"".join(reads), size)
        return list(_cutter(len(replies) // count, count)(replies)) if replies else None

    def consume(self, buffer: bytearray) -> bytes:
        """Answers and removes the calls at the front of the buffer: in one step, or else one by one."""
        size = self._first_size(buffer)
        used = size and min(len(buffer) // size, MAX_CALLS_AT_ONCE) * size
        if used > size and (replies := self._reply_alike(bytes(buffer[:used]), size)):
            del buffer[:used]
            return replies
        return super().consume(buffer)

    def _reply_alike(self, calls: bytes, size: int) -> bytes | None:
        if not size or len(calls) % size or not 0 < (count := len(calls) // size) <= MAX_CALLS_AT_ONCE:
            return None
        at, call = self._seqid_at, calls[:size]
        if not (known := self._known.get(call[self._before] + call[self._after]) or self._learn(call)):
            return None
        alike = bytearray(call * count)
        alike[at::size] = a = calls[at::size]
        alike[at + 1 :: size] = b = calls[at + 1 :: size]
        alike[at + 2 :: size] = c = calls[at + 2 :: size]
        alike[at + 3 :: size] = d = calls[at + 3 :: size]
        if alike != calls or not (first := self._take_now(known[0], known[1], count)):
            return None
        self.calls += count
        head, low = self._reply_head, first & 0xFFFF
        same = min(count, 0x10000 - low)  # the numbers that share the first's six high bytes
        replies = bytearray(self._pack(head, b"", _RESULT_HEAD, first) * same)
        if same < count:
            replies += self._pack(head, b"", _RESULT_HEAD, first + same) * (count - same)
        at, size = len(head), len(head) + 21
        replies[at::size], replies[at + 1 :: size] = a, b
        replies[at + 2 :: size], replies[at + 3 :: size] = c, d
        replies[at + 18 :: size] = BINARY_HIGH[low : low + count]
        replies[at + 19 :: size] = BINARY_LOW[low : low + count]
        return bytes(replies)

    def _learn(self, call: bytes) -> tuple[str, str] | None:
        agent_at = self._body_at + 7
        agent = call[agent_at : agent_at + call[agent_at - 1]]
        counter = call[agent_at + len(agent) + 7 : -len(_ONE)]
        body = _text_field(1, agent) + _text_field(2, counter) + _ONE
        if call != envelope(self._dialect, self._name, CALL, call[self._seqid], body):
            return None
        try:
            known = check_useragent(agent.decode("latin-1")), counter.decode("latin-1")
        except SnowflakedError:
            return None
        if not is_name(known[1]) or len(call) >= MAX_CALL_BYTES:
            return None
        if len(self._known) >= MAX_REMEMBERED:
            self._known.clear()
        return self._known.setdefault(call[self._before] + call[self._after], known)

    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        counter_at = self._body_at + 14 + buffer[at + self._body_at + 6]
        return counter_at + buffer[at + counter_at - 1] + len(_ONE)

    def _first_size(self, data: bytes | bytearray) -> int:
        try:
            return self._size(data, 0)
        except IndexError:  # the call is not all here
            return 0


def _text_field(number: int, text: bytes) -> bytes:
    return b"\x0b\0%c%b%b" % (number, len(text).to_bytes(4), text)


@functools.lru_cache(256)
def _cutter(size: int, count: int) -> Callable[[bytes], tuple[bytes, ...]]:
    return struct.Struct(f"{size}s" * count).unpack
