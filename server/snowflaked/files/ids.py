"""The one reader of ID files. It streams: a block of text at a time becomes a batch of IDs."""

from collections.abc import Iterator

from snowflaked.files.delimited import SAMPLE_LINES, UnfinishedRow
from snowflaked.files.id_json import JsonReader, is_json
from snowflaked.files.id_rows import RowReader
from snowflaked.files.id_values import Batch, RoundingWatch
from snowflaked.files.source import Source
from snowflaked.files.text import MAX_LINE_CHARACTERS, Text


class IdReader:
    """Iterates once over batches, and raises UserError, with the line, at the first value that is no ID.

    `column` is a name, or a number from 1. `as_set` allows ranges and any unsigned 64-bit value. By the
    end, `nulls` is their count, `notes` say what was assumed, and `warnings` what looks wrong.
    """

    def __init__(
        self, source: Source, *, column: str | None = None, encoding: str | None = None, as_set: bool = False
    ) -> None:
        self.nulls = 0
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._text = Text(source, encoding, exact=False)
        self._column = column
        self._as_set = as_set

    def __iter__(self) -> Iterator[Batch]:
        blocks = self._text.blocks()
        number, block = _first_block(blocks)
        if not block:
            self.warnings.append("it is empty.")
            return
        reader = (JsonReader if is_json(block) else RowReader)(self._text.name, number, block, self._column)
        self.notes += reader.notes
        rounding, empty = RoundingWatch(), True
        while block:
            batch = Batch(self._as_set)
            try:
                reader.read(number, block, batch)
            except UnfinishedRow as row:
                number, rest = row.number, block[-row.length :]
                block = rest + _more(blocks, row.length)
                if len(block) == row.length or row.length > MAX_LINE_CHARACTERS:
                    raise
            else:
                number, block = next(blocks, (0, ""))
            self.nulls += batch.nulls
            rounding.see(batch.ids)
            if batch.ids or batch.ranges:
                empty = False
                yield batch
        if isinstance(reader, JsonReader):
            reader.finish()
        if warning := "it holds no IDs." if empty else rounding.warning():
            self.warnings.append(warning)


def _first_block(blocks: Iterator[tuple[int, str]]) -> tuple[int, str]:
    """Enough lines to learn the form from, starting at the first that is not blank."""
    for number, block in blocks:
        if block.isspace():
            continue
        blank = block.rfind("\n", 0, len(block) - len(block.lstrip())) + 1
        number, block = number + block.count("\n", 0, blank), block[blank:]
        while (
            block.count("\n") < SAMPLE_LINES
            and len(block) < MAX_LINE_CHARACTERS
            and (more := _more(blocks, 1))
        ):
            block += more
        return number, block
    return 1, ""


def _more(blocks: Iterator[tuple[int, str]], length: int) -> str:
    """At least `length` characters if there are so many, so that a long row is not parsed once a block."""
    text = ""
    for _, block in blocks:
        text += block
        if len(text) >= length:
            break
    return text
