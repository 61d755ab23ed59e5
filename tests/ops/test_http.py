import contextlib
import json
import socket

import pytest

from harness.processes import wait_for
from wire import Wire, call


def test_metrics_count_ids_calls_errors_and_latency_on_both_paths(new_server):
    server = new_server("--worker-id", 4).start()
    with Wire(server) as wire:
        for _ in range(131):
            wire.ask("get_id", "orders")
        wire.send(call("get_id", "users") * 100)
        assert all(wire.reply()[2][0] for _ in range(100))
        wire.ask("get_ids", "users", 10_000)
        wire.ask("get_ids", "users", 0)
        wire.ask("a method\nof the client's own")
        assert server.metric("snowflaked_connections") == 1
    assert server.metric("snowflaked_ids_total", useragent="orders") == 131
    assert server.metric("snowflaked_ids_total", useragent="users") == 10_100
    assert server.metric("snowflaked_calls_total", method="get_id") == 231
    assert server.metric("snowflaked_calls_total") == 234
    assert server.metric("snowflaked_call_duration_seconds_count") == 234
    assert server.metric("snowflaked_errors_total", method="get_ids", error="InvalidRequest") == 1
    assert server.metric("snowflaked_errors_total", method="unknown") == 1
    assert server.metric("snowflaked_sequence_exhaustions_total") >= 2
    assert server.metric("snowflaked_slot_info", worker_id="4") == 1
    assert 40 < server.metric("snowflaked_layout_remaining_seconds") / 86400 / 365 < 69


def test_useragents_past_a_thousand_share_one_label(new_server):
    server = new_server().start()
    with Wire(server) as wire:
        wire.send(b"".join(call("get_id", f"agent-{n}") for n in range(1500)))
        assert all(wire.reply()[2][0] for _ in range(1500))
    text = server.http("/metrics")[1]
    assert text.count("\nsnowflaked_ids_total{") == 1000 and text.count("# TYPE snowflaked_ids_total") == 1
    assert server.metric("snowflaked_ids_total", useragent="_other") == 501


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /readyz?verbose HTTP/1.0\r\n\r\n", 200),
        (b"HEAD /healthz HTTP/1.1\r\nHost: x\r\n\r\n", 200),
        (b"GET /other HTTP/1.1\r\nHost: x\r\n\r\n", 404),
        (b"GET /v1/id HTTP/1.1\r\nHost: x\r\n\r\n", 404),
        (b"GET /api/snowflake/get/a HTTP/1.1\r\nHost: x\r\n\r\n", 404),
        (b"GET /healthz HTTP/1.1\r\nno colon\r\n\r\n", 400),
        pytest.param(b"GET /healthz?" + b"a" * 16_384, 400, id="too large"),
        (b"POST /metrics HTTP/1.1\r\nHost: x\r\n\r\n", 405),
        (b"BREW /metrics HTTP/1.0\r\n\r\n", 405),
        (b"GET http://a_b:7610/healthz HTTP/1.0\r\n\r\n", 200),
        (b"GET /healthz HTTP/1.1\r\n\r\n", 400),
        (b"NONSENSE\r\n\r\n", 400),
        (call("get_id", "a"), 400),
    ],
)
def test_each_request_gets_its_status(server, request_, status):
    with socket.create_connection(("127.0.0.1", server.http_port), 20) as connection:
        connection.sendall(request_)
        assert connection.recv(12) == b"HTTP/1.1 %d" % status


def test_idle_connections_cannot_lock_out_a_probe(server):
    with contextlib.ExitStack() as stack:
        for _ in range(80):
            stack.enter_context(socket.create_connection(("127.0.0.1", server.http_port), 20))
        assert server.http("/healthz") == (200, "ok\n")


def test_logs_can_be_json_and_a_wildcard_host_without_tls_warns_once(new_server):
    server = new_server("--log-format", "json", "--host", "0.0.0.0").start()
    wait_for(lambda: "without TLS" in server.log())
    server.stop()
    lines = [json.loads(line) for line in server.log().splitlines() if line.startswith("{")]
    assert [line["level"] for line in lines if "without TLS" in line["message"]] == ["warning"]
    assert lines[-1].keys() == {"time", "level", "logger", "message"}
