"""What operators did that once led to duplicate IDs. Four sequence bits make any clash show at once."""

import json

import pytest

from harness.data_loss import copy_data, lose_data
from harness.processes import free_port, wait_for
from harness.proxy import Proxy
from harness.server import REAL_WAIT
from harness.zookeeper import ensemble
from snowflaked.base.times import wall_ms
from snowflaked_client import Client

HOUR_MS = 3_600_000
NARROW = ("--sequence-bits", 4, "--max-clock-skew-ms", 1000)


def describe(server):
    with Client(server.address) as client:
        return client.describe()


def has_settled(server):
    """It serves, or has said why it will not."""
    status, text = server.http("/readyz")
    return status == 200 or "fenced" in text or "is held by" in text


@pytest.fixture
def detour(own_zookeeper):
    """A way to the test's own ZooKeeper that can be cut."""
    proxy = Proxy(own_zookeeper.port)
    yield proxy
    proxy.close()


@pytest.fixture
def nodes(tmp_path):
    nodes = [node.launch() for node in ensemble(tmp_path)]
    yield [node.wait_until_serving() for node in nodes]
    for node in nodes:
        node.kill()


def test_a_zookeeper_node_that_comes_up_empty_and_standalone_is_left_and_named(loaded, nodes, cli):
    odd, links = nodes[0], [Proxy(node.port) for node in nodes[1:]]
    healthy = ("--zookeeper", f"{nodes[1].address},{nodes[2].address}")
    flags = ("--zookeeper", ",".join(each.address for each in (odd, *links)), *NARROW)

    def reach_only_the_odd_node(only):
        for link in links:
            link.black_hole = only

    try:
        reach_only_the_odd_node(True)
        server = loaded(*flags).start()
        cluster_id = describe(server).cluster_id
        lose_data([odd])
        odd.settings = {key: value for key, value in odd.settings.items() if not key.startswith("server.")}
        odd.start()
        wait_for(lambda: "is standalone" in server.log() or "Repairing" in server.log())
        assert "holds no snowflaked cluster" in cli("workers", "--zookeeper", odd.address, status=2).stderr
        assert f"node {odd.address} is standalone" in server.log()
        reach_only_the_odd_node(False)
        wait_for(lambda: server.metric("snowflaked_lease_renewal_age_seconds") < 1, timeout_s=60)

        # One with no memory of the ensemble, which gets through to the odd node first.
        reach_only_the_odd_node(True)
        newcomer = loaded(*flags, env=REAL_WAIT).launch()
        wait_for(lambda: "Connected to ZooKeeper" in newcomer.log(), timeout_s=60)
        reach_only_the_odd_node(False)
        assert describe(newcomer.wait_until(timeout_s=60)).cluster_id == cluster_id
        assert f"node {odd.address} is standalone" in newcomer.log()
        assert json.loads(cli("backup", *healthy).stdout)["cluster"]["fence_ms"] == 0
        loaded.more_ids(2000)
    finally:
        for link in links:
            link.close()


def test_a_server_whose_one_address_leads_to_an_empty_node_asks_its_last_peers(
    loaded, zookeeper, own_zookeeper, hosts, chroot, cli
):
    balancer = Proxy(zookeeper.port)

    def lead_to(node):
        balancer.target_port, balancer.black_hole = node.port, True
        wait_for(lambda: not server.metric("snowflaked_zookeeper_connected"))
        balancer.black_hole = False

    try:
        loaded("--zookeeper", hosts, *NARROW).start()
        server = loaded("--zookeeper", balancer.address + chroot, *NARROW).start()
        lead_to(own_zookeeper)
        wait_for(lambda: "still finds it" in server.log() or "Repairing" in server.log())
        odd = cli("workers", "--zookeeper", own_zookeeper.address + chroot, status=2)
        assert "holds no snowflaked cluster" in odd.stderr
        balancer.target_port = zookeeper.port
        wait_for(lambda: server.metric("snowflaked_lease_renewal_age_seconds") < 1, timeout_s=60)
        assert json.loads(cli("backup", "--zookeeper", hosts).stdout)["cluster"]["fence_ms"] == 0
    finally:
        balancer.close()


@pytest.fixture
def zookeepers_machine(new_server, own_zookeeper):
    """Its `set_clock` sets that of the test's own ZooKeeper, from the next start of that."""
    machine = new_server(steppable_clock=True)
    own_zookeeper.env = machine.env
    return machine


def test_no_cluster_is_founded_while_zookeepers_clock_keeps_the_old_one_from_its_repair(
    loaded, own_zookeeper, zookeepers_machine, not_ready
):
    flags = ("--zookeeper", own_zookeeper.address, *NARROW)
    cluster_id = describe(loaded(*flags).start()).cluster_id
    lose_data([own_zookeeper])
    zookeepers_machine.set_clock(-2 * HOUR_MS)
    own_zookeeper.start()
    newcomer = loaded(*flags, env={"SNOWFLAKED_CLAIM_WAIT_MS": "1000"}).launch()
    not_ready(newcomer, "ahead of the cluster's")
    zookeepers_machine.set_clock(0)
    wait_for(lambda: has_settled(newcomer))
    assert not (info := describe(newcomer)).ready and info.cluster_id == cluster_id
    loaded.more_ids(2000)


def test_all_stopped_starts_above_a_lead_and_keeps_a_newcomer_off_a_lease_that_is_left_on_disk(
    loaded, own_zookeeper, zookeepers_machine, hosts, cli, stub
):
    old, new = (
        ("--zookeeper", where, "--max-clock-skew-ms", 1000) for where in (own_zookeeper.address, hosts)
    )
    flags = ("--sequence-bits", 4, "--max-lead-ms", HOUR_MS)
    own_zookeeper.kill()
    server = loaded(*old, *flags, steppable_clock=True)
    for machine in (zookeepers_machine, server):
        machine.set_clock(HOUR_MS // 2)
    own_zookeeper.start()
    client = stub(server.start())
    client.get_id("a")
    own_zookeeper.kill()
    server.set_clock(0)
    last = client.get_id("a")
    server.stop()
    cli("state", "backup", "copies.json", "--state-dir", server.state_dir)
    cli("restore", "copies.json", "--all-stopped", *new)
    newcomer = stub(loaded(*new, *flags).start())
    assert (newcomer.get_id("a") > last, newcomer.get_worker_id()) == (True, 31)
    assert stub(server.start()).get_worker_id() == 0  # on its lease, since its ZooKeeper is gone
    loaded.more_ids(2000)


def test_commands_write_zookeepers_time_and_say_that_their_own_clock_is_wrong(
    loaded, new_server, hosts, cli, not_ready
):
    machine = new_server(steppable_clock=True)  # only for its clock

    def run(offset_ms, words, *arguments):
        machine.set_clock(offset_ms)
        done = cli(*arguments, env=machine.env)
        return done.stdout if words in done.stderr else None

    old, new = (("--zookeeper", f"{hosts}/{name}") for name in ("old", "new"))
    loaded(*old, *NARROW).start()
    saved = json.loads(cli("backup", *old).stdout)
    older = json.dumps(saved | {"taken_ms": saved["taken_ms"] - 3 * HOUR_MS})
    for offset_ms, words in ((-2 * HOUR_MS, "behind"), (365 * 24 * HOUR_MS, "ahead of")):
        machine.set_clock(offset_ms)
        done = cli("restore", "-", "--json", *new, stdin=older, env=machine.env)
        assert abs(json.loads(done.stdout)["fenced_until_ms"] - wall_ms() - HOUR_MS) < 120_000
        assert f" {words} ZooKeeper's" in done.stderr
    not_ready(loaded(*new, *NARROW, "--worker-id", 0).launch(), "fenced")

    assert abs(json.loads(run(-2 * HOUR_MS, "behind", "backup", *new))["taken_ms"] - wall_ms()) < 60_000
    assert "Released" in run(2 * HOUR_MS, "ahead", "workers", "release", "0-9", "--force", *new)
    released = json.loads(cli("backup", *new).stdout)["slots"]["0-9"]
    assert released["token"] is None and abs(released["leased_until_ms"] - wall_ms()) < 60_000
    loaded.more_ids(2000)


@pytest.mark.parametrize("rolled_back", [False, True], ids=["empty", "older"])
def test_a_newcomer_that_reaches_zookeeper_first_after_a_loss_waits_for_the_old_servers(
    loaded, own_zookeeper, rolled_back
):
    flags = ("--zookeeper", own_zookeeper.address, *NARROW)
    server = loaded(*flags)
    server.start().stop()
    copy_data([own_zookeeper])
    cluster_id = describe(server.start()).cluster_id
    server.pause()
    lose_data([own_zookeeper], back_to_copy=rolled_back)
    # Long enough for a machine under load. The old server does not answer the newcomer meanwhile.
    newcomer = loaded(*flags, "--worker-id", 0, env={"SNOWFLAKED_CLAIM_WAIT_MS": "6000"}).launch()
    own_zookeeper.start()
    wait_for(lambda: has_settled(newcomer) or "in case ZooKeeper" in newcomer.http("/readyz")[1])
    server.resume()
    wait_for(lambda: has_settled(newcomer))
    loaded.more_ids(2000)
    assert not (info := describe(newcomer)).ready and info.cluster_id == cluster_id
    assert server.wait_until().metric("snowflaked_slot_info", worker_id="0") == 1


def test_a_restarted_claimant_sees_from_its_own_disk_that_zookeeper_went_back(loaded, own_zookeeper, detour):
    # Nobody answers at the holder's advertised address, as if it were cut off from the claimant too.
    holder = loaded("--zookeeper", detour.address, "--advertise", f"127.0.0.1:{free_port()}", *NARROW)
    claimant = loaded("--zookeeper", own_zookeeper.address, *NARROW)
    claimant.start().stop()
    copy_data([own_zookeeper])
    holder.start()
    claimant.start().stop()
    detour.black_hole = True
    lose_data([own_zookeeper], back_to_copy=True)
    own_zookeeper.start()
    claimant.launch()
    wait_for(lambda: has_settled(claimant))
    loaded.more_ids(2000)
    assert not describe(claimant).ready and "ZooKeeper has lost data" in claimant.log()


@pytest.mark.parametrize(
    ("flags", "warns"),
    [(["--host", "0.0.0.0"], True), (["--host", "0.0.0.0", "--worker-id", 0], False), ([], False)],
)
def test_a_standalone_server_that_others_can_reach_warns_if_it_was_given_no_slot(
    new_server, cli, flags, warns
):
    server = new_server(*flags).start()
    wait_for(lambda: "Slot: 0-0" in server.log())
    status = cli("status", "--server", server.address).stdout
    assert ["was given no slot" in text for text in (server.log(), status)] == [warns, warns]
    assert bool(describe(server).warning) == warns
