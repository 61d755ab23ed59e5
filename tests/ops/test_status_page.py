"""The status page, in a real browser and over plain HTTP."""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from harness.browser import chromium
from harness.certificates import Authority
from harness.processes import wait_for
from snowflaked import HashRing
from snowflaked.base.steps import finish
from snowflaked.base.times import format_time
from snowflaked.config.settings import Settings
from snowflaked.counters.record import Record
from snowflaked.features import health as feature
from snowflaked.ids.layout import MAX_ID, Layout, Slot
from snowflaked.limits.quota import Quota
from snowflaked.limits.use import Use
from snowflaked.ops.health.contents import ContentReader
from snowflaked.ops.health.snapshot import Problem, Server, Snapshot, State, Verdict
from snowflaked.ops.status_page.routes import KEEP_S
from snowflaked.ops.status_page.view import View
from snowflaked.rings.catalog import Built
from snowflaked.rings.continuum import build
from snowflaked.rings.spec import RingSpec
from snowflaked.store.documents import Document
from snowflaked_client import Client

MARKUP = "<img/src=x/onerror=alert(1)>{{7*7}}&amp;"
expect.set_options(timeout=60_000)


def snapshot(server):
    return json.loads(wait_for(lambda: (got := server.http("/status.json", 30))[0] == 200 and got[1]))


def look(page, name):
    """Checks that nothing is too wide for a phone. With SCREENSHOTS=FOLDER, it also saves pictures."""
    for width, scheme in ((320, "dark"), (390, "light"), (900, "dark"), (900, "light")):
        page.set_viewport_size({"width": width, "height": 700})
        page.emulate_media(color_scheme=scheme)
        assert page.locator("html").evaluate("html => html.scrollWidth") <= width
        red = int(page.locator("body").evaluate("body => getComputedStyle(body).color")[4:].split(",")[0])
        assert (red > 128) == (scheme == "dark")
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{width}-{scheme}.png", full_page=True)


# One test, because a browser is slow to start, and would stand in the way of other tests' event loops.
def test_a_browser_follows_a_cluster_from_well_to_sick(new_server, link, chroot, kazoo):
    flags = "--zookeeper", link.address + chroot, "--no-ledger", "--quota", "billing=2000"
    servers = [new_server(*flags, "--worker-id", n).launch() for n in range(3)]
    first, second, third = (server.wait_until() for server in servers)
    with Client(first.address, useragent="billing", admin_token=first.admin_token, timeout_s=30) as client:
        client.put_ring("cache", {"cache-a": 1, "cache-b": 2, MARKUP: 1})
        client.create_counter("orders", start=2**62 + 1)
        client.get_counter_ids("orders", 50)
    wait_for(lambda: (seen := snapshot(first))["verdict"] == "ok" and len(seen["servers"]) == 3)

    with chromium() as browser:
        page, complaints, fetched = browser.new_page(), [], set()
        page.on("console", lambda message: complaints.append(message.text))  # as for a breach of the policy
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: fetched.add(request.url))
        url = f"http://127.0.0.1:{first.http_port}/status"
        assert f"Status page: {url}\n" in first.log()
        policy = page.goto(url).headers["content-security-policy"]
        assert policy.startswith("default-src 'none';") and "unsafe" not in policy

        expect(page.locator("h1")).to_contain_text("All is well")
        expect(page.locator("#servers [data-label=Slot]")).to_have_text(["0-0", "0-1", "0-2"])
        expect(page.locator("#rings li", has_text="onerror").locator("span").first).to_have_text(MARKUP)
        expect(page.locator("#quotas tbody")).to_contain_text("2,000/s per server")
        assert (
            2**62 + 50
            < int(page.locator("#counters [data-label='Next unreserved']").inner_text())
            < 2**62 + 10**6
        )
        assert page.locator("img").count() == 0 and first.admin_token not in page.content()

        box, decoded = page.get_by_label("Decode an ID"), page.locator("#decoded")
        for wrong in ("2.1e18", "-1", str(MAX_ID + 1)):
            box.fill(wrong)
            expect(decoded).to_contain_text("not an ID")
        id_ = Layout().compose(1_800_000_000_123, Slot(3, 17), 4095)
        box.fill(f' "{id_}"')
        fields = f"Time: {format_time(1_800_000_000_123)} Datacenter 3, worker 17, sequence 4095"
        expect(decoded).to_have_text(fields)
        look(page, "well")

        second.kill()
        third.pause()
        link.close()
        expect(page.locator("#problems .kind")).to_have_text(["zookeeper", "dead", "frozen"])
        expect(page.locator("h1")).to_contain_text("Degraded")
        expect(page.locator("#servers [data-label=State]")).to_have_text(["✓ ready", "✕ dead", "✕ frozen"])
        expect(box).to_have_value(f' "{id_}"')
        expect(box).to_be_focused()
        expect(decoded).to_have_text(fields)
        look(page, "sick")
        assert complaints == [] and fetched == {url}

        expect(page.locator("#old")).to_be_hidden()
        first.kill()
        expect(page.locator("#old")).to_be_visible()
        expect(page.locator("#old")).to_contain_text("old. The server does not answer.")


def test_many_visitors_share_the_calls_to_peers_and_see_a_server_that_died(new_server, hosts, kazoo, chroot):
    first, second = (new_server("--zookeeper", hosts, "--no-ledger").start() for _ in range(2))
    assert "markupsafe" not in Path(f"/proc/{first.pid}/maps").read_text()
    assert second.metric("snowflaked_calls_total", method="read_health") == 0
    started_s = time.monotonic()
    with ThreadPoolExecutor(20) as visitors:
        assert {200} <= set(visitors.map(lambda _: first.http("/status", 30)[0], range(200))) <= {200, 503}
    calls = second.metric("snowflaked_calls_total", method="read_health")
    assert 1 <= calls <= 1 + (time.monotonic() - started_s) / KEEP_S
    assert "markupsafe" in Path(f"/proc/{first.pid}/maps").read_text()

    second.kill()
    discovery = f"{chroot}/snowflaked/servers"
    for name in kazoo.get_children(discovery):
        if str(second.port) in name:
            kazoo.delete(f"{discovery}/{name}")  # as when its session ends
    dead = wait_for(lambda: [row for row in snapshot(first)["servers"] if row["state"] == "dead"])
    assert [(row["address"], row["worker_id"]) for row in dead] == [(second.address, 1)]
    assert first.stop() == 0


def test_the_json_has_the_exact_balance_and_numbers_as_text(new_server):
    server, nodes = new_server("--quota", "job=1000").start(), {"a": 1, "b": 3}
    with Client(server.address, useragent="job", admin_token=server.admin_token, timeout_s=30) as client:
        client.put_ring("cache", nodes)
        client.create_counter("orders", start=2**62 + 1)

        def in_use():  # the use covers only the last ten seconds
            time.sleep(0.5)
            client.get_ids(100)
            return (seen := snapshot(server))["quotas"][0]["ids_per_s"] and seen

        seen = wait_for(in_use, "the quota's use")
    assert (seen["verdict"], seen["ring_count"], seen["counter_count"]) == ("ok", 2, 1)
    shares = HashRing(nodes).shares()
    assert seen["rings"][0]["nodes"] == [
        {"name": "a", "share": shares["a"], "fair_share": 0.25},
        {"name": "b", "share": shares["b"], "fair_share": 0.75},
    ]
    assert seen["counters"][0]["next_value"] == str(2**62 + 1)
    (quota,) = seen["quotas"]
    assert quota["ids_per_s"] > 0 and quota["used"] == pytest.approx(quota["ids_per_s"] / 1000, abs=0.001)


def test_a_setting_turns_it_off_and_so_does_mutual_tls(new_server, tmp_path):
    authority = Authority(tmp_path / "ca")
    cert, key = authority.issue()
    mutual = "--tls-cert", cert, "--tls-key", key, "--tls-client-ca", authority.cert
    servers = [
        new_server(*flags).launch() for flags in (["--no-status-page"], mutual, [*mutual, "--status-page"])
    ]
    *off, on = (server.wait_until() for server in servers)
    for server in off:
        for route in ("/status", "/status.json"):
            status, text = server.http(route)
            assert status == 404 and "--status-page turns it on" in text
        wait_for(lambda: "Try:" in server.log())  # noqa: B023
        assert "Status page" not in server.log()
    assert snapshot(on)["verdict"] == "ok"


@pytest.mark.parametrize(("metrics_host", "off"), [("127.0.0.1", False), ("0.0.0.0", True)])
def test_it_is_off_where_only_the_metrics_port_is_open_to_the_network(metrics_host, off):
    def bound(host):
        return SimpleNamespace(getsockname=lambda: (host, 1))

    ports = SimpleNamespace(api=bound("127.0.0.1"), metrics=bound(metrics_host))
    assert bool(feature._why_no_page(Settings(), ports)) == off


def longest_step(steps):
    """The result, and the most Python calls between two pauses. Unlike time, load cannot change that."""
    calls = most = 0

    def count(_frame, event, _argument):
        nonlocal calls
        calls += event in ("call", "c_call")

    sys.setprofile(count)
    try:
        while True:
            calls = 0
            next(steps)
            most = max(most, calls)
    except StopIteration as done:
        return done.value, max(most, calls)
    finally:
        sys.setprofile(None)


def test_the_largest_cluster_is_shown_in_short_steps_and_a_bounded_page():
    spec = RingSpec({f"node-{n}": 1 for n in range(500)})
    rings = SimpleNamespace(built={"big": Built(finish(build(spec)), Document({}, 1), "digest")})
    records = {
        f"c{n}": Record(1, 100, False, 1, 1, 99 if n == 7777 else 2, 0, 0, 0, 0) for n in range(10_000)
    }
    reader = ContentReader(rings, SimpleNamespace(records=records, in_use={}))
    contents, reading = longest_step(
        reader.read({f"q{n}": Quota(5) for n in range(1000)}, Use({"q7": 4}, 1, 1))
    )
    assert (len(contents.counters), contents.counter_count, len(contents.quotas)) == (100, 10_000, 100)
    assert "c7777" in {row.name for row in contents.counters} and "q7" in {
        row.useragent for row in contents.quotas
    }

    servers = [Server(f"ids-{n}:7609", State.NOT_READY, version="1", layout=Layout()) for n in range(1024)]
    problems = [Problem("not_ready", f"Reason {n}.", "Wait.") for n in range(1024)]
    whole = Snapshot(0, Verdict.DOWN, problems, servers, contents)
    html, rendering = longest_step(View().cluster(whole, "id"))
    text, encoding = longest_step(whole.to_json())
    assert max(reading, rendering, encoding) < 5000
    assert html.count("ids-") == len(json.loads(text)["servers"]) == 1024
    assert len(html) < 500_000 and "Showing 100 of 10,000" in html
