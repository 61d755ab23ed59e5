"""TLS between a socket and its Connection.

The event loop's own TLS does not do here. It shows a connection only after the handshake, so no limit counts
it before; it tells neither side why a handshake failed; it takes 256 KiB for each connection; and it leaves
the socket's unsent bytes out of the write buffer's size.
"""

import asyncio
import contextlib
import socket
import ssl
from typing import cast

from snowflaked.rpc.connection import LINGER_S, Connection, ConnectionOwner
from snowflaked.rpc.http.reader import is_http
from snowflaked.rpc.http.responses import refusal
from snowflaked_client._common.wire.dialect import WireError, detect, proxy_header

MAX_HANDSHAKE_BYTES = 65_536
RECORD_BYTES = 16_384  # a MemoryBIO never shrinks, so no more than this goes through one at a time

_HANDSHAKE_RECORD = 0x16
_RECORD_STARTS = (b"\x14\3", b"\x15\3", b"\x16\3", b"\x17\3")
_LONGEST_RECORD_BYTES = 5 + RECORD_BYTES + 2048
_WRONG_PROTOCOL_ALERT = b"\x15\x03\x03\x00\x02\x02\x46"
_USE_HTTPS = "This port speaks TLS. Use https:// in place of http://."


class TlsLayer(asyncio.Protocol):
    """The protocol of the socket, and the transport of the Connection. Flow control passes through."""

    shortcut = None  # for the transport, which sees only encrypted bytes

    def __init__(self, server: ConnectionOwner, context: ssl.SSLContext) -> None:
        self._server = server
        self._connection = Connection(server)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._handshake_bytes = 0
        self._partial = bytearray()  # an unfinished record, which in OpenSSL no limit would count
        self._established = self._closing = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Starts the Connection before the handshake, so that the server's limits count it."""
        self._socket = raw = cast(asyncio.Transport, transport)
        self.get_extra_info, self.is_closing = raw.get_extra_info, raw.is_closing
        self.pause_reading, self.resume_reading = raw.pause_reading, raw.resume_reading
        self.get_write_buffer_size = raw.get_write_buffer_size
        self.set_write_buffer_limits = raw.set_write_buffer_limits
        self._connection.connection_made(cast(asyncio.Transport, self))
        if not self._closing:  # to the server's limits, a handshake is an unfinished message
            self._connection.hold_below(1)

    def data_received(self, data: bytes) -> None:
        """Continues the handshake, or decrypts the data and passes it to the Connection."""
        if self._closing:
            return
        if self._established and not self._partial and len(data) - 5 == int.from_bytes(data[3:5]):
            if plain := self._decrypt_record(data):  # as nearly every read is
                self._connection.data_received(plain)
        elif self._handshake_bytes or self._partial or data[0] == _HANDSHAKE_RECORD:
            self._partial += data
            size = _whole_records(self._partial)
            records, self._partial = bytes(self._partial[:size]), self._partial[size:]
            self._process(records)
            if not self._closing:
                handshake_bytes = 0 if self._established else self._handshake_bytes
                self._connection.hold_below(
                    len(self._partial) + handshake_bytes, self._established and size > 0
                )
        else:
            self._socket.write(refusal(_USE_HTTPS) if is_http(data) else _WRONG_PROTOCOL_ALERT)
            self._refuse(_resemblance(data))

    def eof_received(self) -> bool:
        """Passes the end of input to the Connection, or closes if there is no TLS session."""
        if not self._established or self._closing:
            return False
        return self._connection.eof_received()

    def pause_writing(self) -> None:
        """Tells the Connection that the socket's buffer is full."""
        self._connection.pause_writing()

    def resume_writing(self) -> None:
        """Tells the Connection that the socket's buffer has drained."""
        self._connection.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        """Tells the Connection, and logs a client that left during the handshake."""
        if (self._handshake_bytes or self._partial) and not (self._established or self._closing):
            self._note("it hung up during the TLS handshake, so it may not trust this server's certificate")
        self._closing = True
        self._connection.connection_lost(exc)
        del self._connection  # the two refer to each other, and OpenSSL's memory should not wait for the GC

    def write(self, data: bytes) -> None:
        """Encrypts the data and sends it."""
        if self._closing:
            return
        if len(data) > RECORD_BYTES:
            for at in range(0, len(data), RECORD_BYTES):
                self.write(data[at : at + RECORD_BYTES])
        else:
            self._socket.write(self._encrypt(data))

    def write_eof(self) -> None:
        """Sends TLS's close_notify, and then ends the output. Further input is ignored."""
        self._say_goodbye()
        self._socket.write_eof()

    def close(self) -> None:
        """Sends TLS's close_notify, and closes once all is sent."""
        self._say_goodbye()
        self._socket.close()

    def abort(self) -> None:
        """Closes at once."""
        self._closing = True
        self._socket.abort()

    @staticmethod
    def reply_to_batch(layers: "list[TlsLayer]", reads: list[bytes]) -> list[bytes] | None:
        """What to send on each socket, if each read is one record for the same shortcut.

        If it returns None, it has changed nothing.
        """
        if not (shortcut := layers[0]._connection.shortcut):
            return None
        for layer, data in zip(layers, reads, strict=True):
            if layer._connection.shortcut is not shortcut or layer._partial or layer._closing:
                return None
            if len(data) - 5 != int.from_bytes(data[3:5]):
                return None
        plains = list(map(TlsLayer._decrypt_record, layers, reads))
        if all(plains) and (replies := shortcut.reply_to_batch(plains)):
            return list(map(TlsLayer._encrypt, layers, replies))
        return list(map(TlsLayer._reply_to_one, layers, plains))

    def _reply_to_one(self, plain: bytes) -> bytes:
        if plain and (shortcut := self._connection.shortcut) and (reply := shortcut.reply_to_read(plain)):
            if len(reply) <= RECORD_BYTES:
                return self._encrypt(reply)
            self.write(reply)
        elif plain:
            self._connection.data_received(plain)
        return b""

    def _encrypt(self, reply: bytes) -> bytes:
        self._tls.write(reply)
        return self._outgoing.read()

    def _decrypt_record(self, record: bytes) -> bytes:
        """The data in one whole record after the handshake. It deals with a record that has none."""
        self._incoming.write(record)
        try:
            if plain := self._tls.read(RECORD_BYTES):
                return plain
        except ssl.SSLWantReadError:  # perhaps new keys
            self._flush()
        except ssl.SSLError as error:
            self._refuse(f"TLS failed ({_reason(error)})")
        else:
            self._socket.pause_reading()
            self._connection.eof_received()
        return b""

    def _process(self, data: bytes) -> None:
        plain: list[bytes] = []
        ended = False
        try:
            for at in range(0, len(data), RECORD_BYTES):
                size = self._incoming.write(data[at : at + RECORD_BYTES])
                if not self._established:
                    self._shake_hands(size)
                if self._closing or (ended := self._established and self._decrypt(plain)):
                    break
        except ssl.SSLError as error:
            self._refuse(f"TLS failed ({_reason(error)})")
        if self._outgoing.pending:
            self._flush()
        if plain and not self._closing:
            self._connection.data_received(b"".join(plain))
        if ended and not self._closing:
            self._socket.pause_reading()
            self._connection.eof_received()

    def _shake_hands(self, new_bytes: int) -> None:
        self._handshake_bytes += new_bytes
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            if self._handshake_bytes > MAX_HANDSHAKE_BYTES:
                self._refuse(f"its TLS handshake is over {MAX_HANDSHAKE_BYTES >> 10} KiB")
        else:
            self._established = True
            # We may have nothing to send, and a client with Nagle's algorithm holds its call until our ACK.
            with contextlib.suppress(AttributeError, OSError):  # only Linux has it
                self.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _decrypt(self, plain: list[bytes]) -> bool:
        """Appends the decrypted data to `plain`. Returns whether the client sent close_notify."""
        try:
            while self._incoming.pending:
                if not (chunk := self._tls.read(RECORD_BYTES)):
                    return True
                plain.append(chunk)
        except ssl.SSLWantReadError:  # not contextlib.suppress, which costs as much as the decryption
            pass
        return False

    def _say_goodbye(self) -> None:
        if self._established and not self._closing:
            with contextlib.suppress(ssl.SSLError):  # it wants the client's goodbye too, which we do not
                self._tls.unwrap()
            self._flush()
        self._closing = True

    def _flush(self) -> None:
        if self._outgoing.pending and not self._socket.is_closing():
            self._socket.write(self._outgoing.read())

    def _refuse(self, detail: str) -> None:
        self._note(detail)
        self._closing = True
        self._flush()
        self._partial.clear()
        self._connection.hold_below(0)
        self._socket.write_eof()
        asyncio.get_running_loop().call_later(LINGER_S, self._socket.abort)

    def _note(self, detail: str) -> None:
        self._server.note_closing(self._connection, "tls", detail)


def _whole_records(data: bytearray) -> int:
    """How many bytes at the front are whole records. What is no record counts too, for OpenSSL to refuse."""
    at = 0
    while at + 5 <= len(data):
        size = 5 + int.from_bytes(data[at + 3 : at + 5])
        if size > _LONGEST_RECORD_BYTES or not data.startswith(_RECORD_STARTS, at):
            return len(data)
        if at + size > len(data):
            break
        at += size
    return at


def _resemblance(start: bytes) -> str:
    try:
        what = "it looks like plain Thrift" if detect(start) else "it is not TLS"
    except WireError as error:
        if proxy := proxy_header(start):
            return proxy
        what = str(error).partition(", not Thrift")[0]
    return f"{what}, but this port speaks TLS"


def _reason(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the client's certificate is refused: {error.verify_message}"
    words = (error.reason or "unknown error").lower().replace("_", " ")
    _, alert, name = words.partition(" alert ")
    return f"the client gave up, saying: {name}" if alert else words
