"""The fast path's patterns, on calls that Apache Thrift writes and replies that it reads."""

import io
import itertools
from types import SimpleNamespace

import pytest

from snowflaked.rpc.fast.http import HttpGet
from snowflaked.rpc.fast.path import MAX_PATTERNS, FastPath
from snowflaked.rpc.fast.pattern import MAX_CALL_BYTES, MAX_CALLS_AT_ONCE
from snowflaked.rpc.http.api import HttpApi
from snowflaked.rpc.http.reader import RequestReader
from snowflaked.rpc.http.routes import Call
from snowflaked_client.errors import NotFound
from wire import DIALECTS, call, read_reply

BINARY = {name: dialect for name, dialect in DIALECTS.items() if not dialect.compact}
every_dialect = pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
binary_dialects = pytest.mark.parametrize("dialect", BINARY.values(), ids=BINARY)

FIRST = 0x1234_5678_9ABC_0000
SEQIDS = [0, 1, 127, 128, 0x01020304, 0x04030201, 2**31 - 1]


class Source:
    """Counts IDs out from `next_id`, as long as `left` lasts, and notes who took them."""

    def __init__(self, dialect, name="get_id", next_id=FIRST, left=10_000):
        self.dialect, self.next_id, self.left, self.taken = dialect, next_id, left, []
        self.steps_for_several = 0
        self.path = FastPath(self, self.lookup)
        self.pattern = self.path.pattern_for(dialect, name.encode())

    def take_one_each(self, useragents):
        if first := self.take_now(useragents, len(useragents)):
            self.taken[-1:] = [(useragent, 1) for useragent in useragents]
            self.steps_for_several += 1
        return first

    def take_now(self, useragent, count):
        if count > self.left:
            return 0
        self.taken.append((useragent, count))
        self.left, self.next_id = self.left - count, self.next_id + count
        return self.next_id - count

    def lookup(self, ring, key):
        if ring != "ring":
            raise NotFound(ring)
        return f"node of {key}"

    def replies(self, data):
        """The sequence ID and the result of each."""
        stream, replies = io.BytesIO(data), []
        while stream.tell() < len(data):
            _, seqid, fields = read_reply(stream, self.dialect)
            replies.append((seqid, fields[0]))
        return replies


def get_ids(dialect, seqids, useragent="a"):
    return [call("get_id", useragent, dialect=dialect, seqid=seqid) for seqid in seqids]


def with_a_bit_flipped(message):
    for at in range(len(message)):
        for bit in (1, 128):
            yield message[:at] + bytes([message[at] ^ bit]) + message[at + 1 :]


@every_dialect
@pytest.mark.parametrize("pipelined", [False, True])
@pytest.mark.parametrize("first", [FIRST, FIRST + 60, FIRST + 8190, FIRST + 0xFFFA, FIRST + 0xFFFF, 1 << 13])
def test_each_reply_has_the_sequence_id_of_its_call_and_the_id_that_was_taken(dialect, pipelined, first):
    source, calls = Source(dialect, next_id=first), get_ids(dialect, SEQIDS)
    buffer = bytearray(b"".join(calls))
    data = source.pattern.consume(buffer) if pipelined else b"".join(map(source.pattern.reply_to_read, calls))
    assert source.replies(data) == [(seqid, first + n) for n, seqid in enumerate(SEQIDS)]
    assert source.next_id == first + 7 and source.path.calls() == {"get_id": 7}
    assert not (pipelined and buffer)


@every_dialect
@pytest.mark.parametrize("first", [FIRST, FIRST + 58, FIRST + 250, FIRST + 8188, FIRST + 0xFFFC, 2**55 - 5])
def test_calls_by_one_useragent_take_their_ids_in_one_step(dialect, first):
    seqids = range(16_380, 16_384) if first == FIRST else range(2**31 - 7, 2**31)
    source, calls = Source(dialect, next_id=first), get_ids(dialect, seqids)
    source.pattern.consume(bytearray(b"".join(calls[:2]) + calls[2][:-1]))
    replies = source.pattern.reply_to_batch(calls)
    assert list(map(source.replies, replies)) == [[(seqid, first + 2 + n)] for n, seqid in enumerate(seqids)]
    assert source.taken == [("a", 2), ("a", len(seqids))]


@every_dialect
def test_reads_are_answered_together_only_if_each_is_one_whole_call(dialect):
    source, (one,) = Source(dialect), get_ids(dialect, [1])
    source.pattern.reply_to_read(one)
    half = (3 * len(one) + 1) // 2
    for reads in (
        [one, one + one],
        [one + one] * 2,
        [(one * 3)[:half], (one * 3)[half:]],
        [one, one[:-1]],
        [b""],
        [one[:1]] * 2,
    ):
        assert source.pattern.reply_to_batch(reads) is None
    assert source.taken == [("a", 1)]


@every_dialect
def test_a_pipeline_is_answered_up_to_the_first_call_that_gets_no_id(dialect):
    source, calls = Source(dialect, left=2), get_ids(dialect, range(4))
    buffer = bytearray(b"".join(calls))
    assert source.replies(source.pattern.consume(buffer)) == [(0, FIRST), (1, FIRST + 1)]
    assert buffer == b"".join(calls[2:]) and source.path.calls() == {"get_id": 2}


@every_dialect
def test_a_pipeline_of_several_useragents_charges_each_its_own(dialect):
    source, useragents = Source(dialect), ["a", "b", "a", "long", "x" * 127]
    buffer = bytearray(b"".join(call("get_id", useragent, dialect=dialect) for useragent in useragents))
    assert len(source.replies(source.pattern.consume(buffer))) == 5
    assert source.taken == [(useragent, 1) for useragent in useragents] and source.steps_for_several == 1


@every_dialect
@pytest.mark.parametrize("useragents", [["bc"] * 3, ["bc", "b", "cb"]])
def test_a_changed_pipeline_is_answered_only_as_far_as_it_is_plain_calls(dialect, useragents):
    whole = b"".join(call("get_id", each, dialect=dialect, seqid=300) for each in useragents)
    source = Source(dialect)
    for changed in [whole, *with_a_bit_flipped(whole)]:
        buffer = bytearray(changed)
        for answer, left in ((source.pattern.consume, buffer), (source.pattern.reply_to_read, b"")):
            source.taken.clear()
            replies = source.replies(answer(left or changed) or b"")
            owners = [useragent for useragent, count in source.taken for _ in range(count)]
            calls = [
                call("get_id", o, dialect=dialect, seqid=r[0]) for o, r in zip(owners, replies, strict=True)
            ]
            assert b"".join(calls) + left == changed or not (replies or left)


@pytest.mark.parametrize("dialect", [DIALECTS["framed-binary"], DIALECTS["framed-compact"]])
def test_a_long_pipeline_is_answered_a_part_at_a_time(dialect):
    source, (one,) = Source(dialect), get_ids(dialect, [1])
    buffer = bytearray(one * (MAX_CALLS_AT_ONCE + 1))
    assert source.pattern.reply_to_read(bytes(buffer)) is None
    source.pattern.consume(buffer)
    assert buffer == one and source.next_id == FIRST + MAX_CALLS_AT_ONCE


@pytest.mark.parametrize(
    ("dialect", "message"),
    [(dialect, ("get_id", "ab")) for dialect in DIALECTS.values()]
    + [(dialect, ("lookup", "ring", "key")) for dialect in BINARY.values()],
)
def test_a_call_that_is_not_all_here_is_left_in_the_buffer(dialect, message):
    source, whole = Source(dialect, message[0]), call(*message, dialect=dialect, seqid=300)
    for size in range(1, len(whole)):
        for before in (whole, b""):
            buffer = bytearray(before + whole[:size])
            assert source.pattern.reply_to_read(bytes(buffer)) is None
            assert bool(source.pattern.consume(buffer)) == bool(before) and buffer == whole[:size]


@every_dialect
def test_a_changed_get_id_is_answered_only_if_it_is_another_plain_call(dialect):
    source, (whole,) = Source(dialect), get_ids(dialect, [5], "bc")
    assert source.pattern.reply_to_read(whole)
    for changed in with_a_bit_flipped(whole):
        if reply := source.pattern.reply_to_read(changed):
            ((seqid, _),) = source.replies(reply)
            assert [changed] == get_ids(dialect, [seqid], source.taken[-1][0])
    assert {useragent for useragent, _ in source.taken} == {"bc", "cc", "bb"}


def test_a_sequence_id_that_never_ends_is_left_to_the_general_path():
    assert Source(DIALECTS["unframed-compact"]).pattern.reply_to_read(b"\x82\x21" + b"\xff" * 20) is None


@binary_dialects
def test_a_changed_lookup_is_answered_only_if_it_is_another_plain_call(dialect):
    source, answered = Source(dialect, "lookup"), 0
    for changed in with_a_bit_flipped(call("lookup", "ring", "key", dialect=dialect)):
        if reply := source.pattern.reply_to_read(changed):
            ((seqid, node),) = source.replies(reply)
            assert changed == call("lookup", "ring", node[8:], dialect=dialect, seqid=seqid)
            answered += 1
    assert answered == source.path.calls()["lookup"] == 4 * 2 + len("key")


@binary_dialects
def test_pipelined_lookups_each_get_their_own_node(dialect):
    source, keys = Source(dialect, "lookup"), ["a", "", "é", "k" * 300, "a"]
    calls = [call("lookup", "ring", key, dialect=dialect, seqid=n) for n, key in enumerate(keys)]
    replies = source.replies(source.pattern.consume(bytearray(b"".join(calls))))
    assert replies == [(n, f"node of {key}") for n, key in enumerate(keys)]


@every_dialect
def test_only_get_id_and_binary_lookup_have_patterns_with_or_without_a_prefix(dialect):
    names = ["get_id", "A:B:get_id", "get_ids", "get_id:", "lookup", "A:lookup", "lookup_many"]
    assert [name for name in names if Source(dialect, name).pattern] == [
        *names[:2],
        *([] if dialect.compact else names[4:6]),
    ]


def test_callers_cannot_make_patterns_without_limit():
    source = Source(dialect := DIALECTS["framed-binary"])
    patterns = [source.path.pattern_for(dialect, b"%d:get_id" % n) for n in range(MAX_PATTERNS)]
    assert all(patterns[:-1]) and patterns[-1] is None
    assert source.path.pattern_for(dialect, b"get_id") is source.pattern


@pytest.mark.parametrize(
    ("method", "arguments", "memory"),
    [("get_id", [], "_by_key"), ("get_id", [], "_by_body"), ("lookup", ["ring"], "_replies")],
)
def test_a_pattern_remembers_a_limited_number_of_names(monkeypatch, method, arguments, memory):
    monkeypatch.setattr("snowflaked.rpc.fast.one_number.MAX_REMEMBERED", 3)
    monkeypatch.setattr("snowflaked.rpc.fast.lookup.MAX_REMEMBERED", 3)
    source = Source(dialect := DIALECTS["framed-binary"], method)
    for name in "abcdefga":
        assert source.pattern.reply_to_read(call(method, *arguments, name, dialect=dialect))
        assert len(getattr(source.pattern, memory)) <= 3


@pytest.mark.parametrize("dialect", [dialect for dialect in DIALECTS.values() if dialect.compact])
def test_sequence_ids_of_several_lengths_are_not_taken_for_columns(dialect):
    source, seqids = Source(dialect), [300, 1, 70_000]  # as many bytes as three of the first
    buffer = bytearray(b"".join(call("get_id", f"a{n}", dialect=dialect, seqid=n) for n in seqids))
    assert [seqid for seqid, _ in source.replies(source.pattern.consume(buffer))] == seqids


def test_a_request_fits_the_http_pattern_only_if_the_reader_makes_the_same_of_it():
    lines = [
        "Host: x",
        "hOST: y",
        "Host: a b",
        "Accept: a/b",
        "ACCEPT:  c/d ",
        "Accept:e/f",
        "X-Id: 1",
        "X :1",
    ]
    lines += [
        "Connection: Keep-Alive",
        "Connection: close",
        "Content-Length: 1",
        "Transfer-Encoding: chunked",
    ]
    seen = []
    routes = SimpleNamespace(
        find=lambda _, request: seen.append(request) or Call(bytes, name="n", now=lambda: b"1")
    )
    api = HttpApi(routes, SimpleNamespace(stopping=False), None)
    for headers in itertools.chain(*(itertools.product(lines, repeat=count) for count in range(4))):
        data = "\r\n".join(["GET /a HTTP/1.1", *headers, "", ""]).encode()
        if HttpGet(api).reply_to_read(data):
            assert RequestReader().read(buffer := bytearray(data)) == seen[-1] and not buffer
    assert len(seen) > 50


@every_dialect
def test_a_read_by_several_useragents_is_answered_whole_and_counted(dialect, monkeypatch):
    monkeypatch.setattr("snowflaked.rpc.fast.one_number.MAX_REMEMBERED", 2)
    source = Source(dialect)
    for useragents in ["a", "bb"], ["c", "dd", "a"]:
        read = b"".join(call("get_id", useragent, dialect=dialect) for useragent in useragents)
        assert len(source.replies(source.pattern.reply_to_read(read))) == len(useragents)
        assert 0 < len(source.pattern._by_body) <= 2
    assert source.path.calls() == {"get_id": 5} and source.steps_for_several == 2


@pytest.mark.parametrize("useragents", ["a", "aa", "ab"])
@pytest.mark.parametrize(
    "seqid",
    [b"\x81\x81\x81\x81\x81", b"\x81\x81\x81\x81\x80", b"\x81\x81\x81\x01\x01", b"\x81" * 5 + b"\x01"],
)
def test_bytes_that_are_no_varint_are_not_taken_for_a_sequence_id(useragents, seqid):
    source = Source(dialect := DIALECTS["unframed-compact"])
    *before, last = (call("get_id", each, dialect=dialect, seqid=2**30) for each in useragents)
    assert source.pattern.reply_to_read(last)
    assert source.pattern.reply_to_read(b"".join(before) + last[:2] + seqid + last[7:]) is None


def test_each_call_is_timed_once_by_the_next_sample_of_a_turn_that_answered(monkeypatch):
    monkeypatch.setattr("snowflaked.rpc.fast.path.monotonic", iter([10, 12, 20, 25]).__next__)
    source = Source(dialect := DIALECTS["framed-binary"])
    (one,), path = get_ids(dialect, [1]), source.path
    prefixed = path.pattern_for(dialect, b"Ids:get_id")
    prefixed.reply_to_read(call("Ids:get_id", "a", dialect=dialect))
    path.sample(lambda: source.pattern.reply_to_read(one))
    path.sample(lambda: None)
    source.pattern.reply_to_read(one)
    assert path.calls() == {"get_id": 3} and (sum(path.latency.buckets), path.latency.total_s) == (3, 6)
    assert path.pattern_for(dialect, b"get_id") is source.pattern


@binary_dialects
def test_bytes_after_a_very_long_call_are_never_dropped(dialect):
    for size in range(MAX_CALL_BYTES - 50, MAX_CALL_BYTES + 9):
        source = Source(dialect, name := "s" * size + ":get_id")
        source.pattern.reply_to_read(one := call(name, "a", dialect=dialect))
        assert source.pattern.reply_to_read(one + one[:3]) is None
        assert source.pattern.reply_to_read(one[:-1]) is None


@every_dialect
def test_a_known_call_is_answered_without_being_parsed_again(dialect):
    source, calls = Source(dialect), get_ids(dialect, [1, 127, 300, 301])
    assert source.pattern.reply_to_read(calls[0]) and source.pattern.reply_to_read(calls[2])
    source.pattern._reply_to_unknown = None
    assert [source.replies(source.pattern.reply_to_read(one))[0][0] for one in calls] == [1, 127, 300, 301]


@binary_dialects
def test_a_long_read_by_several_useragents_is_answered_a_part_at_a_time(dialect):
    source = Source(dialect)
    buffer = bytearray(b"".join(call("get_id", f"{'ab'[n % 2] * 100}", dialect=dialect) for n in range(40)))
    assert source.pattern.reply_to_read(bytes(buffer)) is None
    assert 0 < len(source.replies(source.pattern.consume(buffer))) < 40 and source.steps_for_several == 1
