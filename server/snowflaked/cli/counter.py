"""`snowflaked counter`: create, inspect and import counters."""

import sys
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from snowflaked.base.errors import UserError
from snowflaked.cli.files import ID_FILE, encoding_option, file_option, one_file, print_notes, sheet_option
from snowflaked.cli.options import Target, admin_options, json_option, server_options
from snowflaked.cli.output import print_json, print_table, warn
from snowflaked.counters.record import LARGEST, MAX_COUNTERS, MAX_RATE, check_name
from snowflaked_client.errors import InvalidRequest, SnowflakedError

if TYPE_CHECKING:
    from snowflaked_client import Client, Counter

NUMBER = click.IntRange(1, LARGEST)
RATE = click.IntRange(1, MAX_RATE)

max_option = click.option("--max", "max_value", type=NUMBER, metavar="N", help="The last number.")
rate_option = click.option("--rate", type=RATE, metavar="N", help="The most numbers to reserve in a second.")
burst_option = click.option("--burst", type=RATE, metavar="N", help="The most numbers to reserve at once.")


@click.group()
def counter() -> None:
    """Small, dense numbers for each name, such as order numbers."""


@counter.command()
@click.argument("name")
@click.option("--start", type=NUMBER, metavar="N", help="The first number.  [default: 1]")
@max_option
@click.option("--ordered", is_flag=True, help="Rise across all servers, with a ZooKeeper write per batch.")
@rate_option
@burst_option
@json_option
@admin_options
def create(
    name: str, start: int | None, ordered: bool, as_json: bool, target: Target, **limits: int | None
) -> None:
    """Create a counter. Under a deleted name, it starts above the old one.

    After data loss a counter jumps by all that --rate and --burst would have allowed, so lower values make a
    smaller gap.
    """
    with target.connect(admin=True) as client:
        made = client.create_counter(name, start=start, ordered=ordered, **limits)
    if made.start != (start or 1):
        warn(f"{name} starts at {made.start}, above the deleted counter of that name.")
    _print_one(made, as_json)


@counter.command("list")
@json_option
@server_options
def list_(as_json: bool, target: Target) -> None:
    """Show every counter. `next` is the lowest number that no server has reserved."""
    with target.connect() as client:
        counters = _all(client)
    if as_json:
        print_json([_to_json(each) for each in counters])
    elif counters:
        _print_table(counters)
    else:
        click.echo("There are no counters. Make one with `snowflaked counter create NAME`.")


@counter.command()
@click.argument("name")
@json_option
@server_options
def show(name: str, as_json: bool, target: Target) -> None:
    """Show a counter. `next` is the lowest number that no server has reserved."""
    with target.connect() as client:
        _print_one(client.get_counter(name), as_json)


@counter.command("raise")
@click.argument("name")
@click.option("--to", "next_value", type=NUMBER, metavar="N", help="Issue no more numbers below this one.")
@max_option
@rate_option
@burst_option
@json_option
@admin_options
def raise_(name: str, as_json: bool, target: Target, **least: int | None) -> None:
    """Raise a counter, or its limits. A server that is cut off from ZooKeeper goes on with its reserve."""
    if not any(least.values()):
        raise click.UsageError("Give --to, --max, --rate or --burst.")
    with target.connect(admin=True) as client:
        _print_one(client.raise_counter(name, **least), as_json)


@counter.command()
@click.argument("name")
@json_option
@admin_options
def delete(name: str, as_json: bool, target: Target) -> None:
    """Delete a counter. Its highest number is remembered."""
    with target.connect(admin=True) as client:
        client.delete_counter(name)
    if as_json:
        print_json({"deleted": name})
    else:
        click.echo(f"Deleted the counter {name}.")


class _Step(NamedTuple):
    name: str
    action: str  # create or raise
    leaf_max_id: int
    next_value: int


@counter.command("import")
@click.argument("file", type=ID_FILE, required=False)
@file_option
@click.option(
    "--margin",
    type=click.IntRange(0, LARGEST),
    default=0,
    metavar="N",
    help="Numbers to leave free above each max_id, for Leaf servers that still run.",
)
@click.option("--yes", is_flag=True, help="Carry out the plan without asking.")
@encoding_option
@sheet_option
@json_option
@admin_options
def import_(
    file: Path | None,
    file_option: Path | None,
    margin: int,
    yes: bool,
    encoding: str | None,
    sheet: str | None,
    as_json: bool,
    target: Target,
) -> None:
    """Create or raise a counter for each row in an export of Leaf's table leaf_alloc.

    It shows its plan, and changes nothing without --yes or your answer. It is safe to run again.
    """
    from snowflaked.files.leaf_alloc import LeafAllocReader
    from snowflaked.files.source import open_source
    from snowflaked.files.table import Options

    with open_source(one_file(file, file_option)) as source:
        reader = LeafAllocReader(source, Options(None, encoding, sheet))
        rows = reader.next_numbers(_check_name, MAX_COUNTERS)
    print_notes(reader)
    with target.connect(admin=True) as client:
        plan = _plan(rows, margin, {each.name: each for each in _all(client)})
        if not as_json:
            numbers = ("leaf max_id", "starts at or above")
            print_table(["counter", "action", *numbers], plan, right=numbers)
            yes = yes or (sys.stdin.isatty() and click.confirm("Carry this out?"))
        if yes:
            _carry_out(client, plan)
    if as_json:
        steps = [{key: str(value) for key, value in step._asdict().items()} for step in plan]
        print_json({"applied": yes, "counters": steps})
    else:
        click.echo(f"Imported {len(plan)} counters." if yes else "Nothing was changed. Add --yes to do this.")


def _check_name(name: str) -> None:
    try:
        check_name(name)
    except InvalidRequest as error:
        raise ValueError(error.message) from None


def _plan(rows: dict[str, int], margin: int, there: "dict[str, Counter]") -> list[_Step]:
    plan = []
    for name, max_id in rows.items():
        first, last = max(max_id + margin, 1), there[name].max_value if name in there else LARGEST
        if first > last:
            raise UserError(f"{name} would start at {first}, above its max, {last}. Nothing was changed.")
        plan.append(_Step(name, "raise" if name in there else "create", max_id, first))
    return plan


def _carry_out(client: "Client", plan: list[_Step]) -> None:
    for done, step in enumerate(plan):
        try:
            if step.action == "create":
                client.create_counter(step.name, start=step.next_value)
            else:
                client.raise_counter(step.name, next_value=step.next_value)
        except SnowflakedError as error:
            raise UserError(f"{error} {done} of {len(plan)} counters are imported. Run this again.") from None


def _all(client: "Client") -> "list[Counter]":
    counters: list[Counter] = []
    while page := client.list_counters(after=counters[-1].name if counters else ""):
        counters += page
    return counters


def _to_json(each: "Counter") -> dict[str, object]:
    return asdict(each) | {key: str(getattr(each, key)) for key in ("start", "next_value", "max_value")}


def _print_one(each: "Counter", as_json: bool) -> None:
    if as_json:
        print_json(_to_json(each))
    else:
        _print_table([each])


def _print_table(counters: "Iterable[Counter]") -> None:
    numbers = ("start", "next", "max", "rate", "burst")
    rows = (
        [
            each.name,
            "ordered" if each.ordered else "default",
            each.start,
            each.next_value,
            "none" if each.max_value == LARGEST else each.max_value,
            each.rate,
            each.burst,
        ]
        for each in counters
    )
    print_table(["counter", "kind", *numbers], rows, right=numbers)
