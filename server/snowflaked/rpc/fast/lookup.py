"""`lookup`, in the binary protocol."""

import struct
from collections.abc import Callable

from snowflaked.rpc.fast.pattern import MAX_CALL_BYTES, MAX_REMEMBERED, CallPattern
from snowflaked_client._common.wire.bounds import REPLY
from snowflaked_client._common.wire.codec import envelope
from snowflaked_client._common.wire.dialect import Dialect
from snowflaked_client.errors import SnowflakedError

_field = struct.Struct("!3sI").unpack_from  # a string's type and number, and its length


class BinaryLookup(CallPattern):
    """Answers `lookup`. It caches each node's reply, as the bytes before and after the sequence ID."""

    def __init__(self, dialect: Dialect, name: bytes, lookup: Callable[[str, str], str]) -> None:
        super().__init__(dialect, name)
        self._lookup = lookup
        self._replies: dict[str, tuple[bytes, bytes]] = {}

    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read that is exactly one `lookup` call, or returns None."""
        start, ring_at, size = self._start, self._body_at + 7, len(data)
        if size > MAX_CALL_BYTES or not data.startswith(self._head, start) or data[-1]:
            return None
        try:
            ring_field, ring_bytes = _field(data, self._body_at)
            key_field, key_bytes = _field(data, ring_at + ring_bytes)
            key_at = ring_at + ring_bytes + 7
            if ring_field != b"\x0b\0\1" or key_field != b"\x0b\0\2" or key_at + key_bytes + 1 != size:
                return None
            if start and int.from_bytes(data[:4]) != size - 4:
                return None
            node = self._lookup(data[ring_at : key_at - 7].decode(), data[key_at:-1].decode())
        except (struct.error, UnicodeError, SnowflakedError):
            return None
        self.calls += 1
        return data[self._seqid_at : self._body_at].join(self._replies.get(node) or self._learn(node))

    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        key_at = at + self._body_at + 14 + buffer[at + self._body_at + 6]
        return key_at + (buffer[key_at - 2] << 8 | buffer[key_at - 1]) + 1 - at

    def _learn(self, node: str) -> tuple[bytes, bytes]:
        body = b"\x0b\0\0" + len(text := node.encode()).to_bytes(4) + text + b"\0"
        if len(self._replies) >= MAX_REMEMBERED:
            self._replies.clear()
        head = envelope(self._dialect, b"lookup", REPLY, bytes(4), body)[: -len(body) - 4]
        return self._replies.setdefault(node, (head, body))
