"""`snowflaked ring`: change, inspect and query the hash rings."""

import itertools
import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path

import click

from snowflaked.base.errors import UserError, printable
from snowflaked.cli.files import ID_FILE, encoding_option, sheet_option
from snowflaked.cli.options import Command, Target, admin_options, bundle, json_option, server_options
from snowflaked.cli.output import print_json, print_table, warn
from snowflaked.cli.ring_input import as_user_error, batches, read_keys, read_nodes, refuse_files, some_nodes
from snowflaked.cli.ring_report import print_changed, print_plan, print_shares, spec_of, summary
from snowflaked.files.source import STDIN
from snowflaked.files.table import Options
from snowflaked.rings.algorithms import ALGORITHMS
from snowflaked.rings.ring import HashRing
from snowflaked.rings.spec import (
    MAX_POINTS,
    Change,
)
from snowflaked_client.errors import Conflict, NotFound, SnowflakedError

_table_options = bundle(
    "options",
    {
        "column": click.option("--column", metavar="NAME|NUMBER", help="The column or JSON key to read."),
        "encoding": encoding_option,
        "sheet": sheet_option,
        "raw": click.option(
            "--raw", is_flag=True, help="Take each argument and line literally, with no checks."
        ),
    },
    Options,
)
_if_version_option = click.option(
    "--if-version",
    type=click.IntRange(0, 2**62),
    metavar="N",
    help="Only if the ring is still at this version.",
)


def _node_options(command: Command) -> Command:
    file = click.option(
        "-f", "--file", type=ID_FILE, help="Nodes, one to a line, or a table of name and weight; - is stdin."
    )
    return click.argument("name")(click.argument("nodes", nargs=-1)(file(_table_options(command))))


def _shape_options(command: Command) -> Command:
    algorithm = click.option(
        "--algorithm",
        type=click.Choice(list(ALGORITHMS), case_sensitive=False),
        help="[default: as the ring has it, or ketama]",
    )
    virtual_nodes = click.option(
        "--virtual-nodes",
        type=click.IntRange(0, MAX_POINTS),
        metavar="N",
        help="Points for each unit of weight. [default: as the ring has it, or 160]",
    )
    hash_tag = click.option(
        "--hash-tag",
        metavar="XY",
        help="Hash only the part of a key between these two characters, such as '{}'. '' removes the tag."
        " [default: as the ring has it]",
    )
    return algorithm(virtual_nodes(hash_tag(command)))


@click.group()
def ring() -> None:
    """Change, inspect and query hash rings."""


@ring.command()
@_node_options
@_shape_options
@_if_version_option
@json_option
@admin_options
def put(
    name: str,
    nodes: tuple[str, ...],
    file: Path | None,
    options: Options,
    algorithm: str | None,
    virtual_nodes: int | None,
    hash_tag: str | None,
    if_version: int | None,
    as_json: bool,
    target: Target,
) -> None:
    """Create or replace a ring. Each node is NAME or NAME=WEIGHT."""
    weights = some_nodes(nodes, file, options)
    with target.connect(admin=True) as client:
        stored = client.put_ring(
            name,
            weights,
            algorithm=algorithm,
            virtual_nodes=virtual_nodes,
            hash_tag=hash_tag,
            version=if_version,
        )
    print_changed(stored, as_json)


@ring.command()
@_node_options
@json_option
@admin_options
def add(
    name: str, nodes: tuple[str, ...], file: Path | None, options: Options, as_json: bool, target: Target
) -> None:
    """Add nodes, or set their weights. Each node is NAME or NAME=WEIGHT."""
    weights = some_nodes(nodes, file, options)
    with target.connect(admin=True) as client:
        print_changed(client.add_ring_nodes(name, weights), as_json)


@ring.command()
@_node_options
@json_option
@admin_options
def remove(
    name: str, nodes: tuple[str, ...], file: Path | None, options: Options, as_json: bool, target: Target
) -> None:
    """Take nodes out of a ring. Each node is NAME or NAME=WEIGHT, whose weight is ignored."""
    names = list(some_nodes(nodes, file, options, new=False))
    with target.connect(admin=True) as client:
        print_changed(client.remove_ring_nodes(name, names), as_json)


@ring.command()
@click.argument("name")
@click.argument("nodes", nargs=-1, required=True)
@json_option
@admin_options
def down(name: str, nodes: tuple[str, ...], as_json: bool, target: Target) -> None:
    """Give these nodes' keys to the others until `ring up`. No other key moves."""
    with target.connect(admin=True) as client:
        print_changed(client.update_ring_nodes(name, nodes, down=True), as_json)


@ring.command()
@click.argument("name")
@click.argument("nodes", nargs=-1, required=True)
@json_option
@admin_options
def up(name: str, nodes: tuple[str, ...], as_json: bool, target: Target) -> None:
    """Give nodes that were down their keys back."""
    with target.connect(admin=True) as client:
        print_changed(client.update_ring_nodes(name, nodes, down=False), as_json)


@ring.command()
@click.argument("name")
@click.argument("zone")
@click.argument("nodes", nargs=-1, required=True)
@json_option
@admin_options
def zone(name: str, zone: str, nodes: tuple[str, ...], as_json: bool, target: Target) -> None:
    """Put nodes in a zone, or in none for ''. A key's replicas span zones, and its owner stays."""
    with target.connect(admin=True) as client:
        print_changed(client.update_ring_nodes(name, nodes, zone=zone), as_json)


@ring.command()
@click.argument("source")
@click.argument("name")
@click.option("--replace", is_flag=True, help="Overwrite NAME if it exists.")
@json_option
@admin_options
def copy(source: str, name: str, replace: bool, as_json: bool, target: Target) -> None:
    """Make the ring NAME, which places every key as SOURCE does now."""
    with target.connect(admin=True) as client:
        old = client.get_ring(source)
        try:
            stored = client.put_ring(
                name,
                old.nodes,
                algorithm=old.algorithm,
                virtual_nodes=old.virtual_nodes,
                hash_tag=old.hash_tag or "",
                down=old.down,
                zones=old.zones,
                version=None if replace else 0,
            )
        except Conflict:
            raise UserError(f"The ring {name!r} exists. Use another name, or give --replace.") from None
    print_changed(stored, as_json)


@ring.command()
@click.argument("name")
@_if_version_option
@admin_options
def delete(name: str, if_version: int | None, target: Target) -> None:
    """Delete a ring."""
    if if_version == 0:  # which the call would read as any version
        raise UserError("Versions count from 1. Give the ring's version, or leave --if-version out.")
    with target.connect(admin=True) as client:
        client.delete_ring(name, version=if_version)
    click.echo(f"Deleted {name}.")


@ring.command("list")
@json_option
@server_options
def list_(as_json: bool, target: Target) -> None:
    """List the rings."""
    rings = []
    with target.connect() as client:
        for name in client.list_rings():
            try:
                rings.append(client.get_ring(name))
            except NotFound:
                continue  # deleted since it was listed
            except SnowflakedError as error:
                warn(f"{printable(name)}: {error}")
    if as_json:
        print_json([summary(each) for each in rings])
    else:
        rows = ((r.name, r.version, len(r.nodes), r.algorithm, r.virtual_nodes) for r in rings)
        headers = ["Ring", "Version", "Nodes", "Algorithm", "Virtual nodes"]
        print_table(headers, rows, right=["Version", "Nodes", "Virtual nodes"])


@ring.command()
@click.argument("name")
@json_option
@server_options
def show(name: str, as_json: bool, target: Target) -> None:
    """Draw each node's exact share of the hash space."""
    with target.connect() as client:
        print_shares(client.get_ring(name), as_json)


@ring.command()
@click.argument("name")
@click.argument("keys", nargs=-1)
@click.option("-f", "--file", type=ID_FILE, help="Keys, one to a line, or a table; - is stdin.")
@_table_options
@click.option(
    "--replicas", type=click.IntRange(1), metavar="N", help="Print N distinct nodes, the owner first."
)
@json_option
@server_options
def lookup(
    name: str,
    keys: tuple[str, ...],
    file: Path | None,
    options: Options,
    replicas: int | None,
    as_json: bool,
    target: Target,
) -> None:
    """Print each key, a tab and its owner. With no key and no --file, keys come from stdin."""
    for key in keys:
        if any("\ud800" <= character <= "\udfff" for character in key):  # how Python holds a stray byte
            raise UserError(f"The key {os.fsencode(key)!r:.80} is not UTF-8. Convert it, as with iconv.")
    refuse_files(() if options.raw else keys)
    if len(keys) == 1 and "," in keys[0] and not options.raw:
        warn(f"{keys[0]!r:.80} is looked up as one key. Put spaces between keys, or give --raw.")
    if not keys and file is None:
        if sys.stdin and sys.stdin.isatty():
            raise UserError("No key was given. Give keys as arguments, in a --file, or through a pipe.")
        file = Path(STDIN)
    wanted = itertools.chain(keys, read_keys(file, options) if file else ())
    with target.connect() as client:
        if replicas is None:
            for batch in batches(wanted):
                _print_owners(batch, client.lookup_many(name, batch), as_json)
            return
        local = HashRing.from_ring(client.get_ring(name))  # or each key would cost a call
    for batch in batches(wanted):
        _print_replicas(batch, [local.lookup_replicas(key, replicas) for key in batch], as_json)


def _print_owners(keys: list[str], owners: list[str], as_json: bool) -> None:
    pairs = zip(keys, owners, strict=True)
    if as_json:
        _print_lines(json.dumps({"key": key, "node": node}) for key, node in pairs)
    else:
        _print_lines(f"{printable(key)}\t{printable(node)}" for key, node in pairs)


def _print_replicas(keys: list[str], replicas: list[list[str]], as_json: bool) -> None:
    pairs = zip(keys, replicas, strict=True)
    if as_json:
        _print_lines(json.dumps({"key": key, "node": nodes[0], "replicas": nodes}) for key, nodes in pairs)
    else:
        _print_lines("\t".join(map(printable, [key, *nodes])) for key, nodes in pairs)


def _print_lines(lines: Iterable[str]) -> None:
    click.echo("\n".join(lines))


class _Plan(click.Command):
    """Notes the arguments before the first --add or --remove, since click forgets their order."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Saves the leading arguments in `ctx.meta`, then parses as usual."""
        ctx.meta["leading"] = list(
            itertools.takewhile(lambda a: not a.startswith(("--add", "--remove")), args)
        )
        return super().parse_args(ctx, args)


@ring.command(cls=_Plan)
@_node_options
@click.option("--add", "added", multiple=True, metavar="NAME[=WEIGHT]", help="A node to add. Repeatable.")
@click.option("--remove", "removed", multiple=True, metavar="NAME", help="A node to take out. Repeatable.")
@_shape_options
@json_option
@server_options
def plan(
    name: str,
    nodes: tuple[str, ...],
    file: Path | None,
    options: Options,
    added: tuple[str, ...],
    removed: tuple[str, ...],
    algorithm: str | None,
    virtual_nodes: int | None,
    hash_tag: str | None,
    as_json: bool,
    target: Target,
) -> None:
    """Say which keys a change would move, and change nothing.

    NODES or --file is the whole new ring, as for `put`. --add and --remove start from the present one.
    """
    if not (nodes or file or added or removed or algorithm) and virtual_nodes is None and hash_tag is None:
        raise UserError("No change was given. Give --add, --remove, or the whole ring as for `ring put`.")
    if late := [node for node in nodes if node not in click.get_current_context().meta["leading"]]:
        raise UserError(
            f"{late[0]!r:.80} would be read as the whole new ring. Repeat --add or --remove for each"
            " node, or give the whole ring before them."
        )
    with target.connect() as client:
        present = client.get_ring(name)
    with as_user_error():
        weights = read_nodes(nodes, file, options) or dict(present.nodes)
        for node in read_nodes(removed, None, options, new=False):
            if weights.pop(node, None) is None:
                raise UserError(f"The ring {name!r} has no node {node!r}. See `snowflaked ring show {name}`.")
        weights |= read_nodes(added, None, options)
        changed = Change(weights, algorithm, virtual_nodes, hash_tag).applied_to(spec_of(present))
    print_plan(present, changed, as_json)
