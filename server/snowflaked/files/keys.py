"""Keys to look up, from a list or from a column of any table."""

import re
from collections.abc import Iterator

from snowflaked.base.errors import UserError
from snowflaked.files.delimited import CsvFormat, sniff
from snowflaked.files.names import RAW, NameTable, bare, doubt

_LIST = CsvFormat(quote=None)
_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')


class KeyReader(NameTable):
    """Reads keys, which stay exactly as they are written apart from quotes and spaces around them."""

    headings = ("key",)
    comment = re.compile("# .*")  # a #hashtag is a key

    def keys(self, max_characters: int) -> Iterator[str]:
        """Streams the keys. Raises UserError, with the line, at the first that is wrong."""
        at, count, warned = self._choose(), 0, False
        in_column = bool(self.typed or (self.header and self.width > 1))
        # In a list, an odd line among ordinary ones is a key. If all are odd, it is not a list of keys.
        first = [row[0] for _, row in self.sample[len(self.sample) > 2 :]]
        listed = self.form == _LIST and not self.header and not all(map(doubt, first))
        for number, (key,) in self.rows([at]):
            count += 1
            try:
                if len(key) > max_characters:
                    limit = f"and the limit is {max_characters:,}. Put one key on each line."
                    raise ValueError(f"the key has {len(key):,} characters, {limit}")
                key.encode()  # JSON may hold half of a surrogate pair
                if self.options.raw:
                    yield key
                    continue
                if not (key or self.typed):
                    raise ValueError(f"column {at + 1} holds no key. Fill it in, or remove the row.")
                if self.width > 1 and not self.typed and key in ("Total", "Grand Total"):
                    raise ValueError(f"{key!r} looks like a sum. Remove the row. {RAW}")
                if (problem := doubt(key, in_column=in_column)) and (not listed or "E+" in key):
                    raise ValueError(f"{problem} {RAW}")
            except ValueError as error:
                raise self.error(number, error) from None
            if not warned and (warned := bool(problem or key in ("null", "None", "nil"))):
                self.warnings.append(f"line {number} is read as a key, but {problem or f'it is {key!r}.'}")
            quoted = self.form == _LIST and _QUOTED.fullmatch(key)
            yield bare(quoted[1].replace('""', '"') if quoted else key)
        if not (count or self.blank or self.options.raw):
            raise UserError(f"{self.name} holds no keys. Check it. {RAW}")
        if self.header or self.width > 1 or self.skipped:
            self.say_read(count, "key", at)

    def dialect(self, lines: list[str]) -> CsvFormat:
        """A key may hold a separator, so text is a list unless a header, flag or file name says not."""
        dialect = super().dialect(lines)
        rows = [[cell.strip() for cell in line.split(dialect.separator)] for line in lines]
        headed = (found := self.find_header(rows)) is not None and len(rows[found]) > 1
        even = all(len(row) > 1 for row in rows[1:] or rows)
        if headed or (even and (self.options.column or all(sum(map(bool, row)) < 2 for row in rows))):
            return dialect
        if lines and (even or (len(lines) == 1 and " " in lines[0].strip())):
            self.warnings.append("each whole line is read as one key. For a part of it, give --column.")
        return sniff(lines, "\t;,") if self.options.column or self.is_csv else _LIST

    def _choose(self) -> int:
        if (at := self.chosen_column()) is None:
            named = [at for at, name in enumerate(self.header or ()) if self.heading(name) == "key"]
            at, *others = choices = named or self.used_columns()
            if others:
                raise self.which("no one column is headed `key`", choices, " For whole lines, give --raw.")
        self.check_first_row(at)
        return at
