"""`snowflaked decode` and `bounds`: from IDs to times and back, with no server."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import click

from snowflaked.cli.files import ID_FILE, Reading, file_options, parse_ids
from snowflaked.cli.options import json_option, layout_options
from snowflaked.cli.output import print_json, warn
from snowflaked.errors import UserError
from snowflaked.files.id_values import RoundingWatch
from snowflaked.files.source import STDIN
from snowflaked.ids.layout import Layout
from snowflaked.times import format_time, parse_time

_ROW = "{0:<19}  {2:<24}  {3:>10}  {4:>6}  {5:>8}\n"
_HEADER = _ROW.format("ID", "", "Time", "Datacenter", "Worker", "Sequence")
_JSON = (
    '{{"id": "{}", "timestamp_ms": {}, "time": "{}", "datacenter_id": {}, "worker_id": {}, "sequence": {}}}\n'
)


@click.command()
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option(
    "--file", type=ID_FILE, help="Read the IDs from a list, CSV, JSON Lines, table or Roaring file."
)
@file_options
@layout_options
@json_option
def decode(ids: tuple[str, ...], file: Path | None, reading: Reading, layout: Layout, as_json: bool) -> None:
    """Show the time, datacenter, worker and sequence in IDs, offline.

    With no ID and no --file, it reads standard input. --json prints one object a line.
    """
    header = "" if as_json else _HEADER
    row = (_JSON if as_json else _ROW).format
    for batch in _batches(ids, file, reading):
        lines, last_ms, time = [header], None, ""
        for id_ in batch:
            ms, datacenter_id, worker_id, sequence = layout.decompose(id_)
            if ms != last_ms:
                last_ms, time = ms, format_time(ms)
            lines.append(row(id_, ms, time, datacenter_id, worker_id, sequence))
        click.echo("".join(lines), nl=False)
        header = ""


def _batches(ids: tuple[str, ...], file: Path | None, reading: Reading) -> Iterable[Sequence[int]]:
    if ids and file:
        raise click.UsageError("Give IDs or --file, not both.")
    if not ids and not file and sys.stdin and sys.stdin.isatty():
        raise click.UsageError("Give IDs, or --file, or pipe IDs in.")
    if not ids or ids == (STDIN,):
        # Rows that scroll past are progress enough.
        return reading.batches(file or STDIN, progress=not sys.stdout.isatty())
    try:
        batch = parse_ids(ids)
    except UserError:
        if len(ids) == 1 and os.path.isfile(ids[0]):
            raise UserError(f"{ids[0]!r} is a file, not an ID. Give it with --file.") from None
        raise
    rounding = RoundingWatch()
    rounding.see(batch.ids)
    if warning := rounding.warning():
        warn(warning)
    return [batch.ids]


@click.command()
@click.argument("start", metavar="FROM")
@click.argument("end", metavar="TO")
@layout_options
@json_option
def bounds(start: str, end: str, layout: Layout, as_json: bool) -> None:
    """Print the least and greatest ID of a time span, for SQL's BETWEEN.

    Both ends are included, to the millisecond. A date alone is its first millisecond, so all of January is
    2026-01-01 2026-01-31T23:59:59.999. A time is ISO 8601 (UTC unless it names a zone), now, '15m ago', or
    Unix time in seconds or milliseconds.
    """
    from_ms, to_ms = parse_time(start), parse_time(end)
    if from_ms > to_ms:
        raise UserError(f"FROM, {format_time(from_ms)}, is after TO, {format_time(to_ms)}. Swap them.")
    if to_ms < layout.epoch_ms or from_ms > layout.last_ms:
        raise UserError(
            f"No ID falls in that span: this layout runs from {format_time(layout.epoch_ms)} to"
            f" {format_time(layout.last_ms)}. Check the times, --layout and --epoch-ms."
        )
    from_ms, to_ms = max(from_ms, layout.epoch_ms), min(to_ms, layout.last_ms)
    least, greatest = layout.bounds(from_ms, to_ms)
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
