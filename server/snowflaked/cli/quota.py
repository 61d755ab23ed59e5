"""`snowflaked quota`: list and change the quotas of a running server or cluster."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from snowflaked.base.errors import UserError
from snowflaked.cli.options import Target, admin_options, json_option, server_options
from snowflaked.cli.output import print_json, print_table
from snowflaked.limits.quota import (
    SCOPES,
    SERVER,
    check_subject,
    format_number,
    make_quota,
    quota_name_for,
    split_assignment,
)

if TYPE_CHECKING:
    from snowflaked_client import Quota


@click.group()
def quota() -> None:
    """Limit the IDs that a useragent takes."""


@quota.command("set")
@click.argument("words", nargs=-1, required=True, metavar="AGENT RATE")
@click.option("--burst-s", type=float, default=1.0, help="Seconds of unused rate that are saved up.")
@click.option("--warmup-s", type=float, default=0.0, help="Seconds to ramp up from a third of the rate.")
@click.option("--max-wait-ms", type=int, default=0, help="How long a call over the quota may wait.")
@click.option(
    "--scope", type=click.Choice(SCOPES), default=SERVER, help="Count on each server, or across all."
)
@json_option
@admin_options
def set_(words: tuple[str, ...], as_json: bool, target: Target, **settings: object) -> None:
    """Store a quota of RATE IDs a second.

    AGENT is a useragent, a prefix such as 'team-*' whose useragents share the rate, or '*' to give every
    other useragent that rate. AGENT=RATE works too. The quota replaces the whole of an earlier one, and wins
    over the servers' settings.
    """
    if len(words) > 2:
        raise UserError("Give one useragent and one rate. Put * in quotes, or the shell expands it.")
    useragent, rate = words if len(words) == 2 else split_assignment(words[0])
    checked = make_quota(useragent, {"rate": rate, **settings})
    with target.connect(admin=True) as client:
        stored = client.put_quota(useragent, **asdict(checked))
    if as_json:
        print_json(asdict(stored))
    else:
        _print_quotas([stored])


@quota.command("list")
@json_option
@server_options
def list_(as_json: bool, target: Target) -> None:
    """Show the quotas in force on a server, where each comes from, and its use across the cluster."""
    from snowflaked_client.errors import UnsupportedCall

    with target.connect() as client:
        quotas = client.list_quotas()
        try:
            use = client.get_quota_use() if quotas else None
        except UnsupportedCall:
            use = None
            click.echo("This server is of an older release, which does not measure the use.", err=True)
    used = {name: round(rate, 3) for name, rate in use.ids_per_s.items()} if use else {}
    if use and use.servers_counted < use.servers:
        click.echo(
            f"The use is that of {use.servers_counted} of {use.servers} servers. The others did not answer in"
            " time, or are of an older release.",
            err=True,
        )
    if as_json:
        counted = {"servers": use and use.servers, "servers_counted": use and use.servers_counted}
        print_json([asdict(each) | {"used_per_s": used.get(each.useragent)} | counted for each in quotas])
    elif quotas:
        _print_quotas(quotas, used)
    else:
        click.echo("There are no quotas. Set one with `snowflaked quota set AGENT RATE`.")


@quota.command()
@click.argument("useragent", metavar="AGENT")
@json_option
@admin_options
def remove(useragent: str, as_json: bool, target: Target) -> None:
    """Remove a stored quota, and show the one that applies in its place."""
    check_subject(useragent)
    with target.connect(admin=True) as client:
        client.delete_quota(useragent)
        quotas = {each.useragent: each for each in client.list_quotas()}
    successor = quotas.get(quota_name_for(useragent, quotas) or "")
    if as_json:
        print_json({"removed": useragent, "in_force": successor and asdict(successor)})
    elif successor:
        click.echo(f"Removed the stored quota for {useragent}. This one applies now:")
        _print_quotas([successor])
    else:
        click.echo(f"Removed the quota for {useragent}.")


def _print_quotas(quotas: "list[Quota]", used: Mapping[str, float] | None = None) -> None:
    numbers = ("rate", "burst_s", "warmup_s", "max_wait_ms")
    rows = [
        [each.useragent, *(format_number(getattr(each, name)) for name in numbers), each.source, each.scope]
        for each in quotas
    ]
    header = ["useragent", *numbers, "source", "scope"]
    if used is not None:
        header.append("used_per_s")
        for row in rows:
            row.append(format_number(used[row[0]]) if row[0] in used else "-")
    print_table(header, rows, right=(*numbers, "used_per_s"))
