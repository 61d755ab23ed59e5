"""Exports of Leaf's table, as its users' tools write them."""

import json
from pathlib import Path

import pytest

from snowflaked.base.errors import UserError
from snowflaked.cli.counter import _check_name
from snowflaked.files.leaf_alloc import LeafAllocReader
from snowflaked.files.source import open_source
from snowflaked.files.table import Options

SAMPLE = Path(__file__).with_name("leaf_alloc.csv")
MYSQL = """\
+---------+--------+------+
| biz_tag | max_id | step |
+---------+--------+------+
| a       |   4001 | 2000 |
| 007     |      1 |   10 |
+---------+--------+------+
2 rows in set (0.00 sec)
"""


def read(tmp_path, data):
    (file := tmp_path / "export").write_bytes(data if isinstance(data, bytes) else data.encode())
    with open_source(file) as source:
        return LeafAllocReader(source, Options()).next_numbers(_check_name, 3)


@pytest.mark.parametrize(
    "data",
    [
        MYSQL,
        "biz_tag\tmax_id\tstep\na\t4001\t2000\n007\t1\t10\n",
        "Leaf, March\n\nSTEP;Max ID;BizTag\r\n2000;4001,00;a\r\n10;1;007\r\n".encode("utf-16"),
        "biz_tag,max_id,description\na,4001,订单\n007,1,\n".encode("gbk"),
        '[{"bizTag": "a", "maxId": 4001}, {"bizTag": "007", "maxId": "1"}]',
    ],
)
def test_forms_of_one_table(tmp_path, data):
    assert read(tmp_path, data) == {"a": 4001, "007": 1}


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("a,9.81E+10,1", "line 2: the max_id of a is '9.81E"),
        ('a,"4,001",1', "plain digits"),
        ("a,4.000,1", "plain digits"),
        ("a,-1,1", "plain digits"),
        ("a,,1", "plain digits"),
        ("NULL,5,1", "is missing"),
        ("a b,5,1", "not a counter's name"),
        ("a,5,1\na,6,1", "line 3: a is given twice"),
        ("a,5,1\nb,40", "line 3: the row has 2"),
        ("a,5,1\nb,5,1\nc,5,1\nd,5,1", "over 3 counters"),
        ("", "no row below"),
    ],
)
def test_a_doubtful_row_is_refused(tmp_path, rows, problem):
    with pytest.raises(UserError, match=problem):
        read(tmp_path, f"biz_tag,max_id,step\n{rows}\n")


def test_a_table_with_no_header_is_refused(tmp_path):
    with pytest.raises(UserError, match="needs a header"):
        read(tmp_path, "a,4001,2000\n")


def test_an_import_shows_its_plan_first_and_only_raises(new_server, connect, cli):
    server = new_server().start()
    client = connect(server)
    client.create_counter("waybill_no", start=7000)
    client.create_counter("leaf-segment-test")
    command = "counter", "import", SAMPLE, "--server", server.address, "--state-dir", server.state_dir

    assert "Nothing was changed" in cli(*command).stdout
    assert [each.next_value for each in client.list_counters()] == [1, 7000]
    plan = json.loads(cli(*command, "--margin", 1000, "--yes", "--json").stdout)
    assert [step["action"] for step in plan["counters"]] == ["raise", "create", "raise"]
    firsts = [client.get_counter_ids(step["name"], 1) for step in plan["counters"]]
    assert firsts == [[5001], [98123457001], [7000]]
