"""DNS that is slow, fails or changes."""

import pytest

from conformance.watching import error_of, ids_of, outcome, workers
from harness.names import Names
from harness.processes import free_port, wait_for


@pytest.fixture
def names(tmp_path):
    return Names(tmp_path / "names")


def test_a_lookup_outlives_the_attempt_that_began_it(connect, trio, names):
    for name in ("a.test", "b.test"):
        names.set(name, "127.0.0.1", delay_ms=1200)
    client = connect(
        f"a.test:{trio[0].port}", f"b.test:{trio[1].port}", env=names.env, attempt_timeout_ms=1000
    )
    assert len(set(ids_of(client.send(*["id"] * 10, *["ids 1"] * 10)))) == 20


def test_calls_share_one_lookup_however_long_it_hangs(connect, trio, names):
    names.set("a.test", "hang")
    client = connect(f"a.test:{trio[0].port}", env=names.env, timeout_ms=500)
    for _ in range(2):
        assert {call.exception(30).kind for call in client.send(*["ids 1"] * 20)} == {"DeadlineExceeded"}
    assert names.lookups("a.test") == 1
    names.set("a.test", "127.0.0.1")
    wait_for(lambda: outcome(client, "id") == "ok")


def test_a_name_that_does_not_resolve_is_passed_over_or_named(connect, trio, names):
    names.set("a.test", "fail")
    assert set(workers(connect("a.test:7609", trio[1], env=names.env), 6)) == {2}
    error = error_of(connect("a.test:7609", env=names.env, timeout_ms=500), "id")
    assert error.kind == "DeadlineExceeded" and "a.test" in error.message


@pytest.mark.parametrize("outage", ["fail", "hang"])
def test_the_last_answer_is_kept_through_an_outage(connect, relay, names, outage):
    names.set("a.test", "127.0.0.1")
    client = connect(f"a.test:{relay.port}", env=names.env, max_connection_age_ms=20)
    client.id()
    names.set("a.test", outage)
    failures = iter(range(3))
    relay.spoil = lambda method, reply: None if next(failures, None) is not None else reply
    wait_for(lambda: client.id() and names.lookups("a.test") > 1, "a refresh")
    connections = relay.connections
    wait_for(lambda: client.id() and relay.connections > connections + 3, "new connections")


def test_a_name_is_followed_to_its_new_address(connect, trio, new_relay, names):
    port = free_port()
    old = new_relay(trio[0], "127.0.0.1", port)
    new_relay(trio[1], "127.0.0.2", port)
    names.set("a.test", "127.0.0.1")
    client = connect(f"a.test:{port}", env=names.env)
    assert workers(client, 1) == [1]
    names.set("a.test", "127.0.0.2")
    old.close()
    assert workers(client, 1) == [2]
