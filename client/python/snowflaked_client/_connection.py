"""One connection's requests and replies, and what the rules ask of a driver.

The rules are coroutines that wait only through `Driver`, `Gate` and `Connection`. The blocking driver's
methods never suspend, so it runs the same coroutines to their end with no event loop.
"""

import ipaddress
import struct
from abc import ABC, abstractmethod
from typing import Any, Protocol, TypeVar

from snowflaked_client._address import Address
from snowflaked_client._calls import Call
from snowflaked_client._replies import application_error
from snowflaked_client._wire.bounds import EXCEPTION, REPLY, Message
from snowflaked_client._wire.dialect import WireError
from snowflaked_client._wire.reader import MessageReader
from snowflaked_client.errors import ProtocolError

T = TypeVar("T")

_ID_REPLY = struct.Struct("!25sqB")
_ID_REPLY_HEAD = b"\0\0\0\x1e\x80\x01\0\x02\0\0\0\x06get_id"


class Connection(ABC):
    """Times are those of `time.monotonic`. A lost or late reply is an OSError."""

    def __init__(self) -> None:
        self.in_step = True  # False while a reply is owed: such a connection is never used again
        self.has_batches = True
        self._reader = MessageReader()
        self._sequence = 0

    @abstractmethod
    async def exchange(self, request: bytes, until: float) -> bytes:
        """Sends the request, if any, and returns the next bytes; none once the peer has closed."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def disown(self) -> None:
        """In a forked child: lets go of the socket, and leaves the parent's connection as it is."""

    def _next_seqid(self) -> bytes:
        self._sequence = self._sequence % 0x7FFFFFFF + 1
        return self._sequence.to_bytes(4)

    async def call(self, call: Call[T], until: float) -> T:
        seqid = self._next_seqid()
        self.in_step = False
        data = await self.exchange(call.head + seqid + call.body, until)
        if len(data) == 34 and call.name == b"get_id":  # the usual reply, matched in every byte but the ID's
            head, id, stop = _ID_REPLY.unpack(data)
            if head == _ID_REPLY_HEAD + seqid + b"\x0a\0\0" and not stop:
                self.in_step = True
                return id  # type: ignore[no-any-return]
        [message] = await self._replies(call, [seqid], data, until)
        return _answer(call, message)

    async def repeat(self, call: Call[T], times: int, until: float) -> list[T]:
        """Sends all the requests before it reads a reply."""
        seqids = [self._next_seqid() for _ in range(times)]
        self.in_step = False
        data = await self.exchange(b"".join(call.head + seqid + call.body for seqid in seqids), until)
        return [_answer(call, message) for message in await self._replies(call, seqids, data, until)]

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


def _answer(call: Call[T], message: Message) -> T:
    if message.kind == EXCEPTION:
        raise application_error(message)
    return call.read(message)


class Gate(Protocol):
    """Lets a set number of callers in at a time, in the order in which they came."""

    async def enter(self, until: float) -> None:
        """Raises TimeoutError."""

    def leave(self) -> None: ...


class Driver(Protocol):
    async def connect(self, address: Address, until: float) -> Connection: ...

    async def sleep(self, seconds: float) -> None: ...

    def new_gate(self, places: int) -> Gate: ...


def is_numeric(address: Address) -> bool:
    """Whether a driver can do without the resolver, and so without a thread."""
    try:
        ipaddress.ip_address(address.host)
    except ValueError:
        return False
    return True
