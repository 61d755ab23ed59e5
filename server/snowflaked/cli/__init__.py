"""The `snowflaked` command.

It exits with 0 for success, 1 where the answer is no, 2 for an error, 130 after Ctrl-C and 141 when its
output is a closed pipe.
"""

import importlib
import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from snowflaked.base.errors import UserError
from snowflaked_client.errors import SnowflakedError

# Each command is `module:name`, imported only when it runs, so that offline commands never load the server.
COMMANDS = {
    "serve": "serve:serve",
    "id": "ids:id_",
    "status": "ids:status",
    "health": "health:health",
    "decode": "decode:decode",
    "bounds": "decode:bounds",
    "counter": "counter:counter",
    "ring": "ring:ring",
    "quota": "quota:quota",
    "audit": "audit:audit",
    "set": "sets:set_",
    "workers": "workers:workers",
    "backup": "backup:backup",
    "restore": "backup:restore",
    "state": "state:state",
    "idl": "idl:idl",
}


@contextmanager
def _shell_statuses() -> Iterator[None]:
    """Exits as shells expect after Ctrl-C or a closed pipe. Click would exit with 1, which means no."""
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        # Python flushes stdout and stderr as it exits, and would report the closed pipe again.
        for descriptor in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        sys.exit(128 + signal.SIGPIPE)


class _Commands(click.Group):
    """The top-level group, which loads its commands from `COMMANDS`."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """The names, in the order of the help."""
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Imports a command, or returns None if there is none of that name."""
        if cmd_name not in COMMANDS:
            return None
        module, name = COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{module}"), name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Finds the command, or suggests a similar name. Click by itself suggests only loaded commands."""
        try:
            return super().resolve_command(ctx, args)
        except click.NoSuchCommand as error:
            raise click.NoSuchCommand(error.command_name, possibilities=COMMANDS, ctx=ctx) from None

    @_shell_statuses()
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parses the group's own options, which is when --help and --version print."""
        return super().parse_args(ctx, args)

    @_shell_statuses()
    def invoke(self, ctx: click.Context) -> Any:
        """Runs the command."""
        return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="snowflaked", message="snowflaked %(version)s")
def snowflaked() -> None:
    """64-bit, time-ordered IDs, counters and hash-ring lookups, over Thrift and HTTP."""


@_shell_statuses()
def main() -> None:
    """Runs the command line, and prints errors without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a bar, or a user's text, under an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        snowflaked(prog_name="snowflaked")
    except (UserError, SnowflakedError) as error:
        _fail(str(error))
    except BrokenPipeError:  # from a usage error that click could not print
        raise
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        _fail(f"{where}{error.strerror or error}. Check the path, its permissions and the free space.")


def _fail(message: str) -> None:
    click.echo(f"Error: {message}", err=True)
    sys.exit(2)
