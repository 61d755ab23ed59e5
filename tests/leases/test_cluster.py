import json
import re
import shutil
import socket

import pytest
from thriftpy2.thrift import TApplicationException

from harness.processes import wait_for
from snowflaked.base.times import wall_ms
from snowflaked.ids.layout import Layout


@pytest.fixture
def slot(kazoo, chroot):
    return lambda name: json.loads(kazoo.get(f"{chroot}/snowflaked/slots/{name}")[0])


@pytest.fixture
def live(kazoo, chroot):
    return lambda: kazoo.exists(path := f"{chroot}/snowflaked/servers") and kazoo.get_children(path)


def refused(server):
    assert server.launch().wait() == 2
    return server.log()


def test_servers_take_their_own_slots_and_a_clean_stop_frees_one_at_once(
    new_server, hosts, stub, slot, live, cli, not_ready
):
    flags = ["--zookeeper", hosts + "/deep/er", "--datacenter-id", 2, "--worker-ids", "16-17"]
    first = new_server(*flags, "--advertise", "[::1]:7000").start()
    second = new_server(*flags, "--host", "0.0.0.0").start()
    third = new_server(*flags).start(ready=False)
    assert "all 2 worker IDs" in not_ready(third, "The next lease ends in")
    with pytest.raises(TApplicationException, match=r"^Unavailable: No free slot"):
        stub(third).get_id("a")
    wait_for(lambda: "snowflaked_free_slots 0" in second.http("/metrics")[1])
    details = r"ready\nZooKeeper: connected\nLease left: [\d.]+ \w+\nFree slots: 0\nClock skew: [+-]\d+ ms\n"
    wait_for(lambda: re.fullmatch(details, second.http("/readyz")[1]))

    rows = json.loads(cli("workers", "--zookeeper", hosts + "/deep/er", "--json").stdout)
    assert [(row["datacenter_id"], row["worker_id"], row["address"], row["alive"]) for row in rows] == [
        (2, 16, "[::1]:7000", True),
        (2, 17, f"{socket.gethostname()}:{second.port}", True),
    ]
    assert all(0 < row["lease_left_ms"] < 600_000 and abs(row["clock_skew_ms"]) < 5000 for row in rows)

    last = stub(first).get_id("a")
    assert first.stop() == 0
    taken_over = stub(third.wait_until()).get_id("a")
    assert taken_over > last and Layout().decompose(taken_over).slot == Layout().decompose(last).slot == (
        2,
        16,
    )
    assert third.metric("snowflaked_slot_info", datacenter_id="2", worker_id="16") == 1


def test_a_stopping_server_leaves_discovery_before_it_drains(new_server, hosts, stub, slot, live):
    server = new_server("--zookeeper", hosts, "--drain-s", 600).start()
    wait_for(lambda: live() == [f"0-0@{server.address}"])
    server.send(15)
    wait_for(lambda: live() == [])
    last_ms = Layout().decompose(stub(server).get_id("a")).timestamp_ms
    assert slot("0-0")["token"] and server.stop() == 0
    assert (slot("0-0")["token"], slot("0-0")["leased_until_ms"]) == (None, last_ms)


def test_a_crashed_server_resumes_its_slot_but_a_copy_of_it_does_not(new_server, hosts, stub, slot):
    server = new_server("--zookeeper", hosts, steppable_clock=True).start()
    last, token = stub(server).get_id("a"), slot("0-0")["token"]
    server.kill()
    server.set_clock(-500)
    resumed = stub(server.start()).get_id("a")
    assert resumed > last and Layout().decompose(resumed).worker_id == 0
    wait_for(lambda: slot("0-0")["token"] != token)
    server.kill()
    server.state_dir = shutil.copytree(server.state_dir, server.state_dir.with_name("copy"))
    assert stub(server.start()).get_worker_id() == 1


def test_serving_outlasts_an_outage_and_a_restart_for_as_long_as_the_lease(
    new_server, link, chroot, stub, not_ready
):
    server = new_server("--zookeeper", link.address + chroot, steppable_clock=True).start()
    wait_for(lambda: b'"until_ms": 1' in (server.state_dir / "state").read_bytes(), "the lease on disk")
    link.black_hole = True
    first = stub(server).get_id("a")
    server.kill()
    second = stub(server.start()).get_id("a")
    assert server.stop() == 0  # cut off, it keeps its lease
    third = stub(server.start()).get_id("a")
    assert first < second < third and server.metric("snowflaked_zookeeper_connected") == 0

    server.set_clock(server.metric("snowflaked_lease_remaining_seconds") * 1000 + 1000)
    assert "out of reach" in not_ready(server, "The lease has run out")
    server.set_clock(0)
    link.black_hole = False
    wait_for(lambda: server.metric("snowflaked_zookeeper_connected"))
    assert stub(server.wait_until()).get_id("a") > third


def test_without_zookeeper_or_a_lease_a_server_waits_and_says_why(new_server, link, chroot, not_ready):
    link.black_hole = True
    server = new_server("--zookeeper", link.address + chroot).start(ready=False)
    assert link.address in not_ready(server, "has no lease")
    link.black_hole = False
    server.wait_until()


def test_a_holder_paused_past_its_lease_stamps_nothing_more_in_that_slot(new_server, hosts, stub, not_ready):
    flags = ["--zookeeper", hosts, "--worker-id", 5, "--lease-s", 3]
    sleeper = new_server(*flags).start()
    heir = new_server(*flags).start(ready=False)
    not_ready(heir, f"Slot 0-5 is held by {sleeper.address}")
    client = stub(sleeper)
    last = client.get_id("a")
    sleeper.pause()
    assert stub(heir.wait_until()).get_id("a") > last
    sleeper.resume()
    with pytest.raises(TApplicationException, match=r"^Unavailable"):
        client.get_id("a")
    not_ready(sleeper, f"held by {heir.address}")


def test_a_wrong_clock_is_refused_and_raises_no_ceiling(new_server, hosts, slot, cli, not_ready):
    paused = new_server("--zookeeper", hosts).start()
    paused.pause()  # a peer that accepts and never answers must not block the check
    server = new_server("--zookeeper", hosts, steppable_clock=True)
    server.set_clock(-60_000)
    not_ready(server.start(ready=False), "behind the cluster's")
    server.set_clock(0)
    server.wait_until()
    server.set_clock(365 * 86_400_000)
    not_ready(server, "365 d ahead of the cluster's")
    assert server.metric("snowflaked_clock_skew_seconds") == pytest.approx(365 * 86_400, abs=10)
    server.set_clock(0)
    server.wait_until().kill()
    assert slot("0-1")["leased_until_ms"] < wall_ms() + 3_600_000
    marks = json.loads(cli("state", "show", "--json", "--state-dir", server.state_dir).stdout)["marks"]
    assert marks["0-1"] <= wall_ms() + 2000


def test_another_layout_cluster_or_format_is_refused_with_the_cure(new_server, hosts, kazoo, chroot, cli):
    member = new_server("--zookeeper", hosts).start()
    stranger = new_server("--zookeeper", hosts, "--worker-bits", 6)
    assert "The cluster's layout is --epoch-ms" in refused(stranger)
    stranger.flags = ["--zookeeper", hosts + "/other"]
    stranger.start().kill()

    member.stop()
    for flags, words in (
        ([], "whose servers may use any slot"),
        (["--zookeeper", hosts + "/other"], "To move this"),
    ):
        member.flags = flags
        assert words in refused(member)
    member.flags = ["--zookeeper", hosts + "/typo"]
    assert "no cluster" in refused(member) and not kazoo.exists(f"{chroot}/typo")
    cli("state", "leave-cluster", "--state-dir", member.state_dir)

    kazoo.set(f"{chroot}/snowflaked/cluster", b'{"format": 2}')
    member.flags = ["--zookeeper", hosts]
    assert "has format 2" in refused(member)
    assert kazoo.get(f"{chroot}/snowflaked/cluster")[0] == b'{"format": 2}'


def test_a_slot_that_is_newer_or_damaged_is_passed_over_untouched(
    new_server, hosts, kazoo, chroot, stub, cli
):
    bodies = {f"{chroot}/snowflaked/slots/0-0": b'{"format": 2}', f"{chroot}/snowflaked/slots/0-1": b"\xff"}
    for path, body in bodies.items():
        kazoo.create(path, body, makepath=True)
    assert stub(new_server("--zookeeper", hosts).start()).get_worker_id() == 2
    assert cli("workers", "--zookeeper", hosts).stdout.count("unreadable") == 2
    assert (
        "left untouched" in cli("workers", "release", "0", "--force", "--zookeeper", hosts, status=2).stderr
    )
    assert {path: kazoo.get(path)[0] for path in bodies} == bodies


def test_a_holder_recreates_its_znodes_when_they_are_deleted(
    new_server, hosts, kazoo, chroot, live, slot, not_ready
):
    server = new_server("--zookeeper", hosts, "--max-clock-skew-ms", 1000).start()
    wait_for(live)
    waiter = new_server("--zookeeper", hosts, "--worker-id", 0).start(ready=False)
    not_ready(waiter, "is held by")  # it looks six times as often as the holder
    cluster = kazoo.get(f"{chroot}/snowflaked/cluster")[0]
    for name in ("cluster", "slots/0-0"):
        kazoo.delete(f"{chroot}/snowflaked/{name}")
    wait_for(
        lambda: (
            kazoo.exists(f"{chroot}/snowflaked/slots/0-0") and kazoo.exists(f"{chroot}/snowflaked/cluster")
        )
    )
    repaired = json.loads(kazoo.get(f"{chroot}/snowflaked/cluster")[0])
    assert repaired["id"] == json.loads(cluster)["id"] and repaired["fence_ms"] > wall_ms()
    wait_for(lambda: slot("0-0")["address"] == server.address)
    assert waiter.http("/readyz")[0] == 503


def test_a_release_needs_force_and_a_holder_that_looks_dead(
    new_server, hosts, kazoo, chroot, live, cli, stub
):
    server = new_server("--zookeeper", hosts).start()
    wait_for(live)
    release = ["workers", "--zookeeper", hosts, "release"]
    assert "which is alive" in cli(*release, "0-0", "--force", status=2).stderr
    assert "never been claimed" in cli(*release, "0-9", "--force", status=2).stderr
    last = stub(server).get_id("a")
    server.kill()
    kazoo.delete(f"{chroot}/snowflaked/servers/{live()[0]}")  # as the session's end soon would
    heir = new_server("--zookeeper", hosts, "--worker-id", 0).launch()
    wait_for(lambda: "DUPLICATE IDs" in cli(*release, "0-0", status=2).stderr)
    assert "Released slot 0-0" in cli(*release, "0-0", "--force").stdout
    assert stub(heir.wait_until()).get_id("a") > last


def test_the_2010_registry_is_joined_and_its_worker_ids_passed_over(new_server, hosts, kazoo, chroot, stub):
    registry = f"{chroot}/snowflake-servers"
    kazoo.create(f"{registry}/0", b"old-host:7609", ephemeral=True, makepath=True)
    server = new_server("--zookeeper", hosts, "--snowflake-registry", registry, "--lease-s", 3).start()
    body, stat = kazoo.get(f"{registry}/1")
    assert (stub(server).get_worker_id(), body) == (1, server.address.encode()) and stat.ephemeralOwner

    swap = kazoo.transaction()  # a 2010 server gets in while our session is gone
    swap.delete(f"{registry}/1")
    swap.create(f"{registry}/1", b"other-old-host:7609", ephemeral=True)
    swap.commit()
    wait_for(lambda: server.metric("snowflaked_slot_info", worker_id="2"))
    assert server.stop() == 0 and sorted(kazoo.get_children(registry)) == ["0", "1"]
