"""Answers `get_id` and `lookup` straight from their bytes. This is the one place where speed beats clarity.

A shape knows one method's name in one dialect. It answers only a call in the plainest encoding that succeeds
at once, and leaves all else, untouched, to the general path. A property test holds the two paths equal.
"""

import struct
from collections.abc import Callable

from snowflaked.ids.issuer import Issuer
from snowflaked.limits.quotas import Quotas
from snowflaked.rpc.id_lists import binary_ids
from snowflaked_client._useragent import check_useragent
from snowflaked_client._wire.bounds import CALL, REPLY
from snowflaked_client._wire.codec import envelope, varint
from snowflaked_client._wire.dialect import Dialect
from snowflaked_client.errors import SnowflakedError

MAX_SHAPES = 64
MAX_REMEMBERED = 2048  # useragents or nodes, for each shape
MAX_CALL_BYTES = 512
MAX_CALLS_AT_ONCE = 256

_ZEROS = bytes(MAX_CALLS_AT_ONCE)


class Shape:
    method = ""

    def __init__(self, dialect: Dialect, name: bytes) -> None:
        self.calls = 0
        self._dialect = dialect
        self._name = name
        self._start = 4 if dialect.framed else 0
        self._head = envelope(dialect, name, CALL, b"", b"")[self._start :]
        self._seqid_at = self._start + len(self._head)  # in the binary protocol
        self._body_at = self._seqid_at + 4

    def answer(self, call: bytes) -> bytes | None:
        """The reply, if these bytes are exactly one call that can be answered now."""
        raise NotImplementedError

    def answer_front(self, buffer: bytearray) -> bytes | bytearray | None:
        """Answers calls at the front of the buffer, and removes them."""
        replies: list[bytes] = []
        at = 0
        try:
            while len(replies) < MAX_CALLS_AT_ONCE and at < len(buffer):
                size = self._size(buffer, at)
                if size > MAX_CALL_BYTES or not (reply := self.answer(bytes(buffer[at : at + size]))):
                    break
                replies.append(reply)
                at += size
        except IndexError:  # the call is not all here
            pass
        del buffer[:at]
        return b"".join(replies)

    def _size(self, buffer: bytearray, at: int) -> int:
        """The size of the call at `at`, if it has this shape; `answer` checks that."""
        raise NotImplementedError

    def _reply(self, seqid: bytes, body: bytes) -> bytes:
        return envelope(self._dialect, self.method.encode(), REPLY, seqid, body)


class _Ids(Shape):
    method = "get_id"

    def __init__(self, dialect: Dialect, name: bytes, issuer: Issuer, quotas: Quotas) -> None:
        super().__init__(dialect, name)
        self._take = issuer.take
        self._quotas = quotas
        self._useragents: dict[bytes, str] = {}  # by the call's bytes less its sequence ID

    def _take_within_quota(self, useragent: str, count: int) -> int:
        if not self._quotas.admit(useragent, count):
            return 0
        if not (first := self._take(useragent, count)):
            self._quotas.refund(useragent, count)
        return first

    def _recognise(self, call: bytes, key: bytes, seqid: bytes, text: bytes, field: bytes) -> str | None:
        if call != envelope(self._dialect, self._name, CALL, seqid, field + text + b"\0"):
            return None
        try:
            useragent = check_useragent(text.decode("latin-1"))
        except SnowflakedError:
            return None
        if len(self._useragents) >= MAX_REMEMBERED:
            self._useragents.clear()
        self._useragents[key] = useragent
        return useragent


class _BinaryIds(_Ids):
    def __init__(self, dialect: Dialect, name: bytes, issuer: Issuer, quotas: Quotas) -> None:
        super().__init__(dialect, name, issuer, quotas)
        self._blank_reply = self._reply(bytes(4), b"\x0a\0\0" + bytes(9))
        self._reply_head = self._blank_reply[:-16]
        self._pack = struct.Struct(f"!{len(self._reply_head)}s4s3sqx").pack

    def answer(self, call: bytes) -> bytes | None:
        seqid_at, body_at = self._seqid_at, self._body_at
        if len(call) > MAX_CALL_BYTES:
            return None
        useragent = self._useragents.get(call[:seqid_at] + call[body_at:]) or self._learn(call)
        if useragent is None:
            return None
        first = self._take_within_quota(useragent, 1) if self._quotas.active else self._take(useragent, 1)
        if not first:
            return None
        self.calls += 1
        return self._pack(self._reply_head, call[seqid_at:body_at], b"\x0a\0\0", first)

    def answer_front(self, buffer: bytearray) -> bytes | bytearray | None:
        """Equal calls are compared, and their replies filled in, a column of bytes at a time."""
        seqid_at, body_at = self._seqid_at, self._body_at
        size = self._size(buffer, 0) if len(buffer) > body_at + 6 else MAX_CALL_BYTES
        count = min(len(buffer) // size, MAX_CALLS_AT_ONCE)
        useragent = count >= 8 and self._useragents.get(bytes(buffer[:seqid_at] + buffer[body_at:size]))
        if not useragent:
            return super().answer_front(buffer)
        calls = buffer[: count * size]
        seqids = [calls[at::size] for at in range(seqid_at, body_at)]
        for at in range(seqid_at, body_at):
            calls[at::size] = _ZEROS[:count]
        take = self._take_within_quota if self._quotas.active else self._take
        if calls != calls[:size] * count or not (first := take(useragent, count)):
            return super().answer_front(buffer)
        del buffer[: count * size]
        self.calls += count
        size = len(self._blank_reply)
        replies, ids = bytearray(self._blank_reply) * count, binary_ids(first, count)
        for byte in range(4):
            replies[size - 16 + byte :: size] = seqids[byte]
        for byte in range(8):
            replies[size - 9 + byte :: size] = ids[byte::8]
        return replies

    def _size(self, buffer: bytearray, at: int) -> int:
        return self._body_at + 8 + buffer[at + self._body_at + 6]

    def _learn(self, call: bytes) -> str | None:
        seqid_at, body_at = self._seqid_at, self._body_at
        if not call.startswith(self._head, self._start):
            return None
        key, text = call[:seqid_at] + call[body_at:], call[body_at + 7 : -1]
        return self._recognise(call, key, call[seqid_at:body_at], text, b"\x0b\0\1" + len(text).to_bytes(4))


class _CompactIds(_Ids):
    def __init__(self, dialect: Dialect, name: bytes, issuer: Issuer, quotas: Quotas) -> None:
        super().__init__(dialect, name, issuer, quotas)
        self._seqid_at = self._start + 2
        self._name_bytes = len(self._head) - 2
        self._high, self._tail = -1, b""  # the part of the reply that stays the same for 8,192 IDs

    def answer(self, call: bytes) -> bytes | None:
        seqid_at = end = self._seqid_at
        if not seqid_at + 6 < len(call) <= MAX_CALL_BYTES:
            return None
        while call[end] > 127:
            end += 1
            if end == seqid_at + 5:
                return None
        end += 1
        seqid, key = call[seqid_at:end], call[:seqid_at] + call[end:]
        # The frame's size is in the key, so the sequence ID's length must be too.
        useragent = self._useragents.get(key := key + _ZEROS[:end]) or self._learn(call, key, seqid, end)
        if useragent is None:
            return None
        first = self._take_within_quota(useragent, 1) if self._quotas.active else self._take(useragent, 1)
        if not first:
            return None
        self.calls += 1
        if first >> 13 != self._high:
            self._high, self._tail = first >> 13, varint(first >> 13) + b"\0"
        reply = b"\x82\x41%b\x06get_id\x06\0%c%c%b" % (
            seqid,
            first << 1 & 127 | 128,
            first >> 6 & 127 | 128,
            self._tail,
        )
        return len(reply).to_bytes(4) + reply if self._start else reply

    def _size(self, buffer: bytearray, at: int) -> int:
        end = at + self._seqid_at
        while buffer[end] > 127 and end < at + self._seqid_at + 5:
            end += 1
        length_at = end + self._name_bytes + 2
        return length_at + buffer[length_at] + 2 - at

    def _learn(self, call: bytes, key: bytes, seqid: bytes, end: int) -> str | None:
        text = call[end + self._name_bytes + 2 : -1]
        return self._recognise(call, key, seqid, text, b"\x18" + varint(len(text)))


class _BinaryLookups(Shape):
    method = "lookup"

    def __init__(self, dialect: Dialect, name: bytes, lookup: Callable[[str, str], str]) -> None:
        super().__init__(dialect, name)
        self._lookup = lookup
        self._replies: dict[str, tuple[bytes, bytes]] = {}  # around the sequence ID, by node
        self._field = struct.Struct("!3sI").unpack_from

    def answer(self, call: bytes) -> bytes | None:
        start, ring_at, size = self._start, self._body_at + 7, len(call)
        if size > MAX_CALL_BYTES or not call.startswith(self._head, start) or call[-1]:
            return None
        try:
            ring_field, ring_bytes = self._field(call, self._body_at)
            key_field, key_bytes = self._field(call, ring_at + ring_bytes)
            key_at = ring_at + ring_bytes + 7
            if ring_field != b"\x0b\0\1" or key_field != b"\x0b\0\2" or key_at + key_bytes + 1 != size:
                return None
            if start and int.from_bytes(call[:4]) != size - 4:
                return None
            node = self._lookup(call[ring_at : key_at - 7].decode(), call[key_at:-1].decode())
        except (struct.error, UnicodeError, SnowflakedError):
            return None
        self.calls += 1
        return call[self._seqid_at : self._body_at].join(self._replies.get(node) or self._learn(node))

    def _size(self, buffer: bytearray, at: int) -> int:
        key_at = at + self._body_at + 14 + buffer[at + self._body_at + 6]
        return key_at + (buffer[key_at - 2] << 8 | buffer[key_at - 1]) + 1 - at

    def _learn(self, node: str) -> tuple[bytes, bytes]:
        body = b"\x0b\0\0" + len(text := node.encode()).to_bytes(4) + text + b"\0"
        if len(self._replies) >= MAX_REMEMBERED:
            self._replies.clear()
        self._replies[node] = self._reply(bytes(4), body)[: -len(body) - 4], body
        return self._replies[node]


class FastPath:
    """The shapes, which all connections share."""

    def __init__(self, issuer: Issuer, quotas: Quotas, lookup: Callable[[str, str], str]) -> None:
        self.shapes: dict[tuple[Dialect, bytes], Shape] = {}
        self._issuer = issuer
        self._quotas = quotas
        self._lookup = lookup

    def shape_for(self, dialect: Dialect, name: bytes) -> Shape | None:
        if (dialect, name) not in self.shapes and len(self.shapes) < MAX_SHAPES:
            method = name.rpartition(b":")[2]
            if method == b"get_id":
                ids = _CompactIds if dialect.compact else _BinaryIds
                self.shapes[dialect, name] = ids(dialect, name, self._issuer, self._quotas)
            elif method == b"lookup" and not dialect.compact:
                self.shapes[dialect, name] = _BinaryLookups(dialect, name, self._lookup)
        return self.shapes.get((dialect, name))
