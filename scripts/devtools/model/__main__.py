"""The command behind scripts/check-model."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import click

from model.checker import CASES, COUNTER_RULES, COUNTERS_MODEL, MAX_TICKS, RULES, Bounds, Checker, CheckFailed

COUNTERS = "counters"
RULES_BY_CASE = dict.fromkeys(CASES, RULES) | {COUNTERS: COUNTER_RULES}


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--case", "cases", type=click.Choice(list(RULES_BY_CASE)), multiple=True, help="Check only this case."
)
@click.option(
    "--without",
    type=click.Choice(list(RULES | COUNTER_RULES)),
    help="Take this rule out, to see what it prevents.",
)
@click.option(
    "--ticks",
    type=click.IntRange(1, MAX_TICKS),
    help="Let runs of the lease rules last this long, at a cost in memory.",
)
def main(cases: tuple[str, ...], without: str | None, ticks: int | None) -> None:
    """Checks every state of each model. Exits with 1, and prints the steps, on a duplicate."""
    possible = [case for case, rules in RULES_BY_CASE.items() if without in (None, *rules)]
    if wrong := set(cases) - set(possible):
        raise click.UsageError(f"The case {min(wrong)} has no rule {without}. Leave out --case.")
    with tempfile.TemporaryDirectory() as leases, tempfile.TemporaryDirectory() as counters:
        try:
            checker = None
            for case in cases or possible:
                if case == COUNTERS:
                    result = Checker(Path(counters), COUNTERS_MODEL).check(Bounds(), without)
                else:
                    checker = checker or Checker(Path(leases))
                    result = checker.check(replace(CASES[case], ticks=ticks or CASES[case].ticks), without)
                if result.duplicate:
                    what = "a number can be issued" if case == COUNTERS else "a time can be stamped"
                    click.echo("\n  ".join([f"{case}: {what} twice", *result.duplicate]))
                    sys.exit(1)
                click.echo(f"{case:<24}{result.states:>12,} states, no duplicate")
        except CheckFailed as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2)


if __name__ == "__main__":
    main(prog_name="scripts/check-model")
