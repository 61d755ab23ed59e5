"""The fast path gives the bytes of the general one, and takes nothing for a call that it leaves alone."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snowflaked.rpc.fast.path import FastPath
from snowflaked_client._common.wire.bounds import CALL, REPLY
from snowflaked_client._common.wire.codec import encode, envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY
from snowflaked_client._common.wire.idl import load_idl

NAME = b"get_counter_ids"
DIALECTS = st.sampled_from([FRAMED_BINARY, FRAMED_BINARY._replace(framed=False)])
PLAIN = [("a", "c", 1), ("b", "c", 1), ("a", "d", 1), ("a" * 128, "e" * 128, 1)]
OTHER = [("a", "c", 2), ("1", "c", 1), ("a", "/", 1), ("a", "c", 0), ("a", "c" * 300, 1)]


def call(dialect, seqid, useragent, counter, count):
    arguments = load_idl().Snowflaked.get_counter_ids_args(useragent, counter, count)
    return envelope(dialect, NAME, CALL, seqid, encode(dialect, arguments))


def reply(dialect, seqid, number):
    result = load_idl().Snowflaked.get_counter_ids_result(success=[number])
    return envelope(dialect, NAME, REPLY, seqid, encode(dialect, result))


class Source:
    def __init__(self, first):
        self.next, self.taken = first, []

    def __call__(self, useragent, counter, count):
        self.taken += [(useragent, counter, 1)] * count
        self.next += count
        return self.next - count


@settings(max_examples=150)
@given(
    DIALECTS,
    st.sampled_from([1, 65_533, 2**40 - 2, 2**63 - 20]),
    st.lists(st.tuples(st.sampled_from(PLAIN + OTHER), st.integers(1, 4)), min_size=1, max_size=3),
    st.randoms(use_true_random=False),
    st.sampled_from(["read", "batch", "consume"]),
)
def test_it_answers_as_the_general_path_does(dialect, first, groups, random, way):
    asked = [arguments for arguments, times in groups for _ in range(times)]
    seqids = [random.randbytes(4) for _ in asked]
    calls = [call(dialect, seqid, *arguments) for seqid, arguments in zip(seqids, asked, strict=True)]
    pattern = FastPath(None, None, source := Source(first)).pattern_for(dialect, NAME)
    if way == "consume":
        buffer = bytearray(b"".join(calls))
        replies = b"".join(iter(lambda: pattern.consume(buffer), b""))  # a step may leave a shorter call
        answered = next((at for at, arguments in enumerate(asked) if arguments in OTHER), len(asked))
        assert buffer == b"".join(calls[answered:])
    else:
        replies = pattern.reply_to_read(b"".join(calls)) if way == "read" else pattern.reply_to_batch(calls)
        answered = len(asked) if set(asked) == {asked[0]} and asked[0] in PLAIN else 0
    expected = [reply(dialect, seqid, first + at) for at, seqid in enumerate(seqids[:answered])]
    assert (replies or None) == ((expected if way == "batch" else b"".join(expected)) or None)
    assert (source.taken, pattern.calls) == (asked[:answered], answered)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_call_with_any_other_byte_is_not_taken_for_a_known_one(copies):
    pattern = FastPath(None, None, source := Source(1)).pattern_for(FRAMED_BINARY, NAME)
    known = call(FRAMED_BINARY, b"\xff" * 4, "a", "c", 1)
    assert pattern.reply_to_read(known)
    for at in (at for at, byte in enumerate(known) if byte != 255):
        changed = known[:at] + b"\xfe" + known[at + 1 :]
        assert pattern.reply_to_read(known * (copies - 1) + changed) is None
        assert pattern.reply_to_read(known * (copies - 1) + known[: at or 1]) is None
    assert source.taken == [("a", "c", 1)]
