"""`snowflaked state`: a server's state directory."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from snowflaked.base.errors import UserError
from snowflaked.base.times import format_time
from snowflaked.cli.options import json_option, state_dir_option
from snowflaked.cli.output import print_json

if TYPE_CHECKING:
    from snowflaked.leases.disk.state_file import StateFile
    from snowflaked.leases.rules.state import State


@click.group()
def state() -> None:
    """Inspect a state directory, or repair that of a stopped server."""


@state.command()
@state_dir_option
@json_option
def show(state_dir: Path, as_json: bool) -> None:
    """Show the layout, the cluster, the lease and the marks."""
    found = _read(state_dir)
    lease = found.lease
    if as_json:
        held = lease and {"slot": str(lease.slot), "address": lease.address, "until_ms": lease.until_ms}
        shown = {key: found.to_dict()[key] for key in ("layout", "cluster_id", "not_before_ms", "marks")}
        print_json(shown | {"lease": held})
        return
    click.echo(f"layout   {found.layout}\ncluster  {found.cluster_id or 'none'}")
    if lease:
        end = f"until {format_time(lease.until_ms)}" if lease.until_ms else "if ZooKeeper confirms it"
        click.echo(f"lease    slot {lease.slot} for {lease.address}, {end}")
    if found.not_before_ms:
        click.echo(f"floor    {format_time(found.not_before_ms)}, from --not-before")
    for slot, mark_ms in sorted(found.marks.items()):
        click.echo(f"mark     slot {slot}, {format_time(mark_ms)}")


@state.command("forget-lease")
@state_dir_option
def forget_lease(state_dir: Path) -> None:
    """Delete the lease and its token. Run this on a directory that was restored or cloned."""
    with _opened(state_dir) as (file, found):
        file.write_now(replace(found, lease=None))
    click.echo("The directory holds no lease now. The next start claims a slot again.")


@state.command("leave-cluster")
@state_dir_option
def leave_cluster(state_dir: Path) -> None:
    """Forget the cluster and the lease, so that the directory can serve alone or in another cluster.

    Two clusters, or a cluster and a standalone server, repeat each other's IDs wherever they share a slot.
    """
    with _opened(state_dir) as (file, found):
        file.write_now(found.without_cluster())
    click.echo("The directory belongs to no cluster now. Its marks are kept.")


@state.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path), default="-")
@state_dir_option
def backup(file: Path, state_dir: Path) -> None:
    """Make a backup for `snowflaked restore` from this server's copies, when ZooKeeper is lost."""
    from snowflaked.cli.backup import save
    from snowflaked.ops.backup import backup_from_copies

    found = _read(state_dir)
    if found.cluster is None:
        raise UserError(f"{state_dir} belongs to no cluster. Give the --state-dir of a clustered server.")
    save(backup_from_copies(found.cluster, state_dir / "cache", found), file)


def _read(state_dir: Path) -> "State":
    from snowflaked.leases.disk.state_file import read_state

    if not (state_dir / "state").exists():
        raise UserError(f"{state_dir} holds no snowflaked state. Give the server's --state-dir.")
    return read_state(state_dir)


@contextlib.contextmanager
def _opened(state_dir: Path) -> "Iterator[tuple[StateFile, State]]":
    from snowflaked.leases.disk.state_file import StateFile

    _read(state_dir)  # before the lock, which would create the directory
    with contextlib.closing(StateFile(state_dir)) as file:
        assert file.state is not None
        yield file, file.state
