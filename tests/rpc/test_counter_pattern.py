"""The counters' pattern at its edges. tests/counters/test_fast_path.py compares it with the general path."""

import pytest

from snowflaked.rpc.fast.path import FastPath
from snowflaked_client._common.wire.bounds import CALL, REPLY
from snowflaked_client._common.wire.codec import encode, envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY

NAME = b"get_counter_ids"
SEQIDS = [b"\1\2\3\4", b"\5\6\7\x08", b"\x09\x0a\x0b\x0c"]


class Scene:
    """A pattern whose numbers start at `first`, and run out after `left`."""

    def __init__(self, idl, first=1, left=99):
        self.service, self.next, self.end, self.steps = idl.Snowflaked, first, first + left, []
        self.path = FastPath(None, None, self.take)
        self.pattern = self.path.pattern_for(FRAMED_BINARY, NAME)

    def take(self, useragent, name, count):
        if self.next + count > self.end:
            return 0
        self.steps.append((useragent, name, count))
        self.next += count
        return self.next - count

    def calls(self, name="c"):
        body = encode(FRAMED_BINARY, self.service.get_counter_ids_args("a", name, 1))
        return [envelope(FRAMED_BINARY, NAME, CALL, seqid, body) for seqid in SEQIDS]

    def replies(self, first):
        bodies = (encode(FRAMED_BINARY, self.service.get_counter_ids_result([first + n])) for n in range(3))
        return [envelope(FRAMED_BINARY, NAME, REPLY, *each) for each in zip(SEQIDS, bodies, strict=True)]


@pytest.mark.parametrize("first", [0x12FF, 0x7FFFE, 0x7FFFF])
def test_each_way_gives_each_call_its_own_number(idl, first):
    scene = Scene(idl, first)
    calls, pattern = scene.calls(), scene.pattern
    assert pattern.reply_to_batch(calls) == scene.replies(first)
    buffer = bytearray(b"".join(calls) + calls[0][:-1])
    assert (pattern.consume(buffer), buffer) == (b"".join(scene.replies(first + 3)), calls[0][:-1])
    assert list(map(pattern.reply_to_read, calls)) == scene.replies(first + 6)
    assert scene.steps == [("a", "c", count) for count in (3, 3, 1, 1, 1)]
    assert scene.path.calls() == {"get_counter_ids": 9}


def test_reads_that_are_not_one_call_each_or_get_no_number_are_left_alone(idl):
    scene = Scene(idl, left=7)
    one, pattern = scene.calls()[0], scene.pattern
    for reads in [one, one + one], [one + one] * 2, [one, *scene.calls("d")]:
        assert pattern.reply_to_batch(reads) is None
    assert pattern.consume(bytearray(one[:9])) == b"" and not scene.steps
    assert pattern.reply_to_read(one * 7)
    assert pattern.reply_to_read(one) is pattern.reply_to_batch([one] * 2) is None


@pytest.mark.parametrize("dialect", [FRAMED_BINARY, FRAMED_BINARY._replace(framed=False)])
def test_a_pipeline_for_several_counters_charges_each_call_to_its_own(idl, dialect):
    scene, callers = Scene(idl), [("a", "c"), ("b", "c"), ("a", "d"), ("a" * 128, "e" * 128)]
    bodies = [encode(dialect, idl.Snowflaked.get_counter_ids_args(*caller, 1)) for caller in callers]
    calls = [envelope(dialect, NAME, CALL, SEQIDS[0], body) for body in bodies]
    scene.path.pattern_for(dialect, NAME).consume(buffer := bytearray(b"".join(calls)))
    assert scene.steps == [(*caller, 1) for caller in callers] and not buffer


def test_the_compact_protocol_has_no_pattern(idl):
    assert Scene(idl).path.pattern_for(FRAMED_BINARY._replace(compact=True), NAME) is None
