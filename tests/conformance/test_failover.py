"""Servers that are dead, frozen, refusing or cut off."""

import contextlib

import pytest

from conformance.watching import (
    ID_CALLS,
    error_of,
    failed_attempts,
    id_requests,
    ids_of,
    load,
    outcome,
    start_waiting,
    workers,
)
from harness.processes import wait_for
from harness.proxy import Proxy


def test_a_dead_server_and_a_port_that_is_not_thrift_are_passed_over(connect, trio, dead):
    metrics = f"127.0.0.1:{trio[0].http_port}"
    client = connect(dead, metrics, trio[1], attempt_timeout_ms=3000)
    assert set(workers(client, 10)) == {2}
    assert set(failed_attempts(client)) == {dead, metrics}


def test_a_frozen_server_and_a_host_that_is_off_cost_one_attempt_each(connect, trio):
    with contextlib.closing(Proxy(trio[2].port)) as off:
        off.drop_syns = True
        trio[0].pause()
        client = connect(trio[0], trio[1], off, attempt_timeout_ms=1000)
        assert set(workers(client, 30)) == {2}
    failed = failed_attempts(client)
    assert failed.count(trio[0].address) == failed.count(off.address) == 1


def test_a_server_that_refuses_for_its_clock_is_left_until_it_recovers(connect, trio):
    client = connect(*trio[:2])
    assert set(workers(client, 4)) == {1, 2}
    trio[0].set_clock(-600_000)
    assert set(workers(client, 10)) == {2}
    assert len(ids_of(client.send("ids 3", "ids 3"))) == 6
    trio[1].set_clock(-600_000)
    assert outcome(client, "id") == outcome(client, "ids", 2) == "InvalidSystemClock"
    trio[0].set_clock(0)
    assert set(workers(client, 4)) == {1}


def test_a_server_with_no_slot_is_passed_over(connect, trio, new_server, dead):
    waiting = new_server("--zookeeper", dead).start(ready=False)
    assert set(workers(connect(waiting, trio[1]), 6)) == {2}
    assert outcome(connect(waiting, timeout_ms=3000), "id") == "Unavailable"


@pytest.mark.parametrize("then", ["hang up", "stall"])
def test_half_a_reply_gives_no_id(connect, trio, relay, then):
    def cut(reply):
        yield reply[:-5]  # inside the last ID
        if then == "hang up":
            relay.hang_up()

    relay.spoil = lambda method, reply: cut(reply) if method in ID_CALLS else reply
    client = connect(relay, trio[1], attempt_timeout_ms=1000)
    assert set(workers(client, 6)) == {2}
    assert id_requests(relay) >= 1


def test_a_reply_that_comes_in_pieces_is_read_whole(connect, relay):
    relay.spoil = lambda method, reply: (reply[at : at + 3] for at in range(0, len(reply), 3))
    client = connect(relay)
    assert workers(client, 3) == [1, 1, 1] and len(set(ids_of(client.send("ids 100")))) == 100
    assert relay.connections == 1


def test_a_connection_that_was_closed_while_idle_is_replaced(connect, relay):
    client = connect(relay)
    client.id()
    relay.hang_up()
    wait_for(lambda: not relay.open)
    assert workers(client, 1) == [1] and relay.connections == 2


@pytest.mark.parametrize("ordered", [{}, {"ordered": 1}], ids=["unordered", "ordered"])
def test_callers_that_give_up_teach_the_client_that_a_server_is_frozen(connect, trio, ordered):
    client = connect(*trio[:2], attempt_timeout_ms=20_000, **ordered)
    trio[workers(client, 6)[-1] - 1].pause()
    outcomes = [outcome(client, "id", 1500) for _ in range(12)]
    assert outcomes.count("ok") >= 11, outcomes


def test_when_all_servers_are_down_the_error_names_each_and_they_can_come_back(connect, trio, dead):
    client = connect(trio[0], dead, timeout_ms=1000)
    patient = connect(trio[0], dead)
    wait_for(lambda: outcome(client, "id") == "ok")
    trio[0].stop()
    error = error_of(client, "id")
    assert error.kind == "DeadlineExceeded" and trio[0].address in error.message and dead in error.message
    waiting = start_waiting(patient, *["id"] * 10)
    trio[0].start()
    assert len(set(ids_of(waiting))) == 10
    wait_for(lambda: outcome(client, "id") == "ok")


def test_failing_fast_does_not_wait_for_the_deadline_and_recovers(connect, trio, dead):
    trio[0].pause()
    client = connect(trio[0], dead, fail_fast=1, timeout_ms=600_000, attempt_timeout_ms=1000)
    error = error_of(client, "id")
    assert error.kind == "Unavailable" and trio[0].address in error.message
    assert {call.exception(30).kind for call in client.send(*["id"] * 50, *["ids 2"] * 50)} == {"Unavailable"}
    assert len(failed_attempts(client)) < 25
    trio[0].resume()
    wait_for(lambda: outcome(client, "id") == "ok")
    assert workers(client, 5) == [1] * 5


def test_no_call_fails_while_one_of_three_is_killed_restarted_and_frozen(connect, trio):
    with load(connect(*trio, timeout_ms=5000)) as served_by:
        served_by(1, 2, 3)
        trio[0].kill()
        served_by(2, 3)
        trio[0].start()
        served_by(1, 2, 3)
        trio[1].pause()
        served_by(1, 3)
        trio[1].kill()
        served_by(1, 3)


def test_no_call_fails_in_a_rolling_restart_with_draining(connect, new_server):
    pair = [new_server("--worker-id", number, "--drain-s", 0.3).launch() for number in (1, 2)]
    with load(connect(*(server.wait_until() for server in pair), timeout_ms=5000)) as served_by:
        served_by(1, 2)
        for server in pair:
            assert server.stop() == 0
            server.start()
            served_by(1, 2)
