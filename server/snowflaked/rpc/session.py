"""What a connection needs of the protocol that its client speaks."""

from collections.abc import Coroutine
from typing import Protocol

from snowflaked_client._common.wire.dialect import WireError

Reply = bytes | Coroutine[None, None, bytes]


class Shortcut(Protocol):
    """Replies to reads that are never buffered. If it returns None, it has changed nothing."""

    def reply_to_read(self, data: bytes) -> bytes | None:
        """The replies to one read, if it is whole calls that all succeed now."""

    def reply_to_batch(self, reads: list[bytes]) -> list[bytes] | None:
        """A reply for each read of several connections, if it can make them in one step."""


class Session(Protocol):
    """Turns the bytes in its connection's buffer into calls, and their results into bytes. It does no I/O."""

    ended: bool  # the last reply has been made, so the connection must close
    shortcut: Shortcut | None  # what the next read will probably fit

    @property
    def held_bytes(self) -> int:
        """What it keeps of an unfinished call, besides the buffer."""

    def run_fast(self) -> bytes:
        """Takes the calls that the fast path knows off the front of the buffer, and returns their replies."""

    def run_next(self) -> Reply | None:
        """Takes one call off the buffer and runs it, or gives None until it is whole. Raises WireError."""

    def refuse(self, error: WireError) -> bytes:
        """What to send, if anything, after `run_next` has raised."""
