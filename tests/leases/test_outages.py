"""A ZooKeeper that is slow or stuck, and smaller things that kept a server from serving."""

import json
import os
import subprocess

from harness.processes import free_port, wait_for
from harness.release import RELEASES, released_python
from snowflaked.base.times import wall_ms
from snowflaked.ids.layout import Layout

HOUR_MS = 3_600_000
SKEW = ("--max-clock-skew-ms", 1000)


def test_a_slow_zookeeper_delays_no_restart_and_still_grants_and_renews(
    new_server, link, chroot, kazoo, stub
):
    def record():
        return json.loads(kazoo.get(f"{chroot}/snowflaked/slots/0-0")[0])

    server = new_server("--zookeeper", link.address + chroot).start()
    wait_for(lambda: b'"until_ms": 1' in (server.state_dir / "state").read_bytes(), "the lease on disk")
    last, token = stub(server).get_id("a"), record()["token"]
    server.kill()
    link.delay_s = 1.0
    newcomer = new_server(*server.flags).launch()
    assert stub(server.start()).get_id("a") > last
    assert "Holding slot 0-0 on the lease on disk" in server.log()
    first = wait_for(lambda: (found := record())["token"] != token and found, timeout_s=60)
    wait_for(lambda: record()["leased_until_ms"] > first["leased_until_ms"])
    assert stub(newcomer.wait_until(timeout_s=60)).get_worker_id() == 1


def test_a_lease_that_is_not_renewed_is_logged_and_exported(new_server, link, chroot):
    server = new_server("--zookeeper", link.address + chroot).start()
    link.black_hole = True
    wait_for(lambda: "The lease was last renewed" in server.log())
    assert server.http("/readyz")[0] == 200
    assert server.metric("snowflaked_lease_renewal_age_seconds") > 6
    link.black_hole = False
    wait_for(lambda: "The lease is being renewed again" in server.log())
    assert server.metric("snowflaked_lease_renewal_age_seconds") < 6


def test_a_crashed_server_at_a_new_address_is_told_how_to_get_its_slot_back(loaded, hosts, not_ready, stub):
    server = loaded("--zookeeper", hosts, "--worker-id", 3).start()
    loaded.more_ids()
    server.kill()
    server.flags += ["--advertise", f"127.0.0.1:{free_port()}"]
    reason = not_ready(server.launch(), f"--advertise {server.address}")
    assert "did not stop cleanly" in reason and "Stop its holder" not in reason and " s" in reason
    server.stop()
    server.flags += ["--advertise", server.address]
    assert stub(server.start()).get_worker_id() == 3
    loaded.more_ids()


def test_a_first_start_needs_no_listing_of_the_parent_directory(new_server):
    server = new_server()
    server.state_dir = server.state_dir / "inside"
    server.state_dir.mkdir(parents=True)
    server.state_dir.parent.chmod(0o311)
    if server.state_dir.stat().st_uid == 0:  # root may list anything, unless it gives that up
        server.program[:0] = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
    server.start()


def record_of(cli, *where):
    return json.loads(cli("backup", *where).stdout)["cluster"]


def test_after_a_loss_with_every_server_stopped_they_all_start_above_their_last_ids(loaded, hosts, cli, stub):
    old, new = (("--zookeeper", f"{hosts}/{name}", *SKEW) for name in ("old", "new"))
    servers = [loaded(*old, "--sequence-bits", 4, steppable_clock=True) for _ in range(2)]
    servers[1].set_clock(900)
    for server in servers:
        server.start()
    cli("state", "backup", "copies.json", "--state-dir", servers[0].state_dir)  # beside the running server
    restore = ["restore", "copies.json", "--all-stopped", *new]
    last = [stub(server).get_id("a") for server in servers]
    servers[0].stop()
    cli("state", "backup", "copies.json", "--state-dir", servers[0].state_dir)
    assert f"{servers[1].address} answers" in cli(*restore, status=2).stderr
    assert "holds no snowflaked cluster" in cli("workers", *new[:2], status=2).stderr
    servers[1].stop()
    servers[1].set_clock(-900)
    for server in servers:
        server.flags += new
    assert servers[0].launch().wait() == 2 and "restore --all-stopped" in servers[0].log()
    assert json.loads(cli(*restore, "--json").stdout)["fenced_until_ms"] <= wall_ms() + 3000
    for server in reversed(servers):
        server.launch()
    for worker_id, server in enumerate(servers):
        client = stub(server.wait_until())
        assert client.get_id("a") > last[worker_id] and client.get_worker_id() == worker_id
    loaded.more_ids(2000)


def test_a_restore_on_an_intact_zookeeper_does_not_stop_a_server_with_a_short_lease(loaded, hosts, cli):
    server = loaded("--zookeeper", hosts, "--lease-s", 20, "--sequence-bits", 4).start()
    cli("backup", "cluster.json", "--zookeeper", hosts)
    cli("restore", "cluster.json", "--zookeeper", hosts)
    wait_for(lambda: "Took slot 0-0 back" in server.log() or "no longer ours" in server.log())
    assert "no longer ours" not in server.log()
    loaded.more_ids(2000)


def test_a_server_that_returns_to_its_slot_has_its_full_lease_at_once(new_server, hosts):
    server = new_server("--zookeeper", hosts).start()
    assert server.metric("snowflaked_lease_remaining_seconds") < 600
    server.stop()
    assert server.start().metric("snowflaked_lease_remaining_seconds") > 3500


def test_the_fence_gets_shorter_again_once_the_longest_lease_has_ended(new_server, hosts, cli, kazoo, chroot):
    where = ("--zookeeper", hosts)
    new_server(*where, "--lease-s", 120).start()
    visitor = new_server(*where, "--lease-s", 604_800).start()
    assert record_of(cli, *where)["fence_length_ms"] == 604_840_000
    visitor.stop()
    wait_for(lambda: b'"fence_length_ms": 160000' in kazoo.get(f"{chroot}/snowflaked/cluster")[0])
    kazoo.delete(f"{chroot}/snowflaked/slots/0-0")
    assert 0 < wait_for(lambda: record_of(cli, *where)["fence_ms"]) - wall_ms() <= 160_000


def test_the_fence_keeps_its_length_while_a_server_of_version_1_1_waits_for_a_slot(
    new_server, hosts, kazoo, chroot, not_ready
):
    def read(path):
        data, stat = kazoo.get(f"{chroot}/snowflaked/{path}")
        return json.loads(data) | {"version": stat.version}

    flags = ("--zookeeper", hosts, "--lease-s", 3)
    new_server(*flags).start()
    visitor, standby = new_server(*flags, "--lease-s", 604_800).start(), new_server(*flags, "--worker-id", 0)
    standby.program = [*released_python(RELEASES[1]), "-m", "snowflaked", "serve"]
    not_ready(standby.launch(), "is held by")
    visitor.stop()
    renewals = read("slots/0-0")["version"]
    wait_for(lambda: read("slots/0-0")["version"] > renewals + 5)
    assert read("cluster")["fence_ms"] == 0  # it would take a shorter length for a loss of data
    standby.stop()
    wait_for(lambda: read("cluster")["fence_length_ms"] == 43_000)


def test_a_fast_clock_on_zookeeper_alone_leads_to_no_id_in_the_future(new_server, own_zookeeper, stub):
    flags = ("--zookeeper", own_zookeeper.address, "--max-lead-ms", HOUR_MS)
    server, newcomer = new_server(*flags), new_server(*flags, "--worker-id", 5)
    server.start().stop()
    machine = new_server(steppable_clock=True)  # only for its clock
    machine.set_clock(HOUR_MS // 2)
    own_zookeeper.kill()
    own_zookeeper.env = machine.env
    own_zookeeper.start()
    newcomer.start(ready=False)
    wait_for(lambda: (text := newcomer.http("/readyz")[1]).startswith("ready") or "30 min behind" in text)
    assert newcomer.http("/readyz")[0] == 503
    assert Layout().decompose(stub(server.start()).get_id("a")).timestamp_ms <= wall_ms()


def test_a_right_clock_restarts_though_two_of_three_servers_have_stepped_back(new_server, hosts):
    flags = ("--zookeeper", hosts, "--max-lead-ms", HOUR_MS)
    right, *others = (new_server(*flags, steppable_clock=True).start() for _ in range(3))
    for server in others:
        server.set_clock(-HOUR_MS // 2)
    right.stop()
    right.launch().wait_until(timeout_s=15)


def test_a_change_of_the_state_directorys_owner_keeps_the_slot(new_server, hosts, stub):
    server = new_server("--zookeeper", hosts).start()
    server.kill()
    subprocess.run(["chown", "-R", str(os.getuid()), server.state_dir], check=True)
    assert stub(server.start()).get_worker_id() == 0
