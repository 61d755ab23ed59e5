"""The fakes, held to what a real server answers."""

import asyncio
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from snowflaked_client import Client, ClientClosed, RateLimited, SnowflakedError, UnsupportedCall
from snowflaked_client.testing import FakeAsyncClient, FakeClient


def outcomes(client, name):
    rings = []
    calls = [
        lambda: client.get_ring(name),
        lambda: client.lookup(name, "key"),
        lambda: client.lookup_many(name, []),
        lambda: client.follow_ring(name),
        lambda: client.put_ring(name, []),
        lambda: client.put_ring(name, {"a": 0}),
        lambda: client.put_ring(name, ["a"], version=3),
        lambda: client.put_ring(name, ["a"], algorithm="crc32", virtual_nodes=7, version=0),
        lambda: client.put_ring(name, {"b": 2}),
        lambda: (client.lookup(name, "key"), client.lookup_many(name, ["x", "y"])),
        lambda: client.lookup_many(name, ["x"] * 10_001),
        lambda: client.lookup(name, 7),
        lambda: rings.append(client.follow_ring(name)),
        lambda: (rings[0].nodes, rings[0].version, rings[0].lookup("x"), rings[0].lookup_replicas("x", 2)),
        lambda: client.add_ring_nodes(name, {"b": 3, "c": 1}),
        lambda: sorted(client.lookup_replicas(name, "key", 5)),
        lambda: client.lookup_replicas(name, "key", 0),
        lambda: client.get_ring(name).nodes.clear(),
        lambda: client.remove_ring_nodes(name, ["z"]),
        lambda: client.remove_ring_nodes(name, ["b", "c"]),
        lambda: client.remove_ring_nodes(name, ["b"]),
        lambda: name in client.list_rings(),
        lambda: client.delete_ring(name, version=1),
        lambda: client.delete_ring(name),
        lambda: client.delete_ring(name),
        lambda: client.put_quota("two words", 5),
        lambda: client.put_quota(name, 0),
        lambda: client.put_quota(name, 5, max_wait_ms=9),
        lambda: client.put_quota(f"{name}-*", 5, scope="cluster"),
        lambda: client.put_quota(f"{name}-*", 5, scope="cluster", warmup_s=1),
        lambda: client.put_quota(f"{name}-*", 5, scope="world"),
        lambda: client.get_quota_use().ids_per_s[f"{name}-*"],
        lambda: client.delete_quota(f"{name}-*"),
        lambda: [quota for quota in client.list_quotas() if quota.useragent == name],
        lambda: client.delete_quota(name),
        lambda: client.delete_quota(name),
        lambda: client.get_counter_id(name),
        lambda: client.create_counter(name, start=0),
        lambda: client.create_counter(name, start=5, max_value=4),
        lambda: client.create_counter(name, start=5, max_value=8, ordered=True, rate=900, burst=900),
        lambda: client.create_counter(name),
        lambda: (client.get_counter_id(name), client.get_counter_ids(name, 2), client.get_counter(name)),
        lambda: client.get_counter_ids(name, 2),
        lambda: client.get_counter_id([]),
        lambda: client.raise_counter(name, max_value=7),
        lambda: client.raise_counter(name, next_value=20, max_value=30),
        lambda: client.list_counters(after=name[:-1])[0],
        lambda: client.delete_counter(name),
        lambda: client.create_counter(name).start,
        lambda: client.get_ids(0),
        lambda: len(set(client.get_ids(10_000))),
        lambda: client.decode_id(1234567890123456789),
        lambda: client.decode_id(-1),
        lambda: (client.describe().layout, client.describe().ready),
        lambda: client.close(),
        lambda: rings[0].lookup("x"),
        lambda: client.get_id(),
    ]
    for call in calls:
        try:
            yield call()
        except SnowflakedError as error:
            yield type(error)


def test_a_fake_answers_as_a_server_does(server, name):
    real = list(outcomes(Client(server.address, admin_token=server.admin_token), name))
    assert list(outcomes(FakeClient(), name)) == real and real[-1] is ClientClosed


def test_ids_are_unique_across_fakes_and_threads_and_rise_on_a_frozen_clock(monkeypatch):
    fake = FakeClient()
    before = fake.get_timestamp()
    parts = fake.decode_id(fake.get_id())
    assert before <= parts.timestamp_ms < before + 60_000
    assert (parts.datacenter_id, parts.worker_id) == (fake.get_datacenter_id(), fake.get_worker_id())
    monkeypatch.setattr(time, "time_ns", lambda: 0)
    with ThreadPoolExecutor(4) as threads:
        batches = list(threads.map(lambda _: [*FakeClient().get_ids(5000), fake.get_id()], range(8)))
    assert all(ids == sorted(ids) for ids in batches) and len(set().union(*batches)) == 8 * 5001


def test_keys_follow_the_weights_and_move_only_to_a_new_node():
    fake, keys = FakeClient(), [f"key-{number}" for number in range(4000)]
    fake.put_ring("cache", {"a": 1, "b": 3})
    before = fake.lookup_many("cache", keys)
    assert 900 < Counter(before)["a"] < 1100
    fake.add_ring_nodes("cache", ["c"])
    assert {new for old, new in zip(before, fake.lookup_many("cache", keys), strict=True) if new != old} == {
        "c"
    }


def test_a_ring_that_a_fake_follows_changes_at_once_and_agrees_with_the_fake():
    fake, keys, seen = FakeClient(), list("abcdefghij"), []
    fake.put_ring("cache", ["a"])
    ring = fake.follow_ring("cache", on_change=lambda ring: seen.append(ring.nodes))
    fake.add_ring_nodes("cache", ["b"])
    owners = fake.lookup_many("cache", keys)
    fake.delete_ring("cache")
    assert seen == [("a", "b")] and ring.lookup_many(keys) == owners


def test_the_async_fake_takes_productions_options_and_fails_on_request():
    async def main():
        async with FakeAsyncClient(zookeeper="zk.invalid", tls_ca="/no/such.pem", prefetch=10) as fake:
            assert len(set(await asyncio.gather(*(fake.get_id() for _ in range(5))))) == 5
            await fake.put_ring("cache", ["a"])
            fake.fail_with(RateLimited("over", 100))
            for call in (fake.get_id, fake.list_rings):
                with pytest.raises(RateLimited):
                    await call()
            fake.fail_with(None)
            assert await fake.lookup("cache", "key") == "a"
            with pytest.raises(UnsupportedCall, match="no ledger"):
                await fake.trace_id(1)
            with pytest.raises(ValueError, match="takes an error"):
                fake.fail_with(RateLimited)

    asyncio.run(main())


def test_an_empty_name_is_no_counter():
    with pytest.raises(SnowflakedError):
        FakeClient().get_counter_ids("", 1)
