import contextlib
import tempfile
from pathlib import Path

import click

from benchmark import (
    client,
    cluster,
    counters,
    http,
    ids,
    java_rings,
    ledger,
    quotas,
    rings,
    shortcuts,
    sizing,
)
from benchmark.chart import chart
from benchmark.rig import Rig

PARTS = {
    "ids": ids.measure_ids,
    "redis": ids.measure_redis,
    "cpu": ids.measure_cpu,
    "tls": ids.measure_tls,
    "http": http.measure_http,
    "shortcuts": shortcuts.measure_shortcuts,
    "dialects": ids.measure_dialects,
    "rest": ids.measure_rest,
    "overload": ids.measure_overload,
    "memory": ids.measure_memory,
    "scraping": ids.measure_scraping,
    "cluster": cluster.measure_cluster,
    "counters": counters.measure_counters,
    "ordered": counters.measure_ordered,
    "idle-counters": counters.measure_idle,
    "rings": rings.measure_rings,
    "java-rings": java_rings.measure_java_rings,
    "quotas": quotas.measure_quotas,
    "ledger": ledger.measure_ledger,
    "reconcile": ledger.measure_reconcile,
    "client": client.measure_client,
    "sizing": sizing.measure_sizing,
}


@click.command(context_settings={"show_default": True})
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--rounds", type=click.IntRange(1, 100), default=7, help="How often each contestant runs.")
@click.option("--seconds", type=click.FloatRange(0.05, 60), default=1.0, help="The length of one run.")
@click.option("--chart", "chart_file", type=click.Path(path_type=Path), help="Draw the part `ids` as SVG.")
def main(parts: tuple[str, ...], rounds: int, seconds: float, chart_file: Path | None) -> None:
    """Measure the PARTS, or all but `redis` and `sizing`, on loopback, and print a table for each."""
    for name in parts or [name for name in PARTS if name not in ("redis", "sizing")]:
        click.echo(f"\n## {name}\n\n| Load | snowflaked | Beside | Ratio |\n|---|--:|---|--:|")
        with tempfile.TemporaryDirectory() as home, contextlib.ExitStack() as cleanup:
            rig = Rig(Path(home), rounds, seconds, cleanup)
            for row in PARTS[name](rig):
                click.echo(row.markdown())
        if chart_file and rig.charted:
            chart_file.write_text(chart(rig.charted))


if __name__ == "__main__":
    main(prog_name="scripts/bench")
