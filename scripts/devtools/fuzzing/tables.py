"""Text files of IDs, nodes and keys. Workbooks and Parquet are left out, since libraries parse those.

The first byte of an input chooses the reader and its options, and the second the size of the blocks.
"""

import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any
from unittest.mock import patch

from snowflaked.base.errors import UserError
from snowflaked.files import binary, table, text
from snowflaked.files.ids import IdReader
from snowflaked.files.keys import KeyReader
from snowflaked.files.nodes import NodeReader
from snowflaked.files.source import Source
from snowflaked.files.table import Options, Table

_ID = "1050118621198921728"
WORDS = tuple(
    word.encode()
    for word in (
        *(
            _ID,
            "id",
            "key",
            "name",
            "weight",
            "port",
            "nodes",
            "NULL",
            "null",
            "\\N",
            "#N/A",
            "1.2E+18",
            "5-9",
        ),
        *(
            '""',
            '="',
            "\r\n",
            "\ufeff",
            "\x1a",
            "sep=;\n",
            "# ",
            "```\n",
            "---",
            "-+-",
            " | ",
            "│",
            "↵",
            "缓",
        ),
        *("(2 rows)\n", '{"id":', '"columns":', '"data":', '{"0":', "},{", "],[", "\\ud800", "\\u0031"),
    )
)

_OPTIONS = (Options(), Options("id"), Options("2"), Options(encoding="cp1252"), Options("1", raw=True))
_MODES: list[tuple[type[Table], Options]] = [
    *product([IdReader], _OPTIONS[:-1]),  # the commands that read IDs have no --raw
    *product([NodeReader, KeyReader], [*_OPTIONS, Options(raw=True)]),
]
_SAMPLE_ROWS = 5  # so that a short input has rows past the sample, which are read by other code
_STRETCHED_BYTES = 60_000  # enough for quadratic work to pass the time limit

# What comes before the rows, each row, and what comes after them. $ is a value, and @ its column's name.
_FORMS = (
    ("", "$\n", ""),
    ("Orders\n\n@\n", '"$"\n', "# done\n"),
    ("@,weight\n", "$,2\n", ""),
    ("sep=;\nnote;@\n", '"a;\n""b";="$"\n', ""),
    ("", '"a\\",b",$\n', '"c",\\N\n'),
    ("", "'a','$'\n", ""),
    ("note\t@\n", '"a\t$\n', "b\tNULL\n"),
    (",0\n", "1,$\n", ""),
    ("@|n\n", "$|a\n", "(9 rows)\n"),
    (" n  | @\n----+----\n", " a +| $\n b  |\n", "(9 rows)\n"),
    ("+---+---+\n| n | @ |\n+---+---+\n", "| a | $ |\n", "+---+---+\n9 rows in set\n"),
    ("┌───┐\n│ @ │\n├───┤\n", "│ $ │\n", "└───┘\n"),
    ("n    @\n---  -------------------\n", "a b  $\n", ""),
    ("", '{"@": "$", "n": 1}\n', '{"@": null}\n'),
    ("[", '{"a": {"@": "$"}},\n', "{}]"),
    ("[", '"$",', '"7"]'),
    ('{"columns": ["n", "@"], "data": [', '[1, "$"], ', '[2, "7"]]}'),
    ('{"nodes": {', '"$": 2, ', '"7": 1}}'),
)


def seeds() -> Iterator[bytes]:
    """Yields each form of table for each reader, and a list in UTF-16."""
    users = ((IdReader, "id", _ID[:-1]), (NodeReader, "name", "cache:"), (KeyReader, "key", "user:"))
    for reader, name, stem in users:
        head = bytes((_MODES.index((reader, Options())), 7))
        for before, row, after in _FORMS:
            rows = "".join(row.replace("$", f"{stem}{number}") for number in range(9))
            yield head + (before + rows + after).replace("@", name).encode()
        yield head + f"{name}\r\n{stem}1\r\n".encode("utf-16")


def check(data: bytes) -> None:
    """Raises unless only UserError is raised, blocks do not matter, and no value is invented or dropped."""
    if len(data) < 3 or (content := data[2:]).startswith((binary.PARQUET, binary.WORKBOOK)):
        return
    kind, options = _MODES[data[0] % len(_MODES)]
    if (luck := zlib.crc32(data)) % 1999 == 0:  # now and then, see that a long run of anything is quick
        at, size = (luck >> 11) % len(content), 1 + (luck >> 24) % 3
        _read(
            kind, options, content[:at] + content[at : at + size] * (_STRETCHED_BYTES // size) + content[at:]
        )
    with patch.object(table, "SAMPLE_ROWS", _SAMPLE_ROWS):
        reader, values = _read(kind, options, content)
        with patch.multiple(text, _BLOCK_BYTES=1 + data[1] % 64, _AHEAD=len(content) // 2 + 1):
            other, in_blocks = _read(kind, options, content)
    # Reading less ahead may show another form. From the same form, the same values must follow.
    if reader and other and _form(reader) == _form(other):
        assert values == in_blocks, f"at once it gives {values}, but in blocks {in_blocks}"
    if reader and values is not None:
        source = Source("input", io.BytesIO(content).read, 0)
        whole = "".join(text.Text(source, options.encoding, exact=False))
        (_check_ids if kind is IdReader else _check_names)(reader, values, whole)


def _read(kind: type[Table], options: Options, content: bytes) -> tuple[Table | None, list[Any] | None]:
    """Returns the reader and its values, each None if the file was refused before there was one."""
    reader = None
    with suppress(UserError):
        reader = kind(Source("input", io.BytesIO(content).read, 0), options)
        if isinstance(reader, IdReader):
            batches = list(reader.batches(as_set=bool(len(content) % 2)))
            ends = [end for batch in batches for span in batch.ranges for end in span]
            return reader, [id_ for batch in batches for id_ in batch.ids] + ends
        if isinstance(reader, NodeReader):
            return reader, list(reader.nodes(lambda name, weight: None, 1000))
        assert isinstance(reader, KeyReader)
        return reader, list(reader.keys(4096))
    return reader, None


def _form(reader: Table) -> object:
    return reader.form, reader.typed, reader.header, reader.sample


def _check_ids(reader: Table, ids: list[int], whole: str) -> None:
    if reader.typed:
        whole = re.sub(r"\\u(\w{4})", lambda code: code[1][3] if code[1][:3] == "003" else " ", whole)
    invented = set(ids) - set(map(int, re.findall("[0-9]+", whole)))
    assert not invented, f"{invented} is not a number in the file"
    if reader.width == 1 and not reader.typed:
        dropped = Counter(map(int, re.findall("(?m)^[0-9]{16,}$", whole))) - Counter(ids)
        assert not dropped, f"{dropped} has a line of its own, but was not read"


def _check_names(reader: Table, names: list[str], whole: str) -> None:
    if "\\" not in whole:  # an escape may stand for any letter
        invented = [word for name in names for word in re.findall(r"\w+", name) if word not in whole]
        assert not invented, f"{invented} is not in the file"
