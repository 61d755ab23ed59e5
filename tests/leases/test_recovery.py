"""ZooKeeper loses its data, and each procedure of the manual recovers under load with no duplicate."""

import json
import subprocess

import pytest
from kazoo.client import KazooClient
from thriftpy2.thrift import TApplicationException

from harness.data_loss import copy_data, lose_data
from harness.processes import wait_for
from harness.proxy import Proxy
from harness.release import RELEASES, released_python
from harness.zookeeper import CLASSPATH
from snowflaked_client import Client
from snowflaked_client.errors import SnowflakedError

SKEW = ("--max-clock-skew-ms", 1000)  # leaves a young lease 56 s in which to take its slot back


@pytest.fixture
def holders(own_zookeeper):
    """The address of each worker ID of datacenter 0 that is held, and not merely fenced."""

    def read():
        client = KazooClient(own_zookeeper.address)
        client.start()
        try:
            paths = {worker: f"/snowflaked/slots/0-{worker}" for worker in range(4)}
            records = {n: json.loads(client.get(path)[0]) for n, path in paths.items() if client.exists(path)}
        finally:
            client.stop()
            client.close()
        return {
            n: record["address"] for n, record in records.items() if record["token"] not in (None, "restored")
        }

    return read


def put(server, nodes, rate=5):
    with Client(server.address, admin_token=server.admin_token) as client:
        client.put_ring("cache", nodes)
        client.put_quota("job", rate)


def has(server, nodes, rate=5):
    try:
        with Client(server.address) as client:
            return (client.get_ring("cache").nodes, [q.rate for q in client.list_quotas()]) == (nodes, [rate])
    except SnowflakedError:
        return False


def cluster_id(server):
    with Client(server.address) as client:
        return wait_for(lambda: client.describe().cluster_id)


def test_restore_fences_a_rolled_back_ensemble_and_may_run_twice(
    loaded, own_zookeeper, cli, not_ready, holders
):
    where = ("--zookeeper", own_zookeeper.address)
    first = loaded(*where, *SKEW).start()
    put(first, {"old": 1})
    first.stop()
    copy_data([own_zookeeper])
    put(first.start(), {"new": 1})
    cli("backup", "cluster.json", *where)
    first.pause()  # so that neither its repair nor its answer to a newcomer helps
    lose_data([own_zookeeper], back_to_copy=True)
    own_zookeeper.start()
    cli("restore", "cluster.json", *where)
    newcomer = loaded(*where, *SKEW).start(ready=False)
    not_ready(newcomer, "fenced")
    assert has(newcomer, {"new": 1})
    first.resume()
    for _ in range(2):
        wait_for(lambda: holders() == {0: first.address})
        loaded.more_ids()
        cli("restore", "cluster.json", *where)
    wait_for(lambda: holders() == {0: first.address})
    assert newcomer.http("/readyz")[0] == 503
    first.stop()  # a slot that was taken back is free again after a clean stop
    newcomer.wait_until()
    loaded.more_ids()


def test_restore_fences_a_datacenter_that_the_backup_does_not_know(loaded, hosts, cli, not_ready):
    layout = ("--datacenter-bits", 5, "--worker-bits", 8, "--sequence-bits", 9)
    loaded("--zookeeper", f"{hosts}/old", *layout).start()
    cli("backup", "cluster.json", "--zookeeper", f"{hosts}/old")
    loaded("--zookeeper", f"{hosts}/old", "--datacenter-id", 7, *layout).start()
    cli("restore", "cluster.json", "--zookeeper", f"{hosts}/new")
    newcomer = loaded("--zookeeper", f"{hosts}/new", "--datacenter-id", 7, *layout).start(ready=False)
    not_ready(newcomer, "fenced")
    cli("workers", "release", "7-200", "--force", "--zookeeper", f"{hosts}/new")
    assert newcomer.wait_until().metric("snowflaked_slot_info", worker_id="200") == 1
    loaded.more_ids()


def test_an_exact_restore_into_a_rolled_back_ensemble_is_refused(new_server, own_zookeeper, cli):
    where = ("--zookeeper", own_zookeeper.address)
    server = new_server(*where)
    server.start().stop()
    copy_data([own_zookeeper])
    server.start().stop()
    cli("backup", "cluster.json", *where)
    lose_data([own_zookeeper], back_to_copy=True)
    own_zookeeper.start()
    assert "without --exact" in cli("restore", "cluster.json", "--exact", *where, status=2).stderr


@pytest.mark.parametrize("rolled_back", [False, True], ids=["empty", "older"])
def test_running_servers_repair_a_zookeeper_that_comes_back(
    loaded, own_zookeeper, not_ready, holders, rolled_back
):
    flags = ("--zookeeper", own_zookeeper.address, *SKEW)
    first = loaded(*flags).start()
    put(first, {"old": 1}, 4)
    copy_data([own_zookeeper])
    servers = [first, loaded(*flags).start(), loaded(*flags).start()]
    put(first, {"new": 1})
    wait_for(lambda: all(has(server, {"new": 1}) for server in servers))
    cut_off = servers[1]
    cut_off.pause()
    lose_data([own_zookeeper], back_to_copy=rolled_back)
    newcomer = loaded(*flags, "--cluster-id", cluster_id(first))
    if not rolled_back:
        newcomer.launch()  # it reaches ZooKeeper as early as any
    own_zookeeper.start()
    wait_for(lambda: first.metric("snowflaked_cluster_repairs_total"))
    not_ready(newcomer if newcomer.running else newcomer.launch(), "fenced")
    cut_off.resume()
    wait_for(lambda: holders() == {n: server.address for n, server in enumerate(servers)})
    wait_for(lambda: all(has(server, {"new": 1}) for server in (*servers, newcomer)))
    assert "ZooKeeper has lost data" in first.log() + servers[2].log()
    assert b"new" in (first.state_dir / "cache/rings/cache.json").read_bytes()
    loaded.more_ids()


def test_a_server_with_a_cluster_id_founds_nothing_and_waits(new_server, hosts, kazoo, chroot, not_ready):
    server = new_server("--zookeeper", hosts, "--cluster-id", "00ff").start(ready=False)
    not_ready(server, "holds no cluster")
    assert not kazoo.exists(chroot)
    founder = new_server("--zookeeper", hosts).start()
    not_ready(server, f"holds cluster {cluster_id(founder)}")
    founder.stop()
    founder.flags += ["--cluster-id", "00ff"]
    assert founder.launch().wait() == 2 and "but --cluster-id is 00ff" in founder.log()


def test_a_server_that_finds_another_cluster_stops_its_ids_until_that_is_removed(
    loaded, own_zookeeper, not_ready, stub, cli
):
    flags = ("--zookeeper", own_zookeeper.address, *SKEW)
    server = loaded(*flags).start()
    put(server, {"a": 1})
    server.pause()
    lose_data([own_zookeeper])
    own_zookeeper.start()
    intruder = loaded(*flags, "--worker-id", 9).start()
    server.resume()
    assert "delete /snowflaked/cluster" in not_ready(server, f"holds cluster {cluster_id(intruder)}")
    with pytest.raises(TApplicationException, match=r"^Unavailable: .*holds cluster"):
        stub(server).get_id("a")
    assert (
        stub(server).lookup("cache", "key") == "a" and (server.state_dir / "cache/rings/cache.json").exists()
    )

    intruder.stop()
    shell = [
        "java",
        "-cp",
        f"{CLASSPATH}:/usr/share/java/commons-cli.jar",
        "org.apache.zookeeper.ZooKeeperMain",
    ]
    subprocess.run([*shell, "-server", own_zookeeper.address, "delete", "/snowflaked/cluster"], check=True)
    assert stub(server.wait_until()).get_worker_id() == 0
    cli("state", "leave-cluster", "--state-dir", intruder.state_dir)
    intruder.flags += ["--cluster-id", cluster_id(server)]
    not_ready(intruder.launch(), "fenced")
    wait_for(lambda: has(intruder, {"a": 1}))
    loaded.more_ids()


def test_with_no_backup_and_no_running_server_a_state_directory_gives_one(loaded, hosts, cli, stub):
    server = loaded("--zookeeper", f"{hosts}/lost", *SKEW).start()
    put(server, {"a": 1})
    loaded.more_ids()
    server.kill()
    cli("state", "backup", "cluster.json", "--state-dir", server.state_dir)
    refused = cli("restore", "cluster.json", "--exact", "--zookeeper", f"{hosts}/new", status=2)
    assert "without --exact" in refused.stderr
    assert "rings: 1, quotas: 1" in cli("restore", "cluster.json", "--zookeeper", f"{hosts}/new").stdout
    server.flags += ["--zookeeper", f"{hosts}/new"]
    assert stub(server.start()).get_worker_id() == 0
    newcomer = loaded("--zookeeper", f"{hosts}/new").start(ready=False)
    wait_for(lambda: has(newcomer, {"a": 1}))
    loaded.more_ids()


def test_a_slot_whose_last_holder_still_answers_is_passed_over(loaded, own_zookeeper, stub):
    link = Proxy(own_zookeeper.port)
    try:
        first = loaded("--zookeeper", link.address)
        first.start().stop()
        copy_data([own_zookeeper])
        first.start()
        link.black_hole = True  # so nobody notices the rollback
        lose_data([own_zookeeper], back_to_copy=True)
        newcomer = loaded("--zookeeper", own_zookeeper.start().address).start()
        assert stub(newcomer).get_worker_id() != 0
        assert f"{first.address} says that it still holds" in newcomer.log()
        loaded.more_ids()
    finally:
        link.close()


@pytest.mark.parametrize("release", RELEASES)
def test_released_servers_keep_their_slots_through_a_repair_and_respect_its_fence(
    loaded, own_zookeeper, holders, not_ready, release
):
    flags = ("--zookeeper", own_zookeeper.address, *SKEW)
    released, current, released_newcomer = loaded(*flags), loaded(*flags), loaded(*flags)
    released.program = released_newcomer.program = [*released_python(release), "-m", "snowflaked", "serve"]
    put(released.start(), {"a": 1})
    current.start()
    wait_for(lambda: has(current, {"a": 1}))
    assert "SNOWFLAKED_CLAIM_WAIT_MS is not a setting" in released.log() or release == RELEASES[0]
    assert ("cluster_repairs" in released.http("/metrics")[1]) == (release != RELEASES[0])
    lose_data([own_zookeeper])
    own_zookeeper.start()
    wait_for(lambda: "Fenced each slot's znode" in current.log() + released.log())
    not_ready(released_newcomer.launch(), "No free slot")
    wait_for(lambda: holders() == {0: released.address, 1: current.address}, timeout_s=60)
    wait_for(lambda: has(released, {"a": 1}) and has(released_newcomer, {"a": 1}))
    loaded.more_ids()


def test_a_server_that_restarted_during_the_outage_repairs_the_cluster_too(loaded, own_zookeeper, holders):
    server = loaded("--zookeeper", own_zookeeper.address, *SKEW).start()
    put(server, {"a": 1})
    server.kill()
    lose_data([own_zookeeper])
    server.start()
    own_zookeeper.start()
    wait_for(lambda: holders() == {0: server.address})
    wait_for(lambda: "Put 'cache' in the stored rings back" in server.log())
    loaded.more_ids()
