"""The clients behind Debian's HAProxy, with the configuration that we ship."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from client.conftest import OnLoop
from conformance.watching import keep_calling, worker
from harness.processes import wait_for
from snowflaked_client import AsyncClient, Client, DeadlineExceeded, ServerMismatch


def load(*clients):
    """Calls from four threads."""
    return keep_calling(*(lambda it=it: [it.get_id() for _ in range(8)] for it in (clients * 4)[:4]))


def test_no_call_fails_through_a_refusal_a_freeze_and_a_rolling_restart(haproxy, new_server, background_loop):
    pair = [new_server("--worker-id", n, "--drain-s", 2, steppable_clock=True).launch() for n in (1, 2)]
    first, second = (server.wait_until() for server in pair)
    options = {"servers": haproxy.start(pair).address, "max_connection_age_s": 0.1, "timeout_s": 20}
    awaited = OnLoop(AsyncClient(**options), background_loop)
    with Client(**options) as blocking, contextlib.closing(awaited), load(blocking, awaited) as served_by:
        served_by(1, 2)
        first.set_clock(-600_000)
        served_by(2)
        wait_for(lambda: "ids-1 is DOWN" in haproxy.log(), "the check of /readyz")
        first.set_clock(0)
        served_by(1, 2)
        second.pause()
        served_by(1)
        second.resume()
        served_by(1, 2)
        for server in pair:
            assert server.stop() == 0
            server.start()
            served_by(1, 2)


def test_a_busy_client_settles_on_the_server_that_answers(connect, haproxy, trio):
    client = connect(haproxy.start(trio[:2], checks=False).address, timeout_s=20)
    with load(client) as served_by, ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda _: client.get_timestamp(), range(200)))  # opens several connections
        trio[0].set_clock(-600_000)
        before = trio[0].metric("snowflaked_calls_total")
        list(threads.map(lambda _: client.get_ids(2), range(1000)))
        served_by(2)
    assert trio[0].metric("snowflaked_calls_total") - before < 200


def test_ordered_ids_rise_while_connections_move_between_servers(connect, haproxy, trio):
    client = connect(haproxy.start(trio[:2], checks=False).address, ordered=True, max_connection_age_s=0.001)
    trio[0].set_clock(3)
    ids = [client.get_id() for _ in range(200)]
    assert ids == sorted(set(ids)) and set(map(worker, ids)) == {1, 2}


def test_with_no_backend_a_client_without_tls_is_not_told_to_check_tls(connect, haproxy, new_server):
    haproxy.start([new_server(), new_server()])
    wait_for(lambda: "has no server available" in haproxy.log())
    with pytest.raises(DeadlineExceeded, match="balancer with no healthy server") as failure:
        connect(haproxy.address, timeout_s=0.5, attempt_timeout_s=0.5).get_id()
    assert "TLS" not in failure.value.message


def test_two_servers_with_one_slot_are_noticed_behind_one_address(haproxy, trio, new_server):
    twin = new_server("--datacenter-id", 1, "--worker-id", 1).start()
    haproxy.start([trio[0], twin], checks=False)
    with Client(haproxy.address, max_connections=1, max_connection_age_s=1e-6, timeout_s=30) as client:
        with pytest.raises(ServerMismatch):
            for _ in range(10):  # another connection, as the one that awaited HAProxy, can take a turn
                client.get_id()
        for _ in range(3):
            with pytest.raises(ServerMismatch, match=f"{twin.address} .at {haproxy.address}.*slot 1-1"):
                client.get_id()
        assert client.describe().ready
