"""Counters in a cluster, through each fault that docs/counters.md promises to survive."""

import contextlib
import json
import shutil
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.data_loss import copy_data, lose_data
from harness.processes import wait_for
from harness.proxy import Proxy
from harness.release import RELEASES, released_python
from snowflaked_client import NotFound, Unavailable

NAMES = ("plain", "ordered")
RATE, BURST = 1000, 10_000
FEW_SLOTS = "--datacenter-bits", 0, "--worker-bits", 2  # a repair writes each slot


@pytest.fixture
def member(new_server, hosts):
    def make(zookeeper=hosts):
        return new_server("--zookeeper", zookeeper, *FEW_SLOTS)

    return make


@pytest.fixture
def create(connect):
    def create(server):
        for name in NAMES:
            connect(server).create_counter(name, ordered=name == "ordered", rate=RATE, burst=BURST)

    return create


@pytest.fixture
def znodes(kazoo, chroot):
    class Znodes:
        def path(self, name):
            return f"{chroot}/snowflaked/counters/{name}"

        def read(self):
            return {name: kazoo.get(self.path(name))[0] for name in NAMES}

        def write(self, saved):
            for name, data in saved.items():
                kazoo.set(self.path(name), data)

        def wipe(self):
            kazoo.delete(chroot, recursive=True)

    return Znodes()


def started(*servers):
    for server in servers:
        server.launch()
    return [server.wait_until() for server in servers]


def take_all(take, server, count=1):
    return {name: take(server, name, count)[-1] for name in NAMES}


def assert_above(take, server, highest):
    """Above all earlier numbers, and by no more than a few minutes at the counter's rate."""
    for name, number in take_all(take, server).items():
        assert highest[name] < number < highest[name] + 1000 * RATE


def test_three_servers_keep_the_promise_of_each_kind(member, connect):
    servers = started(member(), member(), member())
    clients = [connect(server) for server in servers]
    for client in clients:
        with pytest.raises(NotFound):
            client.get_counter_ids("plain", 1)
    for name in NAMES:
        clients[0].create_counter(name, ordered=name == "ordered")

    def call(at):
        calls = []
        for _ in range(15):
            started_s, numbers = time.monotonic(), clients[at % 3].get_counter_ids("ordered", 2)
            calls.append((started_s, time.monotonic(), numbers, clients[at % 3].get_counter_ids("plain", 40)))
        plain = [number for call in calls for number in call[3]]
        assert plain == sorted(plain)
        return calls

    with ThreadPoolExecutor(9) as pool:
        calls = [each for some in pool.map(call, range(9)) for each in some]
    assert sorted(number for each in calls for number in each[2]) == list(range(1, 271))
    assert len({number for each in calls for number in each[3]}) == 135 * 40
    assert not [(a, b) for a in calls for b in calls if a[1] < b[0] and a[2] > b[2]]

    clients[0].raise_counter("plain", next_value=10**9)
    wait_for(lambda: clients[1].get_counter_ids("plain", 1)[0] >= 10**9, "the raise")
    clients[0].delete_counter("plain")
    wait_for(lambda: [each.name for each in clients[1].list_counters()] == ["ordered"], "the deletion")
    with pytest.raises(NotFound):
        clients[1].get_counter_ids("plain", 1)


def test_a_clean_stop_gives_back_only_the_last_range_and_a_crash_none(member, create, take):
    a, b = started(member(), member())
    create(a)
    assert take(a, "plain") == [1]
    (first,) = take(b, "plain")
    a.stop(), b.stop()
    assert take_all(take, a.start()) == {"plain": first + 1, "ordered": 1}
    a.kill()
    after = take_all(take, b.start())
    assert after["plain"] > first + 1 and after["ordered"] == 2


def test_without_zookeeper_the_reserve_is_served_and_then_a_clear_error(
    member, link, chroot, create, connect, take
):
    server = member(link.address + chroot).start()
    create(server)
    client = connect(server)
    numbers = client.get_counter_ids("plain", 100)
    wait_for(
        lambda: server.metric("snowflaked_counters_reserve_seconds", counter="plain") >= 600, "a reserve"
    )
    link.black_hole = True
    with pytest.raises(Unavailable, match=r"Counter plain has too few|too slow for counter plain"):
        while True:
            numbers += client.get_counter_ids("plain", 100)
    assert len(numbers) > 900
    assert server.metric("snowflaked_counters_reserve_seconds", counter="plain") < 10
    with pytest.raises(Unavailable, match="ZooKeeper"):
        client.get_counter_ids("ordered", 1)
    link.black_hole = False
    numbers += take(server, "plain", 100)
    assert numbers == list(range(1, len(numbers) + 1))


class LosesOneReply(Proxy):
    """Passes on the write that takes the number 2, and then nothing."""

    def _forward(self, source, sink, data):
        super()._forward(source, sink, data)
        if b'"ordered":true' in data and b'"next":3,' in data and sink.getpeername()[1] == self.target_port:
            self.black_hole = True


def test_a_lost_reply_leaves_a_gap_and_no_repeat(member, zookeeper, chroot, create, connect, take):
    with contextlib.closing(LosesOneReply(zookeeper.port)) as link:
        a, b = started(member(link.address + chroot), member())
        create(b)
        assert take(a, "ordered") == [1]
        with pytest.raises(Unavailable):
            connect(a).get_counter_ids("ordered", 1)
        link.black_hole = False
        assert take(b, "ordered") + take(a, "ordered") == [3, 4]


def test_busy_servers_do_not_starve_one_that_is_further_from_zookeeper(member, link, chroot, create, connect):
    near, far = started(member(), member(link.address + chroot))
    create(near)
    link.delay_s, client, done = 0.02, connect(near), threading.Event()

    def keep_busy():
        while not done.is_set():
            client.get_counter_ids("ordered", 1)

    with ThreadPoolExecutor(4) as pool:
        busy = [pool.submit(keep_busy) for _ in range(4)]
        try:
            wait_for(lambda: client.get_counter("ordered").next_value > 20, "the load")
            numbers = [connect(far).get_counter_ids("ordered", 1) for _ in range(3)]
        finally:
            done.set()
    assert numbers == sorted(numbers) and not any(each.exception() for each in busy)


@pytest.mark.parametrize("back_to_copy", [True, False], ids=["rollback", "wipe"])
def test_after_data_loss_counters_jump_above_what_a_dead_server_reserved(
    member, own_zookeeper, create, take, back_to_copy
):
    live, dead = started(*(member(own_zookeeper.address) for _ in range(2)))
    create(live)
    copy_data([own_zookeeper])
    take_all(take, live)
    live.pause()  # so that it sees nothing of what follows
    highest = take_all(take, dead, 9000)
    dead.kill()
    lose_data([own_zookeeper], back_to_copy=back_to_copy)
    own_zookeeper.start()
    live.resume()
    wait_for(lambda: "Counter plain jumped by" in live.log(), "the jump")
    dead_reserved = range(highest["plain"] - 8999, highest["plain"] + 1)
    assert not any(number in dead_reserved for number in take(live, "plain", 200))  # past its reserve
    assert_above(take, live, highest)
    assert_above(take, member(own_zookeeper.address).start(ready=False), highest)  # its slot is fenced


@pytest.mark.parametrize("name", NAMES)
def test_a_server_notices_from_its_disk_alone_that_a_counter_is_behind(member, create, take, znodes, name):
    server = member().start()
    create(server)
    saved = znodes.read()
    (highest,) = take(server, name)
    server.kill()
    znodes.write(saved)  # the slots show nothing
    assert take(server.start(), name)[0] > highest + BURST
    assert f"counter {name} is older than it was" in server.log()


def test_a_server_with_an_old_state_directory_repeats_nothing(member, create, take, tmp_path):
    server = member().start()
    create(server)
    take_all(take, server)
    shutil.copytree(server.state_dir, tmp_path / "copy")
    highest = take_all(take, server, 5000)
    server.kill()
    shutil.rmtree(server.state_dir)
    shutil.copytree(tmp_path / "copy", server.state_dir)
    after = take_all(take, server.start())
    assert after["plain"] > highest["plain"] and after["ordered"] == highest["ordered"] + 1


@pytest.mark.parametrize("source", ["zookeeper", "state"])
def test_a_restore_is_above_all_that_was_issued_since_the_backup(
    member, create, take, cli, hosts, znodes, source
):
    server = member().start()
    create(server)
    if source == "state":
        server.stop()
        cli("state", "backup", "saved.json", "--state-dir", server.state_dir)
        server.start()
    else:
        assert "counters: 2" in cli("backup", "saved.json", "--zookeeper", hosts).stdout
    highest = take_all(take, server, 10_000)
    server.kill()
    znodes.wipe()
    cli("restore", "saved.json", "--zookeeper", hosts)
    assert_above(take, member().start(ready=False), highest)


def test_a_restore_allows_for_the_skew_and_the_lead_of_the_servers(member, create, cli, hosts, znodes):
    server = member()
    server.flags += ["--max-clock-skew-ms", "100000", "--max-lead-ms", "3600000"]
    create(server.start())
    cli("backup", "saved.json", "--zookeeper", hosts)
    server.kill()
    znodes.wipe()
    cli("restore", "saved.json", "--zookeeper", hosts)
    assert json.loads(znodes.read()["plain"])["next"] > 2 * (4 * 100 + 3600) * RATE


def test_a_restore_never_lowers_or_revives_a_counter(member, create, connect, take, cli, hosts):
    server = member().start()
    create(server)
    cli("backup", "saved.json", "--zookeeper", hosts)
    connect(server).raise_counter("ordered", next_value=10**9)
    connect(server).delete_counter("plain")
    cli("restore", "saved.json", "--exact", "--zookeeper", hosts)
    assert take(server, "ordered") == [10**9]
    cli("restore", "saved.json", "--zookeeper", hosts)
    assert take(server, "ordered")[0] > 10**9
    assert [each.name for each in connect(server).list_counters()] == ["ordered"]


def test_an_exact_restore_leaves_no_gap(member, create, take, cli, hosts, znodes, tmp_path):
    server = member().start()
    create(server)
    take_all(take, server)
    server.stop()
    stopped_ms = time.time() * 1000
    cli("backup", "saved.json", "--zookeeper", hosts)
    # A ZooKeeper that was rolled back looks the same, so the backup must not claim to be current.
    known_ms = json.loads((tmp_path / "saved.json").read_text())["counters"]["known_ms"]
    assert stopped_ms - 60_000 < known_ms <= stopped_ms
    znodes.wipe()
    cli("restore", "saved.json", "--exact", "--zookeeper", hosts)
    assert take_all(take, server.start()) == {"plain": 2, "ordered": 2}


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_server_and_its_backups_leave_counters_unharmed(
    release, new_server, member, create, take, cli, hosts, znodes, tmp_path
):
    def released(*arguments):
        command = [*released_python(release), "-m", "snowflaked", *arguments, "--zookeeper", hosts]
        subprocess.run(list(map(str, command)), cwd=tmp_path, check=True, capture_output=True, timeout=60)

    server, old = member().start(), new_server("--zookeeper", hosts, *FEW_SLOTS)
    create(server)
    take_all(take, server)
    before = znodes.read()["ordered"]
    old.program = [*released_python(release), "-m", "snowflaked", "serve"]
    old.start()
    released("backup", "old.json")
    old.stop()
    assert znodes.read()["ordered"] == before

    cli("backup", "new.json", "--zookeeper", hosts)
    highest = take_all(take, server, 5000)
    released("restore", "new.json")
    server.kill()
    znodes.wipe()
    cli("restore", "old.json", "--zookeeper", hosts)  # it has no counters, so the server puts its copies back
    assert_above(take, server.start(ready=False), highest)


def test_counters_move_from_a_standalone_server_into_a_cluster_and_back(
    new_server, member, hosts, create, take, cli
):
    server = new_server(*FEW_SLOTS).start()
    create(server)
    take_all(take, server, 10)
    server.stop()
    server.flags += ["--zookeeper", hosts]
    _, other = started(server, member())
    wait_for(lambda: "Moved 2 counters into the cluster" in server.log(), "the move")
    assert take_all(take, other) == {"plain": 11, "ordered": 11}
    server.stop()
    highest = take_all(take, other, 5000)
    other.stop()
    cli("state", "leave-cluster", "--state-dir", server.state_dir)
    server.flags = list(FEW_SLOTS)
    assert_above(take, server.start(), highest)


def test_a_damaged_or_newer_znode_is_left_alone_and_a_deleted_one_put_back(
    member, create, connect, take, znodes, kazoo
):
    server = member().start()
    create(server)
    highest = take_all(take, server)
    for data, problem in [(b'{"format": 2}', "upgrade snowflaked"), (b"{", "is damaged. Delete it")]:
        znodes.write({"ordered": data})
        with pytest.raises(Unavailable, match=problem):
            connect(server).get_counter_ids("ordered", 1)
        assert znodes.read()["ordered"] == data
    kazoo.delete(znodes.path("ordered"))
    assert_above(take, server, highest)
