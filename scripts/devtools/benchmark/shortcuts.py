"""What each shortcut of the fast path gains: a server against one that has it switched off."""

import sys
from collections.abc import Iterator

from benchmark.rig import MANY_CONNECTIONS, PIPELINED, Rig, Row
from harness.server import Server
from snowflaked_client import Client

_NO_PATTERNS = "fast.path.MAX_PATTERNS = 0"
# The shortcut, the statement that switches it off, and the load that it is for.
SHORTCUTS: list[tuple[str, str, dict[str, object]]] = [
    ("The binary `get_id` pattern", _NO_PATTERNS, {**MANY_CONNECTIONS}),
    ("The compact `get_id` pattern", _NO_PATTERNS, {**MANY_CONNECTIONS, "dialect": "compact"}),
    ("The `lookup` pattern", _NO_PATTERNS, {**MANY_CONNECTIONS, "kind": "lookup"}),
    ("Answering a pipelined run in one step", "fast.one_number.MAX_CALLS_AT_ONCE = 1", {**PIPELINED}),
    ("Answering a turn's reads together", "transport.poller.MIN_BATCH = 99", {**MANY_CONNECTIONS}),
]


def measure_shortcuts(rig: Rig) -> Iterator[Row]:
    for what, statement, options in SHORTCUTS:
        without = rig.own(Server(rig.folder()))
        code = f"import snowflaked.rpc.{statement.rpartition('.')[0]}; snowflaked.rpc.{statement}"
        without.program = [sys.executable, "-c", f"{code}; import snowflaked.cli as c; c.main()", "serve"]
        servers = {"with": rig.server(), "without": without.start()}
        for server in servers.values():
            with Client(server.address, admin_token=server.admin_token) as client:
                client.put_ring("bench", ["a", "b"])
        yield rig.close_race(servers, None, **options).ratio_row(what, "with", "without", "without it")
        for server in servers.values():
            server.kill()
