"""The SQLite file, and the queue before it, at the edge of each bound and under each fault."""

import asyncio
import logging
import os
import random
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from snowflaked.ids.layout import MAX_ID, Layout, Slot
from snowflaked.ledger import archive as archive_module
from snowflaked.ledger import database as database_module
from snowflaked.ledger.archive import Archive
from snowflaked.ledger.blocks import Block, encode
from snowflaked.ledger.database import DatabaseError, LedgerDatabase
from snowflaked.ledger.gaps import Gaps
from snowflaked.ledger.packing import Packing
from snowflaked_client.errors import Unavailable

PACKING, EPOCH_MS = Packing(Layout()), Layout().epoch_ms
MS = 4096  # keys


def block(first, last=None, size=9):
    """Keys from 0 are those of the first slot, from the epoch on. Its bytes do not compress."""
    return Block(first, first if last is None else last, {"a": random.Random(first).randbytes(size)})


@pytest.fixture(autouse=True)
def notice_a_lock_at_once(monkeypatch):
    monkeypatch.setattr(database_module, "_SETTINGS", f"{database_module._SETTINGS} PRAGMA busy_timeout = 0;")


@pytest.fixture
def damage():
    return []


@pytest.fixture
def new_db(tmp_path, damage):
    made = []

    def new(max_bytes=1 << 30):
        made.append(LedgerDatabase(tmp_path / "state" / "ledger", PACKING, max_bytes, damage.append))
        return made[-1]

    yield new
    for db in made:
        db.close()


@pytest.fixture
def db(new_db):
    return new_db()


def stored(db):
    return [each.last for each in db.read(0, 1000 * MS)[0]]


def sql(path, script):
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.executescript(script)


def aside(db):
    return db.path.with_name("ledger.db.damaged")


def failure(call, *args):
    with pytest.raises(DatabaseError) as caught:
        call(*args)
    assert "ledger.db" in str(caught.value) and str(caught.value).endswith(".")
    return caught.value.reason


def test_a_read_gives_the_blocks_that_touch_its_span(db):
    blocks = [block(0, 2), block(3), block(6, 8)]
    db.write([*blocks, block(PACKING.base(Slot(0, 1), 0))])
    for last in range(11):
        for first in range(last + 1):
            assert db.read(first, last) == ([b for b in blocks if b.first <= last and first <= b.last], last)
    assert db.path.parent.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(("bound", "each"), [("BLOCKS", 1), ("BITMAPS", 1), ("BYTES", 10)])
def test_a_read_ends_at_its_bound_and_says_how_far_it_came(db, bound, each, monkeypatch):
    db.write(blocks := [block(key) for key in (0, 2, 4, 6)])
    for most, count in (2 * each, 2), (2 * each + 1, 3):
        monkeypatch.setattr(database_module, f"MAX_READ_{bound}", most)
        assert db.read(0, 9) == (blocks[:count], blocks[count - 1].last)


def test_each_slot_is_listed_once(db):
    db.write([block(key) for key in (0, *PACKING.span(Slot(0, 1)), PACKING.base(Slot(0, 2), 0), MAX_ID)])
    assert db.slots() == [Slot(0, 0), Slot(0, 1), Slot(0, 2), Slot(31, 31)]


def test_a_block_is_dropped_once_all_of_it_has_expired(db):
    db.write([block(0), block(1, MS - 1), block(MS, 2 * MS)])
    for ms, kept in (-(2**70), 3), (-1, 3), (0, 1), (1, 1), (2, 0):
        db.write([], EPOCH_MS + ms)
        assert len(stored(db)) == kept


def test_a_damaged_file_is_counted_until_it_expires(db):
    assert db.disk_bytes == 0
    db.write([])
    aside(db).write_bytes(bytes(100))
    os.utime(aside(db), (5, 5))
    for expired_ms, size in (4999, 100), (5000, 0):
        db.write([], expired_ms)
        assert db.disk_bytes == db.path.stat().st_size + size


def test_space_is_taken_from_a_damaged_file_first_and_then_from_the_oldest_blocks(new_db):
    db = new_db(200_000)
    db.write([block(key, size=40_000) for key in (0, 1)])
    aside(db).write_bytes(bytes(40_000))
    db.write([block(2, size=20_000)])
    assert stored(db) == [0, 1, 2] and not aside(db).exists()
    db.write([block(3, size=90_000)])
    assert stored(db) == [2, 3] and db.disk_bytes <= 150_000
    aside(db).write_bytes(bytes(10))
    for max_bytes, kept in (160_000, [3]), (1, []):
        new_db(max_bytes).write([])
        assert stored(db) == kept


@pytest.mark.parametrize(("max_bytes", "kept"), [(400_000, 300_000), (20 << 20, 16 << 20)])
def test_a_quarter_of_the_space_and_at_most_4_mib_is_left_for_the_journal(new_db, max_bytes, kept):
    db = new_db(max_bytes)
    db.write([])
    aside(db).touch()
    for over in 0, 1:
        os.truncate(aside(db), kept - db.path.stat().st_size + over)
        db.write([])
        assert aside(db).exists() == (not over)


def test_a_block_that_could_never_fit_is_refused_and_takes_nothing_with_it(new_db):
    db = new_db(80_000)
    db.write([block(0)])
    with pytest.raises(DatabaseError, match="--ledger-max-mb") as caught:
        db.write([block(1), block(2, size=50_000)])
    db.write([block(3)])  # while the error, and so the old connection, is still held
    assert (caught.value.reason, stored(db)) == ("disk_full", [0, 3])


@pytest.mark.parametrize(("total", "reserve"), [(1000, 100), (1 << 40, 256 << 20)])
def test_a_tenth_of_the_disk_and_at_most_256_mib_is_left_free(db, total, reserve, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=total, free=reserve + 10))
    db.write([block(0, size=9)])
    assert failure(db.write, [block(1, size=10)]) == "disk_full"


def test_a_disk_that_fills_up_during_a_write_loses_only_that_write(db):
    db.write([block(0)])
    db._connection.execute("PRAGMA max_page_count = 1")  # SQLite then fails as it does on a full disk
    assert failure(db.write, [block(1, size=9000)]) == "disk_full"
    db.write([block(2, size=9000)])
    assert stored(db) == [0, 2]


@pytest.mark.parametrize(
    "change", ["data = 7", f"data = x'{encode(block(0, 2)).hex()}'", "last_id = last_id + 100"], ids=len
)
def test_each_bad_row_is_reported_once_up_to_a_bound(db, damage, change, monkeypatch):
    monkeypatch.setattr(database_module, "_MAX_REMEMBERED_DAMAGE", 2)
    db.write([block(key) for key in range(3, 8)])
    sql(db.path, f"UPDATE blocks SET {change} WHERE last_key BETWEEN 4 AND 6")
    for _ in range(2):
        assert db.read(3, 3) == ([block(3)], 3) and db.read(4, 4) == ([], 4)
    assert len(damage) == 1 and "ID 4 " in damage[0]
    assert stored(db) == [3, 7] and len(damage) == 2


def test_a_broken_page_of_one_row_loses_only_that_row(db, damage):
    db.write([block(0), block(1, size=20_000), block(2)])
    db.close()
    with db.path.open("r+b") as file:
        file.seek(-2 * 4096, os.SEEK_END)
        file.write(b"\xff" * 4)  # the number of the row's next page
    assert stored(db) == [0, 2] and len(damage) == 1


def test_a_lock_in_the_middle_of_a_read_is_not_taken_for_damage(tmp_path):
    with closing(sqlite3.connect(tmp_path / "ledger.db", isolation_level=None)) as other:
        db = LedgerDatabase(tmp_path, PACKING, 1 << 30, lambda _: other.executescript("BEGIN EXCLUSIVE"))
        db.write([block(0), block(1)])
        other.execute("UPDATE blocks SET data = 7 WHERE last_key = 0")  # its report takes the lock
        assert failure(stored, db) == "behind"


def test_an_index_that_is_out_of_order_gives_no_block_from_outside_the_span(db):
    """A trace would find its ID missing from that block, and call it not issued."""
    db.write([block(key) for key in range(7)])
    db.close()
    sql(
        db.path,
        "DROP INDEX blocks_by_key; CREATE INDEX blocks_by_key ON blocks (last_key DESC);"
        " PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql = replace(sql, ' DESC', '')",
    )
    for key in range(7):
        assert db.read(key, key)[0] in ([], [block(key)])


def test_keys_that_are_not_numbers_in_the_span_are_skipped(db):
    db.write([block(key) for key in (0, 2, 4)])
    sql(db.path, "UPDATE blocks SET last_key = 2.5 WHERE last_key = 2")
    assert stored(db) == [0, 4]


@pytest.mark.parametrize(
    "change",
    [
        "DROP INDEX blocks_by_key",
        "PRAGMA user_version = 0",
        "INSERT INTO blocks VALUES (5, 99, '')",  # under the ID of the next block
        "PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql = CAST(x'43524541544520ff' AS TEXT)",
    ],
)
def test_a_file_that_is_not_as_it_was_written_is_set_aside(db, change):
    db.write([block(0)])
    db.close()
    sql(db.path, change)
    db.path.with_name("ledger.db-journal").write_bytes(bytes(9))
    assert failure(db.write, [block(5)]) == "damaged"
    assert os.listdir(db.path.parent) == [aside(db).name]  # a journal would be played into the next file
    db.write([block(5)])
    assert stored(db) == [5]


def test_a_damaged_file_that_cannot_be_moved_is_a_disk_error(db):
    aside(db).mkdir(parents=True)
    db.path.write_bytes(b"junk" * 100)
    assert failure(db.slots) == "disk_error"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs `story(archive, gaps, file)`, and checks that the close leaves nothing open."""
    monkeypatch.setattr(archive_module, "READ_TIMEOUT_S", 30)

    async def live(story):
        before = set(threading.enumerate())
        archive = Archive(tmp_path, PACKING, 1 << 30, gaps := Gaps())
        (thread,) = set(threading.enumerate()) - before
        archive.start()
        await story(archive, gaps, tmp_path / "ledger.db")
        await archive.close()
        thread.join(30)
        assert not thread.is_alive()
        assert tmp_path / "ledger.db" not in [each.resolve() for each in Path("/proc/self/fd").iterdir()]

    return lambda story: asyncio.run(live(story))


def counted(gaps):
    return {reason: count for reason, count in gaps.counts.items() if count}


def test_a_locked_file_loses_nothing_until_the_queue_is_full(run, monkeypatch, caplog):
    caplog.set_level(logging.INFO)

    async def story(archive, gaps, file):
        await archive.flush(None)
        with closing(sqlite3.connect(file, isolation_level=None)) as other:
            other.execute("BEGIN EXCLUSIVE")
            archive.add(block(0))
            monkeypatch.setattr(archive_module, "MAX_UNWRITTEN_BYTES", 2 * archive.unwritten_bytes)
            archive.add(block(1))
            await archive.flush(None)
        assert counted(gaps) == {}
        for key in 2, 3:
            archive.add(block(key))
        assert gaps.lasting == {"behind"}
        await archive.flush(None)
        assert (counted(gaps), gaps.lasting, archive.unwritten_bytes) == ({"behind": 1}, set(), 0)
        archive.add(block(4))
        await archive.flush(None)
        assert await archive.read(0, 9) == ([block(0), block(1), block(4)], 9)

    run(story)
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]


def test_a_locked_file_is_unavailable_and_not_empty(run):
    async def story(archive, gaps, file):
        await archive.flush(None)
        with closing(sqlite3.connect(file, isolation_level=None)) as other:
            other.execute("BEGIN EXCLUSIVE")
            with pytest.raises(Unavailable, match="locked"):
                await archive.slots()

    run(story)


def test_a_disk_that_does_not_answer_is_unavailable(run, monkeypatch):
    monkeypatch.setattr(archive_module, "READ_TIMEOUT_S", 0)

    async def story(archive, gaps, file):
        with pytest.raises(Unavailable, match="did not answer"):
            await archive.read(0, 9)

    run(story)


def test_the_queue_is_bounded_by_memory_and_not_by_bitmaps_alone(run):
    async def story(archive, gaps, file):
        for each, least in [(Block(0, 0, {}), 300), (Block(0, 0, dict.fromkeys("abcdefghij", b"")), 1500)]:
            before = archive.unwritten_bytes
            archive.add(each)
            assert archive.unwritten_bytes - before > least

    run(story)


def test_a_commit_is_bounded_so_a_refused_one_loses_only_its_own_blocks(run, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=0, free=25))

    async def story(archive, gaps, file):
        for key in range(2):
            archive.add(block(key))
        monkeypatch.setattr(archive_module, "MAX_COMMIT_BYTES", archive.unwritten_bytes)
        for key in range(2, 6):
            archive.add(block(key, size=20 if key == 5 else 9))
        await archive.flush(None)
        assert await archive.read(0, 9) == ([block(key) for key in range(4)], 9)
        await archive.flush(None)  # which shows nothing of the disk's space
        assert (gaps.lasting, archive.unwritten_bytes) == ({"disk_full"}, 0)

    run(story)


def test_each_damaged_file_is_one_gap_and_the_queue_goes_to_the_next_file(run):
    async def story(archive, gaps, file):
        archive.add(block(0))
        file.write_bytes(b"junk" * 100)
        assert await archive.read(0, 9) == ([], 9)
        file.write_bytes(b"junk" * 100)
        for _ in range(2):
            await archive.flush(None)
            assert (counted(gaps), gaps.lasting) == ({"damaged": 2}, set())
        assert await archive.read(0, 9) == ([block(0)], 9)

    run(story)


def test_after_a_newer_format_the_folder_is_not_touched_again(run):
    async def story(archive, gaps, file):
        sql(file, "PRAGMA user_version = 2")
        assert await archive.slots() == [] and gaps.lasting == {"newer_format"}
        file.unlink()
        archive.add(block(0))
        await archive.flush(None)
        assert await archive.read(0, 9) == ([], 9) and not file.exists()

    run(story)
