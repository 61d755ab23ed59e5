"""The failover rules on a simulated clock, against servers whose faults are scripted.

The tests on real servers show that the rules work. These pin their exact counts and waits.
"""

import asyncio
import contextlib
import copy
import logging
import socket
import ssl
from collections import deque
from concurrent.futures import Future
from dataclasses import replace
from types import SimpleNamespace

import pytest

from snowflaked_client import Client, errors
from snowflaked_client._api.calls import GET_TIMESTAMP
from snowflaked_client._common.address import Address
from snowflaked_client._failover import attempts, caller, clashes, discovery, failures, ids, pool, servers
from snowflaked_client._failover.connection import Connection
from snowflaked_client._failover.counters import CounterSource
from snowflaked_client._failover.merging import Merger
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.pool import Pool
from snowflaked_client._failover.session import Session
from snowflaked_client._fake_server import LAYOUT
from snowflaked_client._values import ServerInfo

START_S = 1000.0
REFUSED, SILENT, BUSY = ConnectionRefusedError(), TimeoutError(), errors.Unavailable("Busy.", 100)


class Host:
    """Meets each call with the next of `faults`, where None is an answer, and after those with `fault`."""

    def __init__(self, name, number):
        self.info = ServerInfo("1", LAYOUT, True, None, number, number, f"{name}:7609", None, 0)
        self.faults, self.fault, self.next_id = [], None, 100
        self.ring, self.is_2010 = [], False

    def answer(self, call):
        if self.is_2010 and call.name in (b"describe", b"get_ids"):
            raise errors.UnsupportedCall("Unknown.")
        if call.name == b"describe":
            return self.info
        if fault := self.faults.pop(0) if self.faults else self.fault:
            raise fault
        self.next_id += call.ids
        return {
            b"get_ids": list(range(self.next_id - call.ids, self.next_id)),
            b"get_datacenter_id": self.info.datacenter_id,
            b"get_ring": SimpleNamespace(nodes=self.ring),
        }.get(call.name, self.next_id - 1)


class Link(Connection):
    exchange = load_codec = None

    def __init__(self, world, name):
        super().__init__()
        self.world, self.name, self.state = world, name, "open"

    async def call(self, call, until):
        assert self.state == "open"
        if call.name == b"describe":
            self.world.described += 1
        else:
            self.world.calls.append((round(self.world.now - START_S, 3), self.name, call.ids))
        try:
            return self.world.hosts[self.name].answer(call)
        except TimeoutError:
            self.world.now = until
            raise
        except asyncio.CancelledError:
            self.world.now += self.world.patience_s
            raise

    async def repeat(self, call, times, until):
        return [await self.call(call, until) for _ in range(times)]

    def close(self):
        self.state = "closed"

    def interrupt(self):
        self.state = "interrupted"

    def disown(self):
        self.state = "disowned"


def finish(coroutine):
    with pytest.raises(StopIteration) as done:
        coroutine.send(None)
    return done.value.value


class World:
    """The clock, the driver and its gate, and the hosts a, b and c, of datacenters 0, 1 and 2."""

    def __init__(self):
        self.now, self.calls, self.links, self.spawned, self.inside = START_S, [], [], [], 0
        self.hosts = {name: Host(name, number) for number, name in enumerate("abc")}
        self.a, self.b, self.c = self.hosts.values()
        self.described = 0

    def start(self, names, timeout_s=5, **options):
        with Client(list(names), timeout_s=timeout_s, **options) as client:
            self.settings = client._settings
        self.servers = servers.Servers(dict.fromkeys(self.settings.addresses), self.settings.datacenter_id)
        self.session = Session(self.settings, self.servers, self, Order() if self.settings.ordered else None)

    def call(self, call=None):
        return finish(self.session.caller.call(call or self.settings.calls.one_id, self.deadline))

    def fetch(self, wanted):
        return finish(self.session.ids.fetch(wanted, self.deadline))

    def fails(self, kind, call=None):
        with pytest.raises(kind) as raised:
            self.call(call)
        assert self.inside == 0 and not any(server.requests for server in self.servers.all)
        return raised.value

    deadline = property(lambda self: self.now + self.settings.timeout_s)
    times = property(lambda self: [at_s for at_s, _, _ in self.calls])
    asked = property(lambda self: "".join(name for _, name, _ in self.calls))
    counts = property(lambda self: [count for _, _, count in self.calls])
    states = property(lambda self: [link.state for link in self.links])
    avoided_s = property(
        lambda self: [round(max(it.avoid_until - self.now, 0), 3) for it in self.servers.all]
    )

    async def connect(self, address, until, *, has_failed):
        self.links.append(Link(self, address.host))
        self.links[-1].has_failed = has_failed
        return self.links[-1]

    async def sleep(self, seconds):
        self.now += seconds

    def spawn(self, work):
        self.spawned.append(work)
        return work.close

    def new_gate(self, places):
        return self

    def try_enter(self):
        self.inside += 1
        return True

    async def enter(self, until):
        self.now = until
        raise TimeoutError

    def leave(self):
        self.inside -= 1


@pytest.fixture
def world(monkeypatch):
    """With no jitter, and with the first address as the first choice."""
    world = World()
    for module in attempts, caller, discovery, ids, pool:
        monkeypatch.setattr(module, "monotonic", lambda: world.now)
    fixed = SimpleNamespace(uniform=lambda _, most: most, randrange=lambda _: 0)
    for module in failures, pool, servers:
        monkeypatch.setattr(module, "random", fixed)
    return world


def test_a_dead_address_is_tried_with_backoff_until_the_deadline(world):
    world.start("a", timeout_s=2)
    world.a.fault = REFUSED
    assert "within 2 s. a:7609: connection refused" in world.fails(errors.DeadlineExceeded).message
    assert world.times == [0, 0.02, 0.06, 0.14, 0.3, 0.62, 1.12, 1.62] and world.now == START_S + 2
    assert [link.has_failed for link in world.links[:2]] == [False, True]
    assert set(world.states) == {"closed"} and world.avoided_s == [1.62]
    assert "connection refused" in world.session.caller.overdue().message
    world.a.fault = None
    assert world.call() == 100 and world.avoided_s == [0]
    assert "Is a:7609 stopped" in world.session.caller.overdue().message


def test_a_silent_server_costs_a_fifth_of_the_time_and_is_then_avoided(world):
    world.start("ab")
    world.a.fault = SILENT
    assert [world.call() for _ in range(3)] == [100, 101, 102]
    assert (world.asked, world.times, world.avoided_s) == ("abbb", [0, 1, 1, 1], [15, 0])
    assert world.states == ["closed", "open"]


def test_an_attempt_that_the_deadline_cuts_short_says_little_of_its_server(world):
    world.start("a", timeout_s=1, attempt_timeout_s=2)
    world.a.faults, world.a.fault = [REFUSED], SILENT
    assert "connection refused" in world.fails(errors.DeadlineExceeded).message
    assert world.now == START_S + 1 and world.avoided_s == [0.2]


def test_with_no_retry_each_server_is_asked_once(world):
    world.start("ab", retry=False)
    world.a.fault = world.b.fault = REFUSED
    assert world.fails(errors.DeadlineExceeded).message.startswith("No server answered. a:7609")
    assert (world.asked, world.times) == ("ab", [0, 0])


@pytest.mark.parametrize(
    ("refusal", "waited_out"),
    [
        (errors.Unavailable("Later.", 4900), True),
        (errors.Unavailable("Later."), True),
        (errors.Unavailable("Later.", 4941), False),
        (errors.InvalidSystemClock("Refusing to generate id for 4941 milliseconds"), False),
        (errors.InvalidSystemClock("The clock is wrong."), True),
    ],
)
def test_a_refusal_is_believed_at_the_sixteenth_and_waited_out_if_there_is_time(world, refusal, waited_out):
    world.start("a")
    world.a.faults = [copy.copy(refusal)] * 16
    if waited_out:
        world.call()
    else:
        assert world.fails(type(refusal)).__notes__[0].startswith("Tried a:7609: ")
    assert world.times == [at * 4 / 1000 for at in range(16)] + [0.08] * waited_out


def test_only_a_call_for_ids_waits_out_a_refusal(world):
    world.start("a")
    world.a.fault = BUSY
    world.fails(errors.Unavailable, GET_TIMESTAMP)
    assert len(world.calls) == 16


@pytest.mark.parametrize(
    ("fault", "kind", "why", "cure"),
    [
        (errors.ProtocolError("Junk."), errors.ProtocolError, "Junk. ", "both sides use TLS or neither?"),
        (errors.ServerError("Broke."), errors.ServerError, "Broke. ", "the server's log."),
        (ssl.SSLError("Bad."), errors.TlsError, "TLS failed", "wants a client certificate."),
        (ssl.SSLEOFError(), errors.DeadlineExceeded, "it closed the connection", "behind it?"),
        (ConnectionResetError(), errors.DeadlineExceeded, "it closed the connection", "behind it?"),
        (SILENT, errors.DeadlineExceeded, "timed out", "its Thrift port?"),
        (TimeoutError(failures.SLOW_DNS), errors.DeadlineExceeded, "DNS did not", "machine's DNS."),
        (socket.gaierror(-2, "No name"), errors.DeadlineExceeded, "No name", "machine's DNS."),
        (OSError("No route"), errors.DeadlineExceeded, "No route", "correct the address."),
        (REFUSED, errors.DeadlineExceeded, "connection refused", "correct the address."),
    ],
)
def test_each_fault_has_its_error_and_its_cure(world, fault, kind, why, cure):
    world.start("a", timeout_s=0.1)
    world.a.fault = fault
    message = world.fails(kind).message
    assert f"a:7609: {why}" in message and message.endswith(cure)
    assert (len(world.calls) > 1) == (kind is errors.DeadlineExceeded)


def test_a_server_that_lacks_a_call_or_rejects_it_is_not_avoided(world):
    world.start("a")
    world.a.faults = [errors.UnsupportedCall("Unknown."), errors.NotFound("No such ring.")]
    world.fails(errors.UnsupportedCall)
    assert world.avoided_s == [0]
    world.servers.all[0].failed(world.now, silent=True)
    world.fails(errors.NotFound)
    assert (world.avoided_s, world.states) == ([0], ["open"])


def test_with_fail_fast_an_outage_begins_when_none_answers_and_ends_at_any_answer(world):
    world.start("ab", fail_fast=True)
    for answer in None, errors.NotFound("No."), errors.ServerError("Broke."):
        world.session.disconnect()
        world.a.fault = world.b.fault = REFUSED
        world.calls.clear()
        for wait_s, calls in (0, 2), (0.4, 2), (0.1, 3):
            world.now += wait_s + 1e-6
            assert world.fails(errors.Unavailable).retry_after_ms == 500 and len(world.calls) == calls
        world.a.fault = world.b.fault = answer
        world.now += 0.6
        with contextlib.suppress(errors.NotFound, errors.ServerError):
            world.call()
        assert world.servers.outage is None


@pytest.mark.parametrize(("fault", "at_s"), [(ConnectionResetError(), 0), (BUSY, 0.004), (SILENT, 2.52)])
def test_only_a_connection_that_was_closed_while_idle_is_replaced_at_once(world, fault, at_s):
    world.start("a")
    world.a.faults = [None, fault]
    assert (world.call(), world.call()) == (100, 101)
    assert (world.times, world.states) == ([0, 0, at_s], ["closed", "open"])


def test_a_connection_ends_with_its_age_its_server_or_its_client(world):
    world.start("a", max_connection_age_s=10)
    for wait_s in 0, 9, 1:
        world.now += wait_s
        world.call()
    assert world.states == ["closed", "open"]
    world.servers.replace({Address("b", 7609): None})
    world.call()
    world.session.disown()
    world.call()
    world.session.close()
    world.fails(errors.ClientClosed)
    assert world.states == ["closed", "closed", "disowned", "closed"]


@pytest.mark.parametrize(("waited_s", "avoided_s", "state"), [(0, 0, "open"), (0.2, 15, "closed")])
def test_a_cancelled_call_counts_against_its_server_once_it_has_waited(world, waited_s, avoided_s, state):
    world.start("a")
    world.a.fault, world.patience_s = asyncio.CancelledError(), waited_s
    world.fails(asyncio.CancelledError)
    assert (world.avoided_s, world.states) == ([avoided_s], [state])


@pytest.mark.parametrize(
    ("faults", "repeated"),
    [
        ([REFUSED], True),
        ([None, BUSY], True),
        ([None, errors.UnsupportedCall("Unknown.")], True),
        ([None, REFUSED], False),
        ([None, errors.Unavailable("It may have happened.")], False),
        ([None, errors.Unavailable("Lost.", outcome_unknown=True)], False),
    ],
)
def test_a_change_goes_to_another_server_only_if_it_cannot_have_been_made(world, faults, repeated):
    world.start("ab", admin_token="token")
    world.a.faults, change = list(faults), world.settings.calls.delete_quota("job")
    world.call(change) if repeated else world.fails(errors.OutcomeUnknown, change)
    assert world.asked == "a" * len(faults) + "bb" * repeated


def test_calls_go_to_our_datacenter_once_each_server_has_said_where_it_is(world):
    attempted = []
    world.start("abc", datacenter_id=1, on_attempt=lambda name, *_: attempted.append(name))
    assert [world.call() for _ in range(4)] == [100, 101, 102, 103]
    assert {name for _, name, count in world.calls if count} == {"b"}
    assert sorted(attempted) == ["get_datacenter_id"] * 3 + ["get_id"] * 4


def test_the_hook_sees_each_attempt_and_the_log_one_failover_a_second(world, caplog):
    seen = []
    world.start("a", on_attempt=lambda *attempt: seen.append(attempt) or 1 / 0)
    caplog.set_level(logging.INFO, "snowflaked_client")
    for wait_s, fault in (0, SILENT), (0.9, BUSY), (0.1, BUSY):
        world.now += wait_s
        world.a.faults = [fault]
        world.call()
    assert seen[:2] == [("get_id", "a:7609", 2.5, SILENT), ("get_id", "a:7609", 0, None)]
    assert [it.levelname for it in caplog.records if "failed over" in it.message] == ["INFO", "WARNING"]
    assert caplog.text.count("on_attempt failed") == 6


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


def test_a_2010_server_is_asked_for_a_batch_once(world):
    world.start("a")
    world.a.is_2010 = True
    assert world.fetch(501) + world.fetch(2) == list(range(100, 603))
    assert world.counts == [501] + [1] * 503


@pytest.mark.parametrize(
    ("same", "words"), [({"worker_id": 0, "datacenter_id": 0}, "slot 0-0"), ({"layout": None}, "in layout")]
)
def test_servers_that_clash_give_no_ids_until_one_is_put_right(world, same, words):
    world.start("ab", prefetch=3, prefetch_max_age_s=60)
    world.fetch(1)
    right, world.b.info = world.b.info, replace(world.b.info, **same)
    for wait_s in 0, 0, 1:
        world.now += wait_s
        assert words in world.fails(errors.ServerMismatch).message
        assert world.session.ids.take() is None
    world.b.info = right
    world.now += 0.5
    world.fails(errors.ServerMismatch)
    world.now += 0.5
    assert world.call() and world.call() and world.session.ids.take() == 101


def test_a_server_that_became_ready_after_it_was_described_is_judged_before_its_id_is_used(world):
    world.start("ab")
    world.call()
    world.b.info = replace(world.a.info, address="b:7609", ready=False)
    world.fails(errors.ServerMismatch)
    assert world.asked == "ab"


def test_a_clash_is_found_behind_other_servers_and_ends_when_one_of_the_pair_leaves(world):
    for leaving in "bc":
        world.start("abc", retry=False)
        world.c.info = replace(world.b.info, address="c:7609")
        assert world.call() and world.call()
        world.fails(errors.ServerMismatch)
        world.servers.replace({Address(host, 7609): None for host in "abc" if host != leaving})
        described = world.described
        assert world.call() and world.call()
        assert world.described == described + 3  # the one that stays, and then each connection again


def test_a_server_that_took_over_the_slot_of_one_that_left_is_no_clash(world):
    world.start("ab")
    world.call()
    world.b.info = replace(world.a.info, address="b:7609")
    world.a.info = replace(world.a.info, address="another:7609")
    assert world.call() and world.asked == "ab" and world.states.count("closed") == 4


@pytest.mark.parametrize(("one", "other"), [(None, None), ("x", "y"), ("x", "x")])
def test_a_counter_is_taken_only_from_servers_of_one_cluster(world, one, other):
    world.start("ab")
    world.a.info, world.b.info = (
        replace(world.a.info, cluster_id=one),
        replace(world.b.info, cluster_id=other),
    )
    world.call(numbers := world.settings.calls.get_counter_ids("orders", 1))
    world.call(numbers) if one and one == other else world.fails(errors.ServerMismatch, numbers)
    assert world.call()


def test_discovery_reads_the_list_every_five_seconds_and_sooner_after_a_failure(world):
    world.start("a", discover=True)
    world.a.ring, reads = ["b:7609", "not:a:port:"], []
    for wait_s, faults in (0, []), (4.9, []), (0.2, []), (0.5, [BUSY]), (0.5, [BUSY]):
        world.now += wait_s
        world.b.faults = faults
        world.call()
        reads.append(len(world.spawned))
        while world.spawned:
            finish(world.spawned.pop())
        assert [(it.address.host, it.is_spare) for it in world.servers.all] == [("b", False), ("a", True)]
    assert reads == [1, 0, 1, 0, 1]
    world.session.close()
    assert "open" not in world.states


def test_a_connection_is_checked_once_and_only_for_calls_that_take_ids(world):
    world.start("ab", ordered=True)
    world.call(GET_TIMESTAMP)
    assert world.described == 0
    world.call()
    world.call()
    assert world.described == 1


def test_a_counters_numbers_are_not_held_to_the_order_of_ids(world):
    world.start("a", ordered=True)
    world.session.caller.order.saw(500)
    assert world.call(world.settings.calls.get_counter_ids("orders", 1)) == 100


def test_a_prefetched_id_counts_as_returned_once_it_is_taken(world):
    world.start("a", ordered=True, prefetch=3)
    world.fetch(1)
    assert world.session.ids.take() == world.session.caller.order.highest == 101


def test_with_no_prefetch_requests_overlap_and_ask_for_no_more_than_is_wanted(world):
    world.start("a")
    world.a.faults = [errors.InvalidRequest("Too many.", 5)]
    assert [len(world.fetch(wanted)) for wanted in (9, 2)] == [5, 2] and world.counts == [9, 5, 2]
    assert world.session.ids.max_requests == 4


def test_with_no_server_a_call_waits_for_the_list_and_then_says_why_there_is_none(world):
    world.start("a", timeout_s=0.025)
    world.servers.replace({})
    world.servers.problem = "None is registered."
    assert "None is registered." in world.fails(errors.DeadlineExceeded).message
    assert "None is registered." in world.session.caller.overdue().message
    assert world.now == START_S + 0.025


def test_a_call_that_no_server_will_answer_fails_at_once(world):
    world.start("ab")
    world.a.fault = world.b.fault = errors.ServerError("Broke.")
    world.fails(errors.ServerError)
    assert world.now == START_S


def test_with_fail_fast_a_call_makes_one_probe_however_long_that_takes(world):
    world.start("ab", fail_fast=True)
    world.a.fault = world.b.fault = SILENT
    for _ in range(2):
        world.fails(errors.Unavailable)
        world.now += 1
    assert world.asked == "aba"


def test_a_call_that_finds_no_free_connection_in_time_leaves_nothing_behind(world):
    world.start("a")
    world.try_enter = lambda: False
    assert "timed out" in world.fails(errors.DeadlineExceeded).message and not world.calls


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


@pytest.mark.parametrize("rule", [clashes.ids_clash, clashes.counters_clash])
def test_a_server_that_is_not_ready_clashes_with_none(world, rule):
    one, other = world.a.info, replace(world.a.info, address="b:7609")
    assert rule(one, other)
    assert rule(replace(one, ready=False), other) is rule(one, replace(other, ready=False)) is None


def test_a_full_timeout_replaces_an_earlier_error_in_the_report(world):
    world.start("a", attempt_timeout_s=5)
    world.a.faults, world.a.fault = [REFUSED], SILENT
    assert "timed out" in world.fails(errors.DeadlineExceeded).message


@pytest.fixture
def three(world):
    """A pool with two connections that are held, and then one that is idle."""
    three = Pool(world)
    for _ in range(3):
        three.add(finish(world.connect(Address("a", 7609), 0, has_failed=False)), 10)
    three.give_back(world.links[2])
    return three


@pytest.mark.parametrize("with_others", [False, True])
def test_a_dropped_connection_takes_the_others_with_it_only_once(world, three, with_others):
    failed, held, _ = world.links
    three.drop(failed, with_others=with_others)
    assert world.states[2] == ("closed" if with_others else "open")
    three.add(new := Link(world, "a"), 10)
    three.drop(failed, with_others=True)
    for connection in failed, held, new:
        three.give_back(connection)
    assert three.open == ({new} if with_others else {new, *world.links[1:]})


def test_a_connection_that_owes_a_reply_or_whose_pool_is_retired_is_not_kept(world, three):
    world.links[0].in_step = False
    three.give_back(world.links[0])
    assert world.states == ["closed", "open", "open"]
    three.retire()
    assert world.states == ["closed", "open", "closed"]
    three.give_back(world.links[1])
    assert not three.open


def test_a_refusal_is_an_answer_so_fail_fast_sees_no_outage(world):
    world.start("ab", fail_fast=True)
    world.a.faults, world.b.faults = [BUSY], [REFUSED]
    assert world.call() == 100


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
    world.a.next_id = 500
    assert world.call() == 500
    assert world.call(GET_TIMESTAMP) == 500 and len(world.calls) == 3
