import subprocess
import sys

from harness.processes import ROOT
from manual.blocks import blocks_run_by, read_blocks


def test_the_plain_thrift_example_prints_an_id(server):
    (code,) = blocks_run_by("README.md")
    command = [sys.executable, "-c", code.replace("7609", str(server.port))]
    assert int(subprocess.check_output(command, cwd=ROOT)) > 2**60


def test_each_first_id_is_from_a_program_that_its_library_runs():
    """tests/client/test_*_package.py run the first program of each library's README."""
    excerpts = blocks_run_by("README.md")
    for (folder, language), excerpt in zip(
        {"java": "java", "go": "go", "node": "js"}.items(), excerpts, strict=True
    ):
        program = next(b.text for b in read_blocks(f"client/{folder}/README.md") if b.language == language)
        lines = map(str.strip, program.replace('"a:7609", "b:7609"', '"localhost:7609"').splitlines())
        assert all(line.strip() in lines for line in excerpt.splitlines()), folder
