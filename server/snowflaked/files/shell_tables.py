"""The tables that psql, mysql, sqlite3 and their like draw, and what they print around them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from rich.cells import cell_len

from snowflaked.files.delimited import Row, column_of
from snowflaked.files.text import Text

RULE = re.compile(r"(?=.*[-=─═━]{3})[-=+|: \u2500-\u257f]+|[|+](?: ?:?-+:? ?[|+])+")
# What a shell prints that is not a row: a rule, a count of rows in any language, a prompt.
REMARK = re.compile(
    rf"{RULE.pattern}|\(\d+ [^\d()]+\)|(\d+|no) rows? (in set|selected)\b.*|Empty set\b.*|Time: [\d.,]+ ms.*"
    r"|\\\.|(mysql|sqlite|SQL|MariaDB \[.*\])>.*|[a-zA-Z_]\w*(=[*!]?[#>]( .*)?|-[*!]?[#>] .*)|```\w*"
    r"|(?=│.* (varchar|u?int\d+) )│( +[a-z][\w (),\[\]]*│)+|│ +\d+ rows( +\d+ columns)? +│"  # DuckDB's types
)
COMMAND_TAG = re.compile(r"(INSERT \d+|UPDATE|DELETE|MERGE) \d+|BEGIN|COMMIT|ROLLBACK")  # psql's
_JOINT = re.compile(r"[+|┌┬┐├┼┤╭╮]")
_EXPANDED = re.compile(r"\W{0,3}\[ RECORD 1 \].*|\*{3,} 1\. row \*{3,}")
_POLARS = re.compile(r"shape: \([\d_]+,[ \d_]*\)|│ --- .*")


@dataclass(frozen=True)
class DrawnTable:
    """A table whose rule shows its columns. `joints` are where the bars between them are, or else spaces."""

    joints: tuple[int, ...]
    length: int
    boxed: bool = False  # with bars at its sides too
    spaced: bool = False

    def column(self, block: str, width: int, at: int) -> list[str] | None:
        """One column of a block, fast, or None unless each line is a whole row."""
        if self.spaced or "+|" in block or "+\n" in block or "↵" in block or "\n\n" in "\n" + block:
            return None
        lines = block.replace("│", "|")
        if self.boxed:
            lines = f"|\n{lines}|"
            if lines.count("|\n|") != lines.count("\n"):  # a row with no closing bar may be cut off
                return None
            lines = lines.replace("|\n|", "\n")[1:]
        return column_of(lines, "|", width, at)

    def rows(self, text: Text, lines: Iterable[str]) -> Iterator[Row]:
        """Parses `lines`, which come from `text`, and leaves out what is not a row."""
        for line in lines:
            number, last = text.number - 1, (row := line[:-1].replace("│", "|"))
            blank = not row or (row.isspace() and (self.joints or self.boxed))  # else it is psql's NULL
            if blank or REMARK.fullmatch(line.strip()) or COMMAND_TAG.fullmatch(row):  # a value is padded
                continue
            # At a line end in a value, mysql breaks the row. psql goes on in otherwise blank rows.
            broken = self.boxed and row.lstrip().startswith("|") and not row.rstrip().endswith("|")
            while broken or self._wraps(last):
                if not (last := next(iter(lines), "")) or len(row) > 1 << 20:
                    raise text.error(number, "this row of the table never ends. Save the table as CSV.")
                last = last[:-1].replace("│", "|")
                row += f" {last}" * broken
                broken &= not last.rstrip().endswith("|")
            yield number, [cell.strip() for cell in self._split(row)]

    def _wraps(self, line: str) -> bool:
        # psql's mark is in the margin, which a value that itself ends in a plus never reaches.
        margins = () if self.spaced else (*self.joints, self.length - self.boxed)
        return not _places(r"(?<=[+↵])(?=\||$)", line).keys().isdisjoint(margins)

    def _split(self, line: str) -> list[str]:
        if self.spaced:
            if not line.isascii() or any(line[at : at + 1].strip() for at in self.joints):
                return re.split(r"\s{2,}", line.strip())  # positions are not sure, and must not cut a value
            return [line[start:end] for start, end in pairwise((0, *self.joints, len(line)))]
        cells = (line.strip().removeprefix("|").removesuffix("|") if self.boxed else line).split("|")
        if len(cells) > len(self.joints) + 1:  # a value holds a bar, so go by where the bars are
            bars = _places(r"\|", line[: 2 * self.length])
            if bars and len(found := [bars[at] for at in self.joints if at in bars]) == len(self.joints):
                edges = [bars[min(bars)], *found, bars[max(bars)]] if self.boxed else [-1, *found, len(line)]
                return [line[start + 1 : end] for start, end in pairwise(edges)]
        return cells


def _places(pattern: str, line: str) -> dict[int, int]:
    """The index of each match by its column on a terminal, where a character may be two columns wide."""
    starts = [match.start() for match in re.finditer(pattern, line)]
    return dict(zip(accumulate(cell_len(line[a:b]) for a, b in pairwise((0, *starts))), starts, strict=True))


def find_table(text: Text, lines: Sequence[str]) -> tuple[DrawnTable | None, int | None]:
    """The table that the first rule in the next `lines` belongs to, and the number of its header's line."""
    lines = ["", *(line.rstrip() for line in lines), "", "", ""]
    for index, line in enumerate(lines[1:-3]):
        number, above, below = text.number + index, lines[index], lines[index + 2 :]
        if _EXPANDED.fullmatch(line):
            raise text.error(number, "this is expanded output. Run the query again without \\x or \\G.")
        if _POLARS.fullmatch(line):
            raise text.error(number, "this is polars' display, which leaves values out. Use write_csv.")
        if not RULE.fullmatch(line):
            continue
        joints = tuple(joint.start() for joint in _JOINT.finditer(line))
        if len(joints) >= 2 and _JOINT.match(line.lstrip()):
            # The rule is Markdown's, or else the top border. One row between two borders is not a header.
            headed = REMARK.fullmatch(below[1].strip()) and re.match(r"\s*[+|│├└╰]", below[2])
            header = number - 1 if "|" in above else number + 1 if headed else None
            return DrawnTable(joints[1:-1], len(line), boxed=True), header
        if gaps := tuple(gap.end() - 1 for gap in re.finditer(r"- +(?=-)", "" if joints else line)):
            return DrawnTable(gaps, len(line), spaced=True), number - 1
        # With one column, only psql's padded header tells its rule from a title's underline.
        if joints or (above.startswith(" ") and len(above) <= len(line)):
            return DrawnTable(joints, len(line)), number - 1
    return None, None
