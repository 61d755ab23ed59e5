"""Merging, prefetch and order."""

import time

from conformance.watching import ID_CALLS, id_requests, ids_of, now_ms, start_waiting, worker, workers
from harness.driver import REPLY_TIMEOUT_S
from harness.processes import wait_for
from snowflaked_client import decode


def hold_one_call(client, relay):
    relay.holding = ID_CALLS
    first = client.send("id")
    wait_for(lambda: relay.held, "a reply to hold")
    return first


def test_waiting_callers_share_requests_but_join_none_that_was_sent(connect, relay):
    client = connect(relay)
    first = hold_one_call(client, relay)
    began_ms = now_ms() + 1
    wait_for(lambda: now_ms() >= began_ms)
    later = start_waiting(client, *["id"] * 200)
    assert id_requests(relay) <= 4
    relay.holding = set()
    assert len(set(ids_of(first + later))) == 201
    assert min(decode(id).timestamp_ms for id in ids_of(later)) >= began_ms
    assert id_requests(relay) < 100


def test_a_cancelled_caller_harms_no_other(connect, trio, relay):
    client = connect(relay, max_connections=1)
    first = hold_one_call(client, relay)
    calls = start_waiting(client, *["id 50", "id"] * 10)
    assert {call.exception(REPLY_TIMEOUT_S).kind for call in calls[::2]} <= {"Cancelled", "DeadlineExceeded"}
    relay.holding = set()
    assert len(set(ids_of(first + calls[1::2]))) == 11
    assert client.ask("lookup", "servers", "key") == [trio[0].address]


def test_the_late_reply_to_a_cancelled_call_goes_to_no_later_call(connect, relay):
    client = connect(relay, max_connections=1)
    client.id()
    relay.holding = ID_CALLS
    while not relay.held:
        assert client.send("id 200")[0].exception(REPLY_TIMEOUT_S)
    began_ms = now_ms()
    relay.holding = set()
    assert decode(client.id()).timestamp_ms >= began_ms


def test_prefetched_ids_are_served_from_memory(connect, relay):
    client = connect(relay, prefetch=100, prefetch_max_age_ms=60_000)
    ids = [client.id() for _ in range(50)] + ids_of(client.send(*["id"] * 40))
    assert len(set(ids)) == 90 and id_requests(relay) == 1
    assert len(set(ids + ids_of(client.send(*["id"] * 300)))) == 390


def test_old_prefetched_ids_are_dropped(connect, trio):
    client = connect(trio[0], prefetch=1000, prefetch_max_age_ms=50)
    client.id()
    time.sleep(0.06)  # the age is what is tested
    began_ms = now_ms()
    assert decode(client.id()).timestamp_ms >= began_ms


def test_a_batch_of_the_clients_own_shrinks_to_fit_a_quota(connect, trio, admin, name):
    with admin(trio[0]) as python:
        python.put_quota(name, 1, burst_s=20, max_wait_ms=0)
    assert workers(connect(trio[0], useragent=name, prefetch=1000), 1) == [1]


def test_ordered_ids_rise_when_a_batch_races_the_prefetch(connect, trio):
    client = connect(*trio, ordered=1, prefetch=10_000, prefetch_max_age_ms=60_000)
    highest = 0
    for _ in range(25):
        together, after = ids_of(client.send("id", "ids 1")), client.id()
        assert highest < min(together) < max(together) < after
        highest = after
        assert (highest := ids_of(client.send("ids 1"))[0]) > after


def test_ordered_ids_rise_across_failover_to_a_server_that_is_behind(connect, trio, new_relay):
    relays = [new_relay(server) for server in trio[:2]]
    client = connect(*relays, ordered=1)
    (first,) = set(workers(client, 10))
    trio[first - 1].set_clock(400)
    before = client.id()
    relays[first - 1].close()
    after = client.id()
    assert after > before and worker(after) != first
