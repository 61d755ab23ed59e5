"""IDs from any table. The reader streams: each chunk of rows becomes a batch of IDs."""

import re
from collections.abc import Iterator

from snowflaked.base.errors import UserError
from snowflaked.files.delimited import SEPARATORS, CsvFormat, sniff
from snowflaked.files.id_values import BadValue, Batch, RoundingWatch, is_long, is_null, is_number, unwrap
from snowflaked.files.table import MAX_TITLE_ROWS, Table, fold
from snowflaked.files.text import shown

_ID_NAME = re.compile(r"(?i:(?:^|[\W_])ids?|(?:user|order|tweet|^u)id|snowflake)(?:_str)?$|[a-z](?:Id|ID)s?$")
_ID_PARTS = ("datacenter_id", "worker_id", "machine_id", "shard_id")  # beside `id` in our own output
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?\b.*|\d\d?([-/.])\d\d?\2\d{4}\b.*|\d{4}-\d\d-\d\dT.*")
_DAMAGED = re.compile(r"^(#[A-Z/0]+[!?]?|#{4,}|\W*+\d\S*|\d+\s+[^\w\s].*)$|\d{16}")
_NUMBER_FIELD = re.compile(f"""(?:^|[{SEPARATORS}])[ "'=]*+[0-9]++[ "']*+(?:[{SEPARATORS}]|$)""")
_LONG_DIGITS = re.compile(r"(?i)(?<![0-9a-f.])[0-9]{15,20}(?![0-9a-f])")


def is_id_name(cell: str) -> bool:
    """Whether a header's name, such as `order_id`, says that its column holds IDs."""
    return len(cell) <= 64 and bool(_ID_NAME.search(unwrap(cell)))


class IdReader(Table):
    """Reads IDs, and counts `nulls`."""

    exact = False
    nulls = 0

    def batches(self, *, as_set: bool = False) -> Iterator[Batch]:
        """Streams the IDs. `as_set` allows ranges and any unsigned 64-bit value."""
        rounding, count, (at, plain) = RoundingWatch(), 0, self._choose()
        for numbers, cells in self.column(at):
            batch = Batch(as_set)
            try:
                batch.add_all(cells)
            except BadValue as error:
                raise self.error(numbers[len(batch.ids) + len(batch.ranges) + batch.nulls], error) from None
            self.nulls += batch.nulls
            rounding.see(batch.ids)
            if batch.ids or batch.ranges:
                count += len(batch.ids) + len(batch.ranges)
                yield batch
        if not count and not self.blank:
            header = f", only the header {shown(' '.join(self.header))}" if self.header else ""
            raise UserError(f"{self.name} holds no IDs{header}. Check it. For no IDs, give an empty file.")
        if not plain:
            self.say_read(count, "value", at)
        if self.nulls:
            self.notes.append(f"skipped {self.nulls:,} NULL{'s' * (self.nulls > 1)}.")
        if warning := rounding.warning() if count else "it is empty.":
            self.warnings.append(warning)

    def dialect(self, lines: list[str]) -> CsvFormat:
        """Leaves out the title, which in a short file would outvote the rows."""
        first = next((index for index, line in enumerate(lines) if _NUMBER_FIELD.search(line)), 0)
        dialect = sniff(lines[max(first - 1, 0) :])
        # 1,234 and 1,2E+18 are one damaged number each, unless a header or --column says that they are two.
        in_columns = dialect.separator in lines[first - 1] if first else (self.options.column or "").isdigit()
        numbers = all(is_number(line) and "\t" not in line.strip() for line in lines[first:])
        return CsvFormat() if numbers and not in_columns else dialect

    def find_header(self, rows: list[list[str]]) -> int | None:
        """The row that names a column of IDs, or else the fullest row above the first number."""
        wanted = fold(column) if (column := self.options.column) and not column.isdigit() else None
        filled = [sum(not is_null(cell) for cell in row) for row in rows[:MAX_TITLE_ROWS]]
        named = []
        # The row of each column's first number. A column's name is above it.
        starts = {at: i for i in reversed(range(len(rows))) for at, c in enumerate(rows[i]) if is_number(c)}
        for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
            for at, name in enumerate(map(fold, row) if len(row) > 1 or self.width == 1 else ()):
                fits = name == wanted or (at in starts and is_id_name(row[at]))
                if fits and index <= starts.get(at, index):
                    named.append((name == wanted, filled[index], " " not in name, name == "id", -index))
        if named:
            return -max(named)[-1]
        first = min(starts.values(), default=None)
        above = [i for i, count in enumerate(filled[:first]) if count and len(rows[i]) >= self.width]
        if above and self.width == 1:  # only the order tells a title from a header
            return above[-1] if first is not None and first <= MAX_TITLE_ROWS else above[0]
        return max(above, key=filled.__getitem__, default=None)

    def _choose(self) -> tuple[int, bool]:
        if not self.header and self.width > 1:  # rows of one field at the top are a title
            start = next((i for i, (_, row) in enumerate(self.sample) if row[1:] or is_number(row[0])), 0)
            self.titles, self.sample = self.sample[:start], self.sample[start:]
        at, plain = self._find_column() if (chosen := self.chosen_column()) is None else (chosen, True)
        above = list(self.titles)
        if self.header and not (self.typed or self.numbered):
            above.append((self.header_line, self.header))
            if not plain and is_null(self.header[at]):  # it is a first row, with a NULL for its ID
                self.header, self.sample = None, [above.pop(), *self.sample]
        for number, row in above:  # a damaged first row must not pass for a title or a header
            cell = unwrap(row[at] if at < len(row) else row[0])
            damaged = _DAMAGED.search(cell) or 2 * sum(map(str.isdigit, cell[:99])) > len(cell)
            excused = _DATE.fullmatch(cell) or cell == self.options.column or len(row) != self.width
            if is_long(cell) or (damaged and not excused):
                try:
                    Batch().add(cell)
                    raise BadValue(cell, "is above the first row. Remove it, or move it below the header.")
                except BadValue as error:
                    raise self.error(number, error) from None
            if re.match(r"\d+\s", cell) and not excused:
                self.warnings.append(f"line {number}, {shown(cell)}, is not read. If it is an ID, fix it.")
        ends = [] if self.header else [row for _, row in self.sample[:1] + self.sample[-1:]]
        if ends and ends[0] == ["0"] and is_long(ends[1][0]):
            self.warnings.append("the first value, 0, may be the header that pandas gives an unnamed column.")
        return at, plain

    def _find_column(self) -> tuple[int, bool]:
        """The column of IDs, and whether it is too plain a choice to mention."""
        names, every = self.header or [""] * self.width, range(self.width)
        parts = _ID_PARTS if "id" in names else ()
        named = {at for at in every if is_id_name(names[at]) and names[at] not in parts}
        rows = [row for _, row in self.sample if not any(row[self.width :])] or [r for _, r in self.sample]
        if not rows or (self.width == 1 and not (self.typed and self.header)):
            return 0, bool(named) or not rows or not self.header
        cells = [[row[at] for row in rows if at < len(row) and not is_null(row[at])] for at in every]
        numeric = [at for at in every if cells[at] and 2 * sum(map(is_number, cells[at])) >= len(cells[at])]
        long = {at for at in every if any(map(is_long, cells[at]))}
        likely = {at for at in numeric if at in long or at in named} | {at for at in named if not cells[at]}
        if (named & long) - self.in_arrays:
            likely -= self.in_arrays  # a post's own ID, and not those that it refers to
        # A column of counts must not stand in for IDs that are there but unreadable, nor a lone JSON field.
        others = [at for at in numeric if len(cells[at]) > 1 or not self.typed or names[at] == "value"]
        choices = sorted(likely) or ([] if named or long else others)
        if one_line := not self.header and len(rows) == 1:
            # It may be a list, even one like (1, 2, 3), whose ends are inside other text.
            with_digits = [at for at in every if re.search(r"\d", _DATE.sub("", "".join(cells[at])))]
            choices = choices if long and len(numeric) < sum(map(bool, cells)) else with_digits
        if len(choices) > 1:
            advice = " If these are all IDs, put one on each line." * one_line
            raise self.which("the column of IDs is ambiguous", choices, advice)
        # Names down the side mean that each row is a field, as in psql's expanded output.
        if not choices or (not self.header and any(is_id_name(row[0]) for row in rows)):
            raise self.which("no column plainly holds IDs. The columns are")
        (at,) = choices
        own = set(_LONG_DIGITS.findall(" ".join(cells[at])))
        for other in () if at in named & long else every:
            holding = sum(not own.issuperset(_LONG_DIGITS.findall(cell)) for cell in cells[other])
            inside = other not in numeric and 2 * holding > len(cells[other]) * (at in named | long)
            if other != at and (inside or _LONG_DIGITS.search(names[other])):
                problem = f"column {self.label(other)} holds what look like IDs. The columns are"
                raise self.which(problem, advice=" If the IDs are inside other text, cut them out first.")
        return at, at in named and len(numeric) <= 1
