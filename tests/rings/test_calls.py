import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.processes import wait_for
from snowflaked import HashRing
from snowflaked_client import Client
from snowflaked_client.errors import Conflict, InvalidRequest, NotFound, Unauthorized, Unavailable

KEYS = ["", "订单-1", "🙂", *(f"key-{i}" for i in range(9997))]


def connect(server):
    return Client([server.address], useragent="test", admin_token=server.admin_token, timeout_s=30)


@pytest.fixture
def client(server):
    with connect(server) as client:
        yield client


@pytest.fixture
def name():
    return f"ring-{uuid.uuid4().hex[:8]}"


@pytest.mark.parametrize("algorithm", ["ketama", "libmemcached", "fnv1_32", "crc32"])
def test_the_server_and_a_fetched_ring_agree(client, name, algorithm):
    client.put_ring(name, {"a:11211": 1, "b:11211": 3, "节点": 2}, algorithm=algorithm)
    local = HashRing.from_ring(client.get_ring(name))
    assert (local.algorithm, local.nodes) == (algorithm, {"a:11211": 1, "b:11211": 3, "节点": 2})
    assert client.lookup_many(name, KEYS) == local.lookup_many(KEYS)
    assert client.lookup_many(name, []) == []
    for key in KEYS[:10]:
        assert client.lookup(name, key) == local.lookup(key)
        assert client.lookup_replicas(name, key, 5) == local.lookup_replicas(key, 3)


def test_changes_are_versioned_and_keep_the_settings_that_they_leave_out(client, name):
    assert client.put_ring(name, ["a"], algorithm="crc32", virtual_nodes=0, version=0).version == 1
    assert client.add_ring_nodes(name, {"a": 2, "b": 1}).nodes == {"a": 2, "b": 1}
    assert client.remove_ring_nodes(name, ["a"]).nodes == {"b": 1}
    for stale in (0, 2, 4):
        with pytest.raises(Conflict, match="at version 3"):
            client.put_ring(name, ["c"], version=stale)
    with pytest.raises(Conflict):
        client.delete_ring(name, version=2)
    ring = client.put_ring(name, ["c"], version=3)
    assert (ring.version, ring.algorithm, ring.virtual_nodes) == (4, "crc32", 0)
    assert client.put_ring(name, ["c"], algorithm="libmemcached").virtual_nodes == 160
    assert name in client.list_rings()
    client.delete_ring(name, version=5)
    for call in (client.get_ring, client.delete_ring, lambda name: client.add_ring_nodes(name, ["a"])):
        with pytest.raises(NotFound):
            call(name)


def test_a_bad_change_is_refused_and_the_old_ring_stays(server, stub, idl, client, name):
    old, raw, token = client.put_ring(name, ["a"]), stub(server), server.admin_token
    node = idl.RingNode
    for fields, complaint in [
        ({"nodes": []}, "at least one node"),
        ({"nodes": None}, "at least one node"),
        ({"nodes": [node("b"), node("b")]}, "twice"),
        ({"nodes": [node()]}, "not a node's name"),
        ({"nodes": [node("b", 0)]}, "weight 0"),
        ({"nodes": [node("b", -1)]}, "weight -1"),
        ({"nodes": [node(str(i)) for i in range(2001)]}, "2,000 nodes"),
        ({"virtual_nodes": 2**31 - 1}, "limit is 320,000"),
        ({"algorithm": 9}, "not an algorithm"),
        ({"version": -1}, "not a version"),
        ({"name": "../x"}, "not a ring's name"),
        ({"name": None}, "not a ring's name"),
    ]:
        with pytest.raises(idl.InvalidRequest) as refusal:
            raw.put_ring(token, idl.Ring(**{"name": name, "nodes": [node("b")]} | fields))
        assert complaint in refusal.value.message
    with pytest.raises(InvalidRequest, match="at least one node"):
        client.remove_ring_nodes(name, ["a"])
    with pytest.raises(NotFound, match="no node 'b'"):
        client.remove_ring_nodes(name, ["b"])
    with (
        Client([server.address], useragent="test", admin_token="wrong") as other,
        pytest.raises(Unauthorized),
    ):
        other.put_ring(name, ["b"])
    assert client.get_ring(name) == old


def test_a_bad_lookup_is_refused_with_the_reason(server, stub, idl, client, name):
    client.put_ring(name, ["a"])
    raw = stub(server)
    for call, arguments, complaint in [
        (raw.lookup, (name, b"\xff"), "UTF-8"),
        (raw.lookup_many, (name, ["a", b"\xff"]), "UTF-8"),
        (raw.lookup, ("../x", "k"), "not a ring's name"),
        (raw.lookup, (name, "k" * 4097), "4,096"),
        (raw.lookup_many, (name, ["k" * 4097]), "4,096"),
        (raw.lookup_replicas, (name, "k" * 4097, 1), "4,096"),
        (raw.lookup_replicas, (name, "k", 0), "1 or more"),
        (raw.lookup_many, (name, ["k"] * 10_001), "10,000"),
    ]:
        with pytest.raises(idl.InvalidRequest) as refusal:
            call(*arguments)
        assert complaint in refusal.value.message
    assert refusal.value.max_count == 10_000


def test_a_standalone_server_keeps_its_rings_and_counts_them(new_server):
    server = new_server().start()
    with connect(server) as client:
        ring = client.put_ring("cache", {"a": 1, "b": 2})
    server.kill()
    with connect(server.start()) as client:
        wait_for(lambda: server.metric("snowflaked_ring_nodes") == 3)
        assert client.get_ring("cache") == ring
        assert client.lookup_many("servers", ["a", "b"]) == [client.describe().address] * 2
    assert server.metric("snowflaked_ring_keys_looked_up_total") == 2
    assert server.metric("snowflaked_ring_version", ring="cache") == 1


def nodes_of(client, name):
    try:
        return client.get_ring(name).nodes
    except (NotFound, Unavailable):
        return {}


def test_a_cluster_shares_its_rings_and_loses_no_concurrent_change(new_server, hosts):
    servers = [new_server("--zookeeper", hosts).launch() for _ in range(2)]
    with connect(servers[0].wait_until()) as one, connect(servers[1].wait_until()) as two:
        wait_for(lambda: len(nodes_of(one, "servers")) == 2)
        one.put_ring("cache", ["first"])

        def add(i):
            with connect(servers[i % 2]) as client:
                return client.add_ring_nodes("cache", [f"node-{i}"]).version

        with ThreadPoolExecutor(8) as pool:
            assert sorted(pool.map(add, range(24))) == list(range(2, 26))
        wait_for(lambda: len(nodes_of(one, "cache")) == len(nodes_of(two, "cache")) == 25)
        assert one.lookup_many("cache", KEYS) == two.lookup_many("cache", KEYS)

        # The most nodes with the longest names fit a znode, and their largest reply fits a frame.
        largest = one.put_ring("cache", [f"{i:0255}" for i in range(2000)])
        wait_for(lambda: nodes_of(two, "cache") == largest.nodes)
        assert len(two.lookup_many("cache", KEYS)) == 10_000

        servers[1].stop()
        wait_for(lambda: list(nodes_of(one, "servers")) == [one.describe().address])


def test_lookups_outlast_damage_an_outage_and_a_restart_during_it(new_server, link, chroot, kazoo):
    server = new_server("--zookeeper", link.address + chroot).start()
    with connect(server) as client:
        client.put_ring("cache", ["good"])
    path = f"{chroot}/snowflaked/rings/cache"
    stored, _ = kazoo.get(path)
    kazoo.set(path, stored.replace(b'"good": 1', b'"good": 0'))
    wait_for(lambda: server.metric("snowflaked_rings_damaged") == 1)
    assert "'cache' in the stored rings is damaged" in server.log()

    link.black_hole = True
    with connect(server) as client:
        assert client.lookup("cache", "k") == "good"
    server.kill()
    with connect(server.start(ready=False)) as client:
        wait_for(lambda: nodes_of(client, "cache"))
        assert client.lookup("cache", "k") == "good"
        kazoo.set(path, stored.replace(b"good", b"mended"))
        link.black_hole = False
        wait_for(lambda: client.lookup("cache", "k") == "mended")
