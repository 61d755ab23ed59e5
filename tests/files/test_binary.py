import gzip
import subprocess
import sys
import tarfile
import zipfile

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from snowflaked.base.errors import UserError
from snowflaked.cli.files import Reading
from snowflaked.cli.ring_input import read_keys, read_nodes
from snowflaked.files.table import Options

A, B = 1050118621198921728, 175928847299117063


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def ids(path, **options):
    return [id_ for batch in Reading(**options).batches(path) for id_ in batch]


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_a_workbook_gives_ids_nodes_and_keys(path):
    rows = [["Our caches"], [], ["name", "weight", "id", "key"], ["a", 2, str(A), 17], ["b", None, 5, "k"]]
    save_workbook(path, caches=rows)
    assert ids(path) == [A, 5]
    assert read_nodes([], path, Options()) == {"a": 2, "b": 1}
    assert list(read_keys(path, Options())) == ["17", "k"]


def test_a_long_id_that_a_workbook_holds_as_a_number_is_refused(path):
    save_workbook(path, orders=[[], ["id"], [5], [A]])
    with pytest.raises(UserError, match=r"row 4: .*destroyed its digits"):
        ids(path)


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NULL!"])
def test_an_error_cell_is_refused_only_in_the_column_that_is_read(path, error):
    save_workbook(path, orders=[["id", "name", "key"], [5, "a", "k"], [error] * 3, [7, "b", "l"]])
    for read in (ids, lambda path: read_nodes([], path, Options()), lambda p: list(read_keys(p, Options()))):
        with pytest.raises(UserError, match=f"row 3: '{error}'"):
            read(path)
    save_workbook(path, orders=[["id", "price", "key"], [5, error, 'a t="e"> b']])
    assert (ids(path), list(read_keys(path, Options()))) == ([5], ['a t="e"> b'])


def test_a_formula_with_no_saved_value_is_refused_only_in_the_column_that_is_read(path):
    save_workbook(path, orders=[["id", "name", "key"], [5, "a", "k"], ["=A2+1"] * 3, [7, "b", "l"]])
    for read in (ids, lambda path: read_nodes([], path, Options()), lambda p: list(read_keys(p, Options()))):
        with pytest.raises(UserError, match=r"row 3: .*formula with no saved value"):
            read(path)
    save_workbook(path, orders=[["id", "price"], [5, "=A2*2"], [6, 1]])
    assert ids(path) == [5, 6]


@pytest.mark.parametrize(
    ("saved", "expected"), [("><f>A2+1</f><v>6</v>", [5, 6]), (' t="str"><f>""</f><v/>', [5])]
)
def test_a_formula_s_saved_value_is_read(path, saved, expected):
    save_workbook(path, orders=[["id"], [5], [9]])
    with zipfile.ZipFile(path) as book:
        members = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, data in members.items():
            book.writestr(name, data.replace(b' t="n"><v>9</v>', saved.encode()))
    assert ids(path) == expected


def test_one_of_several_sheets_must_be_chosen(path):
    save_workbook(path, old=[[1]], new=[[2]])
    with pytest.raises(UserError, match=r"--sheet: .*'old', 'new'"):
        ids(path)
    assert ids(path, sheet="new") == [2]


def test_parquet_gives_ids_nodes_and_keys(path):
    columns = {"id": [A, None, B], "name": ["a", "b", "c"], "weight": [2, None, 1], "key": [b"k", b"l", b"m"]}
    others = {"at": pa.array([1, 2, 3], pa.timestamp("ns")), "user": [{"n": 7}, None, {"n": 8}]}
    parquet.write_table(pa.table(columns | others), path)
    assert (ids(path), ids(path, columns=("user.n",))) == ([A, B], [7, 8])
    assert read_nodes([], path, Options()) == {"a": 2, "b": 1, "c": 1}
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert list(read_keys(path, Options())) == ["k", "l", "m"]


def test_a_long_id_that_parquet_holds_as_a_double_is_refused(path):
    parquet.write_table(pa.table({"id": [5.0] * 5000 + [float(A)]}), path)
    with pytest.raises(UserError, match=r"row 5001: .*destroyed its digits"):
        ids(path)


def test_a_missing_library_is_named_with_its_extra(path):
    save_workbook(path, orders=[[1]])
    parquet.write_table(pa.table({"id": [1]}), path.with_name("other"))
    hide = "import sys; sys.modules.update(pyarrow=None, python_calamine=None)"
    program = f"{hide}; from snowflaked.cli import main; main()"
    for file in (path, path.with_name("other")):
        done = subprocess.run([sys.executable, "-c", program, "set", "count", file], capture_output=True)
        assert (done.returncode, b"pip install 'snowflaked[tables]'" in done.stderr) == (2, True)


def save_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.add(__file__, "ids.txt")


def save_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("ids.txt", "1\n")


def save_half_a_parquet_file(path):
    parquet.write_table(pa.table({"id": [1]}), path)
    path.write_bytes(path.read_bytes()[:-20])


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: feather.write_feather(pa.table({"id": [1]}), path), "a Feather or Arrow file"),
        (save_tar, "a tar archive"),
        (save_zip, "a zip archive"),
        (lambda path: path.write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"), "an .xls or encrypted"),
        (save_half_a_parquet_file, "not a readable Parquet file"),
        (lambda path: path.write_bytes(b"PK\x03\x04\x14\0\0\0"), "not a readable workbook"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(path, save, message):
    save(path)
    for read in (ids, lambda path: read_nodes([], path, Options())):
        with pytest.raises(UserError, match=message):
            read(path)
