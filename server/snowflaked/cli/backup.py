"""`snowflaked backup` and `snowflaked restore`."""

from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import click

from snowflaked.base.errors import printable
from snowflaked.base.times import format_time
from snowflaked.cli.cluster import read_cluster, with_session, zookeeper_time
from snowflaked.cli.files import open_output
from snowflaked.cli.options import json_option, setting, zookeeper_options
from snowflaked.cli.output import print_json, warn
from snowflaked_client._common.zookeeper import ZooKeeperConfig

if TYPE_CHECKING:
    from snowflaked.ops.backup import Backup
    from snowflaked.zookeeper.session import Session

MAX_BACKUP_LINES = 10_000_000


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path), default="-")
@zookeeper_options(required=True)
def backup(file: Path, zookeeper: ZooKeeperConfig) -> None:
    """Save a cluster's layout, slots, rings, quotas and counters to FILE, or to stdout."""
    from snowflaked.ops.backup import take_backup

    async def take(session: "Session") -> "tuple[Backup, list[str]]":
        return await take_backup(session, await read_cluster(session), await zookeeper_time(session))

    saved, left_out = with_session(zookeeper, take)
    for line in left_out:
        warn(printable(line))
    save(saved, file)


def save(saved: "Backup", file: Path) -> None:
    """Writes a backup to a file or to stdout."""
    with open_output(file) as out:
        out.write(saved.to_json())
    if str(file) != "-":
        click.echo(f"Saved {_contents(saved)} to {file}.")


@click.command()
@click.argument("file", required=False)
@click.option("-f", "--file", "named_file", metavar="FILE", help="The same as FILE.")
@setting(
    "--lease-s",
    type=click.FloatRange(1, 604_800),
    default=3600,
    help="The longest --lease-s of any server, if the backup does not show it.",
)
@click.option(
    "--exact", is_flag=True, help="No server has reached ZooKeeper since the backup: fence nothing."
)
@click.option("--all-stopped", is_flag=True, help="No server is running: free every slot within seconds.")
@setting(
    "--max-clock-skew-ms",
    type=click.IntRange(100, 86_400_000),
    default=10_000,
    help="The largest of any server, for --all-stopped.",
)
@json_option
@zookeeper_options(required=True, help="The ZooKeeper to restore into.")
def restore(
    file: str | None,
    named_file: str | None,
    lease_s: float,
    exact: bool,
    all_stopped: bool,
    max_clock_skew_ms: int,
    as_json: bool,
    zookeeper: ZooKeeperConfig,
) -> None:
    """Load a backup into a ZooKeeper that is empty or was rolled back. Stop any old ensemble first.

    Slots may have changed hands since the backup, so all are fenced for the length of a lease: a server
    whose lease still runs takes its slot back, and new servers wait. With --all-stopped, servers wait
    only three times --max-clock-skew-ms, but a server that does run would repeat IDs.
    """
    from snowflaked.files.text import open_text
    from snowflaked.ops.backup import Backup, refuse_running_servers, restore_exactly, restore_fenced

    if (file is None) == (named_file is None):
        raise click.UsageError("Give one backup file, or - for standard input.")
    if exact and all_stopped:
        raise click.UsageError("Give either --exact or --all-stopped.")
    with open_text(file or named_file or "") as text:
        saved = Backup.from_json("".join(islice(text, MAX_BACKUP_LINES)), text.name)

    async def work(session: "Session") -> tuple[int | None, list[str]]:
        if exact:
            return None, await restore_exactly(session, saved)
        if all_stopped:
            await refuse_running_servers(session, saved)
        now_ms = await zookeeper_time(session)
        free_from_ms = saved.free_from_ms(now_ms, max_clock_skew_ms) if all_stopped else None
        fence_ms, kept = await restore_fenced(session, saved, int(lease_s * 1000), now_ms, free_from_ms)
        return free_from_ms or fence_ms, kept

    fenced_until_ms, kept = with_session(zookeeper, work)
    if as_json:
        print_json({"cluster_id": saved.cluster.cluster_id, "fenced_until_ms": fenced_until_ms, "kept": kept})
        return
    click.echo(f"Restored {_contents(saved)}, as of {format_time(saved.taken_ms)}.")
    if kept:
        warn(f"{len(kept)} znodes were up to date or unreadable, and are unchanged: {', '.join(kept[:5])}")
    if fenced_until_ms and all_stopped:
        click.echo(f"Start the servers. They issue IDs from {format_time(fenced_until_ms)}.")
    elif fenced_until_ms:
        until = format_time(fenced_until_ms)
        click.echo(f"Servers with a running lease take their slots back. Others wait until {until}.")


def _contents(saved: "Backup") -> str:
    counts = "".join(f", {name}: {len(found)}" for name, found in saved.documents.items())
    counts += f", counters: {len(saved.counters.records)}" * bool(saved.counters.records)
    return f"cluster {saved.cluster.cluster_id} (slots: {len(saved.slots)}{counts})"
