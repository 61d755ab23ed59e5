"""scripts/upgrade."""

import json
import subprocess
import threading
from collections import Counter
from pathlib import Path

import click

from harness.processes import wait_for
from harness.release import RELEASE, released_python
from harness.server import SNOWFLAKED, Server
from harness.zookeeper import ZooKeeper
from snowflaked.cli.options import json_option
from snowflaked_client import Client
from trials.chaos.load import Load
from trials.frame import Workspace, conclude, stop_cleanly, tracebacks, workspace

SERVERS = 3
CALLS_A_ROUND = 3


class ReleasedCaller:
    """Runs caller.py, and keeps what it got."""

    def __init__(self, space: Workspace, commit: str, zookeeper: str, load: Load) -> None:
        self.rounds = 0
        self.owners: set[str] = set()
        self.errors: Counter[str] = Counter()
        self._load = load
        command = [
            *map(str, released_python(commit)),
            "-P",
            str(Path(__file__).with_name("caller.py")),
            zookeeper,
        ]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        space.on_exit.callback(self._process.kill)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def wait_for_rounds(self, count: int) -> None:
        goal = self.rounds + count
        wait_for(lambda: self.rounds >= goal, "the released client's calls", 30 + count)

    def stop(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        self._reader.join()

    def _read(self) -> None:
        for line in map(json.loads, self._process.stdout or ()):
            if "error" in line:
                self.errors[line["error"]] += 1
            else:
                self._load.ids.add(line["ids"])
                self.owners.add(line["owner"])
            self.rounds += 1


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--from", "commit", default=RELEASE, help="The commit of the earlier release.")
@click.option("--rounds", type=click.IntRange(1, 100_000), default=2000, help="Of calls, between two steps.")
@json_option
def main(commit: str, rounds: int, as_json: bool) -> None:
    """Upgrades three servers one at a time, while the earlier release's client calls them.

    The last server is killed instead of stopped, so that it resumes a lease that the old code wrote. Exits
    with 1 if a call fails, an ID repeats, a key moves, or a ledger forgets an ID.
    """
    failures = []
    with workspace("upgrade") as space:
        zookeeper, load = space.own(ZooKeeper(space.home / "zookeeper")).start(), Load()
        space.on_exit.callback(load.stop)
        flags = "--zookeeper", zookeeper.address, "--sequence-start", "zero", "--drain-s", 0.5
        servers = [space.own(Server(space.home / f"server-{number}", *flags)) for number in range(SERVERS)]
        for server in servers:
            server.program = [*released_python(commit), "-m", "snowflaked", "serve"]
            server.start()
        with Client(servers[0].address, admin_token=servers[0].admin_token, useragent="early") as client:
            client.put_ring("cache", ["a", "b", "c"])
            early_id = client.get_id()
        load.aim_at(servers, 100)
        caller = ReleasedCaller(space, commit, zookeeper.address, load)
        for server in servers:
            caller.wait_for_rounds(rounds)
            if server is servers[-1]:
                server.kill()
            elif problem := stop_cleanly(server):
                failures.append(problem)
            server.program = [SNOWFLAKED, "serve"]
            server.start()
        caller.wait_for_rounds(rounds)
        caller.stop()
        load.stop()
        with Client(servers[0].address, admin_token=servers[0].admin_token) as client:
            if client.trace_id(early_id).useragent != "early":
                failures.append(f"The ledger has forgotten {early_id}.")
        found = load.ids.check()
        failures += [f"{count:,} calls failed with {error}" for error, count in caller.errors.items()]
        failures += [f"A key moved between {sorted(caller.owners)}."] * (len(caller.owners) > 1)
        failures += found.failures() + tracebacks(servers) + load.pacer.failures()
        space.keep = bool(failures)
    calls, failed, duplicates = CALLS_A_ROUND * caller.rounds, caller.errors.total(), found.duplicates.total()
    body = {"calls": calls, "failed": failed, "ids": load.ids.count, "duplicates": duplicates}
    text = f"{calls:,} calls, {failed:,} failed; {load.ids.count:,} IDs, {duplicates:,} duplicates."
    conclude(body | {"failures": failures}, text, failures, as_json)


if __name__ == "__main__":
    main(prog_name="scripts/upgrade")
