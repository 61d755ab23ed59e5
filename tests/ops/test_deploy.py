"""The unit, the Dockerfile and the StatefulSet: each is parsed, and its commands run on the real program.

scripts/check-deploy runs them under systemd, buildah and Kubernetes.
"""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
import yaml
from kazoo.client import KazooClient
from kazoo.security import make_digest_acl_credential

from harness.certificates import Authority
from harness.processes import ROOT, free_port, wait_for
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


class Notifications:
    """The socket on which systemd would listen."""

    def __init__(self, name):
        self.env = {"NOTIFY_SOCKET": name}
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(re.sub("^@", "\0", name))
        self.socket.settimeout(30)

    def next(self):
        return dict(line.split("=", 1) for line in self.socket.recv(4096).decode().splitlines())

    def next_state(self):
        while not (states := self.next().keys() & {"READY", "RELOADING", "STOPPING"}):
            pass
        return states.pop()


@pytest.fixture
def notifications(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path holds only 107 bytes
    listener = Notifications(request.param)
    with listener.socket:
        yield listener


@pytest.mark.parametrize("notifications", ["notify"], indirect=True)
def test_the_units_commands_start_reload_and_stop_a_server(new_server, tmp_path, hosts, notifications):
    authority, login = Authority(tmp_path), 'ids:back\\slash "$HOME" #%d'
    key = authority.issue().key.read_text()
    secrets = {"admin-token": "a\\token", "zookeeper-auth": login, "tls-key": key}
    for name in re.findall(r"^LoadCredential=(.*)", UNIT_TEXT, re.MULTILINE):
        (tmp_path / name).write_text(secrets.get(name.removeprefix("snowflaked."), ""))
    (settings,) = blocks_run_by("docs/deployment.md")
    settings = settings.replace("/run/credentials/snowflaked.service", str(tmp_path))
    (tmp_path / "snowflaked.toml").write_text(settings)
    assert tomllib.loads(settings)["drain_s"] + 20 <= int(UNIT["TimeoutStopSec"])
    server = new_server()
    line = UNIT["ExecStart"].replace("/etc/snowflaked", str(tmp_path))
    command = shlex.split(line.replace("${STATE_DIRECTORY}", str(server.state_dir)))
    env = {"SNOWFLAKED_ZOOKEEPER": hosts, "SNOWFLAKED_DRAIN_S": "0", "SNOWFLAKED_CLAIM_WAIT_MS": "0"}
    run_as(server, command, env | notifications.env)

    assert UNIT["Type"] == "notify" and notifications.next_state() == "READY"
    assert server.http("/readyz")[0] == 200
    with Client(server.address, tls=authority.client_context(), admin_token="a\\token") as client:
        before = client.get_id()
        reload = shlex.split(UNIT["ExecReload"].replace("${MAINPID}", str(server.pid)))
        subprocess.run(reload, env={"PATH": str(tmp_path)}, check=True)  # with no procps
        assert [notifications.next_state(), notifications.next_state()] == ["RELOADING", "READY"]
        wait_for(lambda: "Reloaded the TLS certificates" in server.log(), "the log")
        assert client.get_id() > before
        assert client.put_ring("cache", ["a"]).name == "cache"
    assert logins_allowed(hosts, login) == [make_digest_acl_credential(*login.split(":"))]
    assert server.stop() == 0 and notifications.next_state() == "STOPPING"
    assert (server.state_dir / "state").exists()


@pytest.mark.parametrize(
    "notifications", [f"@snowflaked-test-{os.getpid()}"], ids=["abstract"], indirect=True
)
def test_a_server_that_is_not_ready_tells_systemd_why_and_a_reload_does_not_end_its_start(
    new_server, tmp_path, notifications
):
    cert, key = Authority(tmp_path).issue()
    flags = ["--zookeeper", f"127.0.0.1:{free_port()}", "--tls-cert", cert, "--tls-key", key]
    server = new_server(*flags, env=notifications.env).launch()
    first = notifications.next()
    assert "READY" not in first and "ZooKeeper" in first["STATUS"]
    server.send(signal.SIGHUP)
    wait_for(lambda: "Reloaded" in server.log(), "the reload")
    assert server.stop() == 0 and notifications.next_state() == "STOPPING"


def test_a_server_serves_and_warns_once_if_it_cannot_notify(new_server, tmp_path):
    server = new_server(env={"NOTIFY_SOCKET": str(tmp_path / "none")}).start()
    assert server.stop() == 0 and server.log().count("Cannot notify systemd") == 1


def test_the_banners_command_runs_from_any_directory(new_server, tmp_path, monkeypatch):
    monkeypatch.chdir("/")  # where systemd starts a service
    server = new_server(env={"PATH": "/usr/bin:/bin"}).start()
    (command,) = wait_for(lambda: re.findall(r"^Try: (.*)", server.log(), re.MULTILINE), "the banner")
    assert int(subprocess.check_output(command, shell=True, cwd=tmp_path)) > 0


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
    assert OBJECTS["PodDisruptionBudget", "snowflaked"]["unhealthyPodEvictionPolicy"] == "AlwaysAllow"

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


def logins_allowed(hosts, login):
    kazoo = KazooClient(hosts, auth_data=[("digest", login)])
    kazoo.start(30)
    try:
        return [acl.id.id for acl in kazoo.get_acls("/snowflaked")[0] if acl.id.scheme == "digest"]
    finally:
        kazoo.stop()
        kazoo.close()


def begin_to_drain(server):
    server.send(signal.SIGTERM)
    wait_for(lambda: server.http("/readyz")[1].startswith("The server is stopping.\n"), "the drain")
