"""The command behind scripts/check-model."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import click

from model.checker import CASES, MAX_TICKS, RULES, Checker, CheckFailed


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--case", "cases", type=click.Choice(list(CASES)), multiple=True, help="Check only this case.")
@click.option(
    "--without", type=click.Choice(list(RULES)), help="Take this rule out, to see what it prevents."
)
@click.option(
    "--ticks", type=click.IntRange(1, MAX_TICKS), help="Let runs last this long, at a cost in memory."
)
def main(cases: tuple[str, ...], without: str | None, ticks: int | None) -> None:
    """Checks every state of scripts/model/leases.pml. Exits with 1, and prints the steps, on a duplicate."""
    with tempfile.TemporaryDirectory() as directory:
        try:
            checker = Checker(Path(directory))
            for case in cases or CASES:
                result = checker.check(replace(CASES[case], ticks=ticks or CASES[case].ticks), without)
                if result.duplicate:
                    click.echo("\n  ".join([f"{case}: a time can be stamped twice", *result.duplicate]))
                    sys.exit(1)
                click.echo(f"{case:<24}{result.states:>12,} states, no duplicate")
        except CheckFailed as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2)


if __name__ == "__main__":
    main(prog_name="scripts/check-model")
