"""scripts/soak."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from statistics import median, median_low

import click

from snowflaked.cli.options import json_option
from snowflaked.config.value_types import number
from trials.frame import conclude, markdown_table, stop_cleanly, tracebacks, workspace
from trials.pacing import Pacer
from trials.soak.bad_input import BadInput
from trials.soak.flatness import RULES, Period, Verdict, judge
from trials.soak.load import Load
from trials.soak.rig import Rig

FEWEST_PERIODS = 8
SAMPLE_EVERY_S = 0.1


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--minutes", type=number(0.05, 1440), default="20", metavar="N", help="From 0.05 to 1440.")
@json_option
def main(minutes: float, as_json: bool) -> None:
    """Runs a server with every feature on, under steady load, connection churn and bad input.

    Exits with 1 if memory, descriptors or p99 grow, an ID repeats, an answer is wrong, or the server logs a
    traceback.
    """
    sys.setswitchinterval(0.0005)  # or the p99 would be our own threads' wait for the GIL
    with workspace("soak") as space:
        rig, pacer = Rig(space), Pacer()
        load = Load(rig)
        space.on_exit.callback(pacer.stop)
        load.start(pacer)
        BadInput(rig).start(pacer)
        periods = list(_watch(rig, load, minutes))
        if not rig.server.running:
            rig.clients.close()  # or each would retry until its deadline
        pacer.stop()
        problem, found = stop_cleanly(rig.server), load.ids.check()
        failures = [problem] if problem else []
        failures += found.failures() + tracebacks([rig.server]) + pacer.failures()
        space.keep = bool(failures)
    verdicts = judge(periods) if len(periods) >= FEWEST_PERIODS else {}
    ids, duplicates = found.ids.total(), found.duplicates.total()
    body = {
        "periods": list(map(asdict, periods)),
        "flatness": {figure: asdict(verdict) for figure, verdict in verdicts.items()},
        "ids": ids,
        "duplicates": duplicates,
        "work": pacer.done,
        "failures": failures,
    }
    work = "; ".join(f"{name} {times:,}" for name, times in pacer.done.items())
    markdown = (
        f"{_tables(periods, verdicts)}\n\n{ids:,} IDs, with {duplicates:,} duplicates. Work done: {work}."
    )
    growth = [
        f"{RULES[figure].label} is not flat." for figure, verdict in verdicts.items() if not verdict.flat
    ]
    conclude(body, markdown, failures + growth, as_json)


def _watch(rig: Rig, load: Load, minutes: float) -> Iterator[Period]:
    """A period is a minute, or less where that would give too few to judge. Ends if the server dies."""
    count, started_s = max(math.ceil(minutes), FEWEST_PERIODS), time.monotonic()
    for place in range(1, count + 1):
        minute, ids_before = minutes * place / count, load.ids.count
        samples: list[tuple[float, int]] = []
        while not samples or time.monotonic() < started_s + 60 * minute:
            if not rig.server.running:
                return
            with contextlib.suppress(PermissionError):  # it has died just now
                samples.append((rig.resident_mib(), rig.descriptors()))
            time.sleep(SAMPLE_EVERY_S)
        memory, descriptors = zip(*samples, strict=True)
        latencies_s, load.latencies_s = load.latencies_s, []
        # With no answer in a whole period, the call under way has taken at least that long.
        p99_s = sorted(latencies_s)[len(latencies_s) * 99 // 100] if latencies_s else 60 * minutes / count
        ids = load.ids.count - ids_before
        period = Period(round(minute, 3), median(memory), median_low(descriptors), 1000 * p99_s, ids)
        click.echo("Minute {}: {} MiB, {} descriptors, p99 {} ms".format(*_cells(period)), err=True)
        yield period


def _cells(period: Period) -> list[object]:
    memory, p99 = f"{period.resident_mib:.1f}", f"{period.p99_ms:.2f}"
    return [f"{period.minute:.4g}", memory, period.descriptors, p99, period.ids]


def _tables(periods: Sequence[Period], verdicts: Mapping[str, Verdict]) -> str:
    by_minute = markdown_table(
        ["Minute", *(rule.label for rule in RULES.values()), "IDs"], map(_cells, periods)
    )
    rows = [
        [
            RULES[figure].label,
            *(f"{n:.2f}" for n in (it.early, it.late, it.limit)),
            "yes" if it.flat else "NO",
        ]
        for figure, it in verdicts.items()
    ]
    by_rule = markdown_table(["Figure", "Second quarter", "Last quarter", "Limit", "Flat"], rows)
    return f"{by_minute}\n\n{by_rule}"


if __name__ == "__main__":
    main(prog_name="scripts/soak")
