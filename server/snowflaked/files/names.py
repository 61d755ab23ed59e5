"""What nodes and keys share: any text could be one, so a mistake can be told only by its looks."""

import re

from snowflaked.files.ids import is_id_name
from snowflaked.files.table import MAX_TITLE_ROWS, Table, fold
from snowflaked.files.text import shown

RAW = "Or give --raw to take it literally."

_DAMAGE = {
    r"-?[0-9]+(\.0+|[.,][0-9]+[eE][-+]?[0-9]+|[eE]\+[0-9]+)": "looks rounded to a float. Export it as text.",
    r"#UNSAVED!": "is a formula with no saved value. Open the workbook in a spreadsheet, and save it.",
    r"NULL|\\N|NaN|<NA>|#(N/A|[A-Z/0]+[!?])": "is a missing value. Fill it in or remove it.",
    r".*\x1b\[[\d;]*m.*": "holds the control characters of terminal colours. Remove them.",
}
_DAMAGED = re.compile("|".join(_DAMAGE))
_SYNTAX = re.compile(
    r"[-=+|,\u2500-\u257f ]{3,}|[\[\]{}(),·… ]+|\|.*\||.*│.*"  # borders and brackets
    r"|([-*•]|\d+[.)]|INSERT INTO) .*|[\[{(] *['\"].*|\w+ *[:=] +[\[(].*|</?[?!\w].*>"  # lists, code and XML
    r"|'.*',?|\".*\",|\"[^\\]*+\\.*\""  # quotes that may not be CSV's
)
_HEADING = re.compile(
    r"(.*[ _])?(key|name|node|server|host|address|addr|ip|endpoint|instance|member|backend|shard|url|e?mail"
    r"|pool|cache|user|value|column|uuid|sku|username|hostname)(e?s)?:?"
)


def doubt(value: str, *, in_column: bool = False) -> str | None:
    """Why the value looks like a mistake, if it does. One `in_column` of a table cannot be another syntax."""
    if _DAMAGED.fullmatch(value):
        return next(f"{shown(value)} {why}" for form, why in _DAMAGE.items() if re.fullmatch(form, value))
    if not in_column and _SYNTAX.fullmatch(value):
        return f"{shown(value)} looks like another tool's syntax. Put one bare value on each line."
    return None


def bare(value: str) -> str:
    """The text of a cell that a spreadsheet kept from becoming a number, as ="007"."""
    return value[2:-1] if value.startswith('="') and value.endswith('"') else value


class NameTable(Table):
    """A table of text, whose header can be told only by its words."""

    headings: tuple[str, ...] = ()

    def heading(self, cell: str) -> str:
        """A header's name in the singular, and for JSON without its path."""
        name = re.sub(r"[\s_-]+", " ", fold(cell.rpartition(".")[2] if self.typed else cell))
        return name if name.endswith("ss") else name.removesuffix("s")

    def find_header(self, rows: list[list[str]]) -> int | None:
        """The first row with a known heading. In a list, only a title of several words may be above it."""
        wanted = column if (column := self.options.column) and not column.isdigit() else None
        for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
            cells = [cell for cell in row if cell]
            if wanted and fold(wanted) in map(fold, cells):
                return index
            known = any(self.heading(cell) in self.headings for cell in cells)
            titled = len(cells) > 1 or all(" " in "".join(title) for title in rows[:index])
            if known and titled and not any(cell.isdigit() for cell in cells):
                return index
        return None

    def used_columns(self) -> list[int]:
        """The columns that are not empty."""
        return sorted({at for _, row in self.sample for at, cell in enumerate(row) if cell}) or [0]

    def check_first_row(self, at: int) -> None:
        """Warns of a first value that may be a header. In a CSV file, where one is likely, it refuses it."""
        first, *rest = [row[at] for _, row in self.sample if at < len(row) and row[at]] or [""]
        if self.header or self.typed or self.options.raw or not rest or not re.fullmatch(r"[\w -]+:?", first):
            return
        named = [is_id_name(cell) or bool(_HEADING.fullmatch(cell[:80].lower())) for cell in (first, rest[0])]
        heading = named == [True, False] and first not in rest[0]
        problem = f"{shown(first)} may be a header. If so, remove it, or name it with --column."
        if heading and self.is_csv and not self.options.column:
            raise self.error(self.sample[0][0], f"{problem} If not, give --column {at + 1}.")
        unlike = not re.search(r"\d", first) and all(re.search(r"[\W\d]", cell) for cell in rest)
        if heading or unlike or (first == "0" and not rest[0].isdigit()):  # pandas heads a column 0
            self.warnings.append(f"line {self.sample[0][0]} is read as a value, but {problem}")
