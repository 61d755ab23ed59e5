"""The one table reader. It reads a file correctly, or refuses with the line and the reason.

It finds a file's form from the content, and its header from the first rows. The readers of IDs, nodes and
keys subclass it to say what a header of theirs looks like. They then choose columns and check the values.
"""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from typing import Any

from snowflaked.base.errors import UserError
from snowflaked.files import binary
from snowflaked.files.delimited import SEPARATORS, CsvFormat, Row, sniff
from snowflaked.files.id_values import is_number, unwrap
from snowflaked.files.records import JSON_START, NULL, json_records, paths, walk
from snowflaked.files.shell_tables import COMMAND_TAG, REMARK, DrawnTable, find_table
from snowflaked.files.source import Source
from snowflaked.files.text import Text, shown

SAMPLE_ROWS = 200
MAX_TITLE_ROWS = 20
MAX_COLUMNS = 16_384  # as in Excel

_SEPARATOR_LINE = re.compile(r'"?sep=([^"\n])"?[,;\t ]*\n', re.IGNORECASE)  # Excel's


@dataclass(frozen=True)
class Options:
    """The user's flags. `column` is a name, or a number from 1."""

    column: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    raw: bool = False


class Table:
    """A file as `titles`, perhaps a `header`, and rows of `width` fields. `sample` is the first rows."""

    exact = True  # whether text outside ASCII must be decoded correctly
    ragged = False  # whether a row may be short
    comment = re.compile(r"#+( .*|[a-z].*)|#{1,3}|-- .*|// .*")  # but not a spreadsheet's #N/A or ####

    def __init__(self, source: Source, options: Options) -> None:
        self.name, self.options, self._unit = source.name, options, "row"
        self.is_csv = bool(re.search(r"(?i)\.[ct]sv(\.gz)?$", source.name))
        self.notes: list[str] = []  # what was assumed
        self.warnings: list[str] = []  # what looks wrong
        self.header: list[str] | None = None
        self.titles, self.sample, self.width = list[Row](), list[Row](), 1
        self.skipped = 0  # comments and repeated headers
        self.form: CsvFormat | DrawnTable | None = None  # of text in rows
        self.typed = False  # JSON or Parquet, whose strings need no guessing
        self.in_arrays: set[int] = set()  # its columns that are arrays inside each of several records
        self.blank = self._literal = False
        if source.peek(5) == binary.PARQUET:
            data = source.read_whole()
            self._open_records(lambda keys: enumerate(binary.parquet_records(self.name, data, keys), 1))
        elif source.peek(4) == binary.WORKBOOK:
            self._open_rows(binary.sheet_rows(source, options.sheet), None)
        else:
            self._unit, self._text = "line", Text(source, options.encoding, exact=self.exact)
            self._open_text(self._text)

    def dialect(self, lines: list[str]) -> CsvFormat:
        """How to split delimited text, given its first lines. Lines with no separator do not vote."""
        return sniff([line for line in lines if any(mark in line for mark in SEPARATORS)])

    def clean(self, line: str) -> str:
        """A line of delimited text, as it is to be split."""
        return line

    def reshape(self, record: Any) -> list[Any]:
        """The records to read from a JSON file that holds only this one."""
        return [record]

    def find_header(self, rows: list[list[str]]) -> int | None:
        """The index of the header among the first rows, where the form does not mark one."""
        raise NotImplementedError

    def chosen_column(self) -> int | None:
        """The index of the column that --column gives. A plain list ignores a name."""
        column, names = self.options.column, self.header or []
        if column is None or (self.width == 1 and not names and (column == "1" or not column.isdigit())):
            return None if column is None else 0
        found = [at for at in range(self.width) if str(at + 1) == column]
        found = found or [at for at, name in enumerate(names) if name == column]
        found = found or [at for at, name in enumerate(names) if fold(name) == fold(column)]
        if len(found) != 1:
            unread = " (some need --encoding)" * ("\ufffd" in "".join(names))
            missing = f"there is no column {shown(column)}. The columns are{unread}"
            raise self.which(f"{shown(column)} is ambiguous, so give the number" if found else missing, found)
        return found[0]

    def label(self, at: int) -> str:
        """A column, as messages name it."""
        name = "".join((self.header or [])[at : at + 1])
        return f"{at + 1} ({shown(name)})" if name else str(at + 1)

    def say_read(self, count: int, noun: str, at: int, more: str = "") -> None:
        """Notes the count, the form and the column."""
        form = (
            "delimited text" if isinstance(self.form, CsvFormat) else "records" if self.typed else "a table"
        )
        where = f"column {self.label(at)} of {form}" if self.header or self.width > 1 else "a list"
        skipped = f" Skipped {self.skipped:,} comment, footer or header line(s)." * bool(self.skipped)
        self.notes.append(f"read {count:,} {noun}{'s' * (count != 1)} from {where}{more}.{skipped}")

    def which(self, problem: str, among: Sequence[int] = (), advice: str = "") -> UserError:
        """An error that lists some columns, or all, for the user to choose from."""
        labels = ", ".join(map(self.label, (among or range(self.width))[:30]))
        return UserError(f"{self.name}: {problem}: {labels}. Choose one with --column.{advice}")

    def error(self, number: int, problem: object) -> UserError:
        """An error that names the file and a line."""
        return UserError(f"{self.name}, {self._unit} {number}: {problem}")

    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        """These columns of every row. It can be read only once."""
        if self.typed or self._literal:
            return self._walk(columns) if self.typed else self._rows
        for number, row in self.titles[:1]:
            more = f" and {len(self.titles) - 1} more" * (len(self.titles) > 1)
            self.notes.insert(0, f"skipped line {number} ({shown(' '.join(row).strip())}){more} as a title.")
        return self._checked(columns)

    def column(self, at: int) -> Iterator[tuple[Sequence[int], Sequence[str]]]:
        """As `rows` for one column, in chunks of line numbers and cells. It is fast for plain numbers."""
        rows, size = self.rows([at]), len(self.sample) + 1
        while chunk := list(islice(rows, size)):
            size = 4096
            yield [number for number, _ in chunk], [row[0] for _, row in chunk]
            while self.form and (block := self._text.block()):
                cells = self.form.column(block, self.width, at) or []
                # Anything else could be a comment or a header, which only `_checked` can tell.
                digits = "".join(cells).replace("NULL", "").replace("\\N", "").replace('="', "")
                if digits.encode().translate(None, b'0123456789 ".') or len(cells) != block.count("\n"):
                    break
                yield range(self._text.number, self._text.number + len(cells)), cells
                self._text.skip_to(self._text.at + len(block))

    def _checked(self, columns: Sequence[int]) -> Iterator[Row]:
        above, at = [self.header, *(row for _, row in self.titles)], columns[0]
        # Fields may be missing after the value, but a row that stops at the value may be cut off inside it.
        fewest = at + 1 + any(any(row[at + 1 :]) for _, row in [(0, self.header or []), *self.sample])
        for number, row in chain(self.sample, self._rows):
            if row in above or (self._is_remark(row) and not (0 < at < len(row) and row[at])):
                self.skipped += 1
            elif (len(row) < fewest and not self.ragged) or any(row[self.width :]):
                problem = f"the row has {len(row)} field(s) where the others have {self.width}."
                raise self.error(number, f"{problem} Fix it, and quote any value that holds the separator.")
            else:
                yield number, [row[at] if at < len(row) else "" for at in columns]

    def _walk(self, columns: Sequence[int]) -> Iterator[Row]:
        wanted = [self._paths[at] for at in columns]
        key = wanted[0][0] if len(wanted) == len(wanted[0]) == 1 else None
        for number, record in self._records({key for path in wanted for key in path[:1]}):
            cell = record.get(key) if type(record) is dict else record if wanted == [()] else None
            if type(cell) in (str, int):  # the usual case, fast
                yield number, [str(cell)]
                continue
            for row in zip_longest(*(walk(record, path) for path in wanted)):
                if None in row or (self.options.raw and row[0] is NULL):
                    where = self.label(columns[row.index(None) if None in row else 0])
                    raise self.error(number, f"this record has no plain value in column {where}. Fix it.")
                yield number, list(map(str, row))

    def _is_remark(self, row: list[str]) -> bool:
        if self.options.raw or (isinstance(self.form, DrawnTable) and len(row) > len(self.form.joints)):
            return False
        forms = () if row[0].isalnum() else (self.comment, REMARK, COMMAND_TAG)
        return any(form.fullmatch(row[0][:999]) for form in forms)

    def _open_text(self, text: Text) -> None:
        if (self.options.raw and not self.options.column) or not text.skip_blank_lines():
            self.blank, self._literal = not self.options.raw, True
            self._rows: Iterator[Row] = ((text.number - 1, [line[:-1]]) for line in text)
        elif JSON_START.match(text.buffer, text.at):
            records = json_records(text)
            if len(top := list(islice(records, SAMPLE_ROWS))) == 1:
                top = [(top[0][0], record) for record in self.reshape(top[0][1])]
            self._open_records(lambda keys: iter(top) if keys is None else chain(top, records))
        else:
            # Sniffing parses these many times, so a huge line is cut short.
            lines = [line[: 1 << 18] for line in islice(io.StringIO(text.block()), SAMPLE_ROWS)]
            self.form, header_line = find_table(text, lines[: 2 * MAX_TITLE_ROWS])
            if self.form:
                return self._open_rows(self.form.rows(text, text), header_line)
            if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
                text.skip_to(text.at + len(lines[0]))
                self.form = replace(sniff(lines[1:], declared[1]), separator=declared[1])
            kept = [x for x in map(self.clean, lines) if x.strip() and not self._is_remark([x.strip()])]
            self.form = self.form or self.dialect(kept)
            self._open_rows(self.form.rows(text, map(self.clean, text)), None)

    def _open_rows(self, rows: Iterator[Row], header_line: int | None) -> None:
        self._rows, top, fields = rows, list[Row](), 0
        for number, row in rows:
            if len(row) > MAX_COLUMNS:
                raise self.error(number, f"over {MAX_COLUMNS:,} fields, the limit. Give one value a line.")
            if self._is_remark(row) and not any(row[1:]):  # with more fields it may be a header or a row
                self.skipped += 1
                continue
            top.append((number, row))
            if (fields := fields + len(row) + len(row[0]) // 16) > 4 * MAX_COLUMNS or len(top) == SAMPLE_ROWS:
                break
        cells = [row for _, row in top]
        widths = Counter(len(row) for row in cells if any(map(is_number, row))) or Counter(map(len, cells))
        self.width = max(widths, key=lambda width: (widths[width], width), default=1)
        found = next((index for index, (number, _) in enumerate(top) if number == header_line), None)
        # pandas numbers the columns that have no names. Its index comes first, under no name.
        numbered = [str(n) for n in range(self.width)]
        unlike = cells[:1] == [numbered] and not all(cell.isdigit() and len(cell) < 16 for cell in cells[-1])
        self.numbered = len(cells) > 1 and self.width > 1 and (unlike or cells[0] == ["", *numbered[:-1]])
        self.sample = top
        if (found := 0 if self.numbered else self.find_header(cells) if found is None else found) is not None:
            self.titles, self.sample, self.width = top[:found], top[found + 1 :], len(cells[found])
            self.header_line, self.header = top[found]

    def _open_records(self, records: Callable[[set[Any] | None], Iterator[tuple[int, Any]]]) -> None:
        """`records` is called with None for the sample, and later with the top-level keys that are needed."""
        self._records, top = records, list(islice(records(None), SAMPLE_ROWS))
        found = dict(item for _, record in top for item in paths(record))
        outer = {path[:length] for path in found for length in range(len(path))}  # null in some records
        self._paths = [path for path in found if path not in outer][:1000] or [()]
        self.typed, self.width = True, len(self._paths)
        if any(isinstance(key, str) for path in found for key in path):
            # MongoDB wraps a long number in an object.
            self.header = [".".join(map(str, path)).removesuffix(".$numberLong") for path in self._paths]
        self.in_arrays = {at for at, path in enumerate(self._paths) if found.get(path) and len(top) > 1}
        rows = zip_longest(*(chain(*(walk(record, path) for _, record in top)) for path in self._paths))
        self.sample = [(1, [cell or "" for cell in row]) for row in islice(rows, SAMPLE_ROWS)]


def fold(cell: str) -> str:
    """A header's name, for comparing."""
    return unwrap(cell).lstrip("# ").casefold()
