"""The command: chooses the mutants and the tests, and prints what survives."""

import re
import sys
from collections import Counter
from pathlib import Path

import click
import pytest

from mutation.mutants import Mutant, mutants_of
from mutation.parts import PARTS
from mutation.runner import KILLS, Runner


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--match", default="", metavar="REGEX", help="Only mutants whose line of output matches.")
@click.option("--again", is_flag=True, help="Only mutants that their last run did not kill.")
@click.option("--histories", default=0, help="Simulated histories to try on each surviving lease mutant.")
@click.option(
    "--seconds", default=60.0, help="Try each mutant on only its quickest tests, for about this long."
)
def main(parts: tuple[str, ...], match: str, again: bool, histories: int, seconds: float) -> None:
    """Breaks the code in small ways, one at a time, and prints each break that the quick tests miss.

    Many survivors are harmless. Add a test for any that changes behaviour. A mutant that "timed out" left a
    test waiting. A busy machine can do that too, so it does not count as killed.
    """
    chosen = [PARTS[part] for part in parts or PARTS]
    saved = Path(".build/surviving-mutants.txt")
    survivors = set(saved.read_text().splitlines() if saved.exists() else ())
    mutants = [
        mutant
        for modules, _ in chosen
        for module, *functions in map(str.split, modules)
        for mutant in mutants_of(module, functions)
        if re.search(match, mutant.label) and (mutant.label in survivors or not again)
    ]
    if not mutants:
        raise click.UsageError("No mutant is left to try. Check --match and --again.")
    saved.parent.mkdir(exist_ok=True)
    fates: Counter[str] = Counter()

    def report(mutant: Mutant, fate: str) -> None:
        fates[fate] += 1
        if fate in KILLS:
            survivors.discard(mutant.label)
        else:
            survivors.add(mutant.label)
            print(f"{fate}: {mutant.label}", flush=True)
        saved.write_text("".join(f"{label}\n" for label in sorted(survivors)))  # a run may be cut short

    # With pytest-timeout off, the runner has SIGALRM to itself.
    options = ["--no-header", "--no-summary", "-qq", "-p", "no:cacheprovider", "--timeout", "0"]
    tests = [path for _, paths in chosen for path in paths]
    status = pytest.main([*options, *tests], [Runner(mutants, histories, seconds, report)])
    counts = ", ".join(f"{count:,} {fate}" for fate, count in fates.most_common())
    print(f"Tried {fates.total():,} of {len(mutants):,} mutants: {counts}")
    sys.exit(status)


main()
