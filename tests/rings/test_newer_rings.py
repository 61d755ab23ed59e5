"""Rings of format 2: over Thrift, HTTP and the commands, and beside the released code."""

import bisect
import http.client
import json
import struct
import subprocess

import pytest

from harness.processes import wait_for
from harness.release import RELEASES, released_python
from snowflaked import HashRing
from snowflaked.rings.algorithms import ALGORITHMS
from snowflaked_client import Client, InvalidRequest, NotFound, UnsupportedCall
from snowflaked_client._common.placement import key_hash
from snowflaked_client.testing import FakeClient

KEYS = ["", "订单-1", *(f"{i * 7919 % 1000}:{{user-{i % 90}}}" for i in range(300))]
NODES = {"a:1": 1, "b:1": 3, "c:1": 2, "节点": 1}
NEWER = [{"algorithm": "nginx"}, {"hash_tag": "{}"}, {"down": ["a:1"]}, {"zones": {"a:1": "z"}}]


def connect(server):
    return Client(server.address, admin_token=server.admin_token, timeout_s=30)


@pytest.fixture
def client(server):
    with connect(server) as client:
        yield client


@pytest.fixture
def name(request):
    return "".join(filter(str.isalnum, request.node.name))[-100:]


@pytest.fixture(params=["real", "fake"])
def either(request, client):
    return client if request.param == "real" else FakeClient()


def test_states_last_through_other_changes_and_keys_come_back(either, name):
    either.put_ring(name, NODES, hash_tag="{}")
    before = either.lookup_many(name, KEYS)
    either.update_ring_nodes(name, ["a:1", "b:1"], zone="east")
    either.update_ring_nodes(name, ["b:1"], down=True)
    either.add_ring_nodes(name, {"b:1": 3, "d:1": 1})
    either.remove_ring_nodes(name, ["d:1"])
    ring = either.put_ring(name, NODES)
    assert (ring.hash_tag, ring.down, ring.zones) == ("{}", ("b:1",), {"a:1": "east", "b:1": "east"})
    assert "b:1" not in either.lookup_many(name, KEYS)
    assert all("a:1" in either.lookup_replicas(name, key, 2) for key in KEYS[:20])
    with pytest.raises(InvalidRequest):
        either.update_ring_nodes(name, NODES, down=True)
    with pytest.raises(NotFound, match="'x'"):
        either.update_ring_nodes(name, ["a:1", "x"], down=True)
    assert either.get_ring(name) == ring
    either.update_ring_nodes(name, ["b:1"], down=False)
    assert either.lookup_many(name, KEYS) == before


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_points_give_the_servers_owners(client, server, stub, name, algorithm):
    ring = client.put_ring(name, NODES, algorithm=algorithm, hash_tag="{}", down=["c:1"], zones={"a:1": "z"})
    sent = stub(server).get_ring_points(name)
    points = struct.unpack(f">{len(sent.points) // 4}I", sent.points)
    owners = struct.unpack(f">{len(points)}H", sent.owners)
    place = key_hash(sent.key_hash, sent.hash_tag)
    local = [sent.nodes[owners[bisect.bisect_left(points, place(key))]].name for key in KEYS]
    assert local == client.lookup_many(name, KEYS) == HashRing.from_ring(ring).lookup_many(KEYS)
    assert [(node.name, node.zone) for node in sent.nodes] == [("a:1", "z"), ("b:1", None), ("节点", None)]


def test_the_digest_follows_the_content_and_not_the_version(client, server, stub, name):
    points = stub(server).get_ring_points
    client.put_ring(name, ["a", "b"])
    digest = points(name, "").digest
    client.put_ring(name, ["b", "a"])
    assert (points(name, digest).digest, points(name, digest).points) == (digest, None)
    client.delete_ring(name)
    client.put_ring(name, ["c"])
    assert points(name, digest).version == 1 and points(name, digest).nodes[0].name == "c"


@pytest.mark.parametrize("newer", NEWER, ids=lambda newer: next(iter(newer)))
def test_the_released_calls_refuse_a_newer_ring_and_change_nothing(client, server, stub, idl, name, newer):
    ring, plain, token = client.put_ring(name, NODES, **newer), stub(server), server.admin_token
    for call in (
        lambda: plain.get_ring(name),
        lambda: plain.put_ring(token, idl.Ring(name, [idl.RingNode("a:1"), idl.RingNode("e:1")])),
        lambda: plain.add_ring_nodes(token, name, [idl.RingNode("e:1")]),
        lambda: plain.remove_ring_nodes(token, name, ["b:1"]),
    ):
        with pytest.raises(idl.InvalidRequest, match=r"format 2.*Upgrade the client"):
            call()
    assert client.get_ring(name) == ring
    assert plain.lookup_many(name, KEYS) == HashRing.from_ring(ring).lookup_many(KEYS)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_server_and_client_beside_new_ones(new_server, hosts, release):
    old, new = new_server("--zookeeper", hosts), new_server("--zookeeper", hosts).start()
    old.program = [*released_python(release), "-m", "snowflaked", "serve"]
    with connect(old.start()) as to_old, connect(new) as to_new:
        to_old.put_ring("plain", ["a", "b"], hash_tag="", down=[], zones={})
        to_old.add_ring_nodes("plain", ["c"])
        assert list(to_old.remove_ring_nodes("plain", ["a"]).nodes) == list(to_old.get_ring("plain").nodes)
        for newer in NEWER:
            with pytest.raises(UnsupportedCall):
                to_old.put_ring("newer", NODES, **newer)
        to_new.put_ring("newer", NODES, algorithm="twemproxy")
        wait_for(lambda: "has format 2" in old.log())
        assert "is damaged" not in old.log()
        with pytest.raises(InvalidRequest, match="has format 2"):
            to_old.put_ring("newer", ["x"])
        assert to_new.get_ring("newer").nodes == NODES
    show = [*released_python(release), "-m", "snowflaked", "ring", "show", "--server", new.address]
    refused = subprocess.run([*show, "newer"], capture_output=True, text=True)
    assert refused.returncode and "Upgrade the client" in refused.stderr
    assert "2 nodes, ketama" in subprocess.check_output([*show, "plain"], text=True)


@pytest.fixture
def request_(server):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)

    def send(method, path, body=None, **headers):
        connection.request(
            method, path, body, {key.replace("_", "-"): value for key, value in headers.items()}
        )
        response = connection.getresponse()
        return response, response.read()

    yield send
    connection.close()


def test_http_gives_the_ring_unless_the_caller_has_it(client, request_, name):
    client.put_ring(name, NODES, down=["a:1"], zones={"b:1": "z"})
    response, body = request_("GET", f"/v1/rings/{name}")
    shape = {"algorithm": "ketama", "virtual_nodes": 160, "hash_tag": None}
    states = {"nodes": NODES, "down": ["a:1"], "zones": {"b:1": "z"}}
    assert json.loads(body) == {"name": name, "version": 1, "format": 2, **shape, **states}
    tag = response.headers["ETag"]
    for given in (tag, f'"other", {tag.removeprefix("W/")}', "*"):
        response, body = request_("GET", f"/v1/rings/{name}", If_None_Match=given)
        assert (response.status, response.headers["ETag"], body) == (304, tag, b"")
        assert "Content-Length" not in response.headers
    client.update_ring_nodes(name, ["a:1"], down=False)
    response, body = request_("GET", f"/v1/rings/{name}", If_None_Match=tag)
    assert response.status == 200 and response.headers["ETag"] != tag
    assert request_("GET", "/v1/rings/no-such-ring", If_None_Match="*")[0].status == 404


def test_http_looks_keys_up_in_batches(client, request_, name):
    client.put_ring(name, NODES)
    keys, path = [*KEYS, *map(str, range(10_000 - len(KEYS)))], f"/v1/rings/{name}/lookups"
    assert json.loads(request_("POST", path, json.dumps({"keys": keys}))[1]) == {
        "nodes": client.lookup_many(name, keys)
    }
    too_many = json.dumps({"keys": [*keys, "x"]})
    for bad in (
        too_many,
        "",
        '["a"]',
        '{"keys": [17]}',
        '{"keys": ["\\ud800"]}',
        '{"keys": [], "replicas": 2}',
    ):
        response, body = request_("POST", path, bad)
        assert (response.status, json.loads(body)["error"]) == (400, "InvalidRequest"), bad[:40]


def test_a_copy_is_whole_and_overwrites_only_when_told_to(client, server, cli, name):
    env = {"SNOWFLAKED_SERVER": server.address, "SNOWFLAKED_ADMIN_TOKEN": server.admin_token}
    client.put_ring(name, NODES, algorithm="nginx", down=["a:1"], zones={"b:1": "z"})
    client.put_ring(f"{name}-2", NODES, hash_tag="{}", down=["c:1"], zones={"c:1": "y"})
    assert "--replace" in cli("ring", "copy", name, f"{name}-2", env=env, status=None).stderr
    assert client.get_ring(f"{name}-2").version == 1
    copied = json.loads(cli("ring", "copy", name, f"{name}-2", "--replace", "--json", env=env).stdout)
    shape = {"algorithm": "nginx", "virtual_nodes": 160, "down": ["a:1"], "zones": {"b:1": "z"}}
    assert copied == {"name": f"{name}-2", "version": 2, "nodes": NODES, **shape}
