"""More procedures of docs/operations.md and docs/security.md, each under load with no duplicate."""

import json
import shutil
import subprocess

from harness.data_loss import copy_data, lose_data
from harness.processes import wait_for
from harness.zookeeper import CLASSPATH
from snowflaked.base.times import wall_ms
from snowflaked.ids.layout import Layout
from snowflaked_client import Client

SKEW = ("--max-clock-skew-ms", 1000)  # leaves a young lease 56 s in which to take its slot back


def admin(server):
    return Client(server.address, admin_token=server.admin_token)


def slots(cli, *where):
    return {row["worker_id"]: row for row in json.loads(cli("workers", "--json", *where).stdout)}


def test_replacing_the_ensemble(loaded, own_zookeeper, hosts, cli, stub, not_ready):
    flags = ("--zookeeper", own_zookeeper.address, *SKEW)
    servers = [loaded(*flags).start()]
    cli("backup", "cluster.json", *flags[:2])
    servers.append(loaded(*flags).start())  # which the backup does not know
    loaded.more_ids()
    own_zookeeper.kill()
    cli("restore", "cluster.json", "--zookeeper", hosts)
    not_ready(loaded("--zookeeper", hosts).launch(), "fenced")
    for worker_id, server in enumerate(servers):
        server.stop()
        server.flags += ["--zookeeper", hosts]
        assert stub(server.start()).get_worker_id() == worker_id
        wait_for(lambda: f"Took slot 0-{worker_id} back" in server.log())  # noqa: B023
        loaded.more_ids()


def test_an_exact_restore_moves_stopped_servers_to_a_new_login(loaded, hosts, cli, stub, tmp_path):
    def place(name):
        (tmp_path / name).write_text(f"snowflaked:{name}")
        return ["--zookeeper", f"{hosts}-{name}", "--zookeeper-auth-file", tmp_path / name]

    server = loaded(*place("old"), steppable_clock=True)
    server.set_clock(3000)  # so that the next holder needs the floor in the backup
    server.start()
    loaded.more_ids()
    last = stub(server).get_id("a")
    server.stop()
    cli("backup", "cluster.json", *place("old"))
    cli("restore", "cluster.json", "--exact", *place("new"))
    assert stub(loaded(*place("new"), "--worker-id", 0).start()).get_id("a") > last
    server.flags = place("new")
    assert stub(server.start()).get_worker_id() == 1
    loaded.more_ids()


def test_a_rollback_while_no_server_ran(loaded, own_zookeeper, cli, not_ready):
    flags = ("--zookeeper", own_zookeeper.address, *SKEW)
    server, crashed = loaded(*flags), loaded(*flags)
    server.start().stop()
    copy_data([own_zookeeper])
    server.start()
    crashed.start()
    loaded.more_ids()
    server.stop()
    crashed.kill()
    lose_data([own_zookeeper], back_to_copy=True)
    own_zookeeper.start()
    not_ready(server.launch(), "fenced")  # it notices, but it stopped cleanly, so it has no lease
    server.stop()
    cli("state", "forget-lease", "--state-dir", crashed.state_dir)
    cli("state", "backup", "cluster.json", "--state-dir", server.state_dir)
    cli("restore", "cluster.json", "--all-stopped", *flags)
    for each in (loaded(*flags).launch(), crashed.launch(), server.launch()):
        each.wait_until()
    loaded.more_ids()


def test_removing_another_cluster_that_has_a_login(loaded, own_zookeeper, not_ready, stub):
    flags, login = ("--zookeeper", f"{own_zookeeper.address}/ids", *SKEW), "snowflaked:password"
    server, other = (loaded(*flags, env={"SNOWFLAKED_ZOOKEEPER_AUTH": login}) for _ in range(2))
    server.start()
    loaded.more_ids()
    server.pause()
    lose_data([own_zookeeper])
    own_zookeeper.start()
    other.flags += ["--worker-id", 9]
    other.start()
    server.resume()
    not_ready(server, "delete /ids/snowflaked/cluster")
    other.stop()
    jars, main = f"{CLASSPATH}:/usr/share/java/commons-cli.jar", "org.apache.zookeeper.ZooKeeperMain"
    typed = f"addauth digest {login}\ndelete /ids/snowflaked/cluster\nquit\n"
    shell = ["java", "-cp", jars, main, "-server", own_zookeeper.address]
    subprocess.run(shell, input=typed, text=True, check=True, timeout=60)
    assert stub(server.wait_until()).get_worker_id() == 0
    loaded.more_ids()


def test_a_damaged_cluster_record(loaded, hosts, kazoo, chroot, cli, stub):
    server = loaded("--zookeeper", hosts, *SKEW).start()
    loaded.more_ids()
    kazoo.set(f"{chroot}/snowflaked/cluster", b"rubbish")
    assert server.wait() == 2 and "is damaged" in server.log()
    kazoo.delete(f"{chroot}/snowflaked/cluster")
    cli("state", "backup", "cluster.json", "--state-dir", server.state_dir)
    cli("restore", "cluster.json", "--zookeeper", hosts)
    assert stub(server.start()).get_worker_id() == 0
    loaded.more_ids()


def test_a_damaged_slot_is_deleted_once_a_lease_has_passed(loaded, hosts, kazoo, chroot, stub):
    server, path = loaded("--zookeeper", hosts, "--lease-s", 4).start(), f"{chroot}/snowflaked/slots/0-0"
    loaded.more_ids()
    damaged_ms = kazoo.set(path, b"rubbish").mtime
    wait_for(lambda: server.metric("snowflaked_slot_info", worker_id="1") and wall_ms() > damaged_ms + 4000)
    kazoo.delete(path)
    assert stub(loaded("--zookeeper", hosts, "--worker-id", 0).start()).get_worker_id() == 0
    loaded.more_ids()


def test_a_forced_release_of_a_server_that_is_gone(loaded, hosts, cli, stub, not_ready):
    flags = ("--zookeeper", hosts, "--worker-id", 3)
    gone = loaded(*flags, steppable_clock=True)
    gone.set_clock(3000)
    gone.start()
    heir = loaded(*flags).launch()
    not_ready(heir, f"held by {gone.address}")
    loaded.more_ids()
    last = stub(gone).get_id("a")
    gone.kill()
    wait_for(lambda: not slots(cli, *flags[:2])[3]["alive"])
    cli("workers", "release", "0-3", "--force", *flags[:2])
    assert stub(heir.wait_until()).get_id("a") > last
    loaded.more_ids()


def test_a_corrupt_state_file_and_a_late_clock(loaded, stub):
    server = loaded(steppable_clock=True).start()
    loaded.more_ids()
    server.kill()
    newest = Layout().bounds(0, killed_ms := wall_ms())[1]
    (server.state_dir / "state").write_bytes(b"rubbish")
    server.set_clock(-5000)
    assert server.launch().wait() == 2 and "is corrupt" in server.log()
    (server.state_dir / "state").rename(server.state_dir / "state.corrupt")
    server.flags += ["--not-before", newest]
    client = stub(server.start())
    wait_for(lambda: client.get_timestamp() > killed_ms)  # the load runs through every time that was used
    loaded.more_ids()


def test_a_wrong_leap_on_a_standalone_server(loaded, stub, not_ready):
    server = loaded(steppable_clock=True).start()
    server.set_clock(86_400_000)
    loaded.more_ids()
    server.set_clock(0)
    not_ready(server, "--worker-id")
    server.stop()
    server.flags += ["--worker-id", 1]
    assert stub(server.start()).get_worker_id() == 1
    loaded.more_ids()


def test_a_standalone_servers_rings_and_quotas_are_restored_by_copying(loaded):
    server = loaded().start()
    with admin(server) as client:
        client.put_ring("cache", ["a"])
        client.put_quota("job", 5)
    loaded.more_ids()
    server.kill()
    lost, server.state_dir = server.state_dir, server.state_dir.with_name("new")
    for name in ("rings", "quotas"):
        shutil.copytree(lost / name, server.state_dir / name)
    server.flags += ["--not-before", Layout().bounds(0, wall_ms())[1]]
    with admin(server.start()) as client:
        assert (client.lookup("cache", "key"), client.list_quotas()[0].rate) == ("a", 5)
    loaded.more_ids()
