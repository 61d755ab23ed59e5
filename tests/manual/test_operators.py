"""Runs the examples on the operators' pages as they are printed, but for addresses and directories."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from harness.processes import free_port, wait_for
from harness.zookeeper import ZooKeeper
from manual.blocks import blocks_run_by
from snowflaked.config.settings import load_settings
from snowflaked_client import Client


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def commands(text):
    """The arguments of each `snowflaked` command."""
    lines = [shlex.split(line) for line in text.replace("\\\n", "").splitlines()]
    assert all(words[0] == "snowflaked" for words in lines), text
    return [words[1:] for words in lines]


def serve(new_server, words):
    assert words[0] == "serve"
    return new_server(*words[1:]).start()


def test_the_settings_file(tmp_path):
    (text,) = blocks_run_by("docs/configuration.md")
    (file := tmp_path / "etc" / "snowflaked.toml").parent.mkdir()
    file.write_text(text)
    settings = load_settings({}, {}, file)
    assert (settings.state_dir, settings.drain_s) == (file.parent / "ids", 5)
    assert settings.quota["batch-job"].rate == 50_000


def test_joining_a_cluster_and_listing_its_slots(new_server, hosts, cli):
    def shape(table):
        return [re.sub(r"[-+]?[\d.]+ m?s", "TIME", line).split() for line in table.splitlines()]

    start, session = (re.sub(r"zk-1\S+", hosts, text) for text in blocks_run_by("docs/cluster.md"))
    serve(new_server, *commands(start.replace("0.0.0.0", "127.0.0.1")))
    typed, shown = session.removeprefix("$ ").split("\n", 1)
    wait_for(lambda: shape(cli(*commands(typed)[0]).stdout) == shape(shown), "the table")


def test_joining_the_2010_registry(new_server, zookeeper, chroot, kazoo):
    (text,) = blocks_run_by("docs/deployment.md")
    text = text.replace("zk-1:2181", zookeeper.address + chroot).replace(" /snow", f" {chroot}/snow")
    server = serve(new_server, *commands(text))
    assert kazoo.get(f"{chroot}/snowflake-servers/7")[0].decode() == server.address


def test_backup_and_restore(new_server, hosts, cli):
    server = new_server("--zookeeper", f"{hosts}/old").start()
    with Client(server.address, admin_token=server.admin_token) as client:
        client.put_ring("cache", ["a"])
    server.stop()
    (text,) = blocks_run_by("docs/operations.md")
    text = text.replace("zk-1:2181/ids", f"{hosts}/old").replace("new-zk:2181/ids", f"{hosts}/new")
    for words in commands(text.replace("/var/lib/snowflaked", str(server.state_dir))):
        assert "rings: 1" in cli(*words).stdout


def test_tls_to_a_server_and_to_zookeeper(new_server, cli, tmp_path):
    def prints_an_id(program):
        return int(subprocess.check_output([sys.executable, "-c", program], timeout=60)) > 0

    port = free_port()
    texts = (text.replace("2281", str(port)) for text in blocks_run_by("docs/security.md"))
    certificates, shell, program, properties, clustered, discovering = texts
    subprocess.run(["bash", "-ec", certificates], check=True, capture_output=True)
    strictly = "openssl verify -x509_strict -CAfile ca.pem server.pem client.pem"  # as Python 3.13 does
    subprocess.run(strictly.split(), check=True, capture_output=True)
    start, ask = commands(shell)
    server = serve(new_server, start)
    assert int(cli(*ask, env={"SNOWFLAKED_SERVER": server.address}).stdout) > 0
    assert prints_an_id(program.replace("127.0.0.1:7609", server.address))

    Path("zookeeper.pem").write_text(Path("server.pem").read_text() + Path("server.key").read_text())
    settings = dict(line.split("=") for line in properties.splitlines())
    zookeeper = ZooKeeper(tmp_path / "zookeeper", settings | {"secureClientPortAddress": "127.0.0.1"})
    zookeeper.classpath += f"{os.pathsep}/usr/share/java/netty-codec.jar"
    try:
        zookeeper.start()
        serve(new_server, *commands(clustered))
        assert prints_an_id(discovering)
    finally:
        zookeeper.kill()
