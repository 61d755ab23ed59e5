"""Settings and copies that would silently weaken uniqueness."""

import fcntl
import os
import subprocess

import pytest
from thriftpy2.thrift import TApplicationException

from harness.processes import wait_for
from harness.release import released_python
from snowflaked.base.errors import UserError
from snowflaked.base.times import format_time, parse_time, wall_ms
from snowflaked.config.settings import Settings
from snowflaked.ids.layout import Layout, Slot

DAY_MS = 86_400_000
NARROW = {"datacenter_bits": 0, "worker_bits": 6, "sequence_bits": 6}


@pytest.mark.parametrize("age_ms", [5000, 600_000, DAY_MS, 3 * DAY_MS, 10 * DAY_MS, 400 * DAY_MS])
@pytest.mark.parametrize("widths", [NARROW, {"datacenter_bits": 0, "worker_bits": 0, "sequence_bits": 2}, {}])
def test_a_recent_id_of_any_layout_is_a_floor(age_ms, widths):
    now_ms = wall_ms()
    layout = {"epoch_ms": now_ms - age_ms, **widths}
    id_ = Layout(**layout).compose(now_ms, Slot(0, 0), 1)
    assert Settings(**layout, not_before=f"id:{id_}").not_before_ms == now_ms
    if abs(int(str(id_).ljust(13, "0")) - now_ms) > 366 * DAY_MS:  # else it is a plausible time too
        assert Settings(**layout, not_before=str(id_)).not_before_ms == now_ms


@pytest.mark.parametrize(
    "ms", [wall_ms() // 1000 * 1000, 14 * 10**11, 4 * 10**12], ids=["now", "2014", "2096"]
)
def test_unix_times_are_floors_in_the_default_layout(ms):
    assert (
        Settings(not_before=str(ms)).not_before_ms == Settings(not_before=str(ms // 1000)).not_before_ms == ms
    )


def test_a_number_that_is_plausible_both_ways_is_refused_with_both_spellings():
    now_ms = wall_ms()
    layout = {"epoch_ms": now_ms - (now_ms >> 12), **NARROW}
    with pytest.raises(UserError, match=f"id:{now_ms} .* {format_time(now_ms)}"):
        _ = Settings(**layout, not_before=str(now_ms)).not_before_ms
    today = format_time(now_ms)[:10]
    with pytest.raises(UserError, match=format_time(parse_time(today))):
        _ = Settings(**layout, not_before=today.replace("-", "")).not_before_ms


def test_a_floor_that_blocks_service_is_named_and_holds_no_slot_after_a_stop(new_server, hosts, stub):
    flags = ("--zookeeper", hosts, "--worker-id", 0)
    server = new_server(*flags, "--not-before", format_time(wall_ms() + DAY_MS)).start(ready=False)
    wait_for(lambda: "--not-before" in server.http("/readyz")[1])
    with pytest.raises(TApplicationException, match="--not-before") as refusal:
        stub(server).get_id("a")
    assert "--worker-id" not in str(refusal.value) and "backwards" not in str(refusal.value)
    server.stop()
    assert stub(new_server(*flags).start()).get_worker_id() == 0


@pytest.mark.parametrize("clustered", [False, True])
def test_an_epoch_in_seconds_is_refused_unless_it_is_recorded(new_server, hosts, clustered):
    flags = ["--epoch-ms", 1401277473, *["--zookeeper", hosts] * clustered]
    server = new_server(*flags)
    assert server.launch().wait() == 2 and "--epoch-ms 1401277473000" in server.log()
    program, server.program = server.program, [*released_python(), "-m", "snowflaked", "serve"]
    server.start().stop()
    server.program = program
    server.start()
    if clustered:
        new_server(*flags).start()


def test_a_mistyped_variable_and_a_shared_slot_are_warned_of(new_server):
    layout = ("--epoch-ms", 1_500_000_000_000 + os.getpid())  # which no other test's server has
    first = new_server(*layout, env={"SNOWFLAKED_SERVER": "a:1"}).start()
    other_slot = new_server(*layout, "--worker-id", 4).start()
    second = new_server(*layout, env={"SNOWFLAKED_WORKERID": "4"}).start()
    wait_for(lambda: "Slot: 0-0" in second.log() and "Slot: 0-4" in other_slot.log())
    wait_for(lambda: f"process {first.pid}" in second.log())
    assert "SNOWFLAKED_WORKERID is not a setting. Did you mean SNOWFLAKED_WORKER_ID?" in second.log()
    assert "WARNING" not in first.log() + other_slot.log()


def test_the_banner_of_a_clustered_server_names_its_slot_and_cluster(new_server, hosts, stub):
    server = new_server("--zookeeper", hosts, "--worker-id", 7).start()
    wait_for(lambda: f"Slot: 0-7 of cluster {stub(server).describe().cluster_id}" in server.log())


def test_a_lock_on_the_file_alone_keeps_a_server_out(new_server):
    """That is all of another host's locks that NFS shows."""
    server = new_server()
    server.start().stop()
    with (server.state_dir / "lock").open("r+") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert server.launch().wait() == 2 and "in use by another snowflaked" in server.log()


@pytest.mark.parametrize("restore", ["rm -r state && tar xf copy.tar", "cp -a copy/. state/"])
def test_an_old_copy_does_not_resume_though_its_inode_is_the_same(
    loaded, link, chroot, stub, not_ready, restore
):
    def run(script):
        subprocess.run(script, shell=True, cwd=server.state_dir.parent, check=True)

    server = loaded("--zookeeper", link.address + chroot).start()
    wait_for(lambda: b'"until_ms": 1' in (server.state_dir / "state").read_bytes(), "the lease on disk")
    server.kill()
    run("tar cf copy.tar state && cp -a state copy")
    server.start()
    wait_for(lambda: server.metric("snowflaked_free_slots"), "a renewal")
    server.kill()
    run(restore)
    link.black_hole = True
    not_ready(server.launch(), "has no lease")
    link.black_hole = False
    assert stub(server.wait_until()).get_worker_id() == 1
    assert "was copied or restored" in server.log()
    loaded.more_ids()


def test_a_forgotten_lease_is_not_resumed(loaded, hosts, stub, cli):
    server = loaded("--zookeeper", hosts).start()
    loaded.more_ids()
    server.kill()
    cli("state", "forget-lease", "--state-dir", server.state_dir)
    assert stub(server.start()).get_worker_id() == 1
    loaded.more_ids()


def test_a_lost_standalone_directory_and_a_late_clock_repeat_nothing_with_not_before(loaded, stub):
    server = loaded(steppable_clock=True).start()
    loaded.more_ids()
    server.stop()
    server.state_dir = server.state_dir.with_name("new")
    server.flags += ["--not-before", Layout().bounds(0, wall_ms())[1]]
    server.set_clock(-2500)
    server.start()
    loaded.more_ids()
