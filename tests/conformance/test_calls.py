"""Values, errors and the life of a client, while all is well."""

import json
from collections import Counter
from dataclasses import astuple

import pytest

from conformance.watching import ID_CALLS, error_of, id_requests, ids_of, now_ms, start_waiting, workers
from harness.driver import REPLY_TIMEOUT_S
from harness.processes import ROOT, wait_for
from snowflaked_client import bounds, decode

RING = json.loads((ROOT / "tests/vectors/rings.json").read_text())[0]


def test_ids_keep_all_their_bits_and_calls_are_spread(connect, trio):
    client, since_ms = connect(*trio), now_ms()
    assert Counter(workers(client, 30)) == {1: 10, 2: 10, 3: 10}
    batch = ids_of(client.send("ids 10000"))
    assert len(batch) == 10_000 and batch == sorted(set(batch))
    assert since_ms <= decode(batch[0]).timestamp_ms <= decode(batch[-1]).timestamp_ms <= now_ms()
    seen = [attempt.split() for attempt in client.ask("attempts")]
    served = [address for call, address, outcome in seen if call in ID_CALLS and outcome == "ok"]
    assert len(served) == 31 and set(served) == {server.address for server in trio}


def test_lookups_give_the_owners_of_the_vectors(connect, trio, admin, name):
    keys = [key for key in RING["owners"] if key and key.isprintable()]
    assert not all(key.isascii() for key in keys)
    with admin(trio[0]) as python:
        python.put_ring(name, RING["nodes"], algorithm=RING["algorithm"].lower())
        replicas = python.lookup_replicas(name, keys[0], 2)
        client = connect(trio[0])
        assert client.ask("lookup_many", name, *keys) == [RING["owners"][key] for key in keys]
        assert client.ask("lookup", name, keys[-1]) == [RING["owners"][keys[-1]]]
        assert client.ask("replicas", name, keys[0], 2) == replicas
        python.delete_ring(name)


def test_decoding_and_bounds_need_no_server(connect, relay):
    client = connect(relay)
    for id in (2**53 + 1, 1050118621198921729, 2**63 - 1):
        assert tuple(map(int, client.ask("decode", id))) == astuple(decode(id))
    for span in ((1_700_000_000_000, 1_700_000_000_000), (1_000_000_000_000, 4_000_000_000_000)):
        assert tuple(map(int, client.ask("bounds", *span))) == bounds(*span)
    assert error_of(client, "decode", -1).kind == "InvalidRequest"
    assert error_of(client, "bounds", 1_700_000_000_001, 1_700_000_000_000).kind == "InvalidRequest"
    assert not relay.open and not relay.calls


def test_an_answer_that_is_an_error_is_typed_and_not_asked_for_again(connect, trio, new_relay):
    relays = [new_relay(server) for server in trio[:2]]
    client = connect(*relays)
    missing = error_of(client, "lookup", "no-such-ring", "key")
    assert missing.kind == "NotFound" and "no-such-ring" in missing.message
    assert sum(relay.methods.count("lookup") for relay in relays) == 1
    for count in (0, 10_001):
        refused = error_of(client, "ids", count)
        assert refused.kind == "InvalidRequest" and "10,000" in refused.message


def test_a_rate_limit_has_its_retry_time_and_is_not_evaded(connect, trio, new_relay, admin, name):
    for server in trio[:2]:
        with admin(server) as python:
            python.put_quota(name, 0.01)
    relays = [new_relay(server) for server in trio[:2]]
    client = connect(*relays, useragent=name)
    assert sorted(workers(client, 2)) == [1, 2]
    for command in (["id"], ["ids", 1]):
        error = error_of(client, *command)
        assert error.kind == "RateLimited" and 10_000 < error.retry_after_ms <= 100_001
        assert "retry_after_ms" not in error.message
    assert sum(map(id_requests, relays)) == 4
    assert [relay.connections for relay in relays] == [1, 1]


@pytest.mark.parametrize(
    ("options", "named"), [({"servers": "a:70000"}, "70000"), ({"prefetch": 10_001}, "10,?000")]
)
def test_a_bad_option_is_refused_with_its_cause(connect, dead, options, named):
    with pytest.raises(ValueError, match=named):
        connect(dead, **options)


def test_close_leaves_nothing_behind(connect, relay):
    client = connect(f"localhost:{relay.port}", prefetch=10)
    ids_of(client.send(*["id"] * 50, "ids 5", "ids 5"))
    assert relay.open
    assert client.ask("close") == ["0"]
    wait_for(lambda: not relay.open, "the connections to close")
    assert error_of(client, "id").kind == "ClientClosed"


def test_close_leaves_no_caller_waiting_for_a_server_that_is_away(connect, dead):
    client = connect(dead, timeout_ms=600_000)
    waiting = start_waiting(client, *["id"] * 10)
    assert client.ask("close") == ["0"]
    assert {reply.exception(REPLY_TIMEOUT_S).kind for reply in waiting} == {"ClientClosed"}


def test_an_idle_client_does_not_keep_its_process_alive(connect, trio):
    client = connect(trio[0], prefetch=10, discover=1)
    assert len(set(ids_of(client.send(*["id"] * 20)))) == 20
    assert client.end_input() == 0
