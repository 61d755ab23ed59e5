"""What each HTTP route on the Thrift port answers."""

import json
import shlex
import subprocess
import time
from email.utils import parsedate_to_datetime
from urllib.parse import quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.processes import wait_for
from manual.blocks import blocks_run_by
from snowflaked import HashRing
from snowflaked.ids.layout import MAX_ID
from snowflaked.rpc.id_lists import IdList
from snowflaked.rpc.routes.ids import leaf_useragent
from snowflaked_client import Client
from snowflaked_client._common.useragent import check_useragent
from wire import HttpWire, request


@pytest.fixture
def wire(server):
    with HttpWire(server) as wire:
        yield wire


@pytest.fixture
def client(server):
    with Client(server.address, admin_token=server.admin_token, timeout_s=30) as client:
        yield client


def test_ids_share_one_order_and_one_ledger_with_thrift(wire, client):
    ids = [client.get_id()]
    for _ in range(3):  # the later ones take the shortcut
        reply = wire.ask("/v1/id")
        assert (reply.status, reply.text) == (200, f"{int(reply.text)}\n")
        ids.append(int(reply.text))
    ids.append(int(wire.ask("http://proxied.example/v1/id?useragent=orders&_=1").text))
    for count in (1, 10_000, 10_000):
        batch = wire.ask(f"/v1/ids?count={count}&useragent=batch").json()
        assert batch.keys() == {"ids"} and {type(id_) for id_ in batch["ids"]} == {str}
        ids += map(int, batch["ids"])
    ids.append(client.get_id())
    assert len(ids) == 20_007 and ids == sorted(set(ids))
    assert [client.trace_id(id_).useragent for id_ in ids[1:6]] == ["http"] * 3 + ["orders", "batch"]


@given(st.lists(st.tuples(st.integers(1000, MAX_ID - 3000), st.integers(1, 3000)), min_size=1, max_size=3))
def test_a_list_of_ids_is_written_as_the_json_module_would(runs):
    ids = [str(first + n) for first, count in runs for n in range(count)]
    assert IdList(runs).json().decode() == json.dumps({"ids": ids}) + "\n"


@pytest.mark.parametrize(
    ("key", "useragent"),
    [
        ("leaf-segment-test", "leaf-segment-test"),
        ("order_id", "order-id"),
        ("20260101_order", "leaf-20260101-order"),
        ("shop.order/?any=thing", "shop-order"),
        ("%E8%AE%A2%E5%8D%95", "leaf-e8aea2e58d95"),
        ("k" * 200, "k" * 128),
    ],
)
def test_leafs_route_gives_a_bare_id_for_any_key(wire, client, key, useragent):
    target = f"/api/snowflake/get/{key}"
    for reply in (wire.ask(target), wire.ask(target, "Content-Length: 3", method="POST", body=b"a=b")):
        assert reply.status == 200 and reply.text.isdigit()
        assert client.trace_id(int(reply.text)).useragent == useragent


@given(st.text(min_size=1) | st.text("9é_a", min_size=120, max_size=140))
def test_every_key_maps_to_a_useragent_that_maps_to_itself(key):
    useragent = check_useragent(leaf_useragent(key))
    assert leaf_useragent(useragent) == useragent


def test_leafs_decoding_gives_strings_in_utc_and_one_worker_number(new_server):
    server = new_server(env={"TZ": "CST-8"}).start()
    id_ = (1567733700834 - 1288834974657) << 22 | 39 << 12 | 3448
    with HttpWire(server) as wire:
        for method in ("GET", "POST"):
            assert wire.ask(f"/decodeSnowflakeId?snowflakeId={id_}&other=1", method=method).json() == {
                "timestamp": "1567733700834(2019-09-06 01:35:00.834)",
                "workerId": "39",
                "sequenceId": "3448",
            }


@pytest.mark.parametrize(
    "layout", [(), ("--epoch-ms", 1600000000000, "--worker-bits", 1, "--sequence-bits", 8)]
)
def test_decode_gives_exactly_the_json_of_the_command(new_server, cli, layout):
    with HttpWire(new_server(*layout).start()) as wire:
        ids = [int(wire.ask("/v1/id").text), 0, 1, 1169785943823973752, MAX_ID]
        replies = [wire.ask(f"/v1/decode/{id_}") for id_ in ids]
    assert "".join(reply.text for reply in replies) == cli("decode", "--json", *layout, *ids).stdout
    assert replies[0].json()["id"] == str(ids[0])


def outputs(commands, server):
    lines = commands.replace("127.0.0.1:7609", server.address).splitlines()
    return [
        subprocess.check_output([*shlex.split(line), "-fsS", "--noproxy", "*"], text=True) for line in lines
    ]


def test_the_manuals_calls_and_its_error(server, wire):
    commands, error = blocks_run_by("docs/wire.md")
    one, batch = map(json.loads, outputs(commands, server))
    assert len(batch["ids"]) == 3 and 0 < one < int(batch["ids"][0])
    assert wire.ask("/v1/ids?count=0").text == error


def test_the_manuals_calls_to_leafs_routes(server):
    commands, shown = blocks_run_by("docs/deployment.md")
    id_, decoded = outputs(commands, server)
    assert int(id_) > 0 and decoded == shown


def test_a_lookup_gives_the_owners_one_a_line(wire, client):
    nodes = [*(f"cache-{n}:11211" for n in range(20)), "<b>节点</b>"]
    client.put_ring("over.http", nodes)
    ring = HashRing(nodes)
    for key in ("", "user:1", "a b+c&d=e%#", "订单/1"):
        target = f"/v1/rings/over.http/lookup?key={quote_plus(key)}"
        assert wire.ask(target).text == ring.lookup(key) + "\n"
        for count in (3, 99):
            assert wire.ask(f"{target}&replicas={count}").text.splitlines() == ring.lookup_replicas(
                key, count
            )
    client.put_ring("over.http", ["two\nlines"])
    assert "line break" in wire.ask(target).json()["message"]
    client.delete_ring("over.http")
    assert wire.ask(target).status == 404


@pytest.mark.parametrize(
    ("line", "status", "error", "words"),
    [
        ("GET /", 404, "NotFound", "/v1/id"),
        ("GET /v1/id/more", 404, "NotFound", "no such route"),
        ("GET /metrics", 404, "NotFound", "--http-port"),
        ("GET /api/snowflake/get/", 404, "NotFound", "no such route"),
        ("GET /api/segment/get/a", 404, "NotFound", "no counter a"),
        ("DELETE /v1/rings", 404, "NotFound", "no such route"),
        ("OPTIONS *", 404, "NotFound", "no such route"),
        ("GET /v1/rings/none/lookup?key=a", 404, "NotFound", "'none'"),
        ("POST /v1/id", 405, "InvalidRequest", "Use GET"),
        ("OPTIONS /api/snowflake/get/a", 405, "InvalidRequest", "POST"),
        ("GET /v1/id?useragent=", 400, "InvalidUserAgentError", "not a useragent"),
        ("GET /v1/id?useragent=%3Cscript%3E%0D%0A", 400, "InvalidUserAgentError", "not a useragent"),
        ("GET /v1/id?count=5", 400, "InvalidRequest", "'count' is not a parameter"),
        ("GET /v1/ids", 400, "InvalidRequest", "'count' is missing"),
        ("GET /v1/rings/servers/lookup?key=é", 400, "InvalidRequest", "Percent-encode"),
        ("GET /v1/ids?count=1&count=2", 400, "InvalidRequest", "twice"),
        ("GET /v1/ids?count=0", 400, "InvalidRequest", "1 to 10,000"),
        ("GET /v1/ids?count=1_0", 400, "InvalidRequest", "not a count"),
        ("GET /v1/ids?count=%D9%A1", 400, "InvalidRequest", "not a count"),
        ("GET /v1/decode/-1", 400, "InvalidRequest", "not an ID"),
        ("GET /v1/decode/1.2e18", 400, "InvalidRequest", "not an ID"),
        (f"GET /v1/decode/{2**63}", 400, "InvalidRequest", "not an ID"),
        ("GET /decodeSnowflakeId", 400, "InvalidRequest", "'snowflakeId' is missing"),
        ("GET /v1/rings/servers/lookup", 400, "InvalidRequest", "'key' is missing"),
        ("GET /v1/rings/servers/lookup?key=a&b", 400, "InvalidRequest", "%26"),
        ("GET /v1/rings/servers/lookup?key=%FF", 400, "InvalidRequest", "not UTF-8"),
        ("GET /v1/rings/servers/lookup?key=a&replicas=0", 400, "InvalidRequest", "1 or more"),
        ("GET /v1/rings/..%2Fa/lookup?key=a", 400, "InvalidRequest", "not a ring's name"),
    ],
)
def test_a_wrong_request_is_named_and_keeps_the_connection(wire, line, status, error, words):
    method, target = line.split()
    for _ in range(2):
        reply = wire.ask(target, method=method)
        assert (reply.status, reply.json()["error"]) == (status, error)
        assert words in reply.json()["message"] and "Retry-After" not in reply.headers
    assert wire.ask("/v1/id").status == 200


def test_quotas_and_metrics_apply_and_head_uses_up_nothing(new_server):
    server = new_server().start()
    with Client(server.address, admin_token=server.admin_token, timeout_s=30) as client:
        client.put_quota("job", 0.001, burst_s=3000)
    with HttpWire(server) as wire:
        for target in ("/v1/id?useragent=job", "/v1/ids?count=2&useragent=job", "/api/snowflake/get/job"):
            assert [wire.ask(target, method="HEAD").status for _ in range(2)] == [200, 200]
        assert wire.ask("/v1/ids?count=0", method="HEAD").status == 400
        assert server.metric("snowflaked_ids_total") == 0
        assert wire.ask("/v1/ids?count=4&useragent=job").json()["max_count"] == 3
        replies = [wire.ask("/api/snowflake/get/job") for _ in range(4)]
    assert [reply.status for reply in replies] == [200, 200, 200, 429]
    refusal = replies[-1].json()
    assert refusal["error"] == "RateLimited" and 900_000 < refusal["retry_after_ms"] <= 1_000_000
    assert int(replies[-1].headers["Retry-After"]) == -(-refusal["retry_after_ms"] // 1000)
    assert server.metric("snowflaked_ids_total", useragent="job") == 3
    assert server.metric("snowflaked_calls_total", method="get_id") == 4
    assert server.metric("snowflaked_errors_total", method="get_id", error="RateLimited") == 1
    assert server.metric("snowflaked_call_duration_seconds_count") == server.metric("snowflaked_calls_total")
    statuses = {n: server.metric("snowflaked_http_responses_total", status=n) for n in ("200", "400", "429")}
    assert statuses == {"200": 9, "400": 2, "429": 1}


def test_a_repeated_request_that_waits_for_its_quota_is_run_once(server, wire, client):
    client.put_quota("paced", 50, burst_s=0.02, max_wait_ms=5000)
    ids = [int(wire.ask("/v1/id?useragent=paced").text) for _ in range(10)]
    wire.send(request("/v1/id?useragent=paced") * 3)
    ids += [int(wire.reply().text) for _ in range(3)]
    client.delete_quota("paced")
    assert ids == sorted(set(ids))
    assert server.metric("snowflaked_quota_waits_total", useragent="paced") > 0
    assert server.metric("snowflaked_ids_total", useragent="paced") == 13


def test_a_server_whose_clock_went_back_says_503(new_server):
    server = new_server(steppable_clock=True).start()
    with HttpWire(server) as wire:
        assert wire.ask("/v1/id").status == 200
        server.set_clock(-60_000)
        reply = wire.ask("/v1/id")
        assert (reply.status, reply.json()["error"]) == (503, "InvalidSystemClock")
        assert reply.headers["Retry-After"] == "1"
        assert wire.ask("/v1/id", method="HEAD").status == 503
        server.set_clock(0)
        wait_for(lambda: wire.ask("/v1/id").status == 200)


@pytest.mark.parametrize(
    ("accept", "kind"),
    [
        ("application/json, application/*+json", "application/json"),  # RestTemplate, for a Long
        ("application/xml, text/xml, application/json, application/*+xml", "application/json"),
        ("text/plain;q=0.5, Application/JSON", "application/json"),
        ("application/json, */*", "application/json"),
        ("text/plain, application/json, application/*+json, */*", "text/plain"),  # for a String
        ("application/json;q=0", "text/plain"),
        ("*/*", "text/plain"),
    ],
)
def test_leafs_route_answers_in_the_type_that_is_asked_for(wire, accept, kind):
    for method in ("GET", "GET", "POST", "HEAD"):
        reply = wire.ask("/api/snowflake/get/a", f"Accept: {accept}", method=method)
        assert reply.headers.get_content_type() == kind and (reply.text.isdigit() or method == "HEAD")


def test_leaf_keys_that_are_not_ascii_each_have_their_own_useragent(wire, client):
    keys = [
        *map(quote_plus, ["订单", "用户", "订" * 99 + "a", "订" * 99 + "b"]),
        "%B6%A9",
        "%D3%C3",
    ]  # and GBK
    ids = [int(wire.ask(f"/api/snowflake/get/{key}").text) for key in keys]
    assert len({client.trace_id(id_).useragent for id_ in ids}) == len(keys)


@pytest.mark.parametrize("method", ["POST", "PROPFIND", "BREW", "M-SEARCH"])
def test_any_other_method_gets_405_even_as_a_connections_first(wire, method):
    reply = wire.ask("/v1/id", method=method)
    assert (reply.status, reply.headers["Allow"]) == (405, "GET, HEAD")
    assert wire.ask("http://id_service:7609/v1/id").status == 200


def test_every_response_has_the_date(wire):
    for target in ("/v1/id", "/v1/id", "/none"):
        before = time.time() // 1
        assert before <= parsedate_to_datetime(wire.ask(target).headers["Date"]).timestamp() <= time.time()
