"""`snowflaked id` and `snowflaked status`."""

import sys
import time
from dataclasses import asdict

import click

from snowflaked.base.errors import printable
from snowflaked.base.times import format_duration, format_time
from snowflaked.cli.options import Target, json_option, server_options, setting
from snowflaked.cli.output import print_json, warn
from snowflaked.ids.layout import Layout
from snowflaked_client.errors import InvalidRequest, RateLimited

_YEAR_10000_MS = 253_402_300_800_000


@click.command("id")
@click.option("-n", "--count", type=click.IntRange(min=1), default=1, help="How many IDs to print.")
@setting("--useragent", default="snowflaked-cli", help="The useragent to send with each call.")
@server_options
def id_(count: int, useragent: str, target: Target) -> None:
    """Print new IDs, one a line."""
    most = 10_000
    with target.connect(useragent=useragent) as client:
        while count:
            size = min(count, most)
            try:
                ids = client.get_ids(size)
            except InvalidRequest as error:
                if not error.max_count or error.max_count >= size:
                    raise
                most = error.max_count  # a quota allows only smaller batches
                continue
            except RateLimited as error:
                if error.retry_after_ms > target.timeout_s * 1000:
                    raise
                time.sleep(error.retry_after_ms / 1000)
                continue
            click.echo("\n".join(map(str, ids)))
            count -= size


@click.command()
@json_option
@server_options
def status(as_json: bool, target: Target) -> None:
    """Show a server's version, slot, layout and readiness. Exits with 1 if it is not ready.

    It also says whether JavaScript can hold the IDs as numbers, and until when. Of several servers it shows
    one, and warns of each that it cannot reach. `snowflaked health` shows them all.
    """
    with target.connect() as client:
        info = client.describe()
    layout = Layout(**asdict(info.layout))
    safe_until_ms = layout.javascript_safe_until_ms
    safe = info.timestamp_ms <= safe_until_ms
    if as_json:
        print_json(asdict(info) | {"javascript_safe": safe, "javascript_safe_until_ms": safe_until_ms})
    else:
        worker = "none" if info.worker_id is None else info.worker_id
        lines = {
            "server": f"{info.address}, snowflaked {info.version}",
            "ready": "yes" if info.ready else f"no: {info.reason}",
            "slot": f"datacenter {info.datacenter_id}, worker {worker}",
            "cluster": info.cluster_id or "none",
            "clock": format_time(info.timestamp_ms),
            "layout": f"{layout}, until {_end(layout.last_ms)}",
            "numbers": f"safe for JavaScript until {_end(safe_until_ms)}"
            if safe
            else f"not safe for JavaScript since {format_time(safe_until_ms + 1)}: send IDs as strings",
        }
        if info.warning:
            lines["warning"] = info.warning
        for name, value in lines.items():
            click.echo(f"{name:<8} {printable(value)}")
    _warn_of_outages(target)
    sys.exit(0 if info.ready else 1)


def _warn_of_outages(target: Target) -> None:
    from snowflaked.ops.health.outside import ask_servers

    for report in ask_servers(target.addresses(), target.tls_context(), target.timeout_s):
        server = report.server
        if not server.answered:
            warn(f"Cannot reach {server.address}: {server.reason}.")
        elif report.zookeeper_problem:
            left = format_duration(server.lease_left_ms or 0)
            warn(f"{server.address} has {left} of its lease left. {report.zookeeper_problem}")


def _end(ms: int) -> str:
    return format_time(ms) if ms < _YEAR_10000_MS else "after the year 9999"
