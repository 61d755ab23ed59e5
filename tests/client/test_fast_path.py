"""The hand-written requests and reply shapes, against thriftpy2."""

from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from snowflaked_client._api.calls import DESCRIBE, LIST_SERVERS, Calls
from snowflaked_client._api.replies import read_result
from snowflaked_client._api.shapes import match_i64, match_ids, match_text
from snowflaked_client._common.wire.bounds import REPLY
from snowflaked_client._common.wire.codec import encode, envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client._common.wire.reader import MessageReader

IDL = load_idl()
I64 = st.integers(-(2**63), 2**63 - 1)
REPLIES = st.one_of(
    I64.map(lambda id: (b"get_id", int, match_i64, IDL.Snowflake.get_id_result(id))),
    st.text(max_size=9).map(lambda node: (b"lookup", str, match_text, IDL.Snowflaked.lookup_result(node))),
    st.lists(I64, min_size=1, max_size=3).map(
        lambda ids: (b"get_ids", list[int], partial(match_ids, len(ids)), IDL.Snowflaked.get_ids_result(ids))
    ),
)


@given(REPLIES, st.integers(1, 255))
def test_whatever_a_shape_matches_the_general_path_reads_the_same(reply, flip):
    name, shape, match, result = reply
    body = encode(FRAMED_BINARY, result)
    assert match(body) == result.success
    for at in range(len(body)):
        before, after = body[:at], body[at + 1 :]
        for spoiled in (before, before + after, body + after, before + bytes([body[at] ^ flip]) + after):
            if (answer := match(spoiled)) is not None:
                reader = MessageReader()
                reader.buffer += envelope(FRAMED_BINARY, name, REPLY, bytes(4), spoiled)
                assert answer == read_result(shape, reader.read())


@given(st.text(), st.text(), st.integers(1, 10_000))
def test_the_hand_written_requests_are_those_of_thriftpy2(ring, key, count):
    calls = Calls("agent", None)
    assert calls.one_id.body == encode(FRAMED_BINARY, IDL.Snowflake.get_id_args("agent"))
    assert calls.get_ids(count).body == encode(FRAMED_BINARY, IDL.Snowflaked.get_ids_args("agent", count))
    assert calls.lookup(ring, key).body == encode(FRAMED_BINARY, IDL.Snowflaked.lookup_args(ring, key))


@pytest.mark.parametrize(
    ("call", "result"),
    [
        (DESCRIBE, IDL.ServerInfo("1", IDL.IdLayout(7, 5, 4, 12), True, None, 1, 2, "a:1", "é", 9)),
        (DESCRIBE, IDL.ServerInfo("1", IDL.IdLayout(7, 5, 4, 12), False, "why", 1, None, "a:1", None, 9)),
        (LIST_SERVERS, IDL.Ring("servers", [IDL.RingNode("a:1", 2), IDL.RingNode("b:1")], 1, 160, 3)),
    ],
)
def test_the_structs_that_are_read_by_hand_are_those_of_thriftpy2(call, result):
    body = encode(FRAMED_BINARY, getattr(IDL.Snowflaked, call.name.decode() + "_result")(result))
    reader = MessageReader()
    reader.buffer += envelope(FRAMED_BINARY, call.name, REPLY, bytes(4), body)
    assert call.match(body) == read_result(call.shape, reader.read())
    assert not any(call.match(body[:at]) for at in range(len(body))) and not call.match(body + b"\0")
    for at in range(len(body)):
        for byte in (0, 2, 8, 11, 12, 15, 127, 255):
            assert isinstance(call.match(body[:at] + bytes([byte]) + body[at + 1 :]), call.shape | None)
