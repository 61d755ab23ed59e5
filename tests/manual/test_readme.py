import subprocess
import sys

from harness.processes import ROOT
from manual.blocks import blocks_run_by


def test_the_plain_thrift_example_prints_an_id(server):
    (code,) = blocks_run_by("README.md")
    command = [sys.executable, "-c", code.replace("7609", str(server.port))]
    assert int(subprocess.check_output(command, cwd=ROOT)) > 2**60
