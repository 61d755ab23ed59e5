import json
import subprocess

import pytest

from harness.processes import ROOT, wait_for
from harness.release import RELEASES, released_python
from harness.zookeeper import ZooKeeper
from snowflaked.base.errors import UserError
from snowflaked.ids.layout import Layout
from snowflaked.ops.backup import Backup
from snowflaked_client import Client


def test_replacing_a_lost_ensemble_from_an_old_backup_repeats_no_id(new_server, hosts, cli, stub, tmp_path):
    old = ZooKeeper(tmp_path / "old").start()
    try:
        first = new_server("--zookeeper", old.address, "--max-clock-skew-ms", 2000).start()
        with Client(first.address, admin_token=first.admin_token) as client:
            client.put_ring("cache", {"a": 1, "b": 2})
            client.put_quota("job", 5)
        cli("backup", "cluster.json", "--zookeeper", old.address)
        unknown_to_the_backup = new_server(*first.flags).start()
        servers = [first, unknown_to_the_backup]
        for server in servers:
            wait_for(lambda: b'"until_ms": 1' in (server.state_dir / "state").read_bytes())  # noqa: B023
    finally:
        old.kill()
    ids = [stub(server).get_ids("a", 100) for server in servers]

    assert "rings: 1, quotas: 1" in cli("restore", "-f", "cluster.json", "--zookeeper", hosts).stdout
    newcomer = new_server("--zookeeper", hosts).start(ready=False)
    wait_for(lambda: "No free slot" in newcomer.http("/readyz")[1])
    for worker_id, server in enumerate(servers):
        assert server.stop() == 0
        server.flags[1] = hosts
        after = stub(server.start()).get_id("a")
        assert after > ids[worker_id][-1] and Layout().decompose(after).worker_id == worker_id

    def alive():
        rows = json.loads(cli("workers", "--json", "--zookeeper", hosts).stdout)
        return [row["address"] for row in rows if row["alive"]]

    wait_for(lambda: alive() == [server.address for server in servers])
    with Client(newcomer.address) as client:
        assert client.get_ring("cache").nodes == {"a": 1, "b": 2} and client.list_quotas()[0].rate == 5
    cli("workers", "release", "0-9", "--force", "--zookeeper", hosts)
    assert stub(newcomer.wait_until()).get_worker_id() == 9


def test_a_backup_has_format_2_only_with_a_newer_document_and_a_release_then_says_so(new_server, hosts, cli):
    server = new_server("--zookeeper", f"{hosts}/old").start()
    with Client(server.address, admin_token=server.admin_token) as client:
        client.put_quota("job", 5)
        assert json.loads(cli("backup", *server.flags).stdout)["snowflaked_backup"] == 1
        client.put_quota("job", 5, scope="cluster")
    saved, restore = cli("backup", *server.flags).stdout, ["restore", "-", "--zookeeper", f"{hosts}/new"]
    released = [*released_python(RELEASES[1]), "-m", "snowflaked", *restore]
    assert "has format 2" in subprocess.run(released, input=saved, text=True, capture_output=True).stderr
    assert "quotas: 1" in cli(*restore, stdin=saved).stdout


def test_an_exact_restore_keeps_the_floors_and_overwrites_nothing(new_server, hosts, cli, stub):
    server = new_server("--zookeeper", f"{hosts}/old", steppable_clock=True)
    server.set_clock(3000)
    last = stub(server.start()).get_id("a")
    server.stop()
    saved = cli("backup", "--zookeeper", f"{hosts}/old").stdout
    cli("restore", "-", "--exact", "--zookeeper", f"{hosts}/new", stdin=saved.encode("utf-16"))
    heir = new_server("--zookeeper", f"{hosts}/new", "--worker-id", 0).start()
    assert stub(heir).get_id("a") > last
    again = cli("restore", "-", "--exact", "--json", "--zookeeper", f"{hosts}/new", stdin=saved)
    assert json.loads(again.stdout).keys() == {"cluster_id", "fenced_until_ms", "kept"}
    assert heir.address in cli("workers", "--zookeeper", f"{hosts}/new").stdout

    other = json.loads(saved)
    other["cluster"]["id"] = "another"
    refused = cli("restore", "-", "--zookeeper", f"{hosts}/new", stdin=json.dumps(other), status=2)
    assert "Nothing was changed" in refused.stderr


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "it is empty"),
        ('{"snowflaked_backup": 1, "slo', "at line 1 it is cut off"),
        ('{"snowflaked_backup": 3}', "Upgrade"),
    ],
)
def test_a_file_that_is_no_backup_of_ours_is_refused_before_anything_is_written(
    cli, hosts, kazoo, chroot, text, words
):
    assert words in cli("restore", "-", "--zookeeper", hosts, stdin=text, status=2).stderr
    assert "holds no snowflaked cluster" in cli("backup", "--zookeeper", hosts, status=2).stderr
    assert not kazoo.exists(chroot)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda saved: saved["rings"]["Cache"]["body"].update(nodes={"a": 0}), "rings/Cache .*weight 0"),
        (lambda saved: saved["rings"]["Cache"]["body"].update(algorithm="x"), "rings/Cache is damaged"),
        (lambda saved: saved["rings"]["Cache"]["body"].pop("nodes"), "rings/Cache is damaged"),
        (lambda saved: saved["quotas"].update(a={"format": 1, "body": {"rate": -1}}), "quotas/a is damaged"),
        (lambda saved: saved["slots"].update({"0-7": {}}), "slot 0-7 is damaged"),
        (lambda saved: saved["cluster"].pop("id"), "`cluster` is damaged"),
        (lambda saved: saved.pop("slots"), "lacks the key 'slots'"),
    ],
)
def test_a_damaged_backup_is_refused_with_the_cause(damage, cause):
    saved = json.loads((ROOT / "tests/release/format-1/backup.json").read_text())
    Backup.from_json(json.dumps(saved), "x.json")
    damage(saved)
    with pytest.raises(UserError, match=cause):
        Backup.from_json(json.dumps(saved), "x.json")
