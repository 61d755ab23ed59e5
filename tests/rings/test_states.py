"""Nodes that are down, zones and hash tags."""

import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snowflaked import HashRing
from snowflaked.rings.algorithms import ALGORITHMS
from snowflaked.rings.spec import Change, RingSpec
from snowflaked.store import forms

KEYS = [f"{i * 7919 % 1000}-key-{i}" for i in range(2000)]
NODES = {f"node-{i}:11211": i % 3 + 1 for i in range(7)}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_only_the_keys_of_a_node_that_is_down_move_and_they_go_to_its_replica(algorithm):
    whole, down = HashRing(NODES, algorithm=algorithm), "node-2:11211"
    partial = HashRing(NODES, algorithm=algorithm, down=[down])
    assert down in whole.lookup_many(KEYS) and partial.shares()[down] == 0
    for key, owner in zip(KEYS, partial.lookup_many(KEYS), strict=True):
        others = [node for node in whole.lookup_replicas(key, 7) if node != down]
        assert owner == others[0] and partial.lookup_replicas(key, 7) == others


@settings(max_examples=30)
@given(
    st.sampled_from(list(ALGORITHMS)), st.dictionaries(st.sampled_from(list(NODES)), st.sampled_from("abc"))
)
def test_replicas_take_the_first_node_of_each_zone_and_then_the_others(algorithm, zones):
    plain, zoned = HashRing(NODES, algorithm=algorithm), HashRing(NODES, algorithm=algorithm, zones=zones)
    assert zoned.lookup_many(KEYS) == plain.lookup_many(KEYS)
    for key in KEYS[:20]:
        clockwise = plain.lookup_replicas(key, 7)
        in_zones = [zones.get(node) for node in clockwise]
        wanted = sorted(clockwise, key=lambda node: clockwise[in_zones.index(zones.get(node))] != node)
        assert [zoned.lookup_replicas(key, n) for n in range(1, 9)] == [wanted[:n] for n in range(1, 9)]


def test_a_zone_whose_node_has_no_points_is_still_reached():
    ring = HashRing({"a": 1000, "b": 1000, "light": 1}, algorithm="libmemcached", zones={"light": "z"})
    assert ring.shares()["light"] == 0 and ring.lookup_replicas("key", 2)[1] == "light"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("tag", "form", "hashed"),
    [
        ("{}", "a{%d}b{c}", "%d"),
        ("{}", "{{%d}}", "{%d"),
        ("$$", "a$%d$b", "%d"),
        ("{}", "{}%d{a}", "{}%d{a}"),
        ("{}", "}%d{", "}%d{"),
        ("{}", "%d}", "%d}"),
    ],
)
def test_only_the_tagged_part_is_hashed(algorithm, tag, form, hashed):
    ring, keys = HashRing(NODES, algorithm=algorithm, hash_tag=tag), [form % i for i in range(50)]
    wanted = HashRing(NODES, algorithm=algorithm).lookup_many([hashed % i for i in range(50)])
    assert ring.lookup_many(keys) == [ring.lookup(key) for key in keys] == wanted
    assert [ring.lookup_replicas(key, 1)[0] for key in keys] == wanted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"down": ["a", "b"]}, "No node would be left"),
        ({"down": ["a"], "algorithm": "twemproxy"}, "No node would be left"),  # b is too light for a point
        ({"down": ["c"]}, "not a node"),
        ({"down": "a"}, "collection"),
        ({"zones": {"c": "z"}}, "not a node"),
        *(({"zones": {"a": zone}}, "not a zone's name") for zone in ("z 1", 1)),
        *(({"hash_tag": tag}, "two ASCII characters") for tag in ("{", "«»", 12)),
        ({"algorithm": "nginx", "virtual_nodes": 100}, "always has 160"),
    ],
)
def test_a_bad_ring_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        HashRing({"a": 1000, "b": 1}, **options)


def test_without_virtual_nodes_a_node_can_be_down_but_not_the_last():
    assert HashRing(["a", "b"], algorithm="crc32", virtual_nodes=0, down=["a"]).shares() == {"a": 0, "b": 1}
    with pytest.raises(ValueError, match="No node would be left"):
        HashRing(["a"], algorithm="crc32", virtual_nodes=0, down=["a"])


@pytest.mark.parametrize("states", [{"down": "a"}, {"down": [["a"]]}, {"zones": ["a"]}])
def test_stored_states_of_the_wrong_type_are_refused(states):
    with pytest.raises(ValueError, match="must list nodes"):
        RingSpec.from_body(RingSpec({"a": 1, "b": 1}).to_body() | states)


def test_a_pickle_keeps_everything():
    ring = pickle.loads(pickle.dumps(HashRing(["a", "c"], hash_tag="{}", down=["c"], zones={"c": "z"})))
    assert (ring.hash_tag, ring.down, ring.zones) == ("{}", {"c"}, {"c": "z"})


@pytest.mark.parametrize(
    ("change", "undo"),
    [
        (Change(algorithm="nginx"), Change(algorithm="ketama")),
        (Change(algorithm="twemproxy"), Change(algorithm="ketama")),
        (Change(hash_tag="{}"), Change(hash_tag="")),
        (Change(down={"a": True}), Change(down={"a": False})),
        (Change(zones={"a": "z"}), Change(zones={"a": ""})),
    ],
)
def test_a_ring_is_stored_in_format_2_only_while_it_needs_it(change, undo):
    plain = RingSpec({"a": 1, "b": 1})
    changed = change.applied_to(plain)
    data = forms.encode(changed.to_body())
    assert data.startswith(b'{"format": 2,') and RingSpec.from_body(forms.decode(data).body) == changed
    assert Change({"a": 2, "b": 1}).applied_to(changed).format == 2
    assert forms.encode(undo.applied_to(changed).to_body()) == (
        b'{"format": 1, "body": {"algorithm": "ketama", "virtual_nodes": 160, "nodes": {"a": 1, "b": 1}}}\n'
    )
