"""When the ledger writes, and what it does at the close. The file is real, and the clock is virtual."""

import asyncio
import sqlite3
from contextlib import closing

import pytest

from simulation.counters import VirtualLoop
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ledger import archive
from snowflaked.ledger import ledger as ledger_module
from snowflaked.ledger.ledger import CLOSE_TIMEOUT_S, FLUSH_INTERVAL_S, START_TIMEOUT_S, Ledger

T, SLOT = 1_800_000_000_000, Slot(1, 3)


class Disk:
    """Stands in for the disk's thread, so that each job takes a set time on the virtual clock."""

    def __init__(self, file):
        self.file, self.delay_s, self.jobs, self.stopped = file, 0.01, 0, False

    async def run(self, job):
        self.jobs += 1
        await asyncio.sleep(self.delay_s)
        return job()

    def stop(self):
        self.stopped = True

    def rows(self):
        """For each row, the millisecond after T of its last ID."""
        with closing(sqlite3.connect(self.file)) as db:
            return [
                Layout().decompose(id_).timestamp_ms - T
                for (id_,) in db.execute("SELECT last_id FROM blocks")
            ]


@pytest.fixture
def disk(tmp_path, monkeypatch):
    disk = Disk(tmp_path / "ledger.db")
    monkeypatch.setattr(archive, "DiskThread", lambda _: disk)
    return disk


@pytest.fixture
def run(tmp_path, disk):
    """Runs `story(ledger)` on a started ledger, which must then close and leave no task behind."""

    async def live(story):
        ledger = Ledger(tmp_path, Layout(), days=1, max_bytes=1 << 30)
        async with asyncio.timeout(60):
            await ledger.start()
            ledger.begin(SLOT, T)
            await story(ledger)
            await ledger.close()
        await asyncio.sleep(0)
        assert asyncio.all_tasks() == {asyncio.current_task()}
        return {reason: count for reason, count in ledger.gaps.counts.items() if count}

    def run(story):
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            return runner.run(live(story))

    return run


def issue(ledger, *times_ms):
    for ms in times_ms:
        ledger.record("a", Layout().compose(T + ms, SLOT, 0), 1)


def now_s():
    return asyncio.get_running_loop().time()


@pytest.mark.parametrize("interval_s", [FLUSH_INTERVAL_S, 0.125])
def test_ids_are_written_once_in_each_interval(run, disk, interval_s, monkeypatch):
    monkeypatch.setattr(ledger_module, "FLUSH_INTERVAL_S", interval_s)

    async def story(ledger):
        assert now_s() == disk.delay_s  # the start waited for the file, and no longer
        for ms in range(2):
            issue(ledger, ms)
            await asyncio.sleep((ms + 0.9) * interval_s - now_s())
            assert len(disk.rows()) == ms
            await asyncio.sleep(0.2 * interval_s)
            assert len(disk.rows()) == ms + 1 and disk.jobs == ms + 2

    assert run(story) == {}


def test_a_large_backlog_is_written_before_its_time_and_an_ended_slot_in_its_time(run, disk, monkeypatch):
    monkeypatch.setattr(ledger_module, "_EAGER_RUNS", 2)

    async def story(ledger):
        for ms, rows in (0, []), (1, [1]):
            issue(ledger, ms)
            await asyncio.sleep(0.3 * FLUSH_INTERVAL_S)
            assert disk.rows() == rows
        issue(ledger, 2)
        ledger.end()
        await asyncio.sleep(1.1 * FLUSH_INTERVAL_S)
        assert disk.rows() == [2]

    assert run(story) == {}


def test_the_close_writes_and_merges_what_is_left_at_once(run, disk):
    async def story(ledger):
        issue(ledger, 0)
        await asyncio.sleep(1.1 * FLUSH_INTERVAL_S)
        issue(ledger, 1)
        began_s = now_s()
        await ledger.close()
        assert now_s() - began_s < 5 * disk.delay_s

    assert run(story) == {}
    assert disk.rows() == [1] and disk.stopped


def test_the_last_ids_go_to_a_new_file_if_the_close_finds_the_old_one_damaged(run, disk):
    async def story(ledger):
        issue(ledger, 0)
        disk.file.write_bytes(b"junk" * 100)

    assert run(story) == {"damaged": 1}
    assert disk.rows() == [0]


def test_a_stalled_disk_holds_up_the_start_and_the_close_for_a_bounded_time(run, disk):
    disk.delay_s = 1000

    async def story(ledger):
        assert now_s() == START_TIMEOUT_S
        issue(ledger, 0)
        await ledger.close()
        assert now_s() == START_TIMEOUT_S + CLOSE_TIMEOUT_S

    assert run(story) == {"behind": 1}


def test_a_file_of_a_newer_format_is_one_gap_even_if_it_is_found_late(run, disk):
    with closing(sqlite3.connect(disk.file)) as db:
        db.execute("PRAGMA user_version = 2")
    disk.delay_s = START_TIMEOUT_S + 0.5

    async def story(ledger):
        issue(ledger, 0)

    assert run(story) == {"newer_format": 1}


def test_a_damaged_row_is_counted_as_a_gap_when_it_is_read(run, disk):
    async def story(ledger):
        issue(ledger, 0)
        ledger.end()
        await asyncio.sleep(1.1 * FLUSH_INTERVAL_S)
        with closing(sqlite3.connect(disk.file, isolation_level=None)) as db:
            db.execute("UPDATE blocks SET data = 7")
        assert (await ledger.trace(Layout().compose(T, SLOT, 0))).status == "unknown"

    assert run(story) == {"damaged": 1}
