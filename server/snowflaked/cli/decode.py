"""`snowflaked decode` and `bounds`: from IDs to times and back, with no server."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import click
from click.core import ParameterSource

from snowflaked.base.errors import UserError
from snowflaked.base.times import format_time, parse_time, wall_ms
from snowflaked.cli.files import ID_FILE, Reading, file_options, parse_ids, print_notes
from snowflaked.cli.options import bundle, json_option, setting
from snowflaked.cli.output import print_json, warn
from snowflaked.files.id_values import RoundingWatch, is_null
from snowflaked.files.ids import IdReader
from snowflaked.files.source import STDIN, open_source
from snowflaked.files.table import Options
from snowflaked_client._common.layouts import LAST_SERIAL_TWEET, LAYOUTS, BitLayout, link_id, serial_warning
from snowflaked_client.errors import InvalidRequest

_FUTURE_MS = 86_400_000  # more than any clock is ahead
_LINK = re.compile(r"(?:https?://)?[\w.-]+\.[a-z]+/\S+", re.IGNORECASE)
_ROW = "{0:<19}  {2:<24}  {3:>10}  {4:>6}  {5:>8}\n"
_HEADER = _ROW.format("ID", "", "Time", "Datacenter", "Worker", "Sequence")
_JSON = (
    '{{"id": "{}", "timestamp_ms": {}, "time": "{}", "datacenter_id": {}, "worker_id": {}, "sequence": {}}}\n'
)


def _default_layout() -> str:
    """The layout that `serve` would use here, so that a server's own IDs decode rightly in its shell."""
    name = os.environ.get("SNOWFLAKED_LAYOUT") or "snowflaked"
    if name.lower() not in LAYOUTS:
        raise UserError(
            f"SNOWFLAKED_LAYOUT={name!r:.40} is not one of {', '.join(LAYOUTS)}. Fix or unset it."
        )
    return name


_LAYOUT_OPTIONS = {
    "layout": click.option(
        "--layout",
        type=click.Choice(list(LAYOUTS), case_sensitive=False),
        default=_default_layout,
        show_default="snowflaked",
        help="The layout of the generator that made the IDs.",
    ),
    "epoch_ms": setting("--epoch-ms", type=int, help="Override the layout's epoch."),
    "datacenter_bits": setting("--datacenter-bits", type=int, help="Override the layout's bit width."),
    "worker_bits": setting("--worker-bits", type=int, help="Override the layout's bit width."),
    "sequence_bits": setting("--sequence-bits", type=int, help="Override the layout's bit width."),
}


def _is_flag(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def _layout(layout: str, **options: int | None) -> BitLayout:
    changes = {name: value for name, value in options.items() if value is not None}
    for name, value in changes.items():
        # A server's shell often has these variables, and they would misread another generator's IDs.
        if _is_flag("layout") and not _is_flag(name) and value != getattr(LAYOUTS[layout], name):
            warn(f"SNOWFLAKED_{name.upper()}={value} changes --layout {layout}. Unset it if that is wrong.")
    return replace(LAYOUTS[layout], **changes)


layout_options = bundle("layout", _LAYOUT_OPTIONS, _layout)


@click.command()
@click.argument("ids", nargs=-1, metavar="[ID|LINK]...")
@click.option(
    "-f", "--file", type=ID_FILE, help="Read the IDs from a list, CSV, JSON Lines, table or Roaring file."
)
@file_options
@layout_options
@json_option
def decode(
    ids: tuple[str, ...], file: Path | None, reading: Reading, layout: BitLayout, as_json: bool
) -> None:
    """Show the time, datacenter, worker and sequence in IDs, offline.

    A link to a post on X, Discord, Mastodon or Instagram is read with that site's layout. With no ID and no
    --file, it reads standard input. --json prints one object a line.
    """
    header = "" if as_json else _HEADER
    row = (_JSON if as_json else _ROW).format
    warning, latest_ms = None, wall_ms() + _FUTURE_MS
    for batch, batch_layout in _batches(ids, file, reading, layout):
        if batch and not warning and (warning := serial_warning(min(batch), batch_layout)):
            warn(f"{warning} The same goes for any other ID up to {LAST_SERIAL_TWEET}.")
        if batch and latest_ms and (ms := batch_layout.split(max(batch))[0]) > latest_ms:
            latest_ms = 0
            warn(
                f"{max(batch)} decodes to {format_time(ms)}, in the future, so the layout is probably wrong."
                " Give the generator's --layout or --epoch-ms."
            )
        lines, last_ms, time = [header], None, ""
        for id_ in batch:
            ms, datacenter_id, worker_id, sequence = batch_layout.split(id_)
            if ms != last_ms:
                last_ms, time = ms, format_time(ms)
            lines.append(row(id_, ms, time, datacenter_id, worker_id, sequence))
        click.echo("".join(lines), nl=False)
        header = ""


def _batches(
    ids: tuple[str, ...], file: Path | None, reading: Reading, layout: BitLayout
) -> Iterable[tuple[Sequence[int], BitLayout]]:
    if ids and file:
        raise click.UsageError("Give IDs or --file, not both.")
    if not ids and not file and sys.stdin and sys.stdin.isatty():
        raise click.UsageError("Give IDs, or --file, or pipe IDs in.")
    chosen = layout if any(map(_is_flag, _LAYOUT_OPTIONS)) else None
    if not ids or ids == (STDIN,):
        return _file_batches(file or STDIN, reading, layout, chosen)
    batches: list[tuple[Sequence[int], BitLayout]] = []
    rounding = RoundingWatch()
    for argument in ids:
        try:
            batches.append(_id_or_link(argument, layout, chosen))
            if "/" not in argument:
                rounding.see(batches[-1][0])
        except (UserError, InvalidRequest):
            if os.path.isfile(argument):
                raise UserError(f"{argument!r} is a file, not an ID. Give it with --file.") from None
            raise
    if warning := rounding.warning():
        warn(warning)
    return batches


def _id_or_link(text: str, layout: BitLayout, chosen: BitLayout | None) -> tuple[Sequence[int], BitLayout]:
    if "/" not in text:
        return parse_ids([text]).ids, layout
    id_, site_layout = link_id(text, chosen)
    return [id_], site_layout


class _LinkOrIdReader(IdReader):
    def find_header(self, rows: list[list[str]]) -> int | None:
        """A link is a value, as a number is."""
        return super().find_header([["0" if _LINK.fullmatch(cell) else cell for cell in row] for row in rows])

    def column_of_links(self) -> int | None:
        """The chosen or only column, if it holds links."""
        at = self.chosen_column() if self.options.column or self.width > 1 else 0
        cells = (cell for _, row in self.sample for cell in ([] if at is None else row[at : at + 1]))
        return at if any(map(_LINK.fullmatch, cells)) else None


def _file_batches(
    path: Path | str, reading: Reading, layout: BitLayout, chosen: BitLayout | None
) -> Iterator[tuple[Sequence[int], BitLayout]]:
    from snowflaked.sets.portable import is_roaring

    (column,) = reading.columns_for(1)
    with open_source(path) as source:
        if is_roaring(source):
            yield from ((ids, layout) for ids in reading.roaring_batches(source))
            return
        reader = _LinkOrIdReader(source, Options(column, reading.encoding, reading.sheet))
        if (at := reader.column_of_links()) is None:
            # Rows that scroll past are progress enough.
            for batch in reading.read(reader, source, progress=not sys.stdout.isatty()):
                yield batch.ids, layout
            return
        count = 0
        for number, (cell,) in reader.rows([at]):
            try:
                if not is_null(cell):
                    count += 1
                    yield _id_or_link(cell, layout, chosen)
            except (UserError, InvalidRequest) as error:
                raise reader.error(number, error) from None
        reader.say_read(count, "link", at)
        print_notes(reader)


@click.command()
@click.argument("start", metavar="FROM")
@click.argument("end", metavar="TO")
@layout_options
@json_option
def bounds(start: str, end: str, layout: BitLayout, as_json: bool) -> None:
    """Print the least and greatest ID of a time span, for SQL's BETWEEN.

    Both ends are included, to the millisecond. A date alone is its first millisecond, so all of January is
    2026-01-01 2026-01-31T23:59:59.999. A time is ISO 8601 (UTC unless it names a zone), now, today,
    yesterday, '1 hour ago', the output of `date -R`, or Unix time in seconds or milliseconds.
    """
    from_ms, to_ms = parse_time(start), parse_time(end)
    if from_ms > to_ms:
        raise UserError(f"FROM, {format_time(from_ms)}, is after TO, {format_time(to_ms)}. Swap them.")
    least, greatest = layout.bounds(from_ms, to_ms)
    if least > greatest:
        raise UserError(
            f"No ID falls in that span: this layout runs from {format_time(layout.epoch_ms)} to"
            f" {format_time(layout.last_ms)}. Check the times, --layout and --epoch-ms."
        )
    from_ms, to_ms = layout.span(least, greatest)
    if as_json:
        print_json(
            {
                "least": str(least),
                "greatest": str(greatest),
                "from": format_time(from_ms),
                "to": format_time(to_ms),
            }
        )
    else:
        click.echo(f"{least}\n{greatest}")
        click.echo(f"From {format_time(from_ms)} to {format_time(to_ms)}, both included.", err=True)
