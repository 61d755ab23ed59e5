import asyncio
import json

import pytest

from snowflaked.base import steps
from snowflaked.rings import editor
from snowflaked.rings import service as service_module
from snowflaked.rings.ring import HashRing
from snowflaked.rings.service import RingService
from snowflaked.rings.spec import Change
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.store import documents
from snowflaked.store.local import LocalStore
from snowflaked_client.errors import Conflict, InvalidRequest, NotFound, Unavailable

LARGEST = [(f"cache-{i}", 1) for i in range(2000)]


@pytest.fixture
def run(tmp_path):
    """Runs `story(service, store)` on a store that is not yet started, as one life of a server."""

    async def live(story):
        store = LocalStore(tmp_path / "rings")
        service = RingService(store)
        try:
            async with asyncio.timeout(60):
                await story(service, store)
        finally:
            await service.close()
            await store.close()

    return lambda story: asyncio.run(live(story))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.001)


def servers_of(service):
    return list(service.find("servers").continuum.spec.nodes) if service.built else []


async def turns_during(work):
    task, turns = asyncio.create_task(work), 0
    while not task.done():
        await asyncio.sleep(0)
        turns += 1
    await task
    return turns


def test_rings_that_are_not_yet_loaded_or_built_are_unavailable_and_never_missing(run):
    async def first(service, store):
        await store.start()
        await service.editor.put("cache", Change({"a": 1}))

    async def second(service, store):
        for call in (lambda: service.lookup("cache", "k"), lambda: service.find("other"), service.names):
            with pytest.raises(Unavailable, match="not loaded"):
                call()
        await store.start()
        with pytest.raises(Unavailable, match="still building"):
            service.lookup("cache", "k")
        with pytest.raises(NotFound):
            service.lookup("other", "k")
        await service.wait_until_built(30)
        assert service.lookup("cache", "k") == "a"

    run(first)
    run(second)


def write_ring(tmp_path, name, nodes):
    """As another server would have stored it, so that this one has yet to build it."""
    body = {"nodes": dict(nodes), "algorithm": "ketama", "virtual_nodes": 160}
    (tmp_path / "rings").mkdir(exist_ok=True)
    (tmp_path / "rings" / f"{name}.json").write_text(json.dumps({"format": 1, "version": 1, "body": body}))


def every_read(service, ring):
    calls = RingHandlers(service)
    reads = calls.lookup(ring, "k"), calls.lookup_many(ring, ["k"]), calls.lookup_replicas(ring, "k", 1)
    return asyncio.gather(*reads, calls.get_ring(ring), return_exceptions=True)


def test_every_read_waits_for_a_first_build_which_goes_ahead_of_others(run, tmp_path, monkeypatch):
    monkeypatch.setattr(service_module, "BUILD_WAIT_S", 50)
    for name in "abcde":
        write_ring(tmp_path, name, LARGEST[:200])

    async def story(service, store):
        order = []
        store.watch(order.extend)
        await store.start()
        one, many, replicas, ring = await every_read(service, order[-1])
        assert [one] == many == replicas == [HashRing(dict(LARGEST[:200])).lookup("k")]
        assert len(ring.nodes) == 200
        assert len(service.built) < 5

    run(story)


def test_the_wait_for_a_build_is_bounded(run, tmp_path, monkeypatch):
    monkeypatch.setattr(service_module, "BUILD_WAIT_S", 0.001)
    write_ring(tmp_path, "cache", LARGEST)

    async def story(service, store):
        await store.start()
        for error in await every_read(service, "cache"):
            assert isinstance(error, Unavailable) and "still building" in error.message

    run(story)


def test_the_wait_for_a_build_ends_when_the_ring_is_deleted(run, tmp_path, monkeypatch):
    monkeypatch.setattr(service_module, "BUILD_WAIT_S", 100)
    write_ring(tmp_path, "cache", LARGEST)

    async def story(service, store):
        await store.start()
        reads = every_read(service, "cache")
        await store.delete("cache", 1)
        assert [type(error) for error in await reads] == [NotFound] * 4

    run(story)


def test_the_old_ring_serves_while_the_largest_is_built_and_others_get_turns(run, tmp_path):
    async def story(service, store):
        await store.start()
        await service.editor.put("cache", Change({"old": 1}))
        put = asyncio.create_task(service.editor.put("cache", Change(dict(LARGEST), "fnv1_32")))
        await until(lambda: json.loads((tmp_path / "rings" / "cache.json").read_text())["version"] == 2)
        assert service.lookup("cache", "k") == "old"
        assert await turns_during(asyncio.wait([put])) > 20
        assert service.lookup("cache", "k").startswith("cache-")
        assert await turns_during(service.lookup_many("cache", ["k" * 4096] * 100)) > 5
        assert len(set(await service.lookup_replicas("cache", "k", 2**31 - 1))) == 2000

    run(story)


def test_a_batch_is_answered_from_one_version(run):
    async def story(service, store):
        await store.start()
        await service.editor.put("cache", Change({"old": 1}, "fnv1_32"))
        batch = asyncio.create_task(service.lookup_many("cache", ["k" * 200] * 10_000))
        await service.editor.put("cache", Change({"new": 1}))
        assert set(await batch) == {"old"}

    run(story)


def test_a_ring_that_is_deleted_and_made_again_has_its_new_nodes(run):
    async def story(service, store):
        await store.start()
        slow = asyncio.create_task(service.editor.put("cache", Change(dict(LARGEST[:500]))))
        await until(lambda: "cache" in service.names())
        await service.editor.delete("cache")
        assert (await service.editor.put("cache", Change({"new": 1}))).version == 1
        await slow
        assert service.lookup("cache", "k") == "new"

    run(story)


def test_the_ring_of_servers_follows_them_and_is_read_only(run):
    async def story(service, store):
        await store.start()
        with pytest.raises(Unavailable):
            await service.lookup_many("servers", ["k"])
        for version, addresses in enumerate((["a:1"], ["b:1", "a:1", "c:1"]), 1):
            service.set_servers(addresses)
            await service.wait_until_built(30)
            assert (servers_of(service), service.find("servers").document.version) == (
                sorted(addresses),
                version,
            )
            assert await service.lookup_replicas("servers", "k", 9) == HashRing(addresses).lookup_replicas(
                "k", 9
            )
        for change in (service.editor.put("servers", Change({"x": 1})), service.editor.delete("servers")):
            with pytest.raises(InvalidRequest, match="read-only"):
                await change
        service.set_servers([])
        await until(lambda: not service.built)
        with pytest.raises(Unavailable):
            service.lookup("servers", "k")

    run(story)


def test_the_count_of_rings_and_of_all_their_points_is_bounded(run, monkeypatch):
    monkeypatch.setattr(editor, "MAX_RINGS", 2)
    monkeypatch.setattr(editor, "MAX_TOTAL_POINTS", 480)

    async def story(service, store):
        await store.start()
        service.set_servers(["a:1"])
        await service.editor.put("one", Change({"a": 1}))
        await service.editor.put("two", Change({"a": 2}))
        with pytest.raises(InvalidRequest, match="2 rings"):
            await service.editor.put("three", Change({"a": 1}))
        with pytest.raises(InvalidRequest, match="640 points"):
            await service.editor.add_nodes("one", Change({"b": 1}))
        assert (await service.editor.put("two", Change({"b": 2}))).version == 2
        monkeypatch.setattr(editor, "MAX_TOTAL_POINTS", 1)  # a ring that does not grow may still change
        assert (await service.editor.put("two", Change({"c": 2}))).version == 3

    run(story)


@pytest.mark.parametrize(
    "body",
    [
        None,
        {"nodes": {"a": 1}},
        {"nodes": ["a"], "algorithm": "crc32", "virtual_nodes": 1},
        {"nodes": {"a": 0}, "algorithm": "crc32", "virtual_nodes": 1},
        {"nodes": {"a": 1}, "algorithm": ["crc32"], "virtual_nodes": 1},
        {"nodes": {"a": 1}, "algorithm": "libmemcached", "virtual_nodes": 160.0},
        {"nodes": {"a": 1}, "algorithm": "crc32", "virtual_nodes": 10**30},
    ],
)
def test_a_damaged_ring_leaves_the_last_good_one_serving_until_a_put_mends_it(run, tmp_path, body):
    async def story(service, store):
        await store.start()
        await service.editor.put("cache", Change({"good": 1}, "crc32", 7))
        (tmp_path / "rings" / "cache.json").write_text(json.dumps({"format": 1, "version": 2, "body": body}))
        with pytest.raises(InvalidRequest, match=r"damaged.*ring put"):
            await service.editor.add_nodes("cache", Change({"b": 1}))
        assert (service.lookup("cache", "k"), service.damaged) == ("good", ["cache"])
        with pytest.raises(Conflict, match="Leave the version out"):
            await service.editor.put(
                "cache", Change({"mended": 1}), version=service.find("cache").document.version
            )
        mended = (await service.editor.put("cache", Change({"mended": 1}))).spec
        assert (mended.algorithm, mended.virtual_nodes) == ("crc32", 7)
        assert (service.lookup("cache", "k"), service.damaged) == ("mended", [])

    run(story)


def test_a_damaged_ring_can_be_deleted_and_one_of_a_newer_format_is_left_alone(run, tmp_path):
    folder, newer = tmp_path / "rings", '{"format": 3, "version": 3}'
    folder.mkdir()
    (folder / "damaged.json").write_text("{")
    (folder / "newer.json").write_text(newer)

    async def story(service, store):
        service.set_servers(["a:1"])
        assert service.damaged == []
        await store.start()
        with pytest.raises(Unavailable, match="no good copy"):
            service.lookup("damaged", "k")
        await service.editor.delete("damaged")
        for change in (service.editor.put("newer", Change({"a": 1})), service.editor.delete("newer")):
            with pytest.raises(InvalidRequest, match="format 3"):
                await change
        assert service.names() == ["newer", "servers"]

    run(story)
    assert (folder / "newer.json").read_text() == newer


def test_lookups_see_a_change_as_soon_as_it_returns(run, monkeypatch):
    monkeypatch.setattr(steps, "SLICE_S", -1)  # a build pauses at each step

    async def story(service, store):
        await store.start()
        for node in "ab":
            await service.editor.put("cache", Change({node: 10}))
            assert service.lookup("cache", "k") == node

    run(story)


def test_a_put_keeps_the_stored_algorithm_even_before_the_rings_are_loaded(run, tmp_path):
    async def first(service, store):
        await service.editor.put("cache", Change({"a": 1}, "crc32"))

    async def second(service, store):
        assert (await service.editor.put("cache", Change({"b": 1}))).spec.algorithm == "crc32"

    run(first)
    run(second)


def test_a_new_ring_may_take_the_last_point_but_no_more(run, monkeypatch):
    monkeypatch.setattr(editor, "MAX_TOTAL_POINTS", 1)

    async def story(service, store):
        await store.start()
        await service.editor.put("one", Change({"a": 1}, virtual_nodes=1))
        with pytest.raises(InvalidRequest, match="2 points"):
            await service.editor.put("two", Change({"a": 1}, virtual_nodes=1))

    run(story)


def test_a_batch_may_be_as_large_as_the_limit(run, monkeypatch):
    monkeypatch.setattr(service_module, "MAX_KEYS", 2)

    async def story(service, store):
        await store.start()
        await service.editor.put("cache", Change({"a": 1}))
        assert await service.lookup_many("cache", ["k", "l"]) == ["a", "a"]

    run(story)


def test_a_ring_that_does_not_exist_cannot_be_deleted_and_is_at_version_0(run, monkeypatch):
    monkeypatch.setattr(documents, "MAX_ATTEMPTS", 1)

    async def story(service, store):
        with pytest.raises(NotFound):
            await service.editor.delete("cache")
        await service.editor.put("cache", Change({"a": 1}), version=0)
        await service.editor.delete("cache")

    run(story)


def test_a_name_that_a_ring_cannot_have_is_refused_and_is_damage_in_the_store(run, tmp_path):
    write_ring(tmp_path, "servers", {"a": 1})

    async def story(service, store):
        await store.start()
        assert service.damaged == ["servers"]
        with pytest.raises(InvalidRequest, match="not a ring's name"):
            await service.editor.put("no/such", Change({"a": 1}))

    run(story)


def test_a_closed_service_builds_nothing_more(run):
    async def story(service, store):
        service.set_servers(["a:1"])
        await service.close()
        await service.wait_until_built(30)
        assert not service.built

    run(story)
