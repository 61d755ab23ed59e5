"""The failover rules on a simulated clock, against servers whose faults are scripted.

The tests on real servers show that the rules work. These pin their exact counts and waits.
"""

import asyncio
import contextlib
import copy
import inspect
import logging
import socket
import ssl
import sys

import pytest

from client.simulated import BUSY, REFUSED, SILENT, START_S, Link, finish
from snowflaked_client import errors
from snowflaked_client._api.calls import GET_TIMESTAMP
from snowflaked_client._common.address import Address
from snowflaked_client._failover import failures
from snowflaked_client._failover.pool import Pool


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


def test_a_caller_that_runs_out_of_time_gets_no_error_of_another_counter(world):
    world.start("a", timeout_s=1)
    world.a.fault = errors.Unavailable("Counter tickets has too few numbers here.")
    caller = world.session.caller
    world.fails(errors.SnowflakedError, caller.settings.calls.get_counter_ids("tickets", 1))
    assert "tickets" not in caller.overdue().message + caller.overdue("orders").message
    assert "tickets" in caller.overdue("tickets").message


def test_jitter_only_shortens_a_wait(world):
    world.start("a", max_connection_age_s=4)
    world.random.uniform, world.a.faults = min, [REFUSED] * 2
    for wait_s in 0, 2.9, 0.2:
        world.now += wait_s
        world.call()
    assert world.times[:3] == [0, 0.01, 0.03] and world.states == ["closed"] * 3 + ["open"]


def test_the_backoff_does_not_overflow_in_a_long_call(world):
    world.start("a", timeout_s=600)
    world.a.faults = [REFUSED] * 1100
    assert world.call() == 100


def test_a_wait_that_is_over_before_it_begins_is_no_error(world):
    world.start("a")
    world.a.faults, world.tick_s = [REFUSED], 0.015
    assert world.call() == 100


def test_a_silent_server_costs_a_fifth_of_the_time_and_is_then_avoided(world):
    world.start("ab")
    world.a.fault = SILENT
    assert [world.call() for _ in range(3)] == [100, 101, 102]
    assert (world.asked, world.times, world.avoided_s) == ("abbb", [0, 1, 1, 1], [15, 0])
    assert world.states == ["closed", "open"] and not world.spawned


@pytest.mark.parametrize(
    ("attempt_s", "faults", "why", "avoided_s"),
    [
        (3, [SILENT], "timed out", 0.1),
        (3, [REFUSED, SILENT], "connection refused", 0.2),
        (3, [REFUSED, OSError("No route"), SILENT], "No route", 0.4),
        (1, [REFUSED, SILENT], "timed out", 15),
    ],
)
def test_a_timeout_says_little_of_its_server_if_the_deadline_cut_it_short(
    world, attempt_s, faults, why, avoided_s
):
    world.start("a", timeout_s=1, attempt_timeout_s=attempt_s)
    world.a.faults = list(faults)
    assert why in world.fails(errors.DeadlineExceeded).message
    assert world.now == START_S + 1 and world.avoided_s == [avoided_s]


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


def tls_error(**details):
    vars(error := ssl.SSLError(1, "Bad.")).update(details)
    return error


@pytest.mark.parametrize(
    ("fault", "kind", "why", "cure"),
    [
        (errors.ProtocolError("Junk."), errors.ProtocolError, "Junk. ", "both sides use TLS or neither?"),
        (errors.ServerError("Broke."), errors.ServerError, "Broke. ", "the server's log."),
        (tls_error(), errors.TlsError, "TLS failed (Bad)", "wants a client certificate."),
        (tls_error(reason="ALERT"), errors.TlsError, "TLS failed (ALERT)", "wants a client certificate."),
        (tls_error(reason="X", verify_message="Old"), errors.TlsError, "TLS failed (Old)", "certificate."),
        (tls_error(verify_code=85), errors.TlsError, "TLS failed", "reissue any other that fails."),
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


@pytest.mark.parametrize("option", [{"tls": True}, {"tls_ca": __file__}])
def test_a_client_with_tls_that_is_hung_up_on_is_told_to_check_tls(world, option):
    world.start("a", retry=False, **option)
    world.a.fault = ConnectionResetError()
    assert "do both sides use TLS" in world.fails(errors.DeadlineExceeded).message


def test_a_program_that_never_imported_ssl_fails_over(world, monkeypatch):
    monkeypatch.delitem(sys.modules, "ssl")
    world.start("ab")
    world.a.fault = REFUSED
    assert world.call() == 100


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


def test_a_call_under_way_opens_no_connection_once_the_client_is_closed(world):
    world.start("a")
    world.a.faults = [None, lambda: world.session.close() or ConnectionResetError()]
    world.call()
    world.fails(errors.ClientClosed)
    assert world.states == ["closed"]


def test_a_closed_client_says_so_even_if_it_knows_no_server(world):
    world.start("a")
    world.servers.replace({})
    world.session.close()
    world.fails(errors.ClientClosed)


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


def test_a_first_call_warns_of_a_failover_if_there_are_two_addresses(world, caplog):
    world.start("ab")
    world.a.fault = REFUSED
    world.call()
    assert [it.levelname for it in caplog.records] == ["WARNING"]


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


def test_discovery_makes_one_read_at_a_time_which_closing_cancels(world):
    world.start("a", discover=True)
    for _ in range(2):
        world.call()
        world.now += 6
    world.session.close()
    assert [inspect.getcoroutinestate(read) for read in world.spawned] == [inspect.CORO_CLOSED]


def test_closing_interrupts_a_thread_that_reads_the_list(world):
    world.spawn = lambda work: world.spawned.append(work) or (lambda: None)  # a thread cannot be cancelled
    world.start("a", discover=True)
    seen = []
    world.a.faults = [None, lambda: world.session.close() or seen.extend(world.states)]
    world.call()
    finish(world.spawned.pop())
    assert seen == ["closed", "interrupted"]


def test_a_forked_child_lets_go_of_discoverys_connection_too(world):
    world.start("a", discover=True)
    world.call()
    finish(world.spawned.pop())
    world.session.disown()
    assert world.states == ["disowned"] * 2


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


@pytest.mark.parametrize(("names", "asked"), [("ab", "abab"), ("a", "aaa")])
def test_with_fail_fast_a_call_makes_one_probe_however_long_that_takes(world, names, asked):
    world.start(names, fail_fast=True)
    world.a.fault = world.b.fault = SILENT
    for wait_s in 0, 1, 0:
        world.now += wait_s
        world.fails(errors.Unavailable)
    assert world.asked == asked


def test_a_call_that_finds_no_free_connection_in_time_leaves_nothing_behind(world):
    world.start("a")
    world.try_enter = lambda: False
    assert "timed out" in world.fails(errors.DeadlineExceeded).message and not world.calls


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
