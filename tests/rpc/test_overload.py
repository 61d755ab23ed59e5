"""Thousands of connections at once. The tests count calls and bytes, so a slow machine changes nothing."""

import contextlib
import resource
import signal
import socket
import sys
from pathlib import Path

import pytest

from harness.processes import wait_for
from wire import DIALECTS, HttpWire, Wire, call, read_reply

BUFFERED = "snowflaked_buffered_bytes"
DROPPED = "snowflaked_connections_dropped_total"
WITHOUT_EPOLL = "import asyncio, select, snowflaked.cli; del select.epoll; snowflaked.cli.main()"


@pytest.fixture
def connect():
    """Opens connections to a server, and sends the same bytes on each."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with contextlib.ExitStack() as stack:

        def open_(server, count, data=b""):
            sockets = []
            for _ in range(count):
                sockets.append(stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 60)))
                with contextlib.suppress(ConnectionError):
                    sockets[-1].sendall(data)
            return sockets

        yield open_


def resident_mb(server):
    return int(Path(f"/proc/{server.pid}/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024


def test_beside_6000_busy_connections_newcomers_probes_timers_and_renewals_get_their_turn(
    new_server, hosts, connect
):
    server = new_server("--zookeeper", hosts, "--lease-s", 12, "--max-buffered-mb", 256).start()
    busy = connect(server, 6000)
    wait_for(lambda: server.metric("snowflaked_connections") == 6000)
    server.send(signal.SIGSTOP)  # so that it finds all the work at once, however slow this test is
    work = call("describe", dialect=DIALECTS["unframed-compact"]) * 1000
    for each in busy:
        each.sendall(work)
    newcomers = connect(server, 800, call("get_id", "newcomer"))
    server.send(signal.SIGCONT)

    assert server.http("/readyz", 10)[0] == 200
    assert server.metric("snowflaked_calls_total", method="describe") > 0
    ids = {read_reply(each.makefile("rb", 0))[2][0] for each in newcomers}
    assert len(ids) == 800
    # A renewal needs a timer, the disk thread and ZooKeeper's thread.
    remaining_s = [server.metric("snowflaked_lease_remaining_seconds")]

    def renewed():
        assert server.http("/readyz", 10)[0] == 200
        remaining_s.append(server.metric("snowflaked_lease_remaining_seconds"))
        return remaining_s[-1] > remaining_s[-2]

    wait_for(renewed)
    assert all(each.recv(1) for each in busy)
    assert server.metric("snowflaked_calls_total", method="describe") < 6000 * 1000, "it was not busy"
    assert server.metric("snowflaked_errors_total") == server.metric(DROPPED) == 0


@pytest.mark.parametrize(
    "start",
    [
        b"GET /v1/id HTTP/1.1\r\nCookie: " + b"a" * 15_000,
        b"POST /" + b"a" * 15_000 + b" HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n",
    ],
    ids=["header", "body"],
)
def test_unfinished_requests_stay_within_the_limit_and_their_memory_goes_back(new_server, connect, start):
    server = new_server("--max-buffered-mb", 32, "--frame-timeout-s", 100).start()
    at_rest = resident_mb(server)
    senders = connect(server, 3000, start)
    wait_for(lambda: server.metric(DROPPED, reason="buffers_full") >= 3000 - (32 << 20) // len(start))
    with HttpWire(server) as latest:  # its memory lies above the others', and keeps the heap from shrinking
        latest.send(start[:5000])
        assert resident_mb(server) - at_rest < 32 * 1.25
        for each in senders:
            each.close()
        wait_for(lambda: resident_mb(server) - at_rest < 10, "the memory to go back")


def test_an_unfinished_tls_record_is_counted_and_must_be_finished_in_time(new_server, authority):
    own = authority.issue()
    server = new_server("--tls-cert", own.cert, "--tls-key", own.key, "--frame-timeout-s", 3).start()
    server.tls = authority.client_context()
    with Wire(server) as wire:
        assert wire.ask("get_id", "a")[0] > 0
        socket.socket.sendall(wire.socket, b"\x17\3\3\x40\0" + bytes(15_000))
        wait_for(lambda: server.metric(BUFFERED) == 15_005, "the count", 10)
        wait_for(lambda: server.metric(DROPPED, reason="frame_timeout") == 1)
    assert server.metric(BUFFERED) == 0


def test_without_epoll_the_event_loops_transports_serve_the_same_calls_and_limits(new_port):
    server = new_port("--unread-timeout-s", 1)
    server.program = [sys.executable, "-c", WITHOUT_EPOLL, "serve"]
    with Wire(server.start()) as wire, HttpWire(server) as http, Wire(server) as deaf:
        deaf.send(call("get_ids", "deaf", 10_000) * 2000)
        ids = [wire.ask("get_id", "a")[0] for _ in range(3)] + [
            int(http.ask("/v1/id").text) for _ in range(3)
        ]
        wire.send(call("get_id", "a") * 300)
        wire.half_close()
        ids += [wire.reply()[2][0] for _ in range(300)]
        assert ids == sorted(set(ids)) and wire.is_closed()
        assert http.ask("/v1/id", "Content-Length: 99999", body=bytes(99_999)).status == 400
        assert http.is_closed()
        wait_for(lambda: server.metric(DROPPED, reason="unread_timeout"))
    assert server.stop() == 0
