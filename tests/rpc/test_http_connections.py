"""HTTP connections on the Thrift port, over plain TCP and over TLS, and the clients that people use."""

import os
import signal
import socket
import subprocess

import pytest

from harness.processes import wait_for
from wire import HttpWire, Wire, request

DROPPED = "snowflaked_connections_dropped_total"

JAVA = """
import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.*;
import java.net.http.HttpRequest.BodyPublishers;

public class Caller {
  public static void main(String[] args) throws Exception {
    var client = HttpClient.newHttpClient();
    var leaf = HttpRequest.newBuilder(URI.create(args[0] + "/api/snowflake/get/order_id"));
    for (var request : java.util.List.of(
        leaf.copy().POST(BodyPublishers.ofString("a=b")),
        leaf.copy().POST(BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(new byte[9]))),
        leaf.copy().POST(BodyPublishers.ofString("a=b")).expectContinue(true),
        leaf.copy())) {
      var body = client.send(request.build(), HttpResponse.BodyHandlers.ofString()).body();
      System.out.println(Long.parseLong(body));
    }
  }
}
"""
NODE = """
const base = process.argv[1];
await fetch(`${base}/v1/id`, {method: "HEAD"});
console.log(String(BigInt(await (await fetch(`${base}/v1/id`)).text())));
console.log((await (await fetch(`${base}/v1/ids?count=2`)).json()).ids.join("\\n"));
console.log(await (await fetch(`${base}/api/snowflake/get/a_b`, {method: "POST", body: "x"})).text());
"""


def url(server):
    return f"{'https' if server.tls else 'http'}://{server.address}"


def assert_prints_four_ids(*command, **env):
    done = subprocess.run(command, capture_output=True, text=True, timeout=100, env=os.environ | env)
    assert done.returncode == 0, done.stderr
    ids = list(map(int, done.stdout.split()))
    assert len(ids) == 4 and ids == sorted(set(ids))


def test_curl_gets_ids_on_one_connection(port, authority):
    before = port.metric("snowflaked_connections_accepted_total")
    curl = ["curl", "-fsS", "--noproxy", "*", "--http2", "--cacert", authority.cert]
    assert_prints_four_ids(*curl, *[f"{url(port)}/v1/id"] * 4)
    assert port.metric("snowflaked_connections_accepted_total") == before + 1


def test_nodes_fetch_gets_ids(port, authority):
    node = ["node", "--input-type=module", "-e", NODE, url(port)]
    assert_prints_four_ids(*node, NODE_EXTRA_CA_CERTS=str(authority.cert))


def test_javas_http_client_gets_ids_while_it_offers_http2(port, authority, tmp_path):
    (tmp_path / "Caller.java").write_text(JAVA)
    flags, store = [], tmp_path / "trust.p12"
    if port.tls:
        keytool = ["keytool", "-importcert", "-noprompt", "-file", authority.cert, "-storepass", "public"]
        subprocess.run([*keytool, "-keystore", store], check=True, capture_output=True)
        flags = [f"-Djavax.net.ssl.trustStore={store}", "-Djavax.net.ssl.trustStorePassword=public"]
    assert_prints_four_ids("java", *flags, tmp_path / "Caller.java", url(port))


def test_pipelined_requests_are_answered_in_order_even_after_a_half_close(port):
    targets = [*["/v1/id"] * 300, "/v1/ids?count=10000", "/none", "/v1/rings/servers/lookup?key=a&replicas=2"]
    with HttpWire(port) as wire:
        wire.send(b"".join(map(request, targets * 2)))
        wire.half_close()
        first, second = ([wire.reply() for _ in targets] for _ in range(2))
        assert wire.is_closed()
    ids = []
    for *singles, batch, missing, owner in (first, second):
        ids += map(int, [*(reply.text for reply in singles), *batch.json()["ids"]])
        assert (missing.status, owner.text) == (404, f"{port.address}\n")
    assert len(ids) == 20_600 and ids == sorted(set(ids))


@pytest.mark.parametrize("target", ["/v1/id?useragent=last", "/v1/ids?useragent=last&count=10000"])
@pytest.mark.parametrize(("version", "headers"), [("1.0", []), ("1.1", ["Connection: close"])])
def test_nothing_runs_after_a_request_that_ends_the_connection(port, target, version, headers):
    with HttpWire(port) as wire:
        for _ in range(2):
            kept = wire.ask("/v1/id", "Connection: Keep-Alive", version="1.0")
            assert kept.headers["Connection"] == "keep-alive"
        wire.send(request(target, *headers, version=version) + request("/v1/id?useragent=too-late"))
        reply = wire.reply()
        assert (reply.status, reply.headers["Connection"]) == (200, "close")
        assert wire.is_closed()
    assert port.metric("snowflaked_ids_total", useragent="too-late") == 0


def test_a_request_that_cannot_be_read_gets_a_400_after_those_before_it(port):
    before = port.metric(DROPPED, reason="malformed")
    unreadable = [
        (request("/v1/id", "no colon"), "not valid HTTP"),
        (request("/v1/id", "Content-Length: 1", "Transfer-Encoding: chunked"), "not valid HTTP"),
        (request("/v1/id", version="2.0"), "HTTP/2.0"),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "not valid HTTP"),
        (b"GET /v1/id HTTP/1.1\n\n", "not valid HTTP"),
        (request("/v1/id", "Cookie: " + "a" * 16_384), "headers are over 16 KiB"),
        (request("/v1/id", "Content-Length: 16385", "Expect: 100-continue"), "body is over 16 KiB"),
    ]
    for data, words in unreadable:
        with HttpWire(port) as wire:
            wire.send(request("/v1/id") + data)
            assert wire.reply().status == 200
            reply = wire.reply()
            assert (reply.status, reply.headers["Connection"]) == (400, "close")
            assert words in reply.json()["message"]
            assert wire.is_closed()
    assert port.metric(DROPPED, reason="malformed") == before + len(unreadable)


def test_stalled_and_deaf_clients_are_dropped_but_an_idle_one_may_stay(new_port):
    server = new_port("--frame-timeout-s", 1, "--unread-timeout-s", 0.5).start()
    with HttpWire(server) as idle, HttpWire(server) as head, HttpWire(server) as body, Wire(server) as deaf:
        idle.send(request("/v1/id") + b"\r\n")
        assert idle.reply().status == 200
        head.send(request("/v1/id")[:-1])
        body.send(request("/api/snowflake/get/a", "Content-Length: 2", method="POST", body=b"1"))
        deaf.send(request("/v1/ids?count=10000&useragent=deaf") * 1000)
        assert head.is_closed() and body.is_closed()
        wait_for(lambda: server.metric(DROPPED, reason="unread_timeout"))
        assert idle.ask("/v1/id").status == 200
    assert server.metric(DROPPED, reason="frame_timeout") == 2
    assert server.metric("snowflaked_ids_total", useragent="deaf") < 1000 * 10_000 / 4
    assert server.metric("snowflaked_buffered_bytes") == 0


def test_a_caller_that_hangs_up_while_it_waits_for_its_quota_gives_up_its_place(new_port):
    server = new_port().start()
    with Wire(server) as client:
        assert 0 in client.ask("put_quota", server.admin_token, ("job", 1.0, 50.0, None, 55_000))
        with HttpWire(server) as wire:
            assert wire.ask("/v1/ids?count=50&useragent=job").status == 200
            wire.send(request("/v1/ids?count=50&useragent=job"))
            wait_for(lambda: server.metric("snowflaked_quota_waits_total") == 1)
        wait_for(lambda: server.metric("snowflaked_connections") == 1, "the hang-up", 15)
        assert client.ask("get_id", "job")[0] > 0  # within the timeout, which 50 s more would pass


def test_a_draining_server_answers_and_then_closes(new_port):
    server = new_port("--drain-s", 60).start()
    with HttpWire(server) as regular, HttpWire(server) as pipelining, HttpWire(server) as idle:
        assert all("Connection" not in wire.ask("/v1/id").headers for wire in (regular, regular, idle))
        server.send(signal.SIGTERM)
        wait_for(lambda: server.http("/readyz")[0] == 503)
        pipelining.send(request("/v1/id") * 3)
        replies = [regular.ask("/v1/id"), *(pipelining.reply() for _ in range(3))]
        assert [reply.status for reply in replies] == [200] * 4
        assert [reply.headers["Connection"] for reply in replies] == ["close", None, None, "close"]
        assert regular.is_closed() and pipelining.is_closed()
        assert server.stop() == 0
        assert idle.is_closed()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"GET /v1/id HTTP/1.1\r\n\r\n", "one Host"),
        (request("/v1/id", "Host: y"), "one Host"),
        (b"GET /v1/id HTTP/1.1\r\nHost: a b\r\n\r\n", "not a host"),
        (
            request("/v1/id", "Connection: keep-alive", "Transfer-Encoding: chunked", version="1.0"),
            "HTTP/1.0",
        ),
        (request("/v1/id", "Connection: Upgrade", "Upgrade: h2c", "Transfer-Encoding: gzip"), "is chunked"),
    ],
)
def test_a_request_that_a_proxy_could_read_another_way_is_refused(server, data, words):
    with HttpWire(server) as wire:
        wire.send(data + b"0\r\n\r\n")
        reply = wire.reply()
        assert reply.status == 400 and words in reply.json()["message"] and wire.is_closed()


def test_a_client_that_sends_all_of_an_oversized_body_can_still_read_the_400(port):
    with HttpWire(port) as wire:
        wire.socket.sendall(request("/v1/id", f"Content-Length: {8 << 20}", body=bytes(8 << 20)))
        assert "body is over 16 KiB" in wire.reply().text


def test_a_proxy_protocol_header_is_named_with_the_setting_to_change(new_port):
    for header in (b"PROXY TCP4 10.0.0.1 10.0.0.2 1 2\r\n", b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0"):
        server = new_port().start()
        for number in (server.port, server.http_port):
            with socket.create_connection(("127.0.0.1", number), 20) as connection:
                connection.sendall(header + request("/healthz"))
                said = connection.makefile("rb").read()
        assert b"send-proxy in HAProxy" in said
        wait_for(lambda server=server: "send-proxy in HAProxy" in server.log(), "the warning")
