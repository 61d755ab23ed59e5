"""The command: chooses the mutants and the tests, and prints what survives."""

import sys
from collections import Counter
from pathlib import Path

import click
import pytest

from mutation.mutants import Mutant, mutants_of
from mutation.runner import Runner

# For each part: its modules, with the functions to mutate where not all, and the tests to try.
PARTS: dict[str, tuple[list[str], list[str]]] = {
    "ids": (
        ["ids.generator", "ids.issuer", "ids.lead", "ids.layout", "ids.refusals"],
        ["tests/ids", "tests/leases/test_lead.py"],
    ),
    "leases": (
        [
            f"leases.rules.{name}"
            for name in ("holder", "membership", "evidence", "fence", "slots", "marks", "clock", "state")
        ],
        ["tests/leases/test_holder.py", "tests/leases/test_rules.py"],
    ),
    "fast": (
        [
            *(f"rpc.fast.{name}" for name in ("get_id", "lookup", "path", "pattern")),
            "rpc.connection data_received eof_received finish abort _advance",
            "rpc.transport.poller",
        ],
        ["tests/rpc/test_batch.py", "tests/rpc/test_patterns.py"],
    ),
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--match", default="", metavar="TEXT", help="Only mutants whose line of output has this text.")
@click.option("--again", is_flag=True, help="Only mutants that survived the last run.")
@click.option("--histories", default=0, help="Simulated histories to try on each surviving lease mutant.")
def main(parts: tuple[str, ...], match: str, again: bool, histories: int) -> None:
    """Breaks the code in small ways, one at a time, and prints each break that the quick tests miss.

    Many survivors are harmless. Add a test for any that could cause a duplicate, a wrong timestamp or a
    wrong order.
    """
    chosen = [PARTS[part] for part in parts or PARTS]
    saved = Path(".build/surviving-mutants.txt")
    survivors = set(saved.read_text().splitlines() if saved.exists() else ())
    mutants = [
        mutant
        for modules, _ in chosen
        for module, *functions in map(str.split, modules)
        for mutant in mutants_of(f"snowflaked.{module}", functions)
        if match in mutant.label and (mutant.label in survivors or not again)
    ]
    if not mutants:
        raise click.UsageError("No mutant is left to try. Check --match and --again.")
    survivors -= {mutant.label for mutant in mutants}
    fates: Counter[str] = Counter()

    def report(mutant: Mutant, fate: str) -> None:
        fates[fate] += 1
        if fate in ("survived", "not reached"):
            survivors.add(mutant.label)
            print(f"{fate}: {mutant.label}", flush=True)

    # With pytest-timeout off, the runner has SIGALRM to itself.
    options = ["--no-header", "--no-summary", "-qq", "-p", "no:cacheprovider", "--timeout", "0"]
    tests = [path for _, paths in chosen for path in paths]
    if status := pytest.main([*options, *tests], [Runner(mutants, histories, report)]):
        sys.exit(status)
    saved.parent.mkdir(exist_ok=True)
    saved.write_text("".join(f"{label}\n" for label in sorted(survivors)))
    print(f"{len(mutants):,} mutants:", ", ".join(f"{count:,} {fate}" for fate, count in fates.most_common()))


main()
