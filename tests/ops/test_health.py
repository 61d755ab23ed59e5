"""`snowflaked health`, `status` and `workers`, on real servers with real faults."""

import json
import resource
import signal
import time

import pytest

from harness.certificates import Authority
from harness.processes import free_port, wait_for
from harness.release import RELEASES, released_python
from snowflaked.base.steps import finish
from snowflaked.base.times import format_time, wall_ms
from snowflaked.base.tls import client_context
from snowflaked.ops.health.diagnosis import diagnose
from snowflaked.ops.health.members import Members
from snowflaked.ops.health.outside import take_snapshot
from snowflaked.ops.health.snapshot import Server, State
from snowflaked.ops.health.survey import Report
from snowflaked_client import Client

DAY_MS = 86_400_000
PATIENT = "--timeout-s", 30


def started(*servers):
    for server in servers:
        server.launch()
    return [server.wait_until() for server in servers]


def joined(*servers):
    return ",".join(server.address for server in servers)


def problems(*servers, tls_ca=None):
    """By kind. It is the command's own code, without a process for each look."""
    tls = tls_ca and client_context(tls_ca, None, None)
    snapshot = take_snapshot([server.address for server in servers], None, tls, 30)
    return {problem.kind: problem for problem in snapshot.problems}


def found(kind, *servers, **options):
    def look():
        time.sleep(0.1)
        return problems(*servers, **options).get(kind)

    return wait_for(look, kind)


def fail_disk(server):
    # Writes past 20,000 bytes fail: the state's second copy lies there, but the log does not.
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (20_000, -1))


def test_a_cluster_goes_from_well_to_down(cli, new_server, link, zookeeper, chroot, kazoo):
    flags = "--zookeeper", link.address + chroot, "--no-ledger", "--drain-s", 600
    first, second, third = started(*(new_server(*flags, "--worker-id", n) for n in range(3)))
    cluster = "--zookeeper", zookeeper.address + chroot
    discovery = f"{chroot}/snowflaked/servers"
    wait_for(lambda: kazoo.exists(discovery) and len(kazoo.get_children(discovery)) == 3)
    with Client(first.address, timeout_s=30) as client:
        client.get_ids(10_000)
    rates = [
        server.ids_per_s for server in take_snapshot([first.address, second.address], None, None, 30).servers
    ]
    assert rates[0] > 0 == rates[1]

    # A server that is named, and found in ZooKeeper under another name, is still one server.
    well = json.loads(
        cli("health", "--json", *cluster, "--server", f"localhost:{first.port}", *PATIENT).stdout
    )
    assert (well["verdict"], well["problems"]) == ("ok", [])
    assert list(well) == ["taken_ms", "verdict", "problems", "servers"]
    assert [(s["state"], s["worker_id"]) for s in well["servers"]] == [("ready", n) for n in range(3)]
    assert all(s["lease_left_ms"] > 0 and s["cluster_id"] and s["version"] for s in well["servers"])

    second.kill()
    (name,) = (name for name in kazoo.get_children(discovery) if str(second.port) in name)
    kazoo.delete(f"{discovery}/{name}")  # as when its session ends
    third.send(signal.SIGTERM)
    found("draining", third)
    text = cli("health", *cluster, *PATIENT, status=1).stdout
    assert [line.split()[:3] for line in text.splitlines()[1:4]] == [
        [first.address, "ready", "0-0"],
        [second.address, "dead", "0-1"],
        [third.address, "draining", "0-2"],
    ]
    assert f"[dead] {second.address}\n  No answer: the connection was refused.\n  To do: Start it." in text
    assert text.endswith("DEGRADED: 2 of 3 servers can issue IDs.\n")

    link.close()
    outage = found("zookeeper", first)
    assert "is out of reach" in outage.message and f" on {first.address}." in outage.message
    status = cli("status", "--server", joined(first, second))
    assert "ready    yes" in status.stdout
    assert f"Warning: Cannot reach {second.address}: the connection was refused." in status.stderr
    assert f"Warning: {first.address} has " in status.stderr and "is out of reach" in status.stderr
    lost = "--zookeeper", link.address + chroot, "--timeout-s", 2
    assert "name them with --server" in cli("health", *lost, status=2).stderr

    first.pause()
    third.kill()
    down = json.loads(cli("health", "--json", *lost, "--server", joined(first, second), status=2).stdout)
    assert down["verdict"] == "down"
    assert [(p["kind"], p["servers"]) for p in down["problems"]] == [
        ("zookeeper", []),
        ("dead", [second.address]),
        ("frozen", [first.address]),
    ]


def test_a_failed_disk_is_not_shown_as_clock_skew(cli, new_server, hosts):
    (server,) = started(new_server("--zookeeper", hosts, "--no-ledger"))
    fail_disk(server)
    assert "Cannot write the mark" in found("disk", server).message

    def row():
        time.sleep(1)
        (row,) = json.loads(cli("workers", "--zookeeper", hosts, "--json", *PATIENT).stdout)
        return row["problem"] and row

    shown = wait_for(row, "a heartbeat that has stopped", 60)
    assert shown["problem"].startswith("Cannot write the mark") and abs(shown["clock_skew_ms"]) <= 1000
    assert "not_ready" not in problems(server)  # it would say the same again
    server.pause()
    unasked = cli("workers", "--zookeeper", hosts, "--timeout-s", 0.2)
    assert " ms" not in unasked.stdout and "check its clock and its disk" in unasked.stderr


def test_settings_few_slots_and_a_fence(cli, new_server, hosts, kazoo, chroot):
    flags = "--zookeeper", hosts, "--no-ledger", "--worker-ids", "0-1"
    first, second = started(new_server(*flags), new_server(*flags, "--lease-s", 7200))
    assert found("few_free_slots", first, second).message == "0 of 2 slots are free in datacenter 0."
    assert problems(first, second)["settings_differ"].message == (
        f"The setting --lease-s differs: 3600 ({first.address}), 7200 ({second.address})."
    )
    kazoo.delete(f"{chroot}/snowflaked/cluster")
    assert "free slots are fenced until 20" in found("fence", first, second).message


def test_standalone_servers_that_do_not_agree(new_server):
    one, twin, other = started(
        new_server(), new_server(), new_server("--worker-id", 1, "--layout", "discord")
    )
    assert problems(one) == {}
    with Client(twin.address, admin_token=twin.admin_token) as client:
        client.put_ring("cache", ["a", "b"])
        client.create_counter("orders", max_value=100)
        client.get_counter_ids("orders", 80)
    assert found("counter_near_end", twin).message.endswith("are used in counter orders.")
    seen = problems(one, twin, other)
    assert list(seen) == ["slot_held_twice", "layouts_differ", "rings_differ", "counter_near_end"]
    assert seen["slot_held_twice"].servers == (one.address, twin.address)
    assert seen["layouts_differ"].servers == (other.address,)
    assert seen["rings_differ"].servers == (twin.address,) and seen["rings_differ"].message.endswith(
        ": cache."
    )

    with Client(twin.address, admin_token=twin.admin_token) as client:
        for n in range(40):
            client.put_ring(f"ring-{n}", ["a"])
    assert problems(one, twin)["rings_differ"].message == f"Rings differ from those of {one.address}."


def test_a_clock_that_stepped_back_and_a_ledger_that_cannot_write(new_server):
    server = new_server("--max-lead-ms", 600_000, steppable_clock=True)
    (server.state_dir / "ledger/ledger.db").mkdir(parents=True)
    with Client(server.start().address, timeout_s=30) as client:
        client.get_id()
        server.set_clock(-300_000)
        client.get_id()
    assert "timestamps run 5 min ahead" in found("lead", server).message
    assert problems(server)["clock_skew"].message == "Its clock is 5 min behind this machine's."
    assert "its file cannot be used" in found("ledger", server).message


def test_a_certificate_near_its_end_and_wrong_tls_options(new_server, tmp_path):
    authority = Authority(tmp_path / "ca")
    cert, key = authority.issue()  # for 30 days
    (server,) = started(new_server("--tls-cert", cert, "--tls-key", key, steppable_clock=True))
    assert problems(server, tls_ca=authority.cert) == {}
    assert "TLS" in problems(server)["unreachable"].message
    assert "TLS failed" in problems(server, tls_ca=Authority(tmp_path / "other").cert)["unreachable"].message
    server.set_clock(25 * DAY_MS)
    message = found("certificate_expiring", server, tls_ca=authority.cert).message
    days = {format_time(wall_ms() + 30 * DAY_MS - ago_ms)[:10] for ago_ms in (0, 300_000)}
    assert message.removeprefix("A certificate in its --tls-cert expires at ")[:10] in days


def test_released_servers_show_from_describe_alone(cli, new_server, hosts):
    (new,) = started(new_server("--zookeeper", hosts, "--no-ledger"))
    old = [new_server("--zookeeper", hosts, "--no-ledger") for _ in RELEASES]
    for server, release in zip(old, RELEASES, strict=True):
        server.program = [*released_python(release), "-m", "snowflaked", "serve"]
    started(*old)
    shown = json.loads(cli("health", "--json", "--zookeeper", hosts, *PATIENT).stdout)
    rows = {row["address"]: row for row in shown["servers"]}
    assert rows.keys() == {server.address for server in (new, *old)}
    for row in (rows[server.address] for server in old):
        assert (row["state"], row["ids_per_s"]) == ("ready", None) and row["lease_left_ms"] > 0


def test_a_thousand_servers_with_one_fault_make_one_short_problem():
    def report(n):
        slot = {"datacenter_id": n // 32, "worker_id": n % 32}
        version = "1.0.0" if n < 7 else "1.2.0"
        server = Server(f"ids-{n}:7609", State.READY, version=version, lease_left_ms=9000 - n, **slot)
        return Report(server, zookeeper_problem="ZooKeeper is away.")

    outage, versions = finish(diagnose(map(report, range(1024)), Members(), 0)).problems
    assert outage.message.startswith("ZooKeeper is away. Lease left: 8.0 s on ids-1023:7609, ")
    assert outage.message.endswith(" and 1,019 more.") and len(outage.servers) == 1024
    assert versions.kind == "versions_differ" and len(versions.message) < 250 and len(versions.servers) == 7


@pytest.mark.full
def test_slow_dns_does_not_hold_the_command_past_its_deadline(cli, new_server):
    slow = new_server(steppable_clock=True)  # never started: it lends its environment
    slow.slow_dns(600)
    text = cli(
        "health", "--server", f"localhost:{free_port()}", "--timeout-s", 0.2, env=slow.env, status=2
    ).stdout
    assert "it did not answer in time" in text


def test_a_port_of_another_kind_is_named(cli, server):
    text = cli("health", "--server", f"127.0.0.1:{server.http_port}", *PATIENT, status=2).stdout
    assert "[unreachable]" in text and "its Thrift port" in text
