"""The `snowflaked` command. It exits with 0 for success, 1 where the answer is no, and 2 for an error."""

import importlib
import io
import os
import sys

import click

from snowflaked.errors import UserError
from snowflaked_client.errors import SnowflakedError

# Each command is `module:name`, imported only when it runs, so that offline commands never load the server.
COMMANDS = {
    "serve": "serve:serve",
    "id": "ids:id_",
    "status": "ids:status",
    "decode": "decode:decode",
    "bounds": "decode:bounds",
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


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, name = COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{module}"), name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="snowflaked", message="snowflaked %(version)s")
def snowflaked() -> None:
    """64-bit, time-ordered IDs and hash-ring lookups over Thrift."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a bar, or a user's text, under an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        snowflaked(prog_name="snowflaked")
    except (UserError, SnowflakedError) as error:
        _fail(str(error))
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        _fail(f"{where}{error.strerror or error}. Check the path, its permissions and the free space.")


def _fail(message: str) -> None:
    click.echo(f"Error: {message}", err=True)
    sys.exit(2)
