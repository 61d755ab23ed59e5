"""One connection's requests and replies, and the interface of a driver.

The retry and failover logic is coroutines that wait only through `Driver`, `Gate` and `Connection`. The
blocking driver's methods never suspend, so it runs the same coroutines with no event loop.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

from snowflaked_client._api.calls import Call
from snowflaked_client._api.replies import application_error, read_result
from snowflaked_client._common.address import Address
from snowflaked_client._common.wire.bounds import EXCEPTION, REPLY, Message
from snowflaked_client._common.wire.dialect import WireError
from snowflaked_client._common.wire.reader import MessageReader
from snowflaked_client.errors import ProtocolError, UnsupportedCall

T = TypeVar("T")


class Connection(ABC):
    """Sends calls on one socket, and matches the replies to them.

    Times are those of `time.monotonic`. A lost or late reply is an OSError.
    """

    def __init__(self) -> None:
        self.in_step = True  # False while a reply is owed: such a connection is never used again
        self.has_batches = True
        self.admitted: dict[object, int] = {}  # for each `Clashes`, the round in which it was last checked
        self.expires_at = math.inf  # no call starts on it after this
        self._reader = MessageReader()
        self._sequence = 0

    @abstractmethod
    async def exchange(self, request: bytes, until: float) -> bytes:
        """Sends the request, if any, and returns the next bytes; none once the peer has closed."""

    @abstractmethod
    def close(self) -> None:
        """Closes the socket at once."""

    @abstractmethod
    def interrupt(self) -> None:
        """Ends another caller's wait for a reply."""

    @abstractmethod
    async def load_codec(self) -> None:
        """Loads thriftpy2 ahead of its use, where loading it in place would hold up other work."""

    @abstractmethod
    def disown(self) -> None:
        """In a forked child: lets go of the socket, and leaves the parent's connection as it is."""

    def _next_seqid(self) -> bytes:
        self._sequence = self._sequence % 0x7FFFFFFF + 1
        return self._sequence.to_bytes(4, "big")

    async def call(self, call: Call[T], until: float) -> T:
        """Sends one request, and returns its answer or raises its error."""
        seqid = self._next_seqid()
        self.in_step = False
        data = await self.exchange(call.head + seqid + call.body, until)
        if call.match:
            head = max(len(data) - 4, 0).to_bytes(4, "big") + call.reply_head + seqid
            if data.startswith(head) and (answer := call.match(data[len(head) :])) is not None:
                self.in_step = True
                return answer
        [message] = await self._replies(call, [seqid], data, until)
        try:
            return await self._answer(call, message)
        except UnsupportedCall:
            if not call.older:
                raise
        return await self.call(call.older, until)

    async def repeat(self, call: Call[T], times: int, until: float) -> list[T]:
        """Sends a call `times` times, pipelined, and returns the answers."""
        seqids = [self._next_seqid() for _ in range(times)]
        self.in_step = False
        data = await self.exchange(b"".join(call.head + seqid + call.body for seqid in seqids), until)
        messages = await self._replies(call, seqids, data, until)
        return [await self._answer(call, message) for message in messages]

    async def _replies(
        self, call: Call[Any], seqids: list[bytes], data: bytes, until: float
    ) -> list[Message]:
        messages: list[Message] = []
        while data:
            self._reader.buffer += data
            while message := self._read():
                if (message.name, message.seqid) != (call.name, seqids[len(messages)]):
                    raise ProtocolError("it sent the answer to another call")
                messages.append(message)
                if len(messages) == len(seqids):
                    self.in_step = not self._reader.buffer
                    return messages
            data = await self.exchange(b"", until)
        raise ConnectionResetError

    def _read(self) -> Message | None:
        try:
            message = self._reader.read()
        except WireError as error:
            raise ProtocolError(f"its reply cannot be read: {error}") from None
        if message and message.kind not in (REPLY, EXCEPTION):
            raise ProtocolError("it sent a message that is not a reply")
        return message

    async def _answer(self, call: Call[T], message: Message) -> T:
        if message.kind == EXCEPTION:
            raise application_error(message)
        if call.match and (matched := call.match(message.body)) is not None:
            return matched
        await self.load_codec()
        answer: T = read_result(call.shape, message)
        if isinstance(answer, list) and call.ids not in (0, len(answer)):
            raise ProtocolError(f"it sent {len(answer):,} IDs where {call.ids:,} were asked for")
        return answer


class Gate(Protocol):
    """Lets a set number of callers in at a time, in the order in which they came."""

    def try_enter(self) -> bool:
        """Takes a place if one is free."""

    async def enter(self, until: float) -> None:
        """Waits for a place. Raises TimeoutError."""

    def leave(self) -> None:
        """Gives the place to the next in line."""


class Driver(Protocol):
    """The ways to wait: with blocking sockets, or on an event loop."""

    async def connect(self, address: Address, until: float, *, has_failed: bool) -> Connection:
        """Opens a connection, with TLS where that is on. Raises OSError.

        `has_failed` says that the last attempt there did, so the name may have a new address.
        """

    def spawn(self, work: Coroutine[Any, Any, None]) -> Callable[[], object]:
        """Runs `work` in the background. Returns a function that cancels it, where that can be done."""

    async def sleep(self, seconds: float) -> None:
        """Waits for that many seconds."""

    def new_gate(self, places: int) -> Gate:
        """A gate for this driver's threads or tasks."""
