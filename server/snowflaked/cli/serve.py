"""`snowflaked serve`, with a flag for each setting."""

import os
from dataclasses import MISSING, fields
from pathlib import Path

import click

from snowflaked.cli.options import FILE, setting
from snowflaked.config.settings import Settings, flag, load_settings


def _options() -> list[click.Parameter]:
    options: list[click.Parameter] = []
    for each in fields(Settings):
        name, help = flag(each.name), each.metadata["help"]
        if each.default not in (None, MISSING):
            help += f"  [default: {'on' if each.default is True else each.default}]"
        if each.type in (bool, bool | None):
            options.append(
                click.Option([f"{name}/--no-{name[2:]}"], default=None, help=help, show_default=False)
            )
        else:
            many = each.name == "quota"
            options.append(click.Option([name], metavar=each.metadata["metavar"], help=help, multiple=many))
    return options


@click.command(params=_options())
@setting("--config", type=FILE, help="A TOML file of settings.")
def serve(config: Path | None, **flags: object) -> None:
    """Run a server.

    Each flag is also a variable (SNOWFLAKED_WORKER_ID) and a key in the --config file (worker_id). A flag
    wins over a variable, and a variable over the file.
    """
    settings = load_settings(flags, os.environ, config)

    from snowflaked.app import run

    run(settings)
