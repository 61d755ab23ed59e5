"""What the trials share: a folder and processes that are always cleaned up, and the form of a report."""

import contextlib
import json
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NoReturn, TypeVar

import click

from harness.processes import Process
from harness.server import Server
from snowflaked_client.errors import SnowflakedError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

P = TypeVar("P", bound=Process)


class Workspace:
    def __init__(self, home: Path, on_exit: contextlib.ExitStack) -> None:
        self.home = home
        self.on_exit = on_exit
        self.keep = False  # set it where the logs are evidence

    def own(self, process: P) -> P:
        self.on_exit.callback(process.kill)
        return process


@contextlib.contextmanager
def workspace(name: str) -> Iterator[Workspace]:
    """Each stop signal raises KeyboardInterrupt, and a second one cannot cut the cleaning short."""

    def interrupt(*_: object) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: None)
        raise KeyboardInterrupt

    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)
    space = Workspace(Path(tempfile.mkdtemp(prefix=f"snowflaked-{name}-")), contextlib.ExitStack())
    try:
        with space.on_exit:
            yield space
    except (OSError, RuntimeError, SnowflakedError) as error:  # a process did not come up
        click.echo(f"Error: scripts/{name} could not run: {error}", err=True)
        sys.exit(2)
    finally:
        if space.keep:
            click.echo(f"The logs are kept in {space.home}", err=True)
        else:
            shutil.rmtree(space.home, ignore_errors=True)


def stop_cleanly(server: Server) -> str | None:
    """Sends SIGTERM. Returns what was wrong with the exit, if anything."""
    try:
        status = server.stop()
    except subprocess.TimeoutExpired as error:
        return f"The server still ran {error.timeout:.0f} s after SIGTERM: see {server.log_file}."
    return f"The server exited with {status}: see {server.log_file}." if status else None


def tracebacks(servers: Iterable[Server]) -> list[str]:
    return [
        f"There is a traceback in {server.log_file}." for server in servers if "Traceback" in server.log()
    ]


def markdown_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column is set left and the others right, so that it reads well as plain text too."""
    cells = [
        [f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row] for row in (headers, *rows)
    ]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return "\n".join(
        "| " + " | ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) + " |"
        for first, *rest in cells
    )


def conclude(report: Mapping[str, object], markdown: str, failures: Sequence[str], as_json: bool) -> NoReturn:
    click.echo(json.dumps(report) if as_json else markdown)
    for failure in failures:
        click.echo(f"Failed: {failure}", err=True)
    sys.exit(1 if failures else 0)
