"""A connection to another server, for the calls that only servers make."""

import asyncio
import ssl
from typing import Any

from thriftpy2.thrift import TApplicationException

from snowflaked_client._common.address import parse_address
from snowflaked_client._common.wire.bounds import CALL, REPLY
from snowflaked_client._common.wire.codec import decode, encode, envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY, WireError
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client._common.wire.reader import MessageReader


class PeerError(Exception):
    """A call to a peer failed. The message says why."""


class OlderPeer(PeerError):
    """The peer does not know the call."""


class Peer:
    """Makes one call at a time. It connects when it must, and disconnects after any failure."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def call(self, name: str, tls: ssl.SSLContext | None, timeout_s: float, *arguments: int) -> Any:
        """The struct that the call returns. Raises PeerError."""
        result = None
        try:
            async with asyncio.timeout(timeout_s):
                result = await self._call(name, tls, arguments)
        except (OSError, ValueError, WireError) as error:
            raise PeerError(str(error) or "it did not answer in time") from error
        finally:
            if result is None:
                self.close()
        return result

    def close(self) -> None:
        """Drops the connection at once."""
        if self._streams:
            self._streams[1].transport.abort()
        self._streams = None

    async def _call(self, name: str, tls: ssl.SSLContext | None, arguments: tuple[int, ...]) -> Any:
        if self._streams is None:
            self._streams = await asyncio.open_connection(*parse_address(self._address), ssl=tls)
        (source, sink), service, reader = self._streams, load_idl().Snowflaked, MessageReader()
        if sink.is_closing():
            raise PeerError("it closed the connection")
        body = encode(FRAMED_BINARY, getattr(service, f"{name}_args")(*arguments))
        sink.write(envelope(FRAMED_BINARY, name.encode(), CALL, bytes(4), body))
        while (message := reader.read()) is None:
            if not (data := await source.read(65536)):
                raise PeerError("it closed the connection")
            reader.buffer += data
        if message.kind != REPLY:
            refusal = decode(message, TApplicationException)
            if refusal.type == TApplicationException.UNKNOWN_METHOD:
                raise OlderPeer("it is of an older release")
            raise PeerError(f"{refusal.message!s:.500}")
        result = decode(message, getattr(service, f"{name}_result")).success
        if result is None:
            raise PeerError("its reply is incomplete")
        return result
