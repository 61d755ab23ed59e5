"""Rings that a library holds in memory."""

import json

from conformance.watching import error_of
from harness.processes import ROOT, wait_for
from snowflaked import HashRing
from snowflaked.rings.algorithms import ALGORITHMS

VECTORS = [
    case
    for file in ("rings.json", "proxy-rings.json")
    for case in json.loads((ROOT / "tests/vectors" / file).read_text(encoding="utf-8"))
]
KEYS = [
    "订单-1",
    "🙂",
    "{}a",
    "}a{",
    "a{",
    "{{é}}",
    *(f"{i * 7919 % 1000}:{{user-{i}}}:x" for i in range(100)),
]


def polls(relay):
    return relay.methods.count("get_ring_points")


def test_the_vectors(connect, relay, trio, admin, name):
    client = connect(relay)
    with admin(trio[0]) as python:
        for number, case in enumerate(VECTORS):
            ring, keys = f"{name}-{number}", [key for key in case["owners"] if key and key.isprintable()]
            python.put_ring(
                ring, case["nodes"], algorithm=case["algorithm"].lower(), hash_tag=case.get("hash_tag")
            )
            client.ask("follow", ring)
            assert client.ask("local", ring, *keys) == [case["owners"][key] for key in keys]
            python.delete_ring(ring)
    assert not {"lookup", "lookup_many"} & set(relay.methods)


def test_tags_zones_and_nodes_that_are_down_under_every_algorithm(connect, trio, admin, name):
    client = connect(trio[0])
    nodes = {"a:1": 300, "b:1": 100, "节点": 200, "🙂": 100, "\uff21": 200, "light": 1}
    states = {"down": ["b:1"], "zones": {"a:1": "east", "节点": "east", "light": "west"}}
    with admin(trio[0]) as python:
        for algorithm, shape in ALGORITHMS.items():
            ring = f"{name}-{algorithm}"
            weights = (
                nodes if shape.by_share else {node: weight // 100 or 1 for node, weight in nodes.items()}
            )
            tag = "{}" if algorithm != "crc32" else None
            wanted = HashRing.from_ring(
                python.put_ring(ring, weights, algorithm=algorithm, hash_tag=tag, **states)
            )
            client.ask("follow", ring)
            assert client.ask("local", ring, "", *KEYS) == wanted.lookup_many(["", *KEYS])
            asked = [(key, count) for key in KEYS[:8] for count in (1, 2, 3, 4, 9)]
            replies = client.send(*(f"local_replicas\t{ring}\t{key}\t{count}" for key, count in asked))
            assert [reply.result(30) for reply in replies] == [
                wanted.lookup_replicas(*each) for each in asked
            ]
            assert error_of(client, "local_replicas", ring, "key", 0).kind == "InvalidRequest"
            python.delete_ring(ring)


def test_a_change_is_noticed_and_the_last_ring_outlasts_a_deletion_and_an_outage(
    connect, relay, trio, admin, name
):
    client = connect(relay, timeout_ms=5000)
    assert error_of(client, "follow", name).kind == "NotFound"
    with admin(trio[0]) as python:
        python.put_ring(name, ["old"])
        client.ask("follow", name)
        python.delete_ring(name)
        before = polls(relay)
        wait_for(lambda: polls(relay) > before + 1)
        assert client.ask("local", name, "key") == ["old"] and client.ask("changes", name) == ["0"]
        assert python.put_ring(name, ["new"]).version == 1
        wait_for(lambda: client.ask("changes", name) == ["1"])
        assert client.ask("local", name, "key") == ["new"]

        relay.spoil, before = lambda method, reply: None, len(relay.calls)
        wait_for(lambda: len(relay.calls) > before + 2)
        python.put_ring(name, ["newer"])
        assert client.ask("local", name, "key") == ["new"]
        relay.spoil = lambda method, reply: reply
        wait_for(lambda: client.ask("changes", name) == ["2"])
    assert client.ask("close") == ["0"]


def test_an_old_copy_is_taken_only_once_no_server_confirms_the_later_one(
    connect, trio, new_relay, admin, name
):
    stale, fresh = relays = [new_relay(server) for server in trio[:2]]
    zero = b"\x0a\0\2" + bytes(8)  # a standalone server's changed_ms
    fresh.spoil = lambda method, reply: (
        reply.replace(zero, zero[:-1] + b"\1", 1) if method == "get_ring_points" else reply
    )
    for server, node in zip(trio, ["old", "new"], strict=False):
        with admin(server) as python:
            python.put_ring(name, [node])
    client = connect(*relays)
    client.ask("follow", name)
    wait_for(lambda: client.ask("local", name, "key") == ["new"])
    before = polls(stale)
    wait_for(lambda: polls(stale) > before + 1)
    assert client.ask("local", name, "key") == ["new"] and int(client.ask("changes", name)[0]) <= 1
    fresh.close()
    wait_for(lambda: client.ask("local", name, "key") == ["old"])


def test_points_that_a_library_cannot_use_are_refused(connect, relay, trio, admin, name):
    with admin(trio[0]) as python:
        python.put_ring(name, ["a"])
    client = connect(relay)
    relay.spoil = lambda method, reply: reply.replace(b"\0\0\0\3md5", b"\0\0\0\3xx3")
    assert error_of(client, "follow", name).kind == "UnsupportedCall"
    relay.spoil = lambda method, reply: reply[:-3] + b"\7\0\0" if method == "get_ring_points" else reply
    assert error_of(client, "follow", name).kind == "ProtocolError"  # the last owner is not a node


def test_following_stops_when_told_and_keeps_no_process_alive(connect, relay, trio, admin, name):
    with admin(trio[0]) as python:
        python.put_ring(name, ["a"])
    client = connect(relay)
    client.ask("follow", name), client.ask("unfollow", name), client.ask("follow", "servers")
    asked = []
    relay.spoil = lambda method, reply: asked.append(reply[-45:]) or reply
    wait_for(lambda: len(asked) >= 4)
    assert len(set(asked[1:])) == 1  # one ring's digest
    assert client.end_input() == 0
