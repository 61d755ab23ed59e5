"""What version 1.2 added opens whole in every later release: counters, and rings and quotas of format 2.

The samples are never made again.
"""

import json
import shutil
from pathlib import Path

import pytest

from harness.processes import free_port
from snowflaked_client import Client, Quota

SAMPLES = Path(__file__).with_name("format-2")
ZNODES = json.loads((SAMPLES / "znodes.json").read_text())


def holds_the_ring_and_the_quota(server):
    with Client(server.address) as client:
        ring = client.get_ring("Cache")
        assert (ring.nodes, ring.algorithm) == ({"a:1": 1, "ü:2": 3, "c:3": 1}, "twemproxy")
        assert (ring.hash_tag, list(ring.down)) == ("{}", ["c:3"])
        assert ring.zones == {"a:1": "east", "ü:2": "west", "c:3": "west"}
        return client.list_quotas() == [Quota("team-*", 500.0, 1.0, 0.0, 0, "stored", scope="cluster")]


def holds_the_counters(server):
    """Each gave three numbers, and then `gone` was deleted."""
    with Client(server.address, admin_token=server.admin_token) as client:
        invoices, orders = map(client.get_counter, ("invoices", "orders"))
        assert (invoices.start, invoices.ordered) == (70, True)
        assert (orders.start, orders.ordered, orders.max_value) == (1000, False, 10**12)
        assert orders.next_value > 1002 and client.get_counter_id("invoices") > 72
        return client.create_counter("gone").next_value > 5002


def test_a_standalone_state_directory_keeps_its_counters_rings_and_quotas(new_server):
    server = new_server("--worker-id", 3)
    shutil.copytree(SAMPLES / "standalone", server.state_dir)
    assert holds_the_ring_and_the_quota(server.start()) and holds_the_counters(server)


def test_a_clustered_state_directory_keeps_its_copies(new_server, cli):
    server = new_server("--zookeeper", f"127.0.0.1:{free_port()}")
    shutil.copytree(SAMPLES / "clustered", server.state_dir)
    copies = json.loads(cli("state", "backup", "--state-dir", server.state_dir).stdout)
    assert copies["counters"]["records"] == {
        name: json.loads(ZNODES[f"counters/{name}"]) for name in ("gone", "invoices", "orders")
    }
    assert holds_the_ring_and_the_quota(server.start(ready=False))


@pytest.mark.parametrize("source", ["znodes", "backup"])
def test_znodes_and_a_backup_are_read_whole(source, new_server, kazoo, chroot, hosts, cli):
    if source == "backup":
        cli("restore", SAMPLES / "backup.json", "--exact", "--zookeeper", hosts)
    else:
        for path, body in ZNODES.items():
            kazoo.create(f"{chroot}/snowflaked/{path}", body.encode(), makepath=True)
    saved, sample = cli("backup", "--zookeeper", hosts).stdout, (SAMPLES / "backup.json").read_text()
    for part in "snowflaked_backup", "cluster", "slots", "rings", "quotas":
        assert json.loads(saved)[part] == json.loads(sample)[part]
    server = new_server("--zookeeper", hosts).start()
    assert holds_the_ring_and_the_quota(server) and holds_the_counters(server)
