import json
import random
import subprocess

import pytest

from harness.release import released_python
from snowflaked.base.errors import UserError
from snowflaked.cli.ring_input import batches, read_keys, read_nodes
from snowflaked.files.table import Options

NODES = {"10.0.0.1:11211": 1, "café:11211": 3}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="file.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "10.0.0.1:11211\ncafé:11211=3",
        "# the fleet, by size\r\n\r\n 10.0.0.1:11211 = 1  # old\r\ncafé:11211 = 3\r\n",
        "name=weight\n10.0.0.1:11211=1\ncafé:11211=3\n",
        "name weight\n10.0.0.1:11211 1\ncafé:11211   3\n",
        "10.0.0.1:11211\ncafé:11211,3\n",
        "10.0.0.1:11211\t1\rcafé:11211\t3\r",
        'sep=;\n"Name";"Weight"\n"10.0.0.1:11211";""\n"café:11211";"3,00"\n;\n',
        "Our caches,,\n,,\n,Weight,Server\n,1.0,10.0.0.1:11211\n,3.0,café:11211\n",
        "host,port,weight,rack\n10.0.0.1,11211,1,a\ncafé,11211,3,b\n",
        "cache,weight\n10.0.0.1:11211,1\ncache,weight\ncafé:11211,3\n",
        "```csv\n10.0.0.1:11211,1\ncafé:11211,3\n```\n",
        "Our caches\nnode\n10.0.0.1:11211\ncafé:11211=3\n",
        "   name   | weight\n----------+-------\n 10.0.0.1:11211 |\n café:11211     | 3\n(2 rows)\n",
        "+------+\n| pool |\n+------+\n| 10.0.0.1:11211 |\n| café:11211=3 |\n+------+\n2 rows in set\n",
        "+---+---+\n| 10.0.0.1:11211 | 1 |\n| café:11211 | 3 |\n+---+---+\n",
        "| pool | weight |\n|-|-|\n| 10.0.0.1:11211 | 1 |\n| café:11211 | 3 |\n",
        "name            weight\n--------------  ------\n10.0.0.1:11211  1\ncafé:11211      3\n",
        ",name,weight\n0,10.0.0.1:11211,1\n1,café:11211,3\n",
        '["10.0.0.1:11211", "caf\\u00e9:11211=3"]',
        '[["10.0.0.1:11211", 1], ["café:11211", 3]]',
        '{"10.0.0.1:11211": 1, "café:11211": 3}',
        '{"host": "10.0.0.1", "port": 11211}\n{"host": "café", "port": 11211, "weight": 3}\n',
        '{"data": [{"name": "10.0.0.1:11211"}, {"name": "café:11211", "weight": 3}]}',
        '{"name": {"0": "10.0.0.1:11211", "1": "café:11211"}, "weight": {"0": 1.0, "1": 3.0}}',
        "Nodes\n10.0.0.1:11211\ncafé:11211=3\n",
    ],
)
def test_nodes_are_read_however_they_were_saved(saved, text, encoding):
    assert read_nodes([], saved(text, encoding=encoding), Options()) == NODES


def test_odd_names_survive(saved):
    assert read_nodes(["a=b=2", "[::1]:80", "x y=1"], None, Options()) == {"a=b": 2, "[::1]:80": 1, "x y": 1}
    assert read_nodes([], saved('"a,b",2\nc=d,3\ne#f,1\n'), Options()) == {"a,b": 2, "c=d": 3, "e#f": 1}
    assert read_nodes([], saved("name\ncache 1\ncache 2\n"), Options()) == {"cache 1": 1, "cache 2": 1}
    assert read_nodes([], saved("café\n", encoding="cp1252"), Options(encoding="cp1252")) == {"café": 1}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "names no node"),
        ("name,weight\n", "names no node"),
        ("a,1\n\na,2\n", "line 3: The node 'a' is given twice"),
        ("a,1\nb,0\n", "line 2: .* weight 0"),
        ("a,1.5\n", "line 1: .*'1.5'"),
        ("a;1.000\n", "line 1: .*'1.000'"),
        ("a,b,c\n", "line 1: Put one node on each line"),
        ("名称,权重\na,1\n", "line 1: .*head the columns"),
        ("a 2\n", "line 1: .*may be a name"),
        ("a,1\nname,weight\nb,1\n", "line 1: .*above the header"),
        ("name,weight\na,1\nTotal,1\n", "line 3: .*sum"),
        ("name,weight\n,2\n", "line 2: '' is not a node's name"),
        ("servers:\n  - a:1\n", "line 1: .*"),
        ("- a:1\n- b:1\n", "line 1: .*syntax"),
        ("1. a\n2. b\n", "line 1: .*syntax"),
        ("[caches]\nc1\nc2\n", "line 1: .*syntax"),
        ("c[01:03]\n", "line 1: .*syntax"),
        ("['a', 'b']\n", "line 1: "),
        ("<node>a</node>\n", "line 1: .*syntax"),
        ('nodes = ["a"]\n', "line 1: .*syntax"),
        ("upstream x {\n server a:1 weight=3;\n}\n", "line 1: "),
        ("server a weight=3\n", "line 1: .*several nodes"),
        ("a=1 b=2\n", "line 1: .*several nodes"),
        ("a:1 b:1\n", "line 1: .*several nodes"),
        ("name\na:1 b:1\n", "line 2: .*several nodes"),
        ("10.0.0.1\nnull\n10.0.0.2\n", "line 2: 'null' is a missing value.*null=1"),
        ("name,weight\na,1\nNone,2\n", "line 3: .*missing"),
        ("web-1,80\nweb-2,80\n", "line 1: column 2 may hold ports.*host,port"),
        ("a;6379\nb;6380\n", "line 1: .*ports"),
        ("address,port\na:6379,6380\n", "line 2: .*has a port"),
        ("host,port\n,6379\n", "line 2: '' is not a node's name"),
        ("a 1\nb 2\n", "line 1: .*a name and a weight"),
        ("server a weight=3\nserver b weight=2\n", "line 1: .*several nodes"),
        ("name\n17.0\n", "line 2: .*float"),
        ("c1\n#N/A\n", "line 2: .*missing"),
        ('["a", null]', "line 1: .*missing"),
        ('{"error": "denied"}', "--column"),
        ('{"code": 404}', "--column"),
        ('{"nodes": {"a": {"weight": 2}, "b": {"weight": 1}}}', "--column"),
        ('{"a": 1, "a": 2}', "twice"),
        ('{"name": ["a", "b"], "weight": [1]}', "no plain value"),
        ('{"name": "ring", "hosts": ["a", "b"]}', "--column"),
        ('[{"name": "r", "virtual_nodes": 1}, {"name": "s", "virtual_nodes": 1}]', "--column"),
        ("weight\n1\n2\n", "no column of names"),
        ("\x1b[32ma\x1b[0m,1\n", "line 1: .*control character"),
    ],
)
def test_a_doubtful_file_of_nodes_is_refused_with_its_line(saved, text, complaint):
    with pytest.raises(UserError, match=complaint):
        read_nodes([], saved(text), Options())


@pytest.mark.parametrize(
    ("name", "text", "column"),
    [
        ("keys.txt", "user:1\r\n\r\n a,b \r\n订单 🙂", None),
        ("keys.txt", 'user:1\n"a,b"\n订单 🙂\n', None),
        ("keys.txt", "```\nuser:1\na,b\n订单 🙂\n```\n", None),
        ("keys.txt", 'Key\nuser:1\n"a,b"\n订单 🙂\n', None),
        ("keys.txt", "size\tkey\n1\tuser:1\n2\ta,b\n3\t订单 🙂\n", None),
        ("keys.csv", 'user:1,,\n"a,b",,\n,,\n订单 🙂,,\n', None),
        ("keys.csv", "Hot keys;\n;\nsize;Key\n1;user:1\n2;a,b\n3;订单 🙂\n", None),
        ("keys.txt", 'size,User\n1,user:1\n2,"a,b"\n3,订单 🙂\n', "user"),
        ("keys.txt", '["user:1", "a,b", "订单 🙂"]', None),
        ("keys.txt", '{"key": "user:1", "n": 1}\n{"key": "a,b"}\n{"key": "订单 🙂"}\n', None),
        ("keys.txt", '{"data": [{"u": "user:1", "n": 1}, {"u": "a,b"}, {"u": "订单 🙂"}]}', "data.u"),
        ("keys.txt", "  who   \n--------\n user:1\n a,b\n 订单 🙂\n(3 rows)\n", None),
        ("keys.txt", " key \n-----\n user:1\n a,b\n 订单 🙂\n(3 rows)\n\nUPDATE 3\nCOMMIT\n", None),
        ("keys.txt", "user:1\na,b\n订单 🙂\nINSERT 0 3\n", None),
        ("keys.txt", "\nKEY\n------\nuser:1\na,b\n订单 🙂\n\n3 rows selected.\n\nSQL> spool off\n", None),
        ("keys.txt", "'user:1',\n'a,b',\n'订单 🙂',\n", "1"),
        ("keys.txt", "n|key\n1|user:1\n2|a,b\n3|订单 🙂\n(3 rows)\n", None),
        ("keys.txt", "user_id\nuser:1\na,b\n订单 🙂\n", "user_id"),
        ("keys.txt", '1,user:1\n2,"a,b"\n3,订单 🙂\n', "2"),
    ],
)
def test_keys_are_read_however_they_were_saved(saved, name, text, column):
    assert list(read_keys(saved(text, name, "utf-16"), Options(column))) == [
        "user:1",
        "a,b",
        "订单 🙂",
    ]


def test_raw_keys_are_whole_lines(saved):
    assert list(read_keys(saved('key\n\n "a",b \n', "keys.csv"), Options(raw=True))) == [
        "key",
        "",
        ' "a",b ',
    ]


@pytest.mark.parametrize(
    ("text", "column", "complaint"),
    [
        ("a,b\nc,d\n", None, "--column"),
        ("a,b\nc,d\n", "user", "no column 'user'"),
        ("key,size\n,1\n", None, "line 2: column 1 holds no key"),
        ("key\n1.05012E+18\n", None, "line 2: .*rounded"),
        ("key\n1e+18\n", None, "line 2: .*float"),
        ("[17.0]", None, "line 1: .*float"),
        ("key,hits\na,1\nTotal,1\n", None, "line 3: .*sum"),
        ("\x1b[32ma\x1b[0m\n", None, "line 1: .*colours"),
        ("key\n", None, "holds no keys"),
        ("user_id\n17\n18\n", None, "line 1: .*may be a header.*If not, give --column 1"),
        ("shape: (1, 1)\n┌─────┐\n│ key │\n│ --- │\n│ str │\n╞═════╡\n│ a   │\n", None, "line 1: .*polars"),
        ("- a\n- b\n", None, "line 1: .*syntax"),
        ('1) "a"\n2) "b"\n', None, "line 1: .*syntax"),
        ('{"key": "a"}\n{"n": 1}\n', None, "line 2: .*missing"),
        ('{"a": "x", "b": "y"}', None, "--column"),
        ("a\n" + "k" * 4097, None, "line 2: .*4,097 characters"),
    ],
)
def test_a_doubtful_file_of_keys_is_refused(saved, text, column, complaint):
    with pytest.raises(UserError, match=complaint):
        list(read_keys(saved(text, "keys.csv"), Options(column)))


@pytest.mark.parametrize("text", ["- a\n- b\n", "17.0\n18.0\n", "a\n1.2E+18\nb\n", '"caf\\u00e9"\n'])
def test_a_list_of_keys_that_is_something_else_needs_raw(saved, text):
    with pytest.raises(UserError, match="--raw"):
        list(read_keys(saved(text), Options()))
    assert list(read_keys(saved(text), Options(raw=True))) == text.splitlines()


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("a,b,c", "whole line"),
        ("user:1 user:2", "whole line"),
        ("id,n\n1,a\n", "whole line"),
        ("a\t1\nb\t2\n", "whole line"),
        ("/img/w_100,h_100/a.png\n/img/w_200,h_200/b.png\n", "whole line"),
        ("default\ntenant-1\ntenant-2\n", "'default' may be a header"),
        ("user_id\nann\nbob\n", "'user_id' may be a header"),
        ("a\nNULL\nb\n", "line 2 is read as a key"),
        ("a\nnull\nb\n", "line 2 is read as a key"),
        ("user:1:id\nuser:1:cart\n", None),
    ],
)
def test_a_plain_list_of_keys_is_read_whole_with_a_warning_for_any_doubt(saved, capsys, text, warning):
    assert list(read_keys(saved(text), Options())) == text.splitlines()
    said = capsys.readouterr().err
    assert warning in said if warning else said == ""


@pytest.mark.parametrize(
    ("text", "nodes", "said"),
    [
        ("primary\nreplica-1=2\n", {"primary": 1, "replica-1": 2}, "'primary' may be a header"),
        ("us east\nus west=2\n", {"us east": 1, "us west": 2}, "one node"),
        ("a,80\nb,20\n", {"a": 80, "b": 20}, "read 2 nodes from column 1 of delimited text, weights from 2"),
        ("a,2048\nb,4096\n", {"a": 2048, "b": 4096}, "may hold ports"),
        ("a:1,80\nb:1,80\n", {"a:1": 80, "b:1": 80}, "read 2 nodes"),
        ("address,port\na:6379,6379\nb,6379.0\n", {"a:6379": 1, "b:6379": 1}, "ports from 2 ('port')"),
        ("name,host,port\na,10.0.0.1,6379\n", {"a": 1}, "not used: 2 ('host'), 3 ('port')"),
        ("na\neu\nnull=1\n", {"na": 1, "eu": 1, "null": 1}, ""),
    ],
)
def test_what_was_read_is_said(saved, capsys, text, nodes, said):
    assert read_nodes([], saved(text), Options()) == nodes
    assert said in capsys.readouterr().err


def test_a_column_settles_whether_a_csv_file_has_a_header(saved):
    path = saved("endpoint\na=2\n", "nodes.csv")
    with pytest.raises(UserError, match="'endpoint' may be a header"):
        read_nodes([], path, Options())
    assert read_nodes([], path, Options("endpoint")) == {"a": 2}
    assert read_nodes([], path, Options("1")) == {"endpoint": 1, "a": 2}


WORDS = "primary", "default", "redis", "cache", "user", "id", "localhost", "url", "na", "0", "17", "缓存"
NODE_FORMS = "$", "$#", "$-#", "$_$", "$:1121#", "$.example.com", "10.0.0.#:6379", "[::#]:80", "/run/$.sock"
KEY_FORMS = (
    *NODE_FORMS,
    *("$:#:$", "$ $", "{$:#}:$", "$|#", "$,$", "$;#", "$\t#", '"$,#"', "$=#", "$:[#]", "$@example.com"),
    *("/img/w_#,h_#/$.png", "https://example.com/$?a=#,#&b=$", "2026-01-0# 12:00", "#.5", "it's $"),
)
RELEASE_1_READER = """
import json, pathlib, sys
from snowflaked.cli.ring_keys import read_keys
from snowflaked.cli.ring_nodes import read_nodes
print(json.dumps([
    read_nodes([], path, None) if path.suffix == ".nodes" else list(read_keys(path, None, None, raw=False))
    for path in map(pathlib.Path, sys.argv[1:])
]))
"""


def plain_list(rng, forms):
    """Distinct items in a few forms, often below a bare word."""
    forms = rng.sample(forms, rng.randint(1, 3))
    fill = {"$": lambda: rng.choice(WORDS), "#": lambda: str(rng.randint(1, 9))}
    chosen = ["$"] * rng.randint(0, 1) + rng.choices(forms, k=rng.randint(1, 6))
    return list(dict.fromkeys("".join(fill[c]() if c in fill else c for c in form) for form in chosen))


def test_plain_lists_are_read_as_release_1_read_them(saved):
    rng, paths = random.Random(1), []
    for n in range(400):
        nodes = [name + rng.choice(["", "", "=2", " = 30"]) for name in plain_list(rng, NODE_FORMS)]
        for kind, items in {"nodes": nodes, "keys": plain_list(rng, KEY_FORMS)}.items():
            paths.append(saved(rng.choice(["\n", "\r\n", "\n\n"]).join(items), f"{n}.{kind}"))
    released = subprocess.check_output([*released_python(), "-c", RELEASE_1_READER, *paths], timeout=120)
    for path, expected in zip(paths, json.loads(released), strict=True):
        if path.suffix == ".nodes":
            assert read_nodes([], path, Options()) == expected, path.read_text()
        else:
            assert list(read_keys(path, Options())) == expected, path.read_text()


@pytest.mark.parametrize(
    "keys",
    [
        ["t|1", "t|2"],
        ["#tag", "{user:1}:cart", "/", "12e45", "1.5", 'a"b', "user:1:2"],
        ["ann", "bob"],
        ["a b"],
    ],
)
def test_odd_keys_survive(saved, keys):
    assert list(read_keys(saved("\n".join(keys)), Options())) == keys


def test_raw_nodes_are_whole_lines_or_the_cells_of_a_column(saved):
    assert read_nodes(["a,b"], saved("name\n\n# c=2\n"), Options(raw=True)) == {
        "a,b": 1,
        "name": 1,
        "# c=2": 1,
    }
    assert read_nodes([], saved("n,weight\n1.0,2\n"), Options("n", raw=True)) == {"1.0": 2}


@pytest.mark.parametrize("missing", ['{"k": null}', "{}"])
def test_raw_does_not_take_a_null_in_json_for_a_name(saved, missing):
    options = Options("k", raw=True)
    for read in (lambda path: read_keys(path, options), lambda path: read_nodes([], path, options)):
        assert list(read(saved('{"k": "NULL"}\n{"k": "b"}\n'))) == ["NULL", "b"]
        with pytest.raises(UserError, match=r"line 2: .*no plain value"):
            list(read(saved('{"k": "a"}\n' + missing)))


def test_a_stray_quote_does_not_join_the_parts_of_a_name(saved):
    with pytest.raises(UserError, match="line 1: a quote"):
        read_nodes([], saved('"ab"N\n'), Options())


def test_batches_fit_one_call():
    assert [len(batch) for batch in batches(["k"] * 20_001)] == [10_000, 10_000, 1]
    assert all(len("".join(batch).encode()) < 3 << 20 for batch in batches(["🙂" * 4096] * 1000))
