"""Merging, prefetch and order, on a simulated clock and scripted servers."""

import weakref
from collections import deque
from concurrent.futures import Future

import pytest

from client.simulated import REFUSED, START_S, finish
from snowflaked_client import errors
from snowflaked_client._api.calls import GET_TIMESTAMP
from snowflaked_client._failover.counters import CounterSource
from snowflaked_client._failover.merging import CounterMergers, Merger
from snowflaked_client._io.on_threads import ThreadMerger


@pytest.mark.parametrize("count", [1, 3])
def test_an_ordered_client_stays_on_one_server_and_discards_ids_that_are_not_above_its_last(world, count):
    world.start("ab", ordered=True)
    last = world.fetch(count)[-1]
    assert world.fetch(count)[0] == last + 1 and world.asked == "aa"
    world.a.fault, world.b.next_id = REFUSED, last + count
    assert world.fetch(count)[0] == last + 2 * count
    assert [at_s for at_s, name, _ in world.calls if name == "b"] == [0, 0.001]


def test_an_ordered_client_fails_rather_than_go_back(world):
    world.start("a", ordered=True, retry=False)
    world.call()
    world.a.next_id = 0
    assert "ID 4 is not above 100" in world.fails(errors.InvalidSystemClock).message


def test_an_ordered_client_skips_prefetched_ids_that_a_batch_has_passed(world):
    world.start("a", ordered=True, prefetch=5)
    assert (world.fetch(2), world.session.ids.take()) == ([100, 101], 102)
    world.session.caller.order.saw(103)
    world.session.caller.order.saw(7)
    assert [world.session.ids.take() for _ in range(2)] == [104, None]
    world.fetch(1)
    world.call()
    assert world.session.ids.take() is None


def test_prefetched_ids_go_stale(world):
    world.start("a", prefetch=3, prefetch_max_age_s=2)
    assert (world.session.ids.max_requests, world.fetch(1), world.session.ids.take()) == (1, [100], 101)
    world.now += 2
    assert world.session.ids.take() is None


def test_a_batch_shrinks_to_what_a_quota_allows_and_the_limit_is_kept_for_a_minute(world):
    world.start("a")
    world.a.faults = [errors.RateLimited("Slow."), errors.InvalidRequest("Too many.", 2)]
    for wait_s in 0, 59, 1:
        world.now += wait_s
        world.fetch(110)
    assert world.counts == [110, 11, 2, 2, 110]
    for max_count in None, 110:
        world.a.faults = [errors.InvalidRequest("No.", max_count)]
        with pytest.raises(errors.InvalidRequest):
            world.fetch(110)


def test_under_a_quota_of_one_id_a_batch_is_not_tried_again(world):
    world.start("a")
    world.a.faults = [errors.InvalidRequest("Too many.", 1)]
    assert world.fetch(2) + world.fetch(2) == [100, 101] and world.counts == [2, 1, 1]


def test_a_2010_server_is_asked_for_a_batch_once(world):
    world.start("a")
    world.a.is_2010 = True
    assert world.fetch(501) + world.fetch(2) == list(range(100, 603))
    assert world.counts == [501] + [1] * 503


def test_a_2010_server_has_a_new_attempts_time_for_each_part_of_a_batch_until_the_deadline(world):
    world.start("a")
    world.a.is_2010, world.a.takes_s = True, 0.0018
    assert len(world.fetch(2501)) == 2501
    assert world.pipelined == [(500, 2.5), (500, 2), (500, 1.6), (500, 1.1), (500, 1), (1, 0.5)]


def test_a_prefetched_id_counts_as_returned_once_it_is_taken(world):
    world.start("a", ordered=True, prefetch=3)
    world.fetch(1)
    for id in 101, 102:
        assert world.session.ids.take() == world.session.caller.order.highest == id


def test_all_of_a_batch_that_shrank_counts_as_returned(world):
    world.start("a", ordered=True)
    world.a.faults = [errors.InvalidRequest("Too many.", 5)]
    assert world.fetch(7)[-1] == world.session.caller.order.highest == 104


def test_with_no_prefetch_requests_overlap_and_ask_for_no_more_than_is_wanted(world):
    world.start("a")
    world.a.faults = [errors.InvalidRequest("Too many.", 5)]
    assert [len(world.fetch(wanted)) for wanted in (9, 2)] == [5, 2] and world.counts == [9, 5, 2]
    assert world.session.ids.max_requests == 4


def waiters(world, count, cancelled):
    line = deque((Future(), world.now + 1 + at) for at in range(count))
    line[cancelled][0].cancel()
    return line, [waiter for waiter, _ in line if not waiter.done()]


def test_merged_callers_get_their_ids_in_order_or_each_its_own_error_by_the_last_deadline(world):
    world.start("a")
    merger = Merger(world.session.caller, world.session.ids)
    batch, waiting = waiters(world, 3, cancelled=1)
    finish(merger._serve(batch))
    assert [waiter.result(0) for waiter in waiting] == [100, 102]
    world.a.fault = REFUSED
    batch, waiting = waiters(world, 3, cancelled=1)
    finish(merger._serve(batch))
    one, other = (waiter.exception(0) for waiter in waiting)
    assert type(one) is errors.DeadlineExceeded and one is not other and world.now == START_S + 3


def test_callers_may_leave_a_batch_while_its_request_is_in_flight(world):
    world.start("a")
    batch, [waiter] = waiters(world, 2, cancelled=1)
    world.a.faults = [lambda: batch.pop() and None]
    finish(Merger(world.session.caller, world.session.ids)._serve(batch))
    assert waiter.result(0) == 100


def test_the_line_is_served_from_the_stock_and_the_rest_make_the_next_request(world):
    world.start("a", prefetch=3)
    merger = Merger(world.session.caller, world.session.ids)
    world.fetch(1)
    unserved, first = waiters(world, 3, cancelled=0)
    merger._line, later = waiters(world, 3, cancelled=1)
    assert [waiter for waiter, _ in merger._next_batch(unserved)] == later
    assert [waiter.result(0) for waiter in first] == [101, 102]
    room = merger._room
    assert merger._next_batch(None) is None and merger._room == room + 1


def test_a_counters_batch_shrinks_to_what_is_allowed(world):
    world.start("a")
    world.a.faults = [errors.RateLimited("Slow."), errors.InvalidRequest("Too many.", 1)]
    finish(CounterSource(world.session.caller, "orders").fetch(20, world.deadline))
    assert world.counts == [20, 2, 1]
    for max_count in None, 20:
        world.a.faults = [errors.InvalidRequest("No.", max_count)]
        with pytest.raises(errors.InvalidRequest):
            CounterSource(world.session.caller, "orders").fetch(20, world.deadline).send(None)


def test_only_ids_are_held_to_the_order(world):
    world.start("a", ordered=True, datacenter_id=0)
    order, numbers = world.session.caller.order, world.settings.calls.get_counter_ids("orders", 1)
    order.saw(50)
    assert world.call() == 100 and len(world.calls) == 2  # the first asks for the datacenter
    for number in 7, 500:
        world.a.next_id = number
        assert (world.call(numbers), world.call(GET_TIMESTAMP), order.highest) == ([number], number, 100)


def test_a_single_id_or_number_that_a_quota_refuses_is_not_asked_for_again(world):
    world.start("a")
    world.a.fault = errors.RateLimited("Slow.")
    for source in world.session.ids, CounterSource(world.session.caller, "orders"):
        with pytest.raises(errors.RateLimited):
            ThreadMerger(world.session.caller, source).get()
    assert world.counts == [1, 1]


def test_a_caller_in_line_waits_no_longer_than_its_own_time(world):
    world.start("a", prefetch=2, timeout_s=0.001)
    merger = ThreadMerger(world.session.caller, world.session.ids)

    def meanwhile():
        with pytest.raises(errors.DeadlineExceeded, match="a:7609"):
            merger.get()

    world.a.faults = [meanwhile]
    assert [merger.get(), merger.get()] == [100, 101] and world.counts == [2]


def test_a_line_that_is_longer_than_the_largest_batch_takes_two_requests(world):
    world.start("a", prefetch=2)
    merger = Merger(world.session.caller, world.session.ids)
    world.fetch(1)
    line = deque([(first := Future(), 0)] + [(Future(), 0)] * 10_001)
    assert [len(merger._next_batch(unserved)) for unserved in (line, None)] == [10_000, 1]
    assert first.result(0) == 101


def test_the_callers_of_one_counter_share_a_line_for_as_long_as_any_holds_it(world):
    world.start("a")
    mergers = CounterMergers(world.session.caller, ThreadMerger)
    orders = mergers.of("orders")
    assert orders is mergers.of("orders") is not mergers.of("invoices") and orders.get() == 100
    orders = weakref.ref(orders)
    assert orders() is None
