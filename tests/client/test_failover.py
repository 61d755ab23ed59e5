import contextlib
import logging
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.processes import free_port, wait_for
from harness.proxy import Proxy
from snowflaked_client import (
    Client,
    DeadlineExceeded,
    InvalidSystemClock,
    OutcomeUnknown,
    ProtocolError,
    Unavailable,
)
from snowflaked_client._common.wire.bounds import REPLY
from snowflaked_client._common.wire.codec import encode, envelope
from snowflaked_client._common.wire.dialect import FRAMED_BINARY
from snowflaked_client._failover.failures import QUICK_REFUSALS


def workers(client, calls):
    return Counter(client.get_id() >> 12 & 31 for _ in range(calls))


def addresses(servers):
    return [server.address for server in servers]


def nobody():
    return f"127.0.0.1:{free_port()}"


def test_the_own_datacenter_is_preferred_for_as_long_as_it_answers(connect, trio):
    assert workers(connect(addresses(trio), datacenter_id=1), 30).keys() == {1, 2}
    client = connect(addresses(trio), datacenter_id=2)
    assert workers(client, 30).keys() == {3}
    trio[2].set_clock(-60_000)
    assert workers(client, 30).keys() == {1, 2}
    trio[2].set_clock(0)
    wait_for(lambda: workers(client, 10).keys() == {3})


def test_when_nobody_answers_the_error_names_each_server_and_the_cure(connect, trio):
    trio[0].pause()
    dead = nobody()
    with pytest.raises(DeadlineExceeded) as failure:
        connect([dead, trio[0].address], timeout_s=0.4).get_id()
    for part in (
        "0.4 s",
        f"{dead}: connection refused",
        f"{trio[0].address}: timed out",
        "Is a server running",
    ):
        assert part in failure.value.message


def test_retries_back_off_and_end_at_the_deadline(connect, relay):
    relay.spoil = lambda method, reply: None
    began = time.monotonic()
    with pytest.raises(DeadlineExceeded, match="closed the connection"):
        connect(relay.address, timeout_s=0.4).get_id()
    assert time.monotonic() - began >= 0.39
    assert 2 <= len(relay.calls) <= 7


def test_a_reply_that_trickles_does_not_stretch_the_deadline(connect, relay):
    relay.spoil = lambda method, reply: (time.sleep(0.05) or bytes([byte]) for byte in reply)
    with pytest.raises(DeadlineExceeded):
        connect(relay.address, timeout_s=0.2).get_id()


def test_a_clock_that_is_back_past_the_deadline_is_reported_without_waiting(connect, trio, new_relay):
    relay = new_relay(trio[0])
    client = connect(relay.address, timeout_s=30)
    client.get_id()
    trio[0].set_clock(-600_000)
    for call in (client.get_id, lambda: client.get_ids(2)):
        with pytest.raises(InvalidSystemClock, match=r"^Clock moved backwards"):
            call()
    assert [relay.methods.count(call) for call in ("get_id", "get_ids")] == [
        1 + QUICK_REFUSALS,
        QUICK_REFUSALS,
    ]


def test_a_refusal_drops_every_connection_to_that_address(connect, trio, new_relay):
    relay, together = new_relay(trio[0]), threading.Barrier(3, timeout=30)
    client = connect(relay.address, timeout_s=60)
    client.get_id()
    relay.spoil = lambda method, reply: (method == "get_timestamp" and together.wait(), reply)[1]
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda _: client.get_timestamp(), range(3)))
    trio[0].set_clock(-600_000)
    relay.calls.clear()
    with pytest.raises(InvalidSystemClock):
        client.get_id()
    assert len({number for number, _ in relay.calls if number < 3}) == 1
    wait_for(lambda: not relay.open)


def test_a_clock_that_catches_up_within_the_deadline_is_waited_for(connect, trio):
    client = connect(trio[0].address)
    first = client.get_id()
    trio[0].set_clock(-800)
    assert client.get_id() > first


def test_a_server_that_is_not_ready_is_passed_over_and_alone_gives_its_own_reason(
    new_server, trio, new_relay
):
    lost = new_server("--zookeeper", nobody()).start(ready=False)
    relay = new_relay(lost)
    with Client([lost.address, trio[0].address]) as client:
        assert workers(client, 10) == {1: 10}
    with Client(relay.address, timeout_s=0.5) as client:
        with pytest.raises(Unavailable, match="ZooKeeper"):
            client.get_id()
        relay.calls.clear()
        with pytest.raises(Unavailable):
            client.list_rings()
        assert relay.methods == ["list_rings"] * QUICK_REFUSALS  # only calls for IDs wait


def test_a_change_whose_reply_is_lost_is_not_repeated(connect, server, new_relay, name):
    relays = [new_relay(server), new_relay(server)]
    for relay in relays:
        relay.spoil = lambda method, reply: None if method == "change_ring" else reply
    client = connect(addresses(relays), admin_token=server.admin_token)
    with pytest.raises(OutcomeUnknown, match="change_ring"):
        client.put_ring(name, ["a"])
    assert (relays[0].methods + relays[1].methods).count("change_ring") == 1
    assert client.get_ring(name).version == 1
    client.delete_ring(name)


@pytest.mark.parametrize(
    ("fields", "error", "times"),
    [
        ({"message": "Lost.", "outcome_unknown": True}, OutcomeUnknown, 1),
        ({"message": "The change may have happened: look before you try again."}, OutcomeUnknown, 1),
        ({"message": "Lost."}, Unavailable, QUICK_REFUSALS),
    ],
)
def test_a_change_is_in_doubt_by_the_field_or_by_a_released_servers_phrase(
    connect, relay, idl, fields, error, times
):
    body = encode(FRAMED_BINARY, idl.Snowflaked.delete_ring_result(unavailable=idl.Unavailable(**fields)))
    relay.spoil = lambda method, reply: (
        envelope(FRAMED_BINARY, b"delete_ring", REPLY, reply[23:27], body)
        if method == "delete_ring"
        else reply
    )
    with pytest.raises(error):
        connect(relay.address, admin_token="wrong", timeout_s=30).delete_ring("any")
    assert relay.methods.count("delete_ring") == times


def test_without_retry_each_address_is_asked_once_and_nothing_is_logged(connect, relay, caplog):
    caplog.set_level(logging.DEBUG, "snowflaked_client")
    relay.spoil = lambda method, reply: None
    with pytest.raises(DeadlineExceeded, match=r"^No server answered\. .*connection refused"):
        connect([nobody(), relay.address], retry=False, timeout_s=3600).get_timestamp()
    assert len(relay.calls) == 1 and not caplog.records


def test_a_failover_is_logged_with_its_cause(connect, trio, caplog):
    client = connect(addresses(trio[:2]))
    workers(client, 2)
    assert not caplog.records
    trio[0].set_clock(-60_000)
    workers(client, 2)
    record = caplog.records[0]
    assert (record.name, record.levelname) == ("snowflaked_client", "WARNING")
    assert f"get_id failed over to {trio[1].address}. {trio[0].address}: Clock moved" in record.message


class CutAtWord(Proxy):
    """Drops a connection when it is about to carry the word "doomed"."""

    def _forward(self, source, sink, data):
        if b"doomed" in data:
            sink.shutdown(socket.SHUT_RDWR)
        super()._forward(source, sink, data)


def test_a_change_that_zookeeper_did_not_confirm_is_not_repeated(new_server, zookeeper, chroot, new_relay):
    token = "a-token-that-is-long-enough"
    with contextlib.closing(CutAtWord(zookeeper.port)) as link:
        server = new_server(
            "--zookeeper", link.address + chroot, env={"SNOWFLAKED_ADMIN_TOKEN": token}
        ).start()
        relays = [new_relay(server), new_relay(server)]
        with Client(addresses(relays), admin_token=token, timeout_s=30) as client:
            client.put_ring("cache", ["a"])
            for relay in relays:
                relay.calls.clear()
            with pytest.raises(OutcomeUnknown):
                client.add_ring_nodes("cache", ["doomed"])
    assert (relays[0].methods + relays[1].methods).count("change_ring") == 1


def test_a_change_is_not_sent_to_a_stopped_server(connect, trio, trio_token, name):
    client = connect(addresses(trio[:2]), admin_token=trio_token, attempt_timeout_s=0.4)
    workers(client, 2)
    trio[0].pause()
    assert [client.put_ring(name, [node]).version for node in "ab"] == [1, 2]


def test_connections_that_were_closed_while_idle_cost_no_call(connect, server, relay, name):
    client = connect(relay.address, admin_token=server.admin_token)
    for call in (client.get_id, lambda: client.put_ring(name, ["a"]), lambda: client.delete_ring(name)):
        client.get_id()
        relay.hang_up()
        wait_for(lambda: not relay.open)
        call()
    assert relay.connections == 4


def test_a_late_reply_is_never_taken_for_the_next_call(connect, relay):
    late, release = [], threading.Event()

    def hold(method, reply):
        if method == "get_id" and not late:
            late.append(int.from_bytes(reply[-9:-1]))
            release.wait()
        return reply

    relay.spoil = hold
    client = connect(relay.address, attempt_timeout_s=0.2)
    ids = [client.get_id()]
    release.set()
    ids += [client.get_id() for _ in range(5)]
    assert min(ids) > late[0]
    assert relay.calls.count((0, "get_id")) == 1


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda reply: reply[:21] + b"\x63" + reply[22:], "another call"),
        (lambda reply: reply[:22] + b"\x0b\0\0\x7f\xff\xff\xff" + bytes(5), "past its limit"),
        (lambda reply: reply[:22] + b"\x04" + reply[23:], "in place of int"),
        (lambda reply: b"\x7f" + reply[1:], "oversized frame"),
        (lambda reply: b"SSH-2.0-OpenSSH\r\n", "SSH"),
    ],
)
def test_a_reply_that_is_not_the_answer_is_a_protocol_error(connect, relay, spoil, complaint):
    relay.spoil = lambda method, reply: spoil(reply) if method == "get_id" else reply
    with pytest.raises(ProtocolError, match=complaint):
        connect(relay.address).get_id()
    assert relay.methods == ["describe", "get_id"]


def test_a_reply_that_comes_twice_gives_no_id_twice(connect, relay):
    relay.spoil = lambda method, reply: reply * 2 if method == "get_id" else reply
    client = connect(relay.address)
    assert len({client.get_id() for _ in range(5)}) == 5


def test_the_http_port_is_named_as_the_mistake(connect, server):
    with pytest.raises(ProtocolError, match=r"looks like HTTP.*Thrift port"):
        connect(f"127.0.0.1:{server.http_port}").get_id()


def test_the_hook_sees_each_attempt_and_its_own_error_fails_no_call(connect, server, caplog):
    seen, dead = {}, nobody()

    def hook(call, address, seconds, error):
        seen[address] = call, 0 < seconds < 30, type(error)
        raise ZeroDivisionError

    client = connect([dead, server.address], on_attempt=hook, timeout_s=30)
    assert client.get_id() < client.get_id()
    assert seen == {
        dead: ("get_id", True, ConnectionRefusedError),
        server.address: ("get_id", True, type(None)),
    }
    assert "ZeroDivisionError" in caplog.text


def test_close_does_not_wait_for_a_frozen_server_to_list_the_others(connect, relay):
    relay.holding = {"get_ring"}
    client = connect(relay.address, discover=True, timeout_s=3600)
    client.get_id()
    wait_for(lambda: relay.held)
    client.close()
    wait_for(lambda: not relay.open and "snowflaked-client" not in {it.name for it in threading.enumerate()})
