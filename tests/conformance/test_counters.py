"""Counters, and the merging of their callers."""

import pytest

from conformance.watching import error_of, ids_of, outcome, start_waiting
from harness.driver import REPLY_TIMEOUT_S
from harness.processes import wait_for


@pytest.fixture
def create(admin, trio):
    def create(name, server=trio[0], **options):
        with admin(server) as python:
            python.create_counter(name, **options)

    return create


def test_callers_of_each_counter_are_merged_and_no_number_is_skipped(connect, relay, create, name):
    create(name), create(f"{name}-far", start=2**62)
    client = connect(relay, prefetch=1000, ordered=1)
    client.id()
    relay.holding = {"get_counter_ids"}
    calls = start_waiting(client, *[f"counter_id {name}", f"counter_id {name}-far"] * 100)
    relay.holding = set()
    assert sorted(ids_of(calls[::2])) == list(range(1, 101))
    assert sorted(ids_of(calls[1::2])) == list(range(2**62, 2**62 + 100))
    assert relay.methods.count("get_counter_ids") < 100
    assert client.ask("counter_ids", name, 3) == ["101", "102", "103"]


def test_merged_callers_get_the_last_numbers_of_a_counter(connect, relay, create, name):
    create(name, max_value=30, rate=1000, burst=1000)
    client = connect(relay)
    relay.holding = {"get_counter_ids"}
    calls = start_waiting(client, *[f"counter_id {name}"] * 50)
    relay.holding = set()
    refused = [call for call in calls if call.exception(REPLY_TIMEOUT_S)]
    assert sorted(ids_of(call for call in calls if call not in refused)) == list(range(1, 31))
    assert {call.exception().kind for call in refused} == {"InvalidRequest"}


def test_a_counter_fails_over_and_its_errors_are_typed(connect, trio, dead, create, name):
    client = connect(dead, trio[0])
    assert error_of(client, "counter_id", name).kind == "NotFound"
    create(name)
    assert [client.ask("counter_id", name) for _ in range(3)] == [["1"], ["2"], ["3"]]
    assert error_of(client, "counter_ids", name, 10_001).kind == "InvalidRequest"


def test_servers_that_share_no_cluster_give_no_numbers(connect, trio, create, name):
    create(name), create(name, trio[1])
    client = connect(*trio[:2])
    assert client.ask("counter_id", name) == ["1"]
    error = error_of(client, "counter_id", name)
    assert error.kind == "ServerMismatch" and "cluster" in error.message
    assert outcome(client, "counter_ids", name, 2) == "ServerMismatch" and outcome(client, "id") == "ok"
    trio[1].stop()
    assert wait_for(lambda: outcome(client, "counter_id", name) == "ok")


def test_a_server_that_has_not_joined_yet_is_no_clash(connect, trio, new_server, dead, create, name):
    create(name)
    client = connect(trio[0], new_server("--zookeeper", dead).start(ready=False))
    assert [client.ask("counter_id", name) for _ in range(4)] == [["1"], ["2"], ["3"], ["4"]]
