"""The monitoring files and the metric reference, against a real Prometheus that scrapes real servers."""

import contextlib
import http.client
import json
import math
import re
import shutil
import subprocess
import time
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from harness.processes import ROOT, Process, free_port, wait_for
from harness.proxy import Proxy
from harness.server import Server
from snowflaked_client import Client
from snowflaked_client.errors import InvalidRequest, InvalidSystemClock

DEPLOY = ROOT / "server/deploy"
ALERTS = {
    rule["alert"]: rule
    for group in yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"]
    for rule in group["rules"]
}
DASHBOARD = json.loads((DEPLOY / "grafana-dashboard.json").read_text())


class Prometheus(Process):
    """Runs the shipped configuration, with our targets and short intervals."""

    def __init__(self, home, servers):
        super().__init__(home / "log")
        self.port = free_port()
        config = yaml.safe_load((DEPLOY / "prometheus.yml").read_text())
        config["global"] |= {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["scrape_configs"][0]["static_configs"][0]["targets"] = list(map(instance, servers))
        (home / "prometheus.yml").write_text(yaml.safe_dump(config))
        shutil.copy(DEPLOY / "alerts.yml", home)
        places = [f"--config.file={home}/prometheus.yml", f"--storage.tsdb.path={home}/data"]
        self.spawn(["prometheus", *places, f"--web.listen-address=127.0.0.1:{self.port}"])

    def get(self, route, **parameters):
        """The answer's data; None while Prometheus starts."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)) as connection:
            try:
                connection.request("GET", f"/api/v1/{route}?{urlencode(parameters)}")
            except ConnectionRefusedError:
                assert self.running, self.log()
                return None
            response = connection.getresponse()
            body = response.read()
        assert response.status in (200, 503), body
        return json.loads(body)["data"] if response.status == 200 else None

    def query(self, expression, at=None):
        data = self.get("query", query=expression, time=at or time.time())
        return data["result"] if data else []

    def rules(self):
        return {rule["name"]: rule for group in self.get("rules")["groups"] for rule in group["rules"]}


def instance(server):
    return f"127.0.0.1:{server.http_port}"


def promtool(*arguments, stdin=""):
    done = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True, text=True, cwd=DEPLOY)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def use_every_feature(server):
    with Client(server.address, useragent="orders", admin_token=server.admin_token) as client:
        client.put_ring("cache", ["a", "b"])
        client.lookup("cache", "key")
        client.create_counter("orders", max_value=2**31 - 1)
        client.get_counter_ids("orders", 10)
        client.put_quota("orders", 1000, burst_s=0.1, max_wait_ms=1000)
        wait_for(lambda: client.get_ids(100) and server.metric("snowflaked_quota_waits_total"), "a wait")
        with pytest.raises(InvalidRequest):
            client.get_ids(10_000)  # more than the quota ever allows at once


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, zookeeper):
    """A young cluster of two and a standalone server, all in use, and how they looked while healthy."""
    home = tmp_path_factory.mktemp("fleet")
    link, chroot = Proxy(zookeeper.port), f"/{home.name}"
    plain = Server(home / "plain", "--zookeeper", zookeeper.address + chroot)
    brief = Server(home / "brief", "--zookeeper", link.address + chroot, "--worker-id", 7, "--lease-s", 4)
    alone = Server(home / "alone", "--datacenter-id", 1, steppable_clock=True)
    servers = [plain, brief, alone]
    with contextlib.ExitStack() as stack:
        stack.callback(link.close)
        prometheus = Prometheus(home, servers)
        stack.callback(prometheus.kill)
        for server in servers:
            stack.callback(server.launch().kill)
        for server in servers:
            server.wait_until()
        use_every_feature(plain)
        use_every_feature(alone)

        def scraped_while_calls_arrive():
            client.get_id()
            return prometheus.query(
                "count(count_over_time(snowflaked_ready[1m]) >= 3) == 3"
                " and count(count_over_time(snowflaked_quota_refusals_total[1m]) >= 2) == 2"
                " and count(snowflaked_clock_skew_seconds and snowflaked_free_slots) == 2"
                " and sum(snowflaked_ready) == 3 and sum(rate(snowflaked_calls_total[1m])) > 0"
                " and sum(rate(snowflaked_call_duration_seconds_count[1m])) > 0"
            )

        with Client(plain.address) as client:
            healthy_at = wait_for(scraped_while_calls_arrive, "scrapes", 60)[0]["value"][0]
        texts = {"clustered": plain.http("/metrics")[1], "standalone": alone.http("/metrics")[1]}
        yield SimpleNamespace(
            prometheus=prometheus,
            healthy_at=healthy_at,
            texts=texts,
            link=link,
            plain=plain,
            brief=brief,
            alone=alone,
        )
    for server in servers:
        assert "Traceback" not in server.log(), server.log()


def test_the_scrape_config_and_the_rules_are_valid():
    assert f"{len(ALERTS)} rules found" in promtool("check", "config", "--lint-fatal", "prometheus.yml")


def test_each_alert_passes_a_firing_and_a_quiet_case():
    promtool("test", "rules", "alerts.test.yml")
    tests = yaml.safe_load((DEPLOY / "alerts.test.yml").read_text())["tests"]
    cases = {(case["alertname"], bool(case["exp_alerts"])) for t in tests for case in t["alert_rule_test"]}
    assert cases == {(name, fires) for name in ALERTS for fires in (True, False)}


def test_each_alert_links_to_its_own_paragraph():
    headings = re.findall(r"^### (\w+)$", (ROOT / "docs/operations.md").read_text(), re.MULTILINE)
    links = {name: rule["annotations"]["runbook_url"] for name, rule in ALERTS.items()}
    assert links == {heading: f"docs/operations.md#{heading.lower()}" for heading in headings}


@pytest.mark.parametrize("kind", ["clustered", "standalone"])
def test_promtool_finds_nothing_wrong_with_the_metrics(fleet, kind):
    assert "snowflaked_ids_total{" in fleet.texts[kind]
    assert promtool("check", "metrics", stdin=fleet.texts[kind]) == ""


@pytest.mark.parametrize("kind", ["clustered", "standalone"])
def test_the_reference_gives_every_metric_with_its_type_and_labels(fleet, kind):
    page = (ROOT / "docs/monitoring.md").read_text()
    if kind == "standalone":
        page = re.sub(r"### Clusters only\n[^#]*", "", page)
    listed = " ".join(re.findall(r"^- (`\w.*?): ", page, re.MULTILINE))
    documented = {
        name: (marked or ("counter" if name.endswith("_total") else "gauge"), set(re.findall(r"\w+", labels)))
        for name, labels, marked in re.findall(r"`(\w+)(?:\{(.*?)\})?`(?: \((histogram)\))?", listed)
    }
    served = {
        family.name + "_total" * (family.type == "counter"): (
            family.type,
            {label for sample in family.samples for label in sample.labels} - {"le"},
        )
        for family in text_string_to_metric_families(fleet.texts[kind])
    }
    assert served == documented


def test_the_reference_gives_every_reason(fleet):
    page = (ROOT / "docs/monitoring.md").read_text()
    gaps = re.findall(r"^- `(\w+)`: ", (ROOT / "docs/operations.md").read_text(), re.MULTILINE)
    documented = {
        (name, reason)
        for names, meaning in re.findall(r"^- (`\w.*?): (.*)", page, re.MULTILINE)
        for name in re.findall(r"(\w+)\{reason\}", names)
        for reason in (gaps if "#snowflakedledgergaps" in meaning else re.findall(r"`(\w+)`", meaning))
    }
    assert documented == set(re.findall(r'(\w+)\{reason="(\w+)"\}', fleet.texts["clustered"])) != set()


def test_every_dashboard_query_returns_numbers(fleet):
    variables = {"$job": "snowflaked", "$instance": ".*", "$__rate_interval": "1m"}

    def ask(expression):
        return fleet.prometheus.query(
            re.sub(r"\$\w+", lambda m: variables[m[0]], expression), fleet.healthy_at
        )

    for panel in (panel for panel in DASHBOARD["panels"] if panel["type"] != "row"):
        assert panel["targets"], panel["title"]
        for target in panel["targets"]:
            found = ask(target["expr"])
            assert found and all(math.isfinite(float(series["value"][1])) for series in found), target
            legend = set(re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", "")))
            assert all(legend <= series["metric"].keys() for series in found), target
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert all(label in series["metric"] for series in ask(selector)) and ask(selector), variable


def test_every_series_that_an_alert_selects_exists(fleet):
    for name, rule in ALERTS.items():
        selectors = re.findall(r"\b(?:up|snowflaked_\w+)\b(?:\{.*?\})?", rule["expr"])
        assert selectors, name
        for selector in selectors:
            assert fleet.prometheus.query(selector, fleet.healthy_at), (name, selector)


def test_healthy_servers_that_have_just_started_meet_no_alert_condition(fleet):
    assert fleet.prometheus.query("count(snowflaked_lease_remaining_seconds < 1800) == 2", fleet.healthy_at)
    met = [name for name, rule in ALERTS.items() if fleet.prometheus.query(rule["expr"], fleet.healthy_at)]
    assert met == []


def test_a_stall_shows_as_loop_lag(server):
    def stalls():
        buckets = "snowflaked_loop_lag_seconds_bucket"
        return server.metric(buckets, le="+Inf") - server.metric(buckets, le="0.1")

    before = stalls()
    server.pause()
    time.sleep(0.5)  # the stall itself
    server.resume()
    assert wait_for(lambda: stalls() > before, "the lag")


def test_real_faults_raise_their_alerts(fleet):
    def wait_for_alerts(expected):
        def raised():
            rules = fleet.prometheus.rules()
            assert {rule["health"] for rule in rules.values()} <= {"ok", "unknown"}, rules
            return {(name, a["labels"].get("instance")) for name in rules for a in rules[name]["alerts"]}

        wait_for(lambda: raised() >= expected, str(expected))

    plain, brief, alone = fleet.plain, fleet.brief, fleet.alone
    fleet.link.close()
    with Client(alone.address) as client:
        client.get_id()
        alone.set_clock(-60_000)
        with pytest.raises(InvalidSystemClock):
            client.get_id()
    (plain.state_dir / "state").unlink()
    wait_for_alerts(
        {
            ("SnowflakedZooKeeperLost", instance(brief)),
            ("SnowflakedLeaseRunningOut", instance(brief)),
            ("SnowflakedNotReady", instance(brief)),
            ("SnowflakedClockRefusals", instance(alone)),
            ("SnowflakedMarkWriteFailures", instance(plain)),
        }
    )
    brief.kill()
    wait_for_alerts({("SnowflakedDown", instance(brief))})
