"""What the patterns have in common."""

from abc import ABC, abstractmethod

from snowflaked_client._common.wire.bounds import CALL
from snowflaked_client._common.wire.codec import envelope
from snowflaked_client._common.wire.dialect import Dialect

MAX_CALL_BYTES = 512
MAX_CALLS_AT_ONCE = 256
MAX_REMEMBERED = 10_000  # useragents or nodes, for each pattern


class Pattern(ABC):
    """A Shortcut for one kind of call. `calls` counts those answered."""

    calls = 0

    @abstractmethod
    def reply_to_read(self, data: bytes) -> bytes | None:
        """Answers a read of whole calls if all succeed now, or else returns None and changes nothing."""

    def reply_to_batch(self, reads: list[bytes]) -> list[bytes] | None:
        """A reply for each read, if it can make them all in one step."""
        return None

    def consume(self, buffer: bytearray) -> bytes:
        """Answers the calls at the front of the buffer that it can, and removes them."""
        replies: list[bytes] = []
        at = 0
        try:
            for _ in range(MAX_CALLS_AT_ONCE):
                end = at + self._size(buffer, at)
                if not (reply := self.reply_to_read(bytes(buffer[at:end]))):
                    break
                replies.append(reply)
                at = end
        except IndexError:  # the next call is not all here
            pass
        del buffer[:at]
        return b"".join(replies)

    @abstractmethod
    def _size(self, buffer: bytes | bytearray, at: int) -> int:
        """The size of the call at `at`, if it fits this pattern; `reply_to_read` checks that."""


class CallPattern(Pattern):
    """The pattern for one Thrift method in one dialect."""

    def __init__(self, dialect: Dialect, name: bytes) -> None:
        self._dialect = dialect
        self._name = name
        self._start = 4 if dialect.framed else 0
        self._head = envelope(dialect, name, CALL, b"", b"")[self._start :]
        self._seqid_at = self._start + (2 if dialect.compact else len(self._head))
        self._body_at = self._seqid_at + 4  # in the binary protocol
