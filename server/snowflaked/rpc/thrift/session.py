"""One connection's Thrift, in the dialect of its first bytes."""

from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.fast.pattern import CallPattern
from snowflaked.rpc.session import Reply, Shortcut
from snowflaked_client._common.wire.dialect import WireError, detect
from snowflaked_client._common.wire.reader import MessageReader


class ThriftSession:
    """A Session. It tries the patterns of the last two kinds of call that have one."""

    __slots__ = ("_dispatcher", "_fast_path", "_patterns", "_reader", "ended", "shortcut")

    held_bytes = 0

    def __init__(self, buffer: bytearray, dispatcher: Dispatcher, fast_path: FastPath) -> None:
        self.ended = False
        self.shortcut: Shortcut | None = None
        self._dispatcher = dispatcher
        self._fast_path = fast_path
        self._patterns: tuple[CallPattern, ...] = ()
        self._reader = MessageReader()
        self._reader.buffer = buffer

    def run_fast(self) -> bytes:
        """Offers the buffer to each pattern."""
        if self._reader.dialect is None:
            self._expect_get_id()
        if self._reader.between_messages:
            for pattern in self._patterns:
                if replies := pattern.consume(self._reader.buffer):
                    self.shortcut = pattern
                    return replies
        return b""

    def _expect_get_id(self) -> None:
        """The general path for each first call would hold everyone up when many clients connect at once."""
        dialect = self._reader.dialect = detect(self._reader.buffer)
        if dialect and (pattern := self._fast_path.pattern_for(dialect, b"get_id")):
            self._patterns = (pattern,)

    def run_next(self) -> Reply | None:
        """Runs the next call on the general path, and notes its pattern for the calls after it."""
        reader = self._reader
        if (message := reader.read()) is None:
            return None
        assert reader.dialect is not None
        if pattern := self._fast_path.pattern_for(reader.dialect, message.name):
            self._patterns = (pattern, *(other for other in self._patterns if other is not pattern))[:2]
            self.shortcut = pattern
        return self._dispatcher.dispatch(reader.dialect, message)

    def refuse(self, error: WireError) -> bytes:
        """Nothing: without a sequence ID, Thrift has no way to reply."""
        return b""
