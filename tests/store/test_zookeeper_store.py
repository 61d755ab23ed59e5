import asyncio
import contextlib

import pytest

from snowflaked.store import cache
from snowflaked.store.documents import Document
from snowflaked_client.errors import Conflict, Unavailable


def test_every_change_reaches_another_server_and_leaves_other_documents_alone(open_clustered):
    here, there = open_clustered(), open_clustered()
    here.write("still", {})
    still = there.until(lambda: there.bodies == {"still": {}}).told[-1]["still"]
    for round_ in range(2):  # the second time, the name and its versions have been seen before
        here.write("a", {"n": round_})
        there.until(lambda n=round_: there.bodies.get("a") == {"n": n})
        there.write("a", {"n": 9}, 1)
        here.until(lambda: here.bodies["a"] == {"n": 9})
        here.delete("a", 2)
        there.until(lambda: "a" not in there.bodies)
    assert there.told[-1]["still"] is still


def test_concurrent_changes_from_several_servers_all_survive(open_clustered, run):
    servers = [open_clustered() for _ in range(3)]

    async def add(store, key):
        while True:
            current = await store.read("a") or Document({}, 0)
            with contextlib.suppress(Conflict):
                return await store.write("a", {**current.body, key: 1}, current.version)

    async def race():
        await asyncio.gather(*(add(servers[n % 3].store, str(n)) for n in range(12)))

    run(race())
    for server in servers:
        server.until(lambda server=server: len(server.bodies.get("a", ())) == 12)
        versions = [told["a"].version for told in server.told if told]
        assert versions == sorted(set(versions)) and versions[-1] == 12


def test_a_restart_during_an_outage_serves_the_copies_and_then_catches_up(
    open_clustered, link, chroot, tmp_path
):
    first = open_clustered(cache=tmp_path / "kept")
    for name in ("a", "b", "c"):
        first.write(name, {"n": 1})
    first.delete("c", 1)
    first.close()
    other = open_clustered()
    other.write("a", {"n": 2}, 1)
    other.delete("b", 1)

    link.black_hole = True
    restarted = open_clustered(via=link.address + chroot, cache=tmp_path / "kept", reachable=False)
    newcomer = open_clustered(via=link.address + chroot, reachable=False)
    assert restarted.told == [{"a": Document({"n": 1}, 1), "b": Document({"n": 1}, 1)}]
    with pytest.raises(Unavailable, match="out of reach"):
        newcomer.write("d", {})
    assert newcomer.told == []

    link.black_hole = False
    for server in (restarted, newcomer):
        server.until(lambda server=server: server.bodies == {"a": {"n": 2}})


def test_an_empty_collection_is_remembered_too(open_clustered, link, chroot, tmp_path):
    open_clustered(cache=tmp_path / "kept").close()
    link.black_hole = True
    assert open_clustered(via=link.address + chroot, cache=tmp_path / "kept", reachable=False).told == [{}]
    link.black_hole = False


def test_the_last_good_copy_outlasts_a_damaged_znode_and_restarts(open_clustered, kazoo, chroot, tmp_path):
    store = open_clustered(cache=tmp_path / "kept")
    store.write("a", {"n": 1})
    kazoo.set(f"{chroot}/snowflaked/things/a", b"\xff")
    store.until(lambda: store.told[-1]["a"].problem)
    for _ in range(2):
        store.close()
        store = open_clustered(cache=tmp_path / "kept")
        assert store.bodies == {"a": {"n": 1}} and "damaged" in store.told[-1]["a"].problem
    assert open_clustered().bodies == {"a": None}


def test_a_failing_cache_disk_is_logged_and_used_again_once_mended(
    open_clustered, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(cache, "RETRY_S", 0.01)
    (tmp_path / "kept").write_text("a file in the directory's place")
    store = open_clustered(cache=tmp_path / "kept")
    store.write("a", {"n": 1})
    store.until(lambda: "Cannot keep copies" in caplog.text)
    assert store.bodies == {"a": {"n": 1}}
    (tmp_path / "kept").unlink()
    store.until((tmp_path / "kept/a.json").exists)
    assert caplog.text.count("Cannot keep copies") == 1


def test_a_lost_write_is_called_doubtful_and_watching_outlasts_the_sessions_expiry(
    open_clustered, link, chroot, kazoo, run
):
    cut_off, other = open_clustered(via=link.address + chroot), open_clustered()
    cut_off.write("a", {"n": 1})
    run(cut_off.session.create(f"{chroot}/alive", ephemeral=True))
    set_znode = cut_off.session.set

    async def cut_the_link_and_set(*arguments):
        link.black_hole = True
        return await set_znode(*arguments)

    cut_off.session.set = cut_the_link_and_set
    with pytest.raises(Unavailable, match="may have happened"):
        cut_off.write("a", {"n": -1}, 1)
    other.until(lambda: not kazoo.exists(f"{chroot}/alive"))
    other.write("a", {"n": 2}, 1)
    assert cut_off.bodies == {"a": {"n": 1}}

    link.black_hole = False
    cut_off.until(lambda: cut_off.bodies == {"a": {"n": 2}})
    other.write("a", {"n": 3}, 2)
    cut_off.until(lambda: cut_off.bodies == {"a": {"n": 3}})
    other.write("b", {})
    cut_off.until(lambda: "b" in cut_off.bodies)
