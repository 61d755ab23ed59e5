"""`GET /v1/id` under wrk, against a bare ASGI app on uvicorn and against our own Thrift."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator

from benchmark.peers import SOURCES
from benchmark.rig import MANY_CONNECTIONS, Rig, Row, Sample
from harness.processes import Process, accepts, free_port, wait_for

UVICORN = "uvicorn"
THRIFT = "Thrift `get_id`"


def measure_http(rig: Rig) -> Iterator[Row]:
    """Real requests differ, so they come first. One that repeats the last byte for byte needs no parsing."""
    port, peer = rig.server().port, _uvicorn(rig)
    rounds = rig.compare(
        {
            "varied": _wrk(rig, port, "vary"),
            UVICORN: _wrk(rig, peer, "vary"),
            "same": _wrk(rig, port),
            THRIFT: rig.load(port, **MANY_CONNECTIONS),
        }
    )
    yield rounds.rate_row("`GET /v1/id`, 50 connections, a trace header in each request", "varied", UVICORN)
    yield rounds.ratio_row("", "varied", THRIFT)
    yield rounds.rate_row("The same bytes in each request", "same", THRIFT)


def _uvicorn(rig: Rig) -> int:
    port = free_port()
    command = [
        *(sys.executable, "-m", "uvicorn", "asgi_peer:app", "--app-dir", SOURCES),
        *("--host", "127.0.0.1", "--port", port, "--http", "httptools", "--loop", "uvloop"),
        *("--lifespan", "off", "--no-access-log", "--no-proxy-headers"),
        *("--no-server-header", "--no-date-header"),
    ]
    rig.own(Process(rig.folder() / "log")).spawn(command)
    wait_for(lambda: accepts(port), UVICORN)
    return port


def _wrk(rig: Rig, port: int, *script_arguments: str) -> Callable[[], Sample]:
    command = [
        *("wrk", "--threads", "1", "--connections", str(MANY_CONNECTIONS["connections"])),
        *("--duration", str(max(round(rig.seconds), 1))),  # wrk takes whole seconds
        *("--script", str(SOURCES / "wrk.lua"), f"http://127.0.0.1:{port}/v1/id", *script_arguments),
    ]

    def run() -> Sample:
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        sample: Sample = json.loads(output.splitlines()[-1])
        if sample["errors"] or not sample["per_s"]:
            raise RuntimeError(f"Requests failed, so the rate means nothing:\n{output.decode()}")
        return sample

    return run
