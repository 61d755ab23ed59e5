"""What both kinds of store promise."""

import asyncio

import pytest

from snowflaked.base.errors import UserError
from snowflaked.store import documents
from snowflaked.store.documents import Document
from snowflaked_client.errors import Conflict, InvalidRequest, Unavailable


@pytest.fixture(params=["local", pytest.param("clustered", marks=pytest.mark.full)])
def kind(request):
    return request.param


@pytest.fixture
def open_store(request, kind):
    return request.getfixturevalue(f"open_{kind}")


@pytest.fixture
def raw(request, kind, tmp_path, chroot):
    """Reads the stored bytes of document `a`, after replacing them if any are given."""

    def in_file(data=None):
        if data is not None:
            (tmp_path / "things/a.json").write_bytes(data)
        return (tmp_path / "things/a.json").read_bytes()

    def in_znode(data=None):
        kazoo = request.getfixturevalue("kazoo")
        if data is not None:
            kazoo.set(f"{chroot}/snowflaked/things/a", data)
        return kazoo.get(f"{chroot}/snowflaked/things/a")[0]

    return in_file if kind == "local" else in_znode


def test_watchers_hear_of_each_change_before_it_returns(open_store):
    store = open_store()
    assert store.told == [{}] and store.read("a") is None
    assert store.write("a", {"n": 1}) == store.told[-1]["a"] == Document({"n": 1}, 1)
    assert store.write("a", {"n": 2}, 1) == store.told[-1]["a"] == store.read("a") == Document({"n": 2}, 2)
    store.delete("a", 2)
    assert store.told[-1] == {} and len(store.told) == 4


def test_a_late_watcher_is_told_at_once_and_a_failing_one_stops_nothing(open_store):
    store, late = open_store(), []
    store.store.watch(lambda documents: documents and 1 / 0)
    store.store.watch(late.append)
    assert late == [{}]
    store.write("a", {})
    assert late == [{}, {"a": Document({}, 1)}]


def test_a_stale_version_is_a_conflict_and_changes_nothing(open_store):
    store = open_store()
    store.write("a", {"n": 1})
    for name, version in (("a", 0), ("a", 2), ("a", -1), ("b", 1)):
        with pytest.raises(Conflict):
            store.write(name, {"n": 2}, version)
        with pytest.raises(Conflict):
            store.delete(name, version)
    assert open_store().bodies == {"a": {"n": 1}}


def test_awkward_names_stay_apart_across_a_restart(open_store):
    names = ["*", "%2A", ".", "..", "../x", "a/b", "web", "Web", "WEB", "é", "A" * 128]
    store = open_store()
    for name in names:
        store.write(name, {"name": name})
    assert open_store().bodies == {name: {"name": name} for name in names}


def test_size_count_and_name_are_bounded(open_store, monkeypatch):
    monkeypatch.setattr(documents, "MAX_DOCUMENTS", 2)
    store = open_store()
    store.write("a", {"text": "x" * 899_000})
    with pytest.raises(InvalidRequest, match="limit is 900,000"):
        store.write("a", {"text": "é" * 450_000}, 1)
    for name in ("", "x" * 300):
        with pytest.raises(InvalidRequest, match="cannot be stored"):
            store.write(name, {})
    store.write("b", {})
    with pytest.raises(InvalidRequest, match="Remove one first"):
        store.write("c", {})
    assert store.write("a", {}, 1).version == 2


def test_a_damaged_document_is_reported_and_served_as_it_last_was_until_replaced(open_store, raw, caplog):
    store = open_store()
    store.write("a", {"n": 1})
    raw(b"{oops")
    damaged = store.read("a")
    assert damaged.body is None and damaged.problem == "'a' in the stored things is damaged: it is not JSON."
    assert store.told[-1]["a"] == Document({"n": 1}, 1, damaged.problem)
    assert damaged.problem in caplog.text
    store.write("a", {"n": 2}, damaged.version)
    assert store.told[-1]["a"] == Document({"n": 2}, damaged.version + 1)


def test_a_body_that_fails_the_check_counts_as_damaged(open_store, raw):
    def check(name, body):
        if "n" not in body:
            raise UserError("It has no n.")

    store = open_store(check)
    store.write("a", {"n": 1})
    raw(b'{"format": 1, "body": {}}')
    assert store.read("a").problem.endswith("is damaged: It has no n.")
    assert store.bodies == {"a": {"n": 1}}


def test_a_newer_format_is_neither_overwritten_nor_deleted(open_store, raw):
    store = open_store()
    store.write("a", {"n": 1})
    newer = raw(b'{"format": 3, "version": 2}')
    current = store.read("a")
    assert current.body is None and "format 3" in current.problem
    with pytest.raises(InvalidRequest, match="newer server"):
        store.write("a", {}, current.version)
    with pytest.raises(InvalidRequest, match="newer server"):
        store.delete("a", current.version)
    assert raw() == newer


def test_a_write_whose_caller_has_gone_still_reaches_the_watchers(open_store, run):
    store = open_store()

    async def abandon():
        writing = asyncio.create_task(store.store.write("a", {}, 0))
        await asyncio.sleep(0)
        writing.cancel()

    run(abandon())
    assert store.until(lambda: store.bodies).bodies == {"a": {}}


def test_a_local_file_that_is_damaged_at_start_hides_no_other(open_local, tmp_path):
    store = open_local()
    store.write("a", {"n": 1})
    store.write("b", {"n": 2})
    (tmp_path / "things/a.json").write_bytes(b"")
    (tmp_path / "things/c.json").mkdir()
    restarted = open_local()
    assert restarted.bodies == {"a": None, "b": {"n": 2}, "c": None}
    restarted.delete("a", restarted.read("a").version)
    assert "a" not in restarted.bodies


def test_a_local_write_that_the_disk_refuses_leaves_the_old_document(open_local, tmp_path):
    store = open_local()
    store.write("a", {"n": 1})
    (tmp_path / "things/.a.json.new").mkdir()
    with pytest.raises(Unavailable, match="permissions and the free space"):
        store.write("a", {"n": 2}, 1)
    assert store.bodies == open_local().bodies == {"a": {"n": 1}}
