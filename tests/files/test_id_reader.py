import csv
import gzip
import io
import json
import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snowflaked.base.errors import UserError
from snowflaked.files import text as text_module
from snowflaked.files.ids import IdReader
from snowflaked.files.source import open_source
from snowflaked.files.table import Options

A, B = 1050118621198921728, 175928847299117063


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("ids") / "ids"

    def read(text, column=None, as_set=False):
        if isinstance(text, str):
            text = text.replace("$A", str(A)).replace("$B", str(B)).encode()
        path.write_bytes(text)
        with open_source(path) as source:
            reader = IdReader(source, Options(column))
            batches = list(reader.batches(as_set=as_set))
        reader.ids = [id_ for batch in batches for id_ in batch.ids]
        reader.ranges = [span for batch in batches for span in batch.ranges]
        return reader

    return read


PSQL = """\
shop=# select * from orders;
 note  |         id          | qty
-------+---------------------+-----
 a | b | $A |   1
 one  +|                     |   2
 two   |                     |
 缓|存 |  $B |   3
(3 rows)

Time: 0.412 ms
"""
PSQL_BOXED = """\
┌─────────────────────┬──────┐
│         id          │ note │
├─────────────────────┼──────┤
│ $A │ one ↵│
│                     │ two  │
│  $B │ C++  │
└─────────────────────┴──────┘
"""
MYSQL = """\
mysql> select * from orders;
+------+---------------------+
| note | id                  |
+------+---------------------+
| a|b  | $A |
| C++  |                NULL |
| o
ne |  $B |
+------+---------------------+
3 rows in set (0.00 sec)
"""

# Each holds A and B, and so many NULLs.
FORMS = {
    "list": ("$A\n$B", 0),
    "padded list": ("\n\n  $A \n \n\t$B\u00a0\n\n", 0),
    "list with a header": ("id\n$A\nNULL\n\\N\n$B\n", 2),
    "list with a title": ("Orders, as of 2026-01-31\n\norder\n$A\n$B\n", 0),
    "list with an underlined title": ("Orders\n======\n$A\n\n$B\n", 0),
    "list with comments": ("# from 2026\n$A\n# and then, later\n$B\n", 0),
    "list led by a null": ("NULL\n$A\n$B\n", 1),
    "list from sql": ("'$A',\n'$B',\n", 0),
    "list with commas between": ("$A,\n$B\n", 0),
    "formulas": ('="$A"\n"=""$B"""\n', 0),
    "apostrophes": ("'$A\n'$B\n", 0),
    "leading zeros": ("0$A\n000$B\n", 0),
    "joined files": ("\ufeffid,a\n$A,x\n\ufeffid,a\n$B,y\n", 0),
    "csv": ('name,id,qty\n"a, ""b""\n7,8",$A,1\nc,,2\n,,\nd,$B,3\n', 1),
    "csv without a header": ("$A,ann,1\n$B,bob,2\n", 0),
    "csv without a header, led by a null": (",ann\n$A,bob\n$B,cy\n", 1),
    "csv with a title": ("Order IDs,,\nYear,2026,\n,,\nname,qty,id\na,1,$A\nb,2,$B\n", 0),
    "csv with a tall title": ("Shop\nOrders\nAll\nOf\nThem\nname;ref\na;$A\nb;$B\n", 0),
    "csv with numbers for names": ("id,2025,2026\n$A,1,2\n$B,3,4\n", 0),
    "csv with a comment for a header": ("# id,name\n$A,a\n$B,b\n", 0),
    "csv from pandas": (",id\n0,$A\n1,$B\n", 0),
    "csv from excel": ('sep=;\nprice;id\n1,5;="$A"\n2,5;="$B"\n', 0),
    "csv with ragged ends": ("id,a,b\n$A,x\n$B,x,y,,\n", 0),
    "csv with backslashes": ('"a\\",b",$A\n"c",\\N\n"d",$B\n', 1),
    "mysql --batch": ('note\tid\n"a\t$A\nb\tNULL\nc"\t$B\n', 1),
    "mysql": (MYSQL, 1),
    "mysql, one column": ("+-----+\n| id  |\n+-----+\n| $A |\n| NULL |\n| $B |\n+-----+\n", 1),
    "psql": (PSQL, 1),
    "psql, one column": ("         id          \n---------------------\n $A\n    \n  $B\n(3 Zeilen)\n\n", 1),
    "psql, boxed": (PSQL_BOXED, 0),
    "psql, returning": (" id \n----\n $A\n $B\n(2 rows)\n\nUPDATE 2\n", 0),
    "psql --csv, returning": ("id,n\n$A,a\n$B,b\nINSERT 0 2\n", 0),
    "psql -t": (" $A | a\n  $B | b\n\n", 0),
    "psql -A": ("id|name\n$A|a\n|b\n$B|c\n(3 rows)\n", 1),
    "unicode box": ("┌────┬───┐\n│ id │ n │\n├────┼───┤\n│ $A │ a │\n│ $B │ b │\n└────┴───┘\n", 0),
    "markdown": ("| id | n |\n|---|---|\n| $A | a |\n| $B | b |\n", 0),
    "json lines": ('{"id": $A, "n": 1.5}\n\n{"id": null}\n{"n": 2}\n{"id": "$B"}\n', 2),
    "json strings": ('"$A"\nnull\n"$B"\n', 1),
    "json, nested": ('{"_id": {"$numberLong": "$A"}}\n{"_id": {"$numberLong": "$B"}}\n', 0),
    "json array": ('[\n {\n  "id": $A\n },\n {\n  "id": $B\n }\n]\n', 0),
    "json array of numbers": ("[$A, null, $B]", 1),
    "json in a fence": ('```json\n// orders\n{"id": $A}\n{"id": $B}\n```\n', 0),
    "csv in a fence": ("```csv\nid,n\n$A,a\n$B,b\n```\n", 0),
    "csv beside exponents": ("id,price\n$A,1.25E+01\n$B,3.1E+00\n", 0),
    "sqlite -column": (
        f"n      id                   x\n-----  {'-' * 19}  -\na b    $A  1\n缓存   $B   2\nc\n",
        1,
    ),
    "sqlcmd": (f"id                  n\n{'-' * 19} ---\n$A a\n $B b\n\n(2 rows affected)\n", 0),
    "duckdb": ("┌───────┐\n│  id   │\n│ int64 │\n├───────┤\n│ $A │\n│ $B │\n└───────┘\n", 0),
    "mysql -N": ("+-----+\n| $A |\n| $B |\n+-----+\n", 0),
    "csv of a pandas series": (",0\n0,$A\n1,$B\n", 0),
    "csv with pandas' numbers for names": ("0,1\n$A,a\n$B,b\n", 0),
    "csv beside links": ("$A,https://shop.test/$A\n$B,https://shop.test/$B\n", 0),
    "json in an envelope": ('{"count": 2, "rows": [{"id": $A}, {}, {"id": $B}]}', 1),
    "json array in an envelope": ('{"count": 2, "ids": [$A, $B]}', 0),
    "json pages": ('{"data": [{"id": "$A"}], "n": 1}\n{"data": [{"id": "$B"}], "n": 1}\n', 0),
    "json with arrays beside": ('{"id": $A, "reply_ids": [$B]}\n{"id": $B, "reply_ids": []}\n', 0),
    "json rows as arrays": ('[["a", 1, $A], ["b", 2, $B]]', 0),
    "json from pandas": ('{"n": {"3": 1, "7": 2}, "id": {"3": $A, "7": $B}}', 0),
    "json from pandas, by index": ('{"0": {"n": 1, "id": $A}, "1": {"n": 2, "id": $B}}', 0),
    "json from pandas, split": ('{"columns": ["n", "id"], "index": [0, 1], "data": [[1, $A], [2, $B]]}', 0),
    "json of a pandas series": ('{"0": $A, "1": $B}', 0),
    "csv beside tiny fractions": ("id,days\n$A,1.1574074074074073e-05\n$B,2.3148148148148147e-05\n", 0),
    "dos": ("$A\r\n$B\r\n\x1a", 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_ids_are_read_as_people_save_them(read, form):
    text, nulls = FORMS[form]
    reader = read(text)
    assert (reader.ids, reader.nulls, reader.warnings) == ([A, B], nulls, [])


REFUSED = {
    "id\n$A\n1.2316E+18\n": r"line 3: '1.2316E\+18' .*spreadsheet.*destroyed",
    "1,2316E+18\n1,2317E+18\n": r"line 1: .*spreadsheet",
    "n;id\na;1,2316E+18\n": r"line 2: .*spreadsheet",
    "qty,ref\n1,1.05E+18\n": r"line 2: .*spreadsheet",
    '{"id": 1.0501186211989217e18}\n': "line 1: .*scientific",
    "$A.0\n": "line 1: .*floating-point",
    "5\n1.000\n": "line 2: .*thousands",
    'id\n"1,234,567"\n': "line 2: .*thousands",
    "id\n1,234,567\n2,345,678\n": "line 2: .*thousands",
    "1 234 567\n5\n": "line 1: .*thousands",
    "5\n1_000\n": "line 2",
    "5\n+5\n": "line 2: .*not an ID",
    "5\n٥\n": "line 2: .*not an ID",
    "-5\n6\n": "line 1: .*negative",
    "5-9\n": "line 1: .*range",
    f"5\n{2**63}\n": "line 2: .*greatest ID",
    "9" * 5000: "line 1: .*greatest ID",
    "17 # admin\n18\n19\n": "line 1: '17 # admin' is not an ID",
    "17 (admin)\n18\n": "line 1: .*not an ID",
    "$Ax\n$B\n": "line 1: .*not an ID",
    "x$A,ann\n$B,bob\n": "line 1: .*not an ID",
    "#VALUE!\n$B\n": "line 1: '#VALUE!'",
    "$A\n#N/A\n": "line 2: '#N/A'",
    "tag,id\n#a,$A\n#b,1E+18\n": "line 3: .*spreadsheet",
    "id\noops\n$B\n": "line 2: 'oops'",
    "ann\nbob\ncy\n": "line 2: 'bob'",
    "$A\n\x1b[2Jx\n": r"line 2: '\\x1b\[2Jx'",
    "$A $B\n": "line 1: .*several numbers",
    "id,qty\n$A,1\nTotal,1\n": "line 3: 'Total'",
    "id,name\n$A,a\n$A,a\nname,id\nb,$B\n": "line 4: 'name'",
    "id,name\n$A,a\n10501186": "line 3: .*1 field",
    "name,id,qty\na,$A,1\nb,2,$B,1\nc,$A,1\n": "line 3: .*4 field",
    'id,name\n$A,"a\n$B,b\n': "line 2: a quote",
    'id,name\n$A,"a\n$B,b\n$B,"c"\n': "line 2: a quote",
    'id,name\n$A,a\n"1"2,b\n': "line 3: a quote",
    '"a\\",b",$A\n"c",1\\2\n': "line 2: .*not an ID",
    "id,order_id\n1,$A\n": r"ambiguous: 1 \('id'\), 2 \('order_id'\).*--column",
    "$A,$B\n": "ambiguous.*one on each line",
    "1,2\n3,4\n": "ambiguous: 1, 2",
    '{"id": $A, "user": {"id": $B}}\n': r"ambiguous.*'user.id'",
    "id,qty\nab-12,1\n": "no column plainly holds IDs",
    "-[ RECORD 1 ]---\nid | $A\n": "line 1: .*expanded",
    "*************************** 1. row ***************************\nid: $A\n": "line 1: .*expanded",
    "id|$A\nuser_id|$B\n": "--column",
    '{"id": $A}\n{"id": $B\n': "line 2: .*not valid JSON",
    '{"id": $A}\n{"id": true}\n': "line 2: 'true'",
    '{"id": $A}\n$B\n': "line 2: .*no plain value",
    '{"id": 7, "rows": [{"id": $A}]}': "ambiguous.*'rows.id'",
    '{"data": [], "meta": {"result_count": 0}}': "no column plainly",
    '{"error": "not found", "code": 404}': "no column plainly",
    '{"$A": 5, "$B": 6}': "--column",
    '{"id": $A, "id": $B}': "line 1: .*twice",
    '{"id": 1, "orders": [$A]}\n{"id": 2, "orders": [$B]}\n': "ambiguous",
    "[[1, 2, $A]]": "ambiguous",
    "12:00 | INFO | 4312 | sold $A\n12:01 | INFO | 4312 | sold $B\n": "column 4 holds what look like IDs",
    "id,link\n1,https://shop.test/o/$A\n2,https://shop.test/o/$B\n": "column 2 .*look like IDs",
    "pid,text\n7,sold $A\n7,start\n7,stop\n": "look like IDs",
    "1,2,$A\n": "one on each line",
    "(1, 2, 3)\n": "one on each line",
    "ids: 17, 18\n": "one on each line",
    "WHERE id IN ($A, $B, 1$B)\n": "look like IDs",
    "$A\nname,id\na,$B\nb,$B\n": "line 1: .*above the first row",
    "hello\n": "holds no IDs",
    "AAECAwQFBgcICQ==\n": "holds no IDs",
    "id,name\n": "holds no IDs, only the header",
    "NULL\nNULL\n": "holds no IDs",
    "# nothing yet\n": "holds no IDs",
    "[]": "holds no IDs",
    "1,050,118,621,198,921,728\n": "line 1: .*thousands",
    '[{"id": $A},\n': "cut off",
    "[1, 2]\n[3, 4]\n": "line 2: there is more",
    '["105011862119891"2,027"$A","7"]': "line 1: .*comma",
    "[$A, 1,050,118]": "line 1: .*not valid JSON",
    "[$A, 105011862 1198921728, $B]": "line 1: .*comma",
    "[$A, 105011862\n1198921728, $B]": "line 2: .*comma",
    '{"0": $A}\n027\n': "line 2: .*not valid JSON",
    '{"a":' * 100_000: "line 1: .*nested too deep",
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: text[:40])
def test_what_could_be_misread_stops_with_the_line_and_the_reason(read, text):
    with pytest.raises(UserError, match=REFUSED[text]):
        read(text)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("id,ref\n1,$A\n2,$B\n", "ref"),
        ("Export\nid, Ref \n1,$A\n2,$B\n", "REF"),
        ("id,ref\n1,$A\n2,$B\n", "2"),
        ("1,$A\n2,$B\n", "2"),
        ("$A\n$B\n", "ref"),
        ("id,2nd\n1,$A\n2,$B\n", "2nd"),
        ("1st;qty\n$A;1\n$B;2\n", "1st"),
        ('{"id": 1, "user": {"id": $A}}\n{"id": 2, "user": {"id": $B}}\n', "user.id"),
        ('{"id": 7, "data": [{"id": $A}, {"id": $B}]}', "data.id"),
    ],
)
def test_a_column_is_chosen_by_name_or_number(read, text, column):
    assert read(text, column=column).ids == [A, B]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("id,ref\n1,2\n", "other", r"no column 'other'.*1 \('id'\), 2 \('ref'\)"),
        ("id,ref\n1,2\n", "0", "no column '0'"),
        ("id,id\n1,2\n", "id", "ambiguous, so give the number"),
        ('{"id": 1}\n', "other", "no column 'other'"),
    ],
)
def test_a_column_that_is_not_there_once_is_refused(read, text, column, message):
    with pytest.raises(UserError, match=message):
        read(text, column=column)


def test_a_code_page_cannot_change_the_digits(read):
    data = f"número,id\nJosé,{A}\n".encode("cp1252")
    assert read(data).ids == [A]
    with pytest.raises(UserError, match="--encoding"):
        read(data, column="número")


def test_a_zero_fraction_is_dropped_where_a_float_is_exact(read):
    assert read("id,name\n123.0,a\n,b\n7.00,c\n").ids == [123, 7]


def test_sets_take_ranges_and_all_64_bits(read):
    reader = read(f"5-9\n{2**64 - 1}\n20 – 20\n", as_set=True)
    assert (reader.ids, reader.ranges) == ([2**64 - 1], [(5, 9), (20, 20)])
    for text, message in {"9-5": "backwards", f"0-{2**64 - 1}": "68,719,476,736", str(2**64): "over"}.items():
        with pytest.raises(UserError, match=f"line 1: .*{message}"):
            read(text, as_set=True)


def test_what_was_assumed_is_said(read):
    assert read("Orders\nref,qty\n$A,1\n").notes == [
        "skipped line 1 ('Orders') as a title.",
        "read 1 value from column 1 ('ref') of delimited text.",
    ]
    assert read("id,name\n$A,a\n").notes == []
    assert "pandas" in read("0\n$A\n$B\n").warnings[0]
    assert "'17 admin', is not read" in read("17 admin\n18\n").warnings[0]
    assert read("\n").warnings == ["it is empty."]


def test_ids_that_were_all_rounded_bring_a_warning(read):
    rounded = "1294030472427830000\n7\n1294030472427840000\n"
    assert "spreadsheet" in read(rounded).warnings[0]
    assert read(rounded + "$A\n").warnings == read("1000\n20000\n").warnings == []
    from_javascript = [1050118621198921700, 1050118621198926000, 1050118621198930000, 1294030472427835400]
    assert "JavaScript" in read("\n".join(map(str, from_javascript * 2))).warnings[0]


def test_ids_that_went_through_a_double_bring_a_warning(read):
    def warnings(ids):
        return read("".join(f"{id_}\n" for id_ in ids)).warnings

    idle = [A + (n << 22) for n in range(50)]  # each has the sequence 0, and so fits a double exactly
    busy = [id_ + 1000 + n for n, id_ in enumerate(idle)]
    assert warnings(idle) == warnings(busy) == []
    assert "double" in warnings(int(float(id_)) for id_ in busy)[0]


@pytest.mark.parametrize("form", ["[%s]", '{"ids":[%s]}'])
def test_compact_json_may_be_longer_than_a_line(read, monkeypatch, form):
    monkeypatch.setattr(text_module, "MAX_LINE_CHARACTERS", 1 << 18)
    ids = list(range(A, A + 50_000))
    assert read(form % ",".join(map(str, ids))).ids == ids


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: b"1," * 8_000_000, "line 1: over 16,384 fields"),
        (lambda: b"id\n" + b'"1",' * 20_000, "line 2: over 16,384 fields"),
        (lambda: b"\n" * 2_000_000, "over 1,048,576 blank lines"),
        (lambda: gzip.compress(b"\n" * 20_000_000), "over 1,048,576 blank lines"),
        (lambda: (b"1" + b"\n" * 999) * 2000, "over 1,048,576 blank lines"),
        (lambda: gzip.compress(b"1\n" * 10_000_000), "over 250 times its size"),
    ],
)
def test_a_file_past_a_limit_is_refused(read, data, message):
    with pytest.raises(UserError, match=message):
        read(data())


@pytest.mark.parametrize("last", ["id", "\\.", "(20000 rows)", "# done", "", "  "])
def test_what_is_skipped_at_the_start_is_skipped_far_into_a_file(read, last):
    reader = read("id\n" + "$A\n" * 20_000 + f"{last}\n$B\n")
    assert (len(reader.ids), reader.ids[-1], reader.nulls) == (20_001, B, 0)


def written(form, records):
    if form == "json":
        return "".join(json.dumps({"note": note, "id": id_}) + "\n" for note, id_ in records)
    if form == "json array":
        return json.dumps([{"note": note, "id": id_} for note, id_ in records], indent=1)
    text = io.StringIO()
    csv.writer(text, delimiter=form).writerows([("note", "id"), *records])
    return text.getvalue()


@settings(max_examples=80)
@given(
    form=st.sampled_from([",", ";", "json", "json array"]),
    records=st.lists(
        st.tuples(
            st.text("a1 ,;|'\"\\\né", max_size=8).map("x".__add__), st.none() | st.integers(0, 2**63 - 1)
        ),
        max_size=20,
    ),
    block_bytes=st.integers(40, 300),
)
def test_any_text_beside_the_ids_and_any_cut_into_blocks_leave_them_alone(read, form, records, block_bytes):
    records = [("x" * 700, 1)] * 200 + records  # past the sample, which is always one block
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_module, "_BLOCK_BYTES", block_bytes)
        reader = read(written(form, records), column="id")
    ids = [id_ for _, id_ in records if id_ is not None]
    assert (reader.ids, reader.nulls) == (ids, len(records) - len(ids))


def test_damaged_files_are_read_or_refused_but_never_crash_the_reader(read):
    rng, outcomes = random.Random(1), set()
    for _ in range(1000):
        text = list(rng.choice(list(FORMS.values()))[0])
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.randint(0, 6)] = rng.choice(["", *",;|\t\n\"'{}[]-+#\\ 1"])
        try:
            read("".join(text), column=rng.choice([None, None, "id", "2"]))
            outcomes.add("read")
        except UserError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("row", ["$A\n", '"a\nb",$A\n', '{"id": $A}\n'])
def test_the_line_is_right_far_into_a_file(read, row):
    line = 30_000 * row.count("\n") + 1
    for bad in ("1e5", "9" * 21):
        with pytest.raises(UserError, match=f"line {line}: "):
            read(row * 30_000 + row.replace("$A", bad) + row)


def test_text_outside_a_box_is_refused_far_into_a_file(read):
    with pytest.raises(UserError, match=r"line 304: .*3 field"):
        read("+---+---+\n| n | id |\n+---+---+\n" + "| a | $A |\n" * 300 + "$B| a | $A |\n")


@pytest.mark.parametrize("rows", [3, 1000])
def test_a_boxed_table_that_is_cut_off_inside_an_id_is_refused(read, rows):
    with pytest.raises(UserError, match=f"line {rows + 4}: this row of the table never ends"):
        read("+---+----+\n| n | id |\n+---+----+\n" + "| a | $A |\n" * rows + "| a | 105011862")


@pytest.mark.parametrize(
    "table",
    [
        lambda: "+---+\n| id |\n+---+\n| $A" + " \n" * 450_000,
        lambda: " id | n\n----+--\n" + "缓缓+|" * 100_000,
        lambda: " id | n\n" + "-" * 60_000 + "+--\n" + "缓|" * 100_000,
    ],
    ids=["open row", "marks of wrapping", "bars"],
)
def test_a_huge_row_of_a_drawn_table_is_refused_without_quadratic_work(read, table):
    with pytest.raises(UserError, match=r"never ends|over 16,384 fields"):
        read(table())


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(rows):
        (tmp_path / "ids").write_text(f"{A},{'x' * 200}\n" * rows)
        tracemalloc.start()
        with open_source(tmp_path / "ids") as source:
            assert sum(len(batch.ids) for batch in IdReader(source, Options()).batches()) == rows
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(100_000) < 1.5 * peak(10_000)
