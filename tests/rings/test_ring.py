import ctypes
import hashlib
import json
import pickle
import subprocess
import sys
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snowflaked.base.steps import finish
from snowflaked.rings import continuum as continuum_module
from snowflaked.rings import plan
from snowflaked.rings.algorithms import ALGORITHMS, Algorithm
from snowflaked.rings.continuum import build
from snowflaked.rings.plan import hash_alike, moves
from snowflaked.rings.ring import HashRing
from snowflaked.rings.spec import Change, RingSpec

VECTORS = json.loads((Path(__file__).parents[1] / "vectors" / "rings.json").read_text(encoding="utf-8"))
STEADY = ["ketama", "fnv1_32", "crc32"]  # where a node's points depend on that node alone
KEYS = [f"key-{i}" for i in range(100_000)]
FIVE = [f"192.168.0.{i}:111" for i in range(5)]

names = st.text(min_size=1, max_size=8).filter(str.strip)
weighted = st.dictionaries(names, st.integers(1, 5), min_size=1, max_size=6)


def java_fnv(text):
    def wrap(value):
        return ctypes.c_int32(value).value

    h, data = wrap(2166136261), text.encode("utf-16-be")
    for at in range(0, len(data), 2):
        h = wrap((h ^ int.from_bytes(data[at : at + 2])) * 16777619)
    h = wrap(h + (h << 13))
    h ^= h >> 7
    h = wrap(h + (h << 3))
    h ^= h >> 17
    return abs(wrap(h + (h << 5)))


def md5_word(text, word=0):
    return int.from_bytes(hashlib.md5(text.encode()).digest()[4 * word : 4 * word + 4], "little")


HASHES = {"ketama": md5_word, "fnv1_32": java_fnv, "crc32": lambda text: zlib.crc32(text.encode())}


def plain_points(nodes, algorithm, virtual_nodes):
    """The documented rule, with no cleverness."""

    def point(name, i):
        return (
            md5_word(f"{name}-{i // 4}", i % 4)
            if algorithm == "ketama"
            else HASHES[algorithm](f"{name}&&VN{i}")
        )

    return sorted((point(name, i), name) for name in nodes for i in range(virtual_nodes * nodes[name]))


def continuum(*spec):
    return finish(build(RingSpec(*spec)))


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: f"{case['algorithm']}-{len(case['nodes'])}")
def test_owners_are_those_of_spymemcached_and_libmemcached(case):
    ring = HashRing(case["nodes"], algorithm=case["algorithm"].lower())
    assert {key: ring.lookup(key) for key in case["owners"]} == case["owners"]
    assert ring.lookup_many(case["owners"]) == list(case["owners"].values())


def test_fnv1_32_gives_the_hashes_and_owners_of_the_java_original():
    hashes = ALGORITHMS["fnv1_32"].hash_keys([*FIVE, "192.168.0.0:111&&VN0"])
    assert hashes == [575774686, 8518713, 1361847097, 1171828661, 1764547046, 1686427075]
    keys = ["127.0.0.1:1111", "221.226.0.1:2222", "10.211.0.1:3333"]
    assert ALGORITHMS["fnv1_32"].hash_keys(keys) == [380278925, 1493545632, 1393836017]
    for virtual_nodes, owners in ((0, [0, 4, 4]), (5, [0, 0, 2])):
        ring = HashRing(FIVE, algorithm="fnv1_32", virtual_nodes=virtual_nodes)
        assert ring.lookup_many(keys) == [FIVE[i] for i in owners]


@given(weighted, st.sampled_from(STEADY), st.integers(1, 70), st.lists(st.text()), st.integers(1, 8))
@settings(max_examples=40)
def test_every_lookup_follows_the_documented_rule(nodes, algorithm, virtual_nodes, keys, count):
    keys = [*keys, "", "订单-1", "🙂", "café"]
    ring = HashRing(nodes, algorithm=algorithm, virtual_nodes=virtual_nodes)
    points = plain_points(nodes, algorithm, virtual_nodes)
    for key, owner in zip(keys, ring.lookup_many(keys), strict=True):
        value = HASHES[algorithm](key)
        clockwise = [name for point, name in points if point >= value] + [name for _, name in points]
        assert ring.lookup(key) == owner == clockwise[0]
        assert ring.lookup_replicas(key, count) == list(dict.fromkeys(clockwise))[:count]


@pytest.mark.parametrize("algorithm", STEADY)
def test_a_key_exactly_on_a_point_belongs_to_that_point(algorithm):
    ring = HashRing(FIVE, algorithm=algorithm)
    owners = {
        f"{name}{'-' if algorithm == 'ketama' else '&&VN'}{i}": name for name in FIVE for i in range(40)
    }
    assert ring.lookup_many(owners) == [ring.lookup(key) for key in owners] == list(owners.values())


@pytest.mark.parametrize("algorithm", STEADY)
def test_a_key_past_the_last_point_wraps_to_the_first(algorithm):
    points = plain_points(dict.fromkeys(FIVE, 1), algorithm, 1)
    key = next(key for key in KEYS if HASHES[algorithm](key) > points[-1][0])
    ring = HashRing(FIVE, algorithm=algorithm, virtual_nodes=1)
    assert [ring.lookup(key)] == ring.lookup_many([key]) == [points[0][1]]
    assert ring.lookup_replicas(key, 99) == [name for _, name in points]


def test_equal_points_are_all_kept_in_the_order_of_their_names():
    nodes = ["172.31.1.0", "172.31.1.125", "172.31.1.202"]
    points = plain_points(dict.fromkeys(nodes, 1), "ketama", 160)
    ((shared, _),) = [item for item in Counter(point for point, _ in points).items() if item[1] == 2]
    first, second = [name for point, name in points if point == shared]
    below = max(point for point, _ in points if point < shared)
    key = next(key for key in KEYS if below < md5_word(key) <= shared)
    for order in (nodes, nodes[::-1]):
        assert HashRing(order).lookup_replicas(key, 2) == [first, second]
        assert HashRing(order).lookup_many([key]) == [first]
    assert HashRing(set(nodes) - {first}).lookup(key) == second
    assert HashRing(set(nodes) - {second}).lookup(key) == first


@given(weighted, names, st.integers(1, 9), st.sampled_from(STEADY))
@settings(max_examples=30)
def test_adding_or_removing_a_node_moves_only_its_keys(nodes, name, weight, algorithm):
    name += " (the new one)"
    small, large = continuum(nodes, algorithm, 20), continuum(nodes | {name: weight}, algorithm, 20)
    assert all(large.lookup(key) in (small.lookup(key), name) for key in KEYS[:300])
    assert {move.target for move in moves(small, large)} == {name}
    assert {move.source for move in moves(large, small)} == {name}
    assert sum(move.share for move in moves(small, large)) == large.shares()[name]


@pytest.mark.parametrize("algorithm", [*STEADY, "libmemcached"])
def test_keys_spread_as_the_shares_say_and_evenly_but_for_crc32(algorithm):
    ring = HashRing([f"cache-{i}" for i in range(10)], algorithm=algorithm)
    counts = Counter(ring.lookup_many(KEYS))
    assert sum(ring.shares().values()) == 1
    assert {name: count / len(KEYS) for name, count in counts.items()} == pytest.approx(
        ring.shares(), abs=0.005
    )
    fullest = max(counts.values()) / (len(KEYS) / 10)
    assert 1.5 < fullest < 2.5 if algorithm == "crc32" else fullest < 1.25


@pytest.mark.parametrize(
    "algorithm", [*STEADY, "libmemcached", "nginx"]
)  # twemproxy's hash clusters such keys
def test_a_plan_matches_the_keys_that_do_move(algorithm):
    before, after = continuum({"a": 1, "b": 2, "c": 1}), continuum({"a": 2, "c": 1, "d": 1}, algorithm)
    keys = [f"user:{i}" for i in range(20_000)]
    moved = Counter(zip(finish(before.lookup_many(keys)), finish(after.lookup_many(keys)), strict=True))
    planned = {(move.source, move.target): move.share for move in moves(before, after)}
    for source in "abc":
        for target in set("acd") - {source}:
            assert planned.get((source, target), 0) == pytest.approx(moved[source, target] / 20_000, abs=0.01)


@pytest.mark.parametrize("old", [["0", "1 9"], ["1 255", "9"], ["7 9", "9 200"], ["3"]], ids=str)
@pytest.mark.parametrize("new", [["0", "1 9"], ["9", "9 9", "254"]], ids=str)
def test_shares_and_plans_count_each_hash_once(old, new, monkeypatch):
    """In a space of 256 hashes, where a node's name lists its points."""
    tiny = Algorithm("crc32", lambda name, _: iter([[*map(int, name.split())]]), 1, bits=8)
    monkeypatch.setitem(ALGORITHMS, "tiny", tiny)

    def owners(nodes):
        points = sorted((int(point), name) for name in nodes for point in name.split())
        return [next((name for point, name in points if point >= at), points[0][1]) for at in range(256)]

    before, after = (continuum(dict.fromkeys(nodes, 1), "tiny", 1) for nodes in (old, new))
    assert before.shares() == {name: owners(old).count(name) / 256 for name in old}
    moved = Counter(pair for pair in zip(owners(old), owners(new), strict=True) if pair[0] != pair[1])
    planned = moves(before, after)
    assert {move[:2]: move.share * 256 for move in planned} == moved
    assert [move.share * 256 for move in planned] == [count for _, count in moved.most_common()]


@pytest.mark.parametrize("tags", [(None, "{}"), ("{}", None), ("{}", "<>"), ("{}", "{>")], ids=str)
def test_a_plan_shows_that_a_change_of_tag_can_move_keys(tags, monkeypatch):
    monkeypatch.setattr(plan, "SAMPLE_KEYS", 400)
    before, after = (continuum({"a": 1, "b": 1}, "ketama", 160, tag) for tag in tags)
    assert [move.share for move in moves(before, after)] == pytest.approx([0.25, 0.25], abs=0.08)


def test_a_plan_is_exact_only_if_keys_keep_their_hashes():
    alike = [name for name in ALGORITHMS if hash_alike(continuum({"a": 1}), continuum({"a": 1}, name))]
    assert alike == ["ketama", "libmemcached"]


def test_no_step_of_a_build_or_a_batch_does_much_work(monkeypatch):
    """A server answers nobody else during a step."""
    sorts = []
    monkeypatch.setattr(continuum_module, "sorted", lambda it: sorts.append(len(it)) or sorted(it), False)
    spec, work = RingSpec({"a": 50}, "crc32"), []
    ring = finish(build(spec))
    assert len(ring.points) == 8001 and max(sorts) < 2000
    noting = SimpleNamespace(chars_per_step=999, hash_keys=lambda keys: work.append(keys) or [])
    finish(replace(ring, algorithm=noting).lookup_many(["k" * 1000] * 4 + ["k" * 400] * 4 + [""] * 3000))
    assert all(len(keys) == 1 or (len(keys) <= 512 and len("".join(keys)) <= 999) for keys in work)
    assert len(work) < 30


def test_a_ring_may_be_at_every_limit_but_not_beyond():
    nodes = dict.fromkeys(map(str, range(2000)), 1)
    assert [RingSpec(nodes).points, RingSpec(nodes, "crc32", 0).points] == [320_000, 2000]
    with pytest.raises(ValueError, match="at most 2,000 nodes"):
        Change(nodes | {"a": 1}, virtual_nodes=1).applied_to(None)
    assert HashRing({"a" * 255: 2**31 - 1}, algorithm="libmemcached").lookup("k") == "a" * 255


def test_a_change_of_algorithm_keeps_the_virtual_nodes_where_it_can():
    old = RingSpec({"a": 1}, virtual_nodes=7)
    assert [Change(algorithm=name).applied_to(old).virtual_nodes for name in ("crc32", "nginx")] == [7, 160]
    with pytest.raises(ValueError, match="not an algorithm"):
        Change(algorithm="md5").applied_to(old)


def test_a_node_too_light_for_a_point_owns_nothing_and_is_the_last_replica():
    ring = HashRing({"a": 1, "b": 100_000, "c": 100_000}, algorithm="libmemcached")
    assert ring.shares()["a"] == 0
    assert ring.lookup_replicas("key", 5)[2:] == ["a"]


def test_long_and_short_keys_keep_their_order_in_a_batch():
    ring = HashRing(FIVE, algorithm="fnv1_32")
    keys = [key * (400 if i % 97 == 0 else 1) for i, key in enumerate(KEYS[:2000])]
    assert ring.lookup_many(iter(keys)) == [ring.lookup(key) for key in keys]


@pytest.mark.parametrize(
    ("nodes", "options", "complaint"),
    [
        ([], {}, "at least one node"),
        ("abc", {}, "collection"),
        (None, {}, "collection"),
        (["a", "a"], {}, "twice"),
        *(([name], {}, "not a node's name") for name in ("", " ", 7)),
        (["\udcff"], {}, "Unicode"),
        (["é" * 128], {}, "256 bytes"),
        *(({"a": weight}, {}, "weight") for weight in (0, -1, 1.5, True, "2", 2**31)),
        *((["a"], {"algorithm": algorithm}, "not an algorithm") for algorithm in ("md5", ["ketama"])),
        *((["a"], {"virtual_nodes": count}, "1 or more") for count in (0, 1.0)),
        (["a"], {"algorithm": "crc32", "virtual_nodes": -1}, "0 or more"),
        (["a"], {"algorithm": "libmemcached", "virtual_nodes": 100}, "always has 160"),
        ({"a": 2001}, {}, "limit is 320,000"),
        (map(str, range(10**12)), {}, "at most 2,000 nodes"),
    ],
)
def test_a_bad_ring_is_refused_with_the_reason(nodes, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        HashRing(nodes, **options)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("key", [b"\xff", b"key", 7, None, "\udcff"])
def test_a_key_that_is_not_text_is_refused(algorithm, key):
    ring = HashRing(["a"], algorithm=algorithm)
    for call in (ring.lookup, lambda key: ring.lookup_many([key]), lambda key: ring.lookup_replicas(key, 1)):
        with pytest.raises(ValueError, match="Unicode" if isinstance(key, str) else "must be a str"):
            call(key)


def test_one_key_is_not_taken_for_a_batch_of_its_letters():
    with pytest.raises(ValueError, match="collection"):
        HashRing(["a"]).lookup_many("key")


def test_a_ring_cannot_be_changed_and_survives_pickling():
    nodes = {"a": 1, "b": 3}
    ring = HashRing(nodes, algorithm="crc32", virtual_nodes=7)
    nodes["c"] = 1
    with pytest.raises(TypeError):
        ring.nodes["c"] = 1
    copy = pickle.loads(pickle.dumps(ring))
    assert (copy.nodes, copy.shares()) == ({"a": 1, "b": 3}, ring.shares())


def test_the_ring_needs_neither_the_builtin_md5_nor_the_server():
    script = (
        "import sys, hashlib; sys.modules['_md5'] = None; from snowflaked.rings.ring import HashRing;"
        f"print(HashRing({FIVE}).lookup_many({KEYS[:20]}), {{'asyncio', 'thriftpy2'}} & sys.modules.keys())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed == f"{HashRing(FIVE).lookup_many(KEYS[:20])} set()\n"
