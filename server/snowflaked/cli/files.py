"""ID files on the command line: their options, progress, notes and results."""

import sys
import time
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import click

from snowflaked.base.errors import UserError, printable
from snowflaked.cli.options import bundle
from snowflaked.cli.output import warn
from snowflaked.files.id_values import BadValue, Batch
from snowflaked.files.ids import IdReader
from snowflaked.files.output import write_whole
from snowflaked.files.source import STDIN, Source, open_source
from snowflaked.files.table import Options, Table
from snowflaked.ids.layout import MAX_ID

ID_FILE = click.Path(dir_okay=False, allow_dash=True, readable=False, path_type=Path)

_OTHER_SUFFIXES = {".json", ".xlsx", ".xls", ".ods", ".parquet", ".feather", ".xml", ".yaml", ".yml", ".zip"}
_QUIET_S = 0.5
_REDRAW_S = 0.1


@dataclass
class Reading:
    """How to read ID files. `nulls` counts those of every file read so far."""

    columns: tuple[str, ...] = ()
    encoding: str | None = None
    sheet: str | None = None
    nulls: int = 0

    def batches(self, path: Path | str, *, progress: bool = True) -> Iterator["array[int]"]:
        """The IDs, 0 to 2**63 - 1, of a text or Roaring file or of `-`, in file order and with repeats."""
        from snowflaked.sets.portable import is_roaring

        (column,) = self.columns_for(1)
        with open_source(path) as source:
            if is_roaring(source):
                yield from self.roaring_batches(source)
            else:
                yield from (batch.ids for batch in self.text_batches(source, column, progress=progress))

    def roaring_batches(self, source: Source) -> Iterator["array[int]"]:
        """The IDs of a Roaring file."""
        from snowflaked.sets.algebra import values
        from snowflaked.sets.portable import read_roaring

        bitmap, _, _ = read_roaring(source)
        if bitmap and bitmap.max() > MAX_ID:
            raise UserError(f"{source.name} holds {bitmap.max()}, which is over {MAX_ID}, the greatest ID.")
        yield from values(bitmap)

    def columns_for(self, files: int) -> list[str | None]:
        """The --column of each file."""
        if len(self.columns) not in (0, 1, files):
            raise UserError("Give --column once, or once for each file.")
        return list(self.columns) if len(self.columns) == files else [next(iter(self.columns), None)] * files

    def text_batches(
        self, source: Source, column: str | None, *, as_set: bool = False, progress: bool = True
    ) -> Iterator[Batch]:
        """The IDs of a file that is not Roaring, with a progress line, and then its notes."""
        reader = IdReader(source, Options(column, self.encoding, self.sheet))
        yield from self.read(reader, source, as_set=as_set, progress=progress)

    def read(
        self, reader: IdReader, source: Source, *, as_set: bool = False, progress: bool = True
    ) -> Iterator[Batch]:
        """As `text_batches`, from a reader that is already open."""
        count = 0
        with show_progress(f"Reading {source.name}", enabled=progress) as show:
            for batch in reader.batches(as_set=as_set):
                count += len(batch.ids)
                show(count, source.stored.position / source.size if source.size else None)
                yield batch
        self.nulls += reader.nulls
        print_notes(reader)


def print_notes(table: Table) -> None:
    """Tells the user, on stderr, what the reader assumed and what looks wrong."""
    for note in table.notes:
        click.echo(f"{table.name}: {note}", err=True)
    for warning in table.warnings:
        warn(f"{table.name}: {warning}")


def one_file(argument: Path | None, option: Path | None) -> Path:
    """The file of a command that takes it as FILE or with -f."""
    if (path := argument or option) is None or (argument and option):
        raise click.UsageError("Give one file, as FILE or with -f.")
    return path


def warn_of_suffix(path: Path | None, format_: str) -> None:
    """Warns if the name of an output promises a format that is not written."""
    if path and (suffix := Path(path.name.lower().removesuffix(".gz")).suffix) in _OTHER_SUFFIXES:
        holds = "a binary Roaring set" if format_.startswith("roaring") else "plain lines"
        warn(f"{printable(path)} holds {holds}, although its name ends in {suffix}. Use .txt or .roaring.")


file_option = click.option("-f", "--file", "file_option", type=ID_FILE, help="The same as FILE.")
encoding_option = click.option(
    "--encoding", metavar="NAME", help="The code page, such as cp1252, of a file that is not Unicode."
)
sheet_option = click.option("--sheet", metavar="NAME", help="The sheet, of a workbook that has several.")
file_options = bundle(
    "reading",
    {
        "columns": click.option(
            "--column",
            "columns",
            multiple=True,
            metavar="NAME|NUMBER",
            help="The column or JSON key that holds the IDs. Numbers start at 1.",
        ),
        "encoding": encoding_option,
        "sheet": sheet_option,
    },
    Reading,
)


def parse_ids(arguments: Iterable[str], *, as_set: bool = False) -> Batch:
    """Parses IDs that were typed as arguments, by the same rules as in files."""
    batch = Batch(as_set)
    for argument in arguments:
        try:
            batch.add(argument)
            if batch.nulls:
                raise BadValue(argument, "is not an ID. Give a whole number.")
        except BadValue as error:
            raise UserError(str(error)) from None
    return batch


@contextmanager
def show_progress(what: str, *, enabled: bool = True) -> Iterator[Callable[[int, float | None], None]]:
    """Gives `show(ids, share_done)`, which draws one line if the work is long and stderr is a terminal."""
    enabled = enabled and sys.stderr.isatty()
    due, drawn = time.monotonic() + _QUIET_S, False

    def show(count: int, share: float | None) -> None:
        nonlocal due, drawn
        if enabled and time.monotonic() >= due:
            due, drawn = time.monotonic() + _REDRAW_S, True
            percent = "" if share is None else f", {min(share, 1):.0%}"
            label = what if len(what) <= 45 else f"{what[:12]}…{what[-32:]}"  # a wrapped line is not erased
            click.echo(f"\r{label}: {count:,} IDs{percent}\x1b[K", err=True, nl=False)

    try:
        yield show
    finally:
        if drawn:
            click.echo("\r\x1b[K", err=True, nl=False)


@contextmanager
def open_output(path: Path | None) -> Iterator[BinaryIO]:
    """Opens a file for writing, or standard output for None or `-`.

    A file is replaced whole or not at all, so it may be an input too.
    """
    if path is None or str(path) == STDIN:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with write_whole(path) as file:
            yield file


def write_ids(file: BinaryIO, ids: Iterable[int]) -> None:
    """Writes a batch of IDs, one on each line."""
    if text := "\n".join(map(str, ids)):
        file.write(text.encode() + b"\n")
