"""`snowflaked workers`: the slots of a cluster."""

import re
from typing import TYPE_CHECKING, Any

import click

from snowflaked.base.errors import UserError, printable
from snowflaked.base.times import format_duration, wall_ms
from snowflaked.cli.cluster import read_cluster, with_session, zookeeper_time
from snowflaked.cli.options import Target, call_options, json_option, setting, zookeeper_options
from snowflaked.cli.output import print_json, print_table, warn
from snowflaked.ids.layout import Slot
from snowflaked_client._common.zookeeper import ZooKeeperConfig

if TYPE_CHECKING:
    from snowflaked.leases.cluster.admin import Entry
    from snowflaked.zookeeper.session import Session


@click.group(invoke_without_command=True)
@json_option
@zookeeper_options(required=False)
@call_options
def workers(as_json: bool, zookeeper: ZooKeeperConfig | None, target: Target) -> None:
    """Show each slot of a cluster: its owner, its lease and its clock.

    An owner whose heartbeat is off is asked for the cause, with the TLS options.
    """
    from snowflaked.leases.cluster.admin import read_slots

    context = click.get_current_context()
    context.obj = zookeeper
    if context.invoked_subcommand:
        return

    async def read(session: "Session") -> "list[Entry]":
        return await read_slots(session, (await read_cluster(session)).fence_ms)

    rows = [_describe(entry) for entry in with_session(_required(zookeeper), read)]
    _find_causes(rows, target)
    if as_json:
        print_json(rows)
        return
    print_table(
        ["SLOT", "STATE", "OWNER", "ALIVE", "HEARTBEAT AGE", "LEASE LEFT", "CLOCK SKEW"],
        (
            [
                Slot(row["datacenter_id"], row["worker_id"]),
                row["state"],
                row["address"] or "-",
                "yes" if row["alive"] else "no",
                "-" if row["heartbeat_age_ms"] is None else format_duration(row["heartbeat_age_ms"]),
                format_duration(row["lease_left_ms"]) if row["lease_left_ms"] else "-",
                "-" if row["clock_skew_ms"] is None else f"{row['clock_skew_ms']:+} ms",
            ]
            for row in rows
        ),
        right=["HEARTBEAT AGE", "LEASE LEFT", "CLOCK SKEW"],
    )
    for row in rows:
        if row["problem"]:
            warn(printable(f"{row['address']}: {row['problem']}"))


@workers.command()
@click.argument("slot")
@setting(
    "--datacenter-id", type=click.IntRange(min=0), default=0, help="For a SLOT that is only a worker ID."
)
@click.option("--force", is_flag=True, help="Confirm that the holder is gone for good.")
@zookeeper_options(required=False)
def release(slot: str, datacenter_id: int, force: bool, zookeeper: ZooKeeperConfig | None) -> None:
    """Free SLOT (DATACENTER-WORKER, or WORKER) before its lease ends.

    This risks duplicate IDs if the holder is only cut off, or restarts.
    """
    from snowflaked.leases.cluster.admin import RELEASE_RISK, force_release

    if not (named := re.fullmatch(r"(?:([0-9]{1,5})-)?([0-9]{1,5})", slot)):
        raise UserError(f"{slot!r} is not a slot. Write DATACENTER-WORKER, as in 0-3.")
    which = Slot(int(named[1] or datacenter_id), int(named[2]))

    async def work(session: "Session") -> bool:
        cluster = await read_cluster(session)
        return await force_release(session, cluster, which, await zookeeper_time(session), confirmed=force)

    if with_session(_required(zookeeper or click.get_current_context().obj), work):
        click.echo(f"Released slot {which}.")
        warn(RELEASE_RISK)
    else:
        click.echo(f"Slot {which} is free already.")


def _required(zookeeper: ZooKeeperConfig | None) -> ZooKeeperConfig:
    if zookeeper is None:
        raise click.UsageError("Missing option '--zookeeper'.")
    return zookeeper


def _describe(entry: "Entry") -> dict[str, Any]:
    record, now_ms = entry.record, wall_ms()
    return {
        **entry.slot._asdict(),
        "state": entry.state(now_ms),
        "address": record and record.address,
        "alive": entry.alive,
        "heartbeat_age_ms": now_ms - record.heartbeat_ms if record and record.heartbeat_ms else None,
        "lease_left_ms": record.leased_until_ms - now_ms if record and not record.is_free(now_ms) else 0,
        "clock_skew_ms": entry.skew_ms,
        "problem": None,
    }


def _find_causes(rows: list[dict[str, Any]], target: Target) -> None:
    """Asks each live owner whose heartbeat is off or late, and corrects its row.

    A heartbeat stops at the mark and includes a lead, so a failed disk or a lead looks like clock skew.
    """
    from snowflaked.leases.rules.slots import HEARTBEAT_MS
    from snowflaked.ops.health.diagnosis import MAX_SKEW_MS, problems_of
    from snowflaked.ops.health.outside import ask_servers

    odd = [
        row
        for row in rows
        if row["clock_skew_ms"] is not None
        and (abs(row["clock_skew_ms"]) > MAX_SKEW_MS or row["heartbeat_age_ms"] > 2 * HEARTBEAT_MS)
    ]
    reports = (
        ask_servers([row["address"] for row in odd], target.tls_context(), target.timeout_s) if odd else []
    )
    for row, report in zip(odd, reports, strict=True):
        causes = [report.zookeeper_problem, *(problem.message for problem in problems_of(report))]
        if report.server.answered:
            row["clock_skew_ms"] = report.server.clock_skew_ms
        elif abs(row["clock_skew_ms"]) > MAX_SKEW_MS:
            causes.append(
                f"Its heartbeat is off by {row['clock_skew_ms']:+} ms: check its clock and its disk."
            )
            row["clock_skew_ms"] = None
        row["problem"] = " ".join(filter(None, causes)) or None
