"""The command behind scripts/simulate."""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import click

from simulation import counters, history
from simulation.history import Outcome
from simulation.world import Fault, Path

BATCH = 500
VIOLATIONS_SHOWN = 10


@click.command(context_settings={"show_default": True, "help_option_names": ["-h", "--help"]})
@click.option("--histories", type=click.IntRange(1), help="How many to run: 100,000, or 2,000 of counters.")
@click.option("--first-seed", type=click.IntRange(0), default=0, help="The seed of the first.")
@click.option("--seed", type=click.IntRange(0), help="Replay this one history, with a trace.")
@click.option("--jobs", type=click.IntRange(1, 256), default=1, help="How many processes to use.")
@click.option("--counters", "of_counters", is_flag=True, help="Simulate counters instead.")
def main(histories: int | None, first_seed: int, seed: int | None, jobs: int, of_counters: bool) -> None:
    """Runs the slot rules and the generator through seeded faults. Exits with 1 on a violation."""
    subject = counters if of_counters else history
    seeds = range(first_seed, first_seed + (histories or (2000 if of_counters else 100_000)))
    outcome = (
        _run(subject.run_histories, seeds, jobs) if seed is None else subject.run_history(seed, click.echo)
    )
    if of_counters:
        _print_counts("Totals", totals := ("histories", "numbers"), outcome)
        _print_counts("Faults", sorted(outcome.counts.keys() - {*totals, "none"}), outcome)
    else:
        _print_counts("Totals", ("histories", "tenures", "stamps"), outcome)
        _print_counts("Paths", Path, outcome)
        _print_counts("Faults", Fault, outcome)
    click.echo(f"Violations: {len(outcome.violations):,}")
    for failed, violation in list(outcome.violations.items())[:VIOLATIONS_SHOWN]:
        click.echo(f"  scripts/simulate{' --counters' * of_counters} --seed {failed}: {violation}")
    sys.exit(1 if outcome.violations else 0)


def _run(run_histories: Callable[[range], Outcome], seeds: range, jobs: int) -> Outcome:
    total = Outcome()
    batches = [seeds[at : at + BATCH] for at in range(0, len(seeds), BATCH)]
    with ProcessPoolExecutor(jobs) as pool:
        outcomes = pool.map(run_histories, batches)
        with click.progressbar(
            outcomes, len(batches), file=sys.stderr, hidden=not sys.stderr.isatty()
        ) as bar:
            for outcome in bar:
                total.add(outcome)
    return total


def _print_counts(title: str, names: Iterable[str], outcome: Outcome) -> None:
    click.echo(title)
    for name in names:
        click.echo(f"  {name:<30}{outcome.counts[name]:>12,}")


if __name__ == "__main__":
    main(prog_name="scripts/simulate")
