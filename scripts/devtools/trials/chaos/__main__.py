"""scripts/chaos."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from random import Random

import click

from harness.driver import LIBRARIES, driver_command
from harness.processes import wait_for
from harness.server import Server
from snowflaked.base.times import format_time, wall_ms
from snowflaked.cli.options import json_option
from snowflaked_client._common.wire.idl import MAX_BATCH
from trials.chaos import report
from trials.chaos.faults import KINDS
from trials.chaos.fleet import PROFILES, Broken, Fleet
from trials.chaos.load import DEFAULT, ID, TURNS_A_SECOND, WANTS, Load
from trials.chaos.plan import Fault, Round, length_s, plan
from trials.frame import conclude, tracebacks, workspace

CALM_S = 0.3  # for the mending to show, and then for a slot's new holder to be asked before it is hit
SILENCE_TIMEOUT_S = 30


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--seed", type=int, default=1, help="Chooses the faults, their victims and their lengths.")
@click.option(
    "--faults", type=click.IntRange(1, 100_000), default=2 * len(KINDS), help=f"{len(KINDS)} has every kind."
)
@click.option("--ids", type=click.IntRange(1, 10**10), default=10_000_000, help="The fewest IDs to collect.")
@click.option(
    "--profile",
    "profile_name",
    type=click.Choice(list(PROFILES)),
    default="harsh",
    help="harsh invites a duplicate. production has the default lease and a lead, and no get_id may fail.",
)
@click.option(
    "--only",
    type=click.Choice([kind.name for kind in KINDS]),
    multiple=True,
    metavar="FAULT",
    help="Repeatable.",
)
@click.option(
    "--library",
    "libraries",
    type=click.Choice(list(LIBRARIES)),
    multiple=True,
    default=["asyncio", "golang", "java", "node"],
    help="Call through this library's driver. Repeatable.",
)
@json_option
def main(
    seed: int,
    faults: int,
    ids: int,
    profile_name: str,
    only: tuple[str, ...],
    libraries: tuple[str, ...],
    as_json: bool,
) -> None:
    """Breaks a cluster under load, and checks every ID and every number of two counters.

    Exits with 1 if one repeats or is out of order, a server crashes or logs a traceback, or service does not
    come back.
    """
    profile, kinds = PROFILES[profile_name], [kind for kind in KINDS if kind.name in only or not only]
    rounds, begun, failures = plan(seed, faults, profile, kinds), [], []
    batch = min(math.ceil(ids / (sum(map(length_s, rounds)) * profile.holders * TURNS_A_SECOND)), MAX_BATCH)
    started_s = time.monotonic()
    with workspace("chaos") as space:
        fleet, load = Fleet(space, profile), Load()
        space.on_exit.callback(load.stop)
        try:
            fleet.start()
            servers = fleet.wait_until_whole()
            for library in libraries:  # before the load, which a build would disturb
                driver_command(library)
            load.aim_at(fleet.servers, batch)
            load.aim_at_counters(fleet.servers)
            load.call_by_zookeeper(fleet.hosts, profile.client_deadline_s)
            for library in libraries:
                load.call_through(library, fleet.servers, profile.client_deadline_s)
            callers = 1 + len(set(libraries))
            _wait_until_all_are_served(load, callers)
            for load.phase, faults_now in enumerate(rounds, 1):
                begun.append(faults_now)
                _play(faults_now, fleet, servers)
                mended_s = time.monotonic()
                time.sleep(CALM_S)
                servers = fleet.wait_until_whole()
                _say(f"whole again after {time.monotonic() - mended_s:.1f} s, with {load.ids.count:,} IDs")
                time.sleep(CALM_S)
            load.phase += 1
            _collect(load, ids)
            _wait_until_all_are_served(load, callers)
        except Broken as error:
            failures.append(str(error))
        load.stop()
        found = load.ids.check()
        failures += found.failures() + tracebacks(fleet.servers) + load.pacer.failures()
        verdicts = [numbers.check() for numbers in load.counters.values()]
        failures += [failure for verdict in verdicts for failure in verdict.failures()]
        # Before the first fault, the callers' own processes are starting, and may miss a deadline.
        client_calls = [call for call in load.client_calls if call.phase]
        served = report.by_library(client_calls)
        # An ordered counter may refuse, since it needs ZooKeeper.
        failures += [
            f"{failed:,} calls for {what} through {library} failed."
            for library, calls in served.items()
            for want, what in ((ID, "IDs"), (DEFAULT, "the default counter"))
            if profile.single_faults and (failed := calls[want].made - calls[want].served)
        ]
        space.keep = bool(failures)
    rows, seconds = report.tabulate(begun, found, client_calls), time.monotonic() - started_s
    *by_kind, total = map(asdict, rows)
    body = {
        "seed": seed,
        "seconds": round(seconds, 1),
        "faults": by_kind,
        "total": total,
        "counters": list(map(asdict, verdicts)),
        "libraries": {name: {want: asdict(wants[want]) for want in wants} for name, wants in served.items()},
        "failures": failures,
    }
    tables = report.libraries_markdown(client_calls), report.counters_markdown(verdicts)
    conclude(body, "\n\n".join([*tables, report.markdown(rows, seed, seconds)]), failures, as_json)


def _play(faults: Round, fleet: Fleet, servers: list[Server]) -> None:
    interrupted = threading.Event()

    def suffer(fault: Fault) -> None:
        if interrupted.wait(fault.after_s):
            return
        victim = servers[fault.victim]
        where = (
            ""
            if fault.kind.breaks in ("zookeeper", "everything", "all clocks")
            else f" on {victim.log_file.parent.name}"
        )
        _say(f"{fault.kind.name}{where}, for {fault.lasts_s:.1f} s")
        with fault.kind.inject(fleet, victim, Random(fault.seed)):
            interrupted.wait(fault.lasts_s)

    with ThreadPoolExecutor(len(faults)) as threads:
        try:
            list(threads.map(suffer, faults))
        finally:
            interrupted.set()


def _say(news: str) -> None:
    """With the time as the servers' logs have it, to read them side by side."""
    click.echo(f"{format_time(wall_ms())} {news}", err=True)


def _wait_until_all_are_served(load: Load, callers: int) -> None:
    """Until, in this phase, every library has had an ID and a number of each counter."""

    def served() -> set[tuple[str, str]]:
        return {(c.library, c.want) for c in load.client_calls if c.served and c.phase == load.phase}

    try:
        wait_for(lambda: len(served()) == callers * len(WANTS), timeout_s=SILENCE_TIMEOUT_S)
    except TimeoutError:
        raise Broken(f"With no fault under way, only these calls were served: {sorted(served())}.") from None


def _collect(load: Load, ids: int) -> None:
    """Goes on without faults until there are enough IDs."""
    while (count := load.ids.count) < ids:
        try:
            wait_for(lambda: load.ids.count > count, timeout_s=SILENCE_TIMEOUT_S)
        except TimeoutError:
            raise Broken(f"No ID came for {SILENCE_TIMEOUT_S} s, with no fault under way.") from None


if __name__ == "__main__":
    main(prog_name="scripts/chaos")
