"""Each example gets the right values from a real server, in every dialect."""

import itertools
import json
import re
import time

import pytest

from client.languages.examples import BUILD_TIMEOUT_S, SOURCES, ask, in_each_language, run
from client.languages.peers import Relay, Silent
from harness.processes import ROOT
from snowflaked.ids.layout import Layout, Slot
from snowflaked_client import Client
from snowflaked_client._common.wire.dialect import Dialect, detect

pytestmark = pytest.mark.timeout(BUILD_TIMEOUT_S)

SLOT = Slot(21, 13)
RING = json.loads((ROOT / "tests" / "vectors" / "rings.json").read_text())[0]
WIDE_KEYS = [key for key in RING["owners"] if not key.isascii()]
DIALECTS = [
    " ".join(words).split()
    for words in itertools.product(["", "unframed"], ["", "nonstrict", "compact"], ["", "multiplexed"])
]


@pytest.fixture(scope="module")
def server(start_server):
    server = start_server("--datacenter-id", SLOT.datacenter_id, "--worker-id", SLOT.worker_id)
    with Client([server.address], admin_token=server.admin_token) as client:
        client.put_ring("cache", RING["nodes"], algorithm=RING["algorithm"].lower())
    return server


def now_ms():
    return time.time_ns() // 1_000_000


def assert_fresh(ids, count, since_ms):
    assert len(ids) == count
    assert ids == sorted(set(ids))
    parts = [Layout().decompose(id_) for id_ in ids]
    assert {part.slot for part in parts} == {SLOT}
    assert since_ms <= parts[0].timestamp_ms <= parts[-1].timestamp_ms <= now_ms()


@pytest.mark.parametrize("words", DIALECTS, ids=lambda words: "-".join(words) or "default")
def test_ids_and_owners_are_right_in_every_dialect(built, words, server):
    def check(language):
        key, since_ms = WIDE_KEYS[DIALECTS.index(words)], now_ms()
        with Relay(*[server] * 4) as relay:
            done = ask(language, [relay], *words, ring="cache", key=key, count=10_000)

        # The batch spans many packets, and its neighbours differ in bits that a double would lose.
        assert_fresh(done.ids, 1 + 10_000, since_ms)
        assert done.owner == RING["owners"][key]
        assert relay.connections == 1
        assert key.encode() in b"".join(relay.requests)
        assert detect(relay.requests[0]) == Dialect(
            framed="unframed" not in words, compact="compact" in words, strict="nonstrict" not in words
        )
        assert (b"Snowflaked:get_id" in relay.requests[0]) == ("multiplexed" in words)

    in_each_language(check)


def test_the_built_in_ring_names_the_server(language, server, stub):
    assert ask(language, [server]).owner == stub(server).describe().address


def ask_with_a_spare(language, server, **options):
    """The libraries spread their calls, so only the other examples are given a server to leave alone."""
    with Silent() as spare:
        done = ask(language, [server, spare] if language in SOURCES else [server], **options)
        assert not spare.was_called
    return done


def test_a_missing_ring_is_a_typed_error_and_no_other_server_is_asked(language, server):
    done = ask_with_a_spare(language, server, ring="no-such-ring", status=1)
    assert "Not found: " in done.stderr
    assert "no-such-ring" in done.stderr


def test_a_batch_too_large_is_an_error_and_no_other_server_is_asked(language, server):
    done = ask_with_a_spare(language, server, count=10_001, status=2)
    assert re.search(r"^Error: [^(]*10,000", done.stderr, re.MULTILINE)  # the message, not a struct
    assert len(done.ids) == 1


def test_a_key_is_never_misread_in_an_ascii_locale(language, server):
    with Relay(*[server] * 4) as relay:
        done = ask(language, [relay], ring="cache", key=WIDE_KEYS[0], locale="C", status=None)
    if language == "java" and done.returncode == 2:  # the JVM decodes arguments before the program starts
        assert "LC_ALL=C.UTF-8" in done.stderr
    else:
        assert WIDE_KEYS[0].encode() in b"".join(relay.requests)
        assert done.owner == RING["owners"][WIDE_KEYS[0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Usage: "),
        ("ADDRESS servers key many", "Usage: "),
        ("ADDRESS servers key 3 json", "Usage: "),
        ("ADDRESS,localhost:70000 servers key 3", "localhost:70000"),
    ],
)
def test_bad_arguments_are_explained(built, server, arguments, message):
    def check(language):
        done = run(language, *arguments.replace("ADDRESS", server.address).split(), status=2)
        assert message in done.stderr
        assert done.stdout == ""

    in_each_language(check)
