"""How one connection matches replies to calls, however the bytes arrive."""

import pytest

from client.simulated import finish
from snowflaked_client import ProtocolError, ServerError, UnsupportedCall
from snowflaked_client._api.calls import Calls
from snowflaked_client._common.wire.bounds import EXCEPTION, REPLY
from snowflaked_client._common.wire.codec import encode, envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client._common.wire.reader import MessageReader
from snowflaked_client._failover.connection import Connection

IDL, CALLS = load_idl(), Calls("agent", None)
CALL = 1  # the kind of message
SEVEN = encode(FRAMED_BINARY, IDL.Snowflake.get_id_result(7))
NO_SUCH_METHOD, INTERNAL_ERROR = (b"\x08\0\x02\0\0\0%c\0" % kind for kind in (1, 6))


def reply(request, body=SEVEN, kind=REPLY, **changed):
    return envelope(
        FRAMED_BINARY, kind=kind, body=body, **{"name": request.name, "seqid": request.seqid} | changed
    )


class Scripted(Connection):
    """`serve` gives the bytes for each request. They arrive `step` at a time, and then the peer hangs up."""

    close = interrupt = disown = None

    def __init__(self, serve, step=1 << 20):
        super().__init__()
        self.serve, self.step, self.requests, self.coming, self.loaded_codec = serve, step, [], b"", False

    async def exchange(self, request, until):
        assert not self.in_step  # or the asyncio driver would discard the reply
        reader = MessageReader()
        reader.buffer += request
        while message := reader.read():
            self.requests.append(message)
            self.coming += self.serve(message)
        data, self.coming = self.coming[: self.step], self.coming[self.step :]
        return data

    async def load_codec(self):
        self.loaded_codec = True

    def ask(self, call=CALLS.one_id):
        return finish(self.call(call, 0))


@pytest.mark.parametrize("step", [1, 50, 1000])
def test_ids_are_read_with_no_codec_however_the_replies_are_cut(step):
    connection = Scripted(reply, step)
    assert connection.in_step
    assert connection.ask() == 7 and connection.in_step
    assert finish(connection.repeat(CALLS.one_id, 3, 0)) == [7] * 3 and connection.in_step
    assert len({request.seqid for request in connection.requests}) == 4 and not connection.loaded_codec


def test_the_usual_reply_takes_the_fast_path():
    connection = Scripted(reply)
    connection._reader = None
    assert connection.ask() == 7


def test_sequence_ids_stay_positive_when_they_wrap():
    connection = Scripted(reply)
    connection._sequence = 2**31 - 2
    assert [connection.ask(), connection.ask()] == [7, 7]
    assert [int.from_bytes(it.seqid, "big", signed=True) for it in connection.requests] == [2**31 - 1, 1]


@pytest.mark.parametrize(
    ("serve", "error", "words"),
    [
        (lambda it: b"", ConnectionResetError, None),
        (lambda it: reply(it)[:-1], ConnectionResetError, None),
        (lambda it: reply(it, seqid=b"late"), ProtocolError, "another call"),
        (lambda it: reply(it, name=b"lookup"), ProtocolError, "another call"),
        (lambda it: reply(it, kind=CALL), ProtocolError, "not a reply"),
        (lambda it: b"HTTP/1.1 400 Bad Request\r\n\r\n", ProtocolError, "cannot be read"),
    ],
)
def test_a_connection_that_gives_anything_but_the_answer_is_not_used_again(serve, error, words):
    connection = Scripted(serve)
    with pytest.raises(error, match=words):
        connection.ask()
    assert not connection.in_step


def test_nor_is_one_that_gives_more_than_the_answer():
    connection = Scripted(lambda it: reply(it) * 2)
    assert connection.ask() == 7 and not connection.in_step


@pytest.mark.parametrize("count", [1, 3])
def test_a_batch_of_the_wrong_size_is_refused(count):
    body = encode(FRAMED_BINARY, IDL.Snowflaked.get_ids_result([7] * count))
    with pytest.raises(ProtocolError, match=f"{count} IDs where 2 were asked for"):
        Scripted(lambda it: reply(it, body)).ask(CALLS.get_ids(2))


@pytest.mark.parametrize(
    ("call", "answer"), [(CALLS.one_id, 7), (CALLS.get_ids(2), [7, 8]), (CALLS.list_rings(), ["one"])]
)
def test_a_field_from_a_newer_server_is_skipped(call, answer):
    result = getattr(IDL.Snowflake if answer == 7 else IDL.Snowflaked, call.name.decode() + "_result")
    connection = Scripted(lambda it: reply(it, b"\x02\0\x63\1" + encode(FRAMED_BINARY, result(answer))))
    assert connection.ask(call) == answer and connection.in_step and connection.loaded_codec


@pytest.mark.parametrize(
    ("call", "body", "error", "sent"),
    [
        (CALLS.one_id, NO_SUCH_METHOD, UnsupportedCall, [b"get_id"]),
        (CALLS.get_ring("one"), NO_SUCH_METHOD, UnsupportedCall, [b"read_ring", b"get_ring"]),
        (CALLS.get_ring("one"), INTERNAL_ERROR, ServerError, [b"read_ring"]),
    ],
)
def test_an_older_call_is_sent_only_in_place_of_one_that_the_server_lacks(call, body, error, sent):
    connection = Scripted(lambda it: reply(it, body, EXCEPTION))
    with pytest.raises(error):
        connection.ask(call)
    assert [request.name for request in connection.requests] == sent and connection.in_step
