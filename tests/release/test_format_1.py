"""What version 1.0 or 1.1 stored opens whole in every later release. The samples are never made again."""

import json
import shutil
from pathlib import Path

from harness.processes import free_port
from snowflaked_client import Client, Quota

SAMPLES = Path(__file__).with_name("format-1")


def holds_the_ring_and_the_quota(server):
    with Client(server.address) as client:
        ring = client.get_ring("Cache")
        assert (ring.nodes, ring.algorithm, ring.virtual_nodes) == ({"a:1": 1, "ü:2": 3}, "fnv1_32", 40)
        return client.list_quotas() == [Quota("*", 50_000.0, 2.0, 0.0, 30, "stored")]


def from_sample(new_server, directory, *flags):
    server = new_server("--ledger-days", 36_500, *flags, steppable_clock=True)
    shutil.copytree(directory, server.state_dir)
    return server


def test_a_standalone_state_directory_keeps_its_mark_ledger_rings_and_quotas(new_server):
    issued = json.loads((SAMPLES / "issued.json").read_text())
    server = from_sample(new_server, SAMPLES / "standalone", "--worker-id", 3)
    server.set_clock(-1000 * 86_400 * 365 * 15)
    assert "Clock moved backwards" in server.start(ready=False).http("/readyz")[1]
    server.stop()
    server.set_clock(0)
    assert holds_the_ring_and_the_quota(server.start())
    with Client(server.address, admin_token=server.admin_token) as client:
        assert {id_: client.trace_id(int(id_)).useragent for id_ in issued} == issued
        assert client.trace_id(int(next(iter(issued))) + 1).status == "not_issued"


def test_a_clustered_state_directory_keeps_its_lease_and_its_cache(new_server, cli):
    server = from_sample(new_server, SAMPLES / "clustered", "--zookeeper", f"127.0.0.1:{free_port()}")
    state = json.loads(cli("state", "show", "--json", "--state-dir", server.state_dir).stdout)
    znodes = json.loads((SAMPLES / "znodes.json").read_text())
    slot = json.loads(znodes["slots/0-0"])
    assert state["cluster_id"] == json.loads(znodes["cluster"])["id"]
    assert state["lease"] == {"slot": "0-0", "address": slot["address"], "until_ms": slot["leased_until_ms"]}
    assert holds_the_ring_and_the_quota(server.start(ready=False))


def test_znodes_are_read_whole(new_server, kazoo, chroot, hosts, cli):
    for path, body in json.loads((SAMPLES / "znodes.json").read_text()).items():
        kazoo.create(f"{chroot}/snowflaked/{path}", body.encode(), makepath=True)
    held, released = json.loads(cli("workers", "--json", "--zookeeper", hosts).stdout)
    assert (held["address"], held["alive"], released["state"]) == ("127.0.0.1:1", True, "released")
    saved = json.loads(cli("backup", "--zookeeper", hosts).stdout)
    assert saved["slots"] == json.loads((SAMPLES / "backup.json").read_text())["slots"]
    server = from_sample(new_server, SAMPLES / "clustered", "--zookeeper", hosts)
    shutil.rmtree(server.state_dir / "cache")
    assert holds_the_ring_and_the_quota(server.start())


def test_a_backup_is_restored_whole(new_server, hosts, cli):
    cli("restore", SAMPLES / "backup.json", "--exact", "--zookeeper", hosts)
    server = from_sample(new_server, SAMPLES / "clustered", "--zookeeper", hosts)
    shutil.rmtree(server.state_dir / "cache")
    assert holds_the_ring_and_the_quota(server.start())


def test_a_fence_is_read_whole_from_a_state_directory_and_from_a_backup(new_server, hosts, cli):
    saved = json.loads((SAMPLES / "fenced/backup.json").read_text())
    server = from_sample(new_server, SAMPLES / "fenced", "--zookeeper", hosts)
    copies = json.loads(cli("state", "backup", "--state-dir", server.state_dir).stdout)
    assert saved["cluster"]["fence_ms"] == saved["slots"]["0-1"]["fence_ms"] > saved["taken_ms"]
    assert [copies[key] for key in ("cluster", "rings", "quotas")] == [
        saved[key] for key in ("cluster", "rings", "quotas")
    ]
    cli("restore", SAMPLES / "fenced/backup.json", "--exact", "--zookeeper", hosts)
    assert json.loads(cli("backup", "--zookeeper", hosts).stdout) | {"taken_ms": 0} == saved | {"taken_ms": 0}
    server.flags += ["--datacenter-bits", 0, "--worker-bits", 1]
    assert holds_the_ring_and_the_quota(server.start(ready=False))
