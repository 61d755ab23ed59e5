import json
import uuid

import pytest

from snowflaked import HashRing


@pytest.fixture
def name():
    return f"ring-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def ring(cli, server):
    env = {"SNOWFLAKED_SERVER": server.address, "SNOWFLAKED_STATE_DIR": str(server.state_dir)}
    return lambda *arguments, **options: cli("ring", *arguments, env=env, **options)


def test_a_ring_is_put_changed_shown_and_deleted(ring, name):
    put = ring("put", name, "[b]a", "-f", "-", stdin="name;weight\r\nb;2\r\n".encode("utf-16"))
    assert put.stdout == f"{name}: version 1, 2 nodes, ketama, virtual nodes 160\n"
    assert "read 1 node from column 1 ('name')" in put.stderr
    ring("add", name, "c\x1b[2J=3", "d")
    nodes = json.loads(ring("remove", name, "d", "--json").stdout)["nodes"]
    assert nodes == {"[b]a": 1, "b": 2, "c\x1b[2J": 3}

    shares = HashRing(nodes).shares()
    assert json.loads(ring("show", name, "--json").stdout)["shares"] == shares
    rows = [line.split() for line in ring("show", name).stdout.splitlines()[2:]]
    assert rows[0][:3] == ["[b]a", "1", f"{shares['[b]a']:.2%}"]
    assert (rows[2][0], rows[2][3]) == ("c\\x1b[2J", "█" * 40)
    assert [name, "3", "3", "ketama", "160"] in [line.split() for line in ring("list").stdout.splitlines()]

    assert "at version 3" in ring("delete", name, "--if-version", 2, status=2).stderr
    ring("delete", name)
    assert "no ring named" in ring("show", name, status=2).stderr


def test_put_warns_of_a_lopsided_ring(ring, name):
    assert "lopsided" in ring("put", name, *(f"cache-{i}" for i in range(10)), "--algorithm", "crc32").stderr


def test_lookup_takes_any_number_of_keys(ring, name):
    ring("put", name, "a", "b", "c")
    local, keys = HashRing(["a", "b", "c"]), [f"订单-{i}" for i in range(25_000)]
    lines = ring("lookup", name, stdin="\n".join(keys)).stdout.splitlines()
    assert lines == [f"{key}\t{local.lookup(key)}" for key in keys]
    assert json.loads(ring("lookup", name, "", "--replicas", 2, "--json").stdout) == {
        "key": "",
        "node": local.lookup(""),
        "replicas": local.lookup_replicas("", 2),
    }
    assert "UTF-8" in ring("lookup", name, "\udcff", status=2).stderr
    assert "line 2" in ring("lookup", name, stdin=b"a\n\xff\n", status=2).stderr


def test_plan_says_what_would_move_and_changes_nothing(ring, name):
    ring("put", name, "a", "b", "c")
    plan = json.loads(ring("plan", name, "--add", "d=2", "--json").stdout)
    assert (plan["moved"], plan["exact"]) == (HashRing({"a": 1, "b": 1, "c": 1, "d": 2}).shares()["d"], True)
    assert sorted((move["from"], move["to"]) for move in plan["moves"]) == [
        ("a", "d"),
        ("b", "d"),
        ("c", "d"),
    ]
    share = HashRing(["a", "b", "c"]).shares()["c"]
    assert f"version 1 of {name}, {share:.2%} of keys would move" in ring("plan", name, "a", "b").stdout
    assert "no node 'x'" in ring("plan", name, "--remove", "x", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["put", "fleet"], "is a file. Give it with -f"),
        (["add", "missing.csv"], "a file's name"),
        (["put", "a,b,c"], "several nodes"),
        (["put", "a b c"], "several nodes"),
        (["lookup", "fleet"], "is a file. Give it with -f"),
        (["plan", "--add", "c", "d"], "Repeat --add"),
        (["plan", "--remove=a", "b"], "Repeat --add"),
    ],
)
def test_a_mistaken_argument_is_refused_and_changes_nothing(ring, name, tmp_path, arguments, message):
    (tmp_path / "fleet").write_text("x\ny\n")
    ring("put", name, "a", "b")
    assert message in ring(arguments[0], name, *arguments[1:], status=2).stderr
    assert json.loads(ring("show", name, "--json").stdout)["version"] == 1


def test_odd_names_go_in_with_raw_and_come_out_without(ring, name):
    ring("put", name, "--raw", "a,b", "(2 rows)", "c")
    assert json.loads(ring("remove", name, "(2 rows)", "--json").stdout)["nodes"] == {"a,b": 1, "c": 1}
    assert "would move" in ring("plan", name, "c", "--add", "d").stdout


def test_our_own_json_is_valid_input(ring, name):
    ring("put", name, "--raw", "a,b", "name", "0")
    ring("add", name, "c=3")
    shown = ring("show", name, "--json").stdout
    copy = ring("put", f"{name}-copy", "-f", "-", "--json", stdin=shown)
    assert json.loads(copy.stdout)["nodes"] == {"a,b": 1, "name": 1, "0": 1, "c": 3}
    owners = ring("lookup", name, "", " k ", "[x]", "--replicas", 2, "--json").stdout
    assert ring("lookup", name, "--replicas", 2, "--json", stdin=owners).stdout == owners
