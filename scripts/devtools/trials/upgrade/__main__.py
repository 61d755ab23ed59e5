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
KEPT = "cluster", "slots", "rings", "quotas"  # the parts of a backup
OPTIONAL_KEYS = "changed_ms", "fence_ms", "fence_length_ms"  # an earlier release leaves these out

Command = list[object]
NEW: Command = [SNOWFLAKED]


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
    """Upgrades three servers one at a time, and then takes them back, while the release's client calls them.

    The last server is killed instead of stopped, so that it resumes a lease that the other version wrote.
    Exits with 1 if a call fails, an ID repeats, a key moves, a ledger forgets an ID, or one version cannot
    restore the other's backup whole.
    """
    failures = []
    old: Command = [*released_python(commit), "-m", "snowflaked"]
    with workspace("upgrade") as space:
        zookeeper, load = space.own(ZooKeeper(space.home / "zookeeper")).start(), Load()
        space.on_exit.callback(load.stop)
        flags = "--zookeeper", zookeeper.address, "--sequence-start", "zero", "--drain-s", 0.5
        servers = [space.own(Server(space.home / f"server-{number}", *flags)) for number in range(SERVERS)]
        for server in servers:
            server.program = [*old, "serve"]
            server.start()
        with _admin(servers[0]) as client:
            client.put_ring("cache", ["a", "b", "c"])
            quota = client.put_quota("batch", 500)
        load.aim_at(servers, 100)
        caller, traced = ReleasedCaller(space, commit, zookeeper.address, load), []
        for step, (before, after) in enumerate([(old, NEW), (NEW, old)]):
            failures += _restore_with(
                after, _back_up(before, zookeeper.address), f"{zookeeper.address}/{step}"
            )
            with _admin(servers[0]) as client:
                traced.append(client.get_id())
            for server in servers:
                caller.wait_for_rounds(rounds)
                if server is servers[-1]:
                    server.kill()
                elif problem := stop_cleanly(server):
                    failures.append(problem)
                server.program = [*after, "serve"]
                server.start()
            with _admin(servers[0]) as client:
                lost = [id_ for id_ in traced if client.trace_id(id_).useragent != "admin"]
                failures += [f"The ledger has forgotten {id_}." for id_ in lost]
                failures += ["The quota has changed."] * (client.list_quotas() != [quota])
        caller.wait_for_rounds(rounds)
        caller.stop()
        load.stop()
        found = load.ids.check()
        failures += [f"{count:,} calls failed with {error}" for error, count in caller.errors.items()]
        failures += [f"A key moved between {sorted(caller.owners)}."] * (len(caller.owners) > 1)
        failures += found.failures() + tracebacks(servers) + load.pacer.failures()
        space.keep = bool(failures)
    calls, failed, duplicates = CALLS_A_ROUND * caller.rounds, caller.errors.total(), found.duplicates.total()
    body = {"calls": calls, "failed": failed, "ids": load.ids.count, "duplicates": duplicates}
    text = f"{calls:,} calls, {failed:,} failed; {load.ids.count:,} IDs, {duplicates:,} duplicates."
    conclude(body | {"failures": failures}, text, failures, as_json)


def _admin(server: Server) -> Client:
    return Client(server.address, admin_token=server.admin_token, useragent="admin")


def _back_up(program: Command, zookeeper: str) -> str:
    return subprocess.check_output([*map(str, program), "backup", "--zookeeper", zookeeper], text=True)


def _restore_with(program: Command, backup: str, zookeeper: str) -> list[str]:
    """What is wrong, if a backup is restored into an empty chroot and taken again."""
    restore = [*map(str, program), "restore", "-", "--exact", "--zookeeper", zookeeper]
    done = subprocess.run(restore, input=backup, capture_output=True, text=True, check=False)
    if done.returncode:
        return [f"The other version's backup was refused: {done.stderr}"]
    saved, restored = (
        json.loads(text, object_hook=_required) for text in (backup, _back_up(program, zookeeper))
    )
    return [f"A restore changed the backup's {part}." for part in KEPT if saved[part] != restored[part]]


def _required(record: dict[str, object]) -> dict[str, object]:
    return {key: value for key, value in record.items() if key not in OPTIONAL_KEYS}


if __name__ == "__main__":
    main(prog_name="scripts/upgrade")
