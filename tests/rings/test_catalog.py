"""The rings in memory follow their documents, whatever happens during a build."""

import asyncio

import pytest

from snowflaked.base import steps
from snowflaked.rings.catalog import Catalog
from snowflaked.rings.spec import RingSpec
from snowflaked.store.documents import Document


def ring(*nodes, version=1):
    return Document(RingSpec(dict.fromkeys(nodes, 1)).to_body(), version)


@pytest.fixture
def run(monkeypatch):
    """Runs `story(catalog)`. A build pauses at each step, however fast the machine is."""
    monkeypatch.setattr(steps, "SLICE_S", -1)
    return lambda story: asyncio.run(story(Catalog()))


async def follow(catalog, **documents):
    catalog.follow(documents)
    await catalog.settle(30)
    return dict(catalog.built)


def test_a_ring_that_is_deleted_during_its_build_does_not_come_back(run):
    async def story(catalog):
        catalog.follow({"cache": ring("a", "b")})
        await asyncio.sleep(0)
        assert catalog.is_building("cache")
        assert await follow(catalog) == {}

    run(story)


def test_a_ring_is_built_again_only_if_its_content_changes(run):
    async def story(catalog):
        first = (await follow(catalog, cache=ring("a")))["cache"]
        same = (await follow(catalog, cache=ring("a", version=2)))["cache"]
        assert same.continuum is first.continuum and same.document.version == 2
        other = (await follow(catalog, cache=ring("b", version=2)))["cache"]
        assert other.continuum.lookup("k") == "b" and other.digest != same.digest == first.digest

    run(story)


def test_the_digest_ignores_the_order_of_a_documents_fields(run):
    async def story(catalog):
        backwards = Document(dict(reversed(ring("a").body.items())), 1)
        built = await follow(catalog, one=ring("a"), other=backwards)
        assert built["one"].digest == built["other"].digest and len(built["one"].digest) == 32

    run(story)


def test_a_ring_with_no_body_or_no_document_stops_serving(run):
    async def story(catalog):
        await follow(catalog, emptied=ring("a"), deleted=ring("a"))
        assert await follow(catalog, emptied=Document(None, 2)) == {}
        await catalog.catch_up("deleted")
        assert not catalog.is_building("emptied") and not catalog.is_building("deleted")

    run(story)


def test_closing_ends_the_builds_however_often_the_rings_changed(run):
    async def story(catalog):
        await catalog.settle(30)
        await catalog.close()
        for name in "ab":
            catalog.follow({name: ring("a", "b")})
        await catalog.close()
        assert catalog.built == {} and asyncio.all_tasks() == {asyncio.current_task()}

    run(story)


def test_a_change_to_one_ring_does_not_cancel_the_build_of_another(run):
    async def story(catalog):
        catalog.follow(documents := {"first": ring("a")})
        assert list(await follow(catalog, **documents, second=ring("b"))) == ["first", "second"]

    run(story)


def test_the_end_of_a_build_wakes_those_that_wait_for_it(run):
    async def story(catalog):
        catalog.follow({"cache": ring("a")})
        waiting = asyncio.create_task(catalog.wait_for("cache", 1000))
        await catalog.settle(30)
        await asyncio.sleep(0)
        assert waiting.done()

    run(story)


def test_others_get_a_turn_between_builds_that_are_too_small_to_pause(run, monkeypatch):
    monkeypatch.setattr(steps, "SLICE_S", 1000)

    async def story(catalog):
        catalog.follow({name: ring("a") for name in "ab"})
        for built in 1, 2:
            await asyncio.sleep(0)
            assert len(catalog.built) == built

    run(story)


def test_a_deletion_wakes_those_that_wait_for_the_ring_while_another_is_built(run):
    async def story(catalog):
        catalog.follow({"large": (large := ring(*"abcdefgh")), "cache": ring("a")})
        waiting = asyncio.create_task(catalog.wait_for("cache", 1000))
        await asyncio.sleep(0)
        catalog.follow({"large": large})
        await asyncio.sleep(0)
        assert waiting.done() and catalog.is_building("large")

    run(story)
