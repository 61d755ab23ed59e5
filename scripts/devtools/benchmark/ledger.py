"""The ledger's size, its cost, and `audit reconcile`."""

import os
import random
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmark.rig import BATCHES, MANY_CONNECTIONS, PIPELINED, Rig, Row
from harness.server import SNOWFLAKED, Server
from snowflaked_client import Client


def measure_ledger(rig: Rig) -> Iterator[Row]:
    for per_s in (1000, 20_000):
        server = rig.server()
        server.stop()
        empty = _disk_bytes(server)
        # Two calls a round, where one at a time could not keep the pace.
        depth = 1 if per_s <= 1000 else 2
        ids = rig.load(server.start().port, rate=per_s / depth, depth=depth, seconds=15 * rig.seconds)()[
            "served"
        ]
        each = server.metric("snowflaked_ledger_bitmap_bytes_total") / server.metric(
            "snowflaked_ledger_ids_total"
        )
        server.stop()
        on_disk = f"on disk: {(_disk_bytes(server) - empty) / ids:.2f}"
        yield Row(f"Bitmap bytes an ID at {per_s:,}/s", f"{each:.2f}", on_disk, None)

    servers = {"ledger": rig.server(), "--no-ledger": rig.server("--no-ledger")}
    for what, options in (
        ("`get_id`, 50 connections", MANY_CONNECTIONS),
        ("`get_id`, pipelined", PIPELINED),
        ("the same, alternating 10 useragents", PIPELINED | {"agents": 10}),
        ("`get_ids(10000)`", BATCHES),
    ):
        yield rig.close_race(servers, None, **options).ratio_row(what, "ledger", "--no-ledger")


def measure_reconcile(rig: Rig) -> Iterator[Row]:
    server, total = rig.server(), int(10_000_000 * min(rig.seconds, 1))
    with Client(server.address) as client:
        ids = [id_ for _ in range(total // 10_000) for id_ in client.get_ids(10_000)]
    random.Random(1).shuffle(ids)
    export, seconds = server.state_dir.with_name("export.csv"), []
    for rows in (total // 2, total):
        with export.open("w") as file:
            file.write("id,status\n")
            file.writelines(f"{id_},paid\n" for id_ in ids[:rows])
        took_s, peak_mb = _reconcile(server, export)
        seconds.append(took_s)
    what = f"`audit reconcile`, {total:,} shuffled CSV rows"
    half = f"half the rows: {seconds[0]:.1f} s"
    yield Row(what, f"{took_s:.1f} s", half, took_s / seconds[0])
    yield Row("Its peak memory", f"{peak_mb:.0f} MB")


def _reconcile(server: Server, export: Path) -> tuple[float, float]:
    place = ["--server", server.address, "--state-dir", str(server.state_dir), "--column", "id"]
    started, peak_kb = time.monotonic(), 0
    with subprocess.Popen(
        [SNOWFLAKED, "audit", "reconcile", export, *place], stdout=subprocess.DEVNULL
    ) as child:
        while child.poll() is None:  # rusage would include this process's own size, from before the exec
            found = Path(f"/proc/{child.pid}/status").read_text().partition("VmHWM:")[2].split()
            peak_kb = int(found[0]) if found else peak_kb
            time.sleep(0.02)
    if child.returncode:
        raise RuntimeError(f"reconcile exited with {child.returncode}")
    return time.monotonic() - started, peak_kb * 1024 / 1e6


def _disk_bytes(server: Server) -> int:
    return sum(os.path.getsize(file) for file in (server.state_dir / "ledger").iterdir())
