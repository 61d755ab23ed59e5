import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.processes import wait_for
from snowflaked_client import InvalidSystemClock


def rise(ids):
    return ids == sorted(set(ids))


@pytest.mark.parametrize("prefetch", [0, 50])
def test_one_callers_ids_rise_over_several_servers_and_kinds_of_call(connect, trio, prefetch):
    client = connect([server.address for server in trio], ordered=True, prefetch=prefetch)
    ids = [id for turn in range(300) for id in (client.get_ids(3) if turn % 7 == 6 else [client.get_id()])]
    assert rise(ids)
    assert len({id >> 12 & 31 for id in ids}) == 1


@pytest.mark.parametrize("prefetch", [0, 5])
def test_an_id_is_above_all_that_any_thread_had_before_the_call_began(connect, trio, new_relay, prefetch):
    relays, ids = [new_relay(server) for server in trio], [0]
    trio[0].set_clock(5)
    for relay in relays:  # each hangs up twice now and then, so that calls keep moving
        relay.spoil = lambda method, reply, relay=relay: reply if len(relay.calls) % 9 < 7 else None
    client = connect([relay.address for relay in relays], ordered=True, prefetch=prefetch, timeout_s=30)

    def work(_):
        for _ in range(100):
            before = max(ids)
            ids.append(id := client.get_id())
            assert id > before

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(work, range(6)))
    assert len({id >> 12 & 31 for id in ids[1:]}) > 1


@pytest.fixture
def failed_over(connect, new_server, trio):
    """A client, and its last ID, from a server whose clock was ahead and which has died."""

    def make(ahead_ms, **options):
        ahead = new_server("--datacenter-id", 9, steppable_clock=True).start()
        client = connect([ahead.address, trio[0].address], datacenter_id=9, ordered=True, **options)
        ahead.set_clock(ahead_ms)
        last = client.get_id()
        assert last >> 17 & 31 == 9
        ahead.kill()
        return client, last

    return make


def test_a_failover_waits_for_a_clock_that_is_a_little_behind(failed_over):
    client, last = failed_over(700, timeout_s=30)
    assert client.get_id() > last


def test_a_failover_to_a_clock_that_is_far_behind_fails_and_says_why(failed_over):
    client, last = failed_over(600_000, timeout_s=1)
    with pytest.raises(InvalidSystemClock, match=f"not above {last}.*clocks agree"):
        client.get_id()


def with_ids(reply, *ids):
    return reply[: -8 * len(ids) - 1] + struct.pack(f"!{len(ids)}q", *ids) + b"\0"


def test_an_id_must_be_above_the_last_of_a_batch(connect, relay):
    script = iter([(10, 20, 30), (25,), (30,), (31,), (29, 40), (32, 33)])
    relay.spoil = lambda method, reply: reply if method == "describe" else with_ids(reply, *next(script))
    client = connect(relay.address, ordered=True, timeout_s=30)
    assert [client.get_ids(3), client.get_id(), client.get_ids(2)] == [[10, 20, 30], 31, [32, 33]]


def test_prefetched_ids_below_one_that_another_call_returned_are_skipped(connect, relay):
    prefetched = threading.Event()

    def interleave(method, reply):
        if method == "describe":
            return reply
        if relay.methods.count("get_ids") == 1 and not prefetched.is_set():
            waiting.set()
            return prefetched.wait(30) and with_ids(reply, 25)
        return with_ids(reply, 10, 20, 30, 40)

    waiting, relay.spoil = threading.Event(), interleave
    client = connect(relay.address, ordered=True, prefetch=4, prefetch_max_age_s=600, timeout_s=60)
    with ThreadPoolExecutor(1) as thread:
        batch = thread.submit(client.get_ids, 1)
        wait_for(waiting.is_set)
        first = client.get_id()
        prefetched.set()
        assert [first, *batch.result(), client.get_id(), client.get_id()] == [10, 25, 30, 40]
