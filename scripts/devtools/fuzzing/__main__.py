"""Runs one target under atheris. A finding ends the run with an error, and its input is saved."""

import argparse
import importlib
import sys
import time
from pathlib import Path

MAX_INPUT_BYTES = {"frames": 40_000, "roaring": 20_000, "tables": 1_000}
MAX_CPU_SECONDS = 10  # for one input


def main() -> None:
    """Writes the seeds and the dictionary, and hands over to libFuzzer, which exits the process."""
    parser = argparse.ArgumentParser(prog="scripts/fuzz", description=__doc__)
    parser.add_argument("target", choices=MAX_INPUT_BYTES)
    parser.add_argument("--seconds", type=int, default=600, help="how long to run (default: 600)")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="check only this saved input")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(__file__).resolve().parents[3] / ".build" / "fuzz",
        help="where inputs are kept, for the next run to go on from (default: .build/fuzz)",
    )
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds must be 1 or more")

    import atheris  # type: ignore[import-not-found, import-untyped, unused-ignore]

    with atheris.instrument_imports(include=["snowflaked", "snowflaked_client"]):
        target = importlib.import_module(f"fuzzing.{options.target}")
    folder = options.folder / options.target
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word) for word in target.WORDS)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    flags = {
        "max_total_time": options.seconds,
        "max_len": MAX_INPUT_BYTES[options.target],
        "timeout": 300,  # for a hang. It is by the wall clock, so it must allow for a busy machine
        "dict": folder / "words",
        "artifact_prefix": f"{folder}/",
        "entropic_scale_per_exec_time": 1,  # prefer quick inputs
        "print_final_stats": 1,
    }

    def check(data: bytes) -> None:
        started_s = time.process_time()
        target.check(data)
        assert time.process_time() - started_s < MAX_CPU_SECONDS, "the input takes too long"

    arguments = [f"-{name}={value}" for name, value in flags.items()]
    atheris.Setup([sys.argv[0], *arguments, str(options.replay or corpus)], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
