import contextlib

import pytest
from httptools import HttpParserError, HttpRequestParser
from hypothesis import given, settings
from hypothesis import strategies as st

from snowflaked.rpc.http.reader import MAX_BODY_BYTES, MAX_CHUNKS, MAX_HEAD_BYTES, RequestReader
from snowflaked_client._common.wire.dialect import WireError
from wire import request

UPGRADE = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c")
bodies = st.lists(st.sampled_from([b"\r\n", b"\r\n\r\n", b"0", request("/smuggled")]), max_size=4).map(
    b"".join
)
kinds = st.tuples(st.sampled_from(["none", "length", "chunks"]), bodies, st.sampled_from([(), UPGRADE]))


def encode(target, framing, body, headers=()):
    if framing == "length":
        return request(target, *headers, f"Content-Length: {len(body)}", method="POST", body=body)
    if framing == "chunks":
        chunks = b"%x\r\n%b\r\n" % (len(body), body) * bool(body) + b"0\r\n\r\n"
        return request(target, *headers, "Transfer-Encoding: chunked", method="POST", body=chunks)
    return request(target, *headers)


def targets(stream, size):
    reader, buffer, found = RequestReader(), bytearray(), []
    for at in range(0, len(stream), size):
        buffer += stream[at : at + size]
        while each := reader.read(buffer):
            found.append(each.target.decode("latin-1"))
    return found, bytes(buffer)


@given(st.lists(kinds, max_size=4), st.sampled_from([b"", b"\r\n"]), st.integers(2, 80))
def test_requests_end_where_they_should_however_the_bytes_arrive(kinds, gap, size):
    stream = b"".join(encode(f"/{n}", *kind) + gap for n, kind in enumerate(kinds))
    for each in (1, size, 10**6):
        assert targets(stream, each) == ([f"/{n}" for n in range(len(kinds))], b"")


@settings(max_examples=400)
@given(kinds, st.lists(st.tuples(st.integers(0, 999), st.binary(max_size=2) | st.just(b"\n")), max_size=3))
def test_damaged_bytes_raise_nothing_but_a_wire_error_however_they_arrive(kind, damage):
    stream = bytearray(encode("/a", *kind) + request("/b"))
    for at, junk in damage:
        stream[at % len(stream) : at % len(stream) + 1] = junk

    def outcome(size):
        try:
            return targets(stream, size)[0]
        except WireError:
            return "refused"

    assert outcome(1) == outcome(10**6)


@pytest.mark.parametrize("upgrade", [(), UPGRADE])
@pytest.mark.parametrize(
    ("headers", "body"),
    [
        (["Transfer-Encoding:", "Content-Length: 1"], b"1"),
        (["Transfer-Encoding: chunked"], b"0\r\nContent-Length: 1\r\nExpect: 100-continue\r\n\r\n"),
        (["Content-Length: 1", "Content-Length: 2"], b"12"),
        (["Content-Length: " + "0" * 5000 + "1 "], b"1"),
    ],
)
def test_odd_framing_is_refused_or_read_rightly(upgrade, headers, body):
    stream = request("/a", *upgrade, *headers, method="POST", body=body) + request("/b")
    for size in (1, 10**6):
        with contextlib.suppress(WireError):
            assert targets(stream, size) == (["/a", "/b"], b"")


@pytest.mark.parametrize("size", [1000, 10**6])
def test_the_head_and_the_body_are_bounded_exactly(size):
    longest = "/" * (MAX_HEAD_BYTES - len(request("")))
    assert targets(request(longest), size)[0] == [longest]
    with pytest.raises(WireError, match="headers are over 16 KiB"):
        targets(request(longest + "/"), size)
    for framing, room in (("length", MAX_BODY_BYTES), ("chunks", MAX_BODY_BYTES - 13)):
        for headers in ((), UPGRADE):
            assert targets(encode("/", framing, bytes(room), headers), size)[0] == ["/"]
            with pytest.raises(WireError, match="body is over 16 KiB"):
                targets(encode("/", framing, bytes(room + 1), headers), size)


class Peer:
    """The targets and bodies that llhttp, the parser of Node.js and uvicorn, finds in a stream."""

    def __init__(self, stream):
        self.found, self.target, self.body = [], b"", b""
        with contextlib.suppress(HttpParserError):
            HttpRequestParser(self).feed_data(stream)

    def on_url(self, part):
        self.target += part

    def on_body(self, part):
        self.body += part

    def on_message_complete(self):
        self.found.append((self.target, self.body))
        self.target = self.body = b""


@settings(max_examples=400)
@given(kinds, st.lists(st.tuples(st.integers(0, 999), st.sampled_from(b"\r\n\t\0 :;,01af")), max_size=2))
def test_no_request_is_cut_another_way_than_llhttp_cuts_it(kind, damage):
    stream = bytearray(encode("/a", *kind[:2]) + request("/b"))
    for at, junk in damage:
        stream[at % len(stream)] = junk
    theirs, ours, reader = Peer(bytes(stream)).found, [], RequestReader()
    with contextlib.suppress(WireError):
        while each := reader.read(stream):
            ours.append((each.target, each.body))
    assert ours[: len(theirs)] == theirs[: len(ours)] and (damage or len(ours) == len(theirs) == 2)


def test_the_chunks_of_a_body_are_bounded():
    head = request("/", "Transfer-Encoding: chunked", method="POST")
    reader = RequestReader(lambda _: 1 << 20)
    assert len(reader.read(bytearray(head + b"1\r\na\r\n" * MAX_CHUNKS + b"0\r\n\r\n")).body) == MAX_CHUNKS
    with pytest.raises(WireError, match="over 4,096 chunks"):
        reader.read(bytearray(head + b"1\r\na\r\n" * (MAX_CHUNKS + 1)))
