"""The unit, the Dockerfile and the StatefulSet: each is parsed, and its commands run on the real program."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
import yaml

from harness.processes import ROOT, wait_for
from harness.server import SNOWFLAKED, clean_environment
from manual.blocks import blocks_run_by
from snowflaked.base.network import SPARE_DESCRIPTORS
from snowflaked.config.secrets import ADMIN_TOKEN_VARIABLE, ZOOKEEPER_AUTH_VARIABLE
from snowflaked.config.settings import Settings, load_settings, variable
from snowflaked_client import Client

DEPLOY = ROOT / "server/deploy"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
VARIABLES = {variable(each.name) for each in fields(Settings)} | {
    ADMIN_TOKEN_VARIABLE,
    ZOOKEEPER_AUTH_VARIABLE,
}

UNIT_TEXT = (DEPLOY / "snowflaked.service").read_text().replace("/opt/snowflaked/bin", str(SNOWFLAKED.parent))
UNIT = dict(re.findall(r"^(\w+)=(.*)", UNIT_TEXT, re.MULTILINE))

STEPS = re.findall(r"^([A-Z]+) (.*)", (DEPLOY / "Dockerfile").read_text().replace("\\\n", ""), re.MULTILINE)
IMAGE = dict(STEPS)  # the last of each instruction
IMAGE_ENV = dict(word.split("=") for word in IMAGE["ENV"].split() if word.startswith("SNOWFLAKED_"))

OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each["spec"]
    for each in yaml.safe_load_all((DEPLOY / "statefulset.yaml").read_text())
}
STATEFUL_SET = OBJECTS["StatefulSet", "snowflaked"]
POD = STATEFUL_SET["template"]["spec"]
(CONTAINER,) = POD["containers"]


def run_as(server, command, env):
    """Starts the command in the server's place: on its loopback ports, and with its state directory."""
    places = {"HOST": "127.0.0.1", "PORT": server.port, "HTTP_PORT": server.http_port}
    env = env | {f"SNOWFLAKED_{name}": str(value) for name, value in places.items()}
    if "SNOWFLAKED_STATE_DIR" in env:
        env["SNOWFLAKED_STATE_DIR"] = str(server.state_dir)
    server.spawn(command, clean_environment() | {"PATH": str(SNOWFLAKED.parent)} | env)
    return server


@pytest.mark.parametrize(
    "check", [["verify", "--recursive-errors=no"], ["security", "--offline=true", "--threshold=20"]]
)
def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path, check):
    unit = tmp_path / "snowflaked.service"
    unit.write_text(UNIT_TEXT)
    done = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stdout + done.stderr


def test_the_unit_waits_for_the_clock_and_allows_every_connection():
    assert "time-sync.target" in UNIT["After"].split()
    assert int(UNIT["LimitNOFILE"]) >= Settings.max_connections + SPARE_DESCRIPTORS


def test_the_units_commands_start_reload_and_stop_a_server(new_server, tmp_path, hosts):
    (settings,) = blocks_run_by("docs/deployment.md")
    (tmp_path / "snowflaked.toml").write_text(settings)
    assert tomllib.loads(settings)["drain_s"] + 20 <= int(UNIT["TimeoutStopSec"])
    server = new_server()
    line = UNIT["ExecStart"].replace("/etc/snowflaked", str(tmp_path))
    command = shlex.split(line.replace("${STATE_DIRECTORY}", str(server.state_dir)))
    run_as(server, command, {"SNOWFLAKED_ZOOKEEPER": hosts, "SNOWFLAKED_DRAIN_S": "0"}).wait_until()
    with Client(server.address) as client:
        before = client.get_id()
        subprocess.run(shlex.split(UNIT["ExecReload"].replace("$MAINPID", str(server.pid))), check=True)
        assert client.get_id() > before
    assert server.stop() == 0
    assert (server.state_dir / "state").exists()


def test_the_image_copies_all_that_the_package_is_built_from():
    copies = [step.split()[:-1] for name, step in STEPS if name == "COPY" and "--from" not in step]
    copied = {source for sources in copies for source in sources}
    wheel = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]
    for needed in (
        "pyproject.toml",
        PROJECT["project"]["readme"],
        *wheel["packages"],
        *wheel["force-include"],
    ):
        assert any(Path(needed).is_relative_to(source) for source in copied), needed
    assert all((ROOT / source).exists() for source in copied)
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))


def test_the_image_exposes_the_ports_and_the_state_that_its_variables_give():
    assert IMAGE_ENV.keys() <= VARIABLES
    settings = load_settings({}, IMAGE_ENV, None)
    assert settings.host == "0.0.0.0"
    assert IMAGE["EXPOSE"] == f"{settings.port} {settings.http_port}"
    assert IMAGE["VOLUME"] == str(settings.state_dir)


def test_the_images_health_check_passes_only_while_its_server_is_ready(new_server):
    def healthy():
        _, *arguments = json.loads(IMAGE["HEALTHCHECK"].partition("CMD")[2])
        env = os.environ | {"SNOWFLAKED_HTTP_PORT": str(server.http_port)}
        status = subprocess.run([sys.executable, *arguments], env=env, capture_output=True).returncode
        return {0: True, 1: False}[status]  # Docker knows no other

    server = new_server()
    assert not healthy()
    command = json.loads(IMAGE["ENTRYPOINT"]) + json.loads(IMAGE["CMD"])
    run_as(server, command, IMAGE_ENV | {"SNOWFLAKED_DRAIN_S": "60"}).wait_until()
    assert healthy()
    begin_to_drain(server)
    assert not healthy()


def test_the_kubernetes_objects_agree_with_each_other_and_with_the_image():
    labels = STATEFUL_SET["template"]["metadata"]["labels"]
    ports = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
    settings = load_settings({}, IMAGE_ENV, None)
    assert ports == {"thrift": settings.port, "http": settings.http_port}
    for (kind, _), spec in OBJECTS.items():
        assert spec["selector"] == (labels if kind == "Service" else {"matchLabels": labels})
        assert all(ports[port["targetPort"]] == port["port"] for port in spec.get("ports", ()))
    assert OBJECTS["Service", STATEFUL_SET["serviceName"]]["clusterIP"] == "None"
    assert POD["enableServiceLinks"] is False

    (claim,) = STATEFUL_SET["volumeClaimTemplates"]
    assert {"name": claim["metadata"]["name"], "mountPath": IMAGE["VOLUME"]} in CONTAINER["volumeMounts"]
    storage_mb = int(claim["spec"]["resources"]["requests"]["storage"].removesuffix("Gi")) * 1024
    assert storage_mb > settings.ledger_max_mb
    assert "{runAsUser}:{runAsGroup}".format(**POD["securityContext"]) == IMAGE["USER"]
    assert CONTAINER["image"] == f"snowflaked:{PROJECT['project']['version']}"
    assert {each["name"] for each in CONTAINER["env"] if each["name"].startswith("SNOWFLAKED_")} <= VARIABLES
    (drain_s,) = re.findall(r"--drain-s=(\d+)", " ".join(CONTAINER["args"]))
    assert int(drain_s) + 20 <= POD["terminationGracePeriodSeconds"]


def test_a_pod_joins_under_its_stable_name_and_serves_while_it_drains(new_server, hosts):
    sources = {"metadata.name": "snowflaked-2", "metadata.namespace": "ids", "admin-token": "from-the-secret"}
    env = {}
    for each in CONTAINER["env"]:
        (reference,) = each.get("valueFrom", {"value": {}}).values()
        key = reference.get("fieldPath") or reference.get("key")
        if not reference.get("optional"):
            env[each["name"]] = sources[key] if key else each["value"]
    assert load_settings({}, env, None).zookeeper
    arguments = [re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], word) for word in CONTAINER["args"]]
    command = json.loads(IMAGE["ENTRYPOINT"]) + arguments
    server = run_as(new_server(), command, IMAGE_ENV | env | {"SNOWFLAKED_ZOOKEEPER": hosts})

    def route(probe):
        assert CONTAINER[probe]["httpGet"]["port"] == "http"
        return CONTAINER[probe]["httpGet"]["path"]

    server.wait_until(route("startupProbe")).wait_until(route("readinessProbe"))
    with Client(server.address, admin_token="from-the-secret") as client:
        assert client.describe().address == f"snowflaked-2.{STATEFUL_SET['serviceName']}.ids.svc:7609"
        before = client.get_id()
        assert client.put_ring("cache", ["a"]).name == "cache"
        begin_to_drain(server)
        assert [server.http(route(probe))[0] for probe in ("livenessProbe", "readinessProbe")] == [200, 503]
        assert client.get_id() > before
    assert server.stop() == 0  # the second signal ends the drain


def begin_to_drain(server):
    server.send(signal.SIGTERM)
    wait_for(lambda: server.http("/readyz")[1].startswith("The server is stopping.\n"), "the drain")
