"""`snowflaked health`."""

import logging
import sys
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from snowflaked.base.errors import printable
from snowflaked.base.steps import finish
from snowflaked.cli.options import Target, json_option, server_options, zookeeper_options
from snowflaked.cli.output import print_table
from snowflaked_client._common.zookeeper import ZooKeeperConfig

if TYPE_CHECKING:
    from snowflaked.ops.health.snapshot import Snapshot

EXIT_STATUSES = {"ok": 0, "degraded": 1, "down": 2}


@click.command()
@json_option
@server_options
@zookeeper_options(required=False, help="Ask the servers of the cluster in this ZooKeeper.")
def health(as_json: bool, target: Target, zookeeper: ZooKeeperConfig | None) -> None:
    """Ask all servers at once, and list each problem with what to do about it.

    Name them with --server A,B,C, with --zookeeper, or with both. --timeout-s is the deadline for all of it.
    Exits with 0 if all is well, 1 if there is a problem, and 2 if no server can issue an ID.
    """
    from snowflaked.ops.health.outside import take_snapshot

    logging.getLogger("kazoo").setLevel(logging.CRITICAL + 1)  # the problem says why attempts failed
    named = click.get_current_context().get_parameter_source("server") is not ParameterSource.DEFAULT
    addresses = target.addresses() if named or not zookeeper else []
    snapshot = take_snapshot(addresses, zookeeper, target.tls_context(), target.timeout_s)
    if as_json:
        click.echo(finish(snapshot.to_json()))
    else:
        _print(snapshot)
    sys.exit(EXIT_STATUSES[snapshot.verdict])


def _print(snapshot: "Snapshot") -> None:
    from snowflaked.ops.health.snapshot import some

    if rows := [server.cells() for server in snapshot.servers]:
        headings = [heading.upper() for heading in rows[0]]
        print_table(headings, [list(row.values()) for row in rows], right=headings[3:6])
        click.echo()
    for problem in snapshot.problems:
        where = some(problem.servers) or "cluster"
        click.echo(f"{printable(f'[{problem.kind}] {where}')}\n  {printable(problem.message)}")
        click.echo(f"  To do: {printable(problem.fix)}\n")
    click.echo(f"{snapshot.verdict.upper()}: {snapshot.summary}")
