import subprocess
import sys

from harness.processes import ROOT
from manual.blocks import blocks_run_by


def test_the_plain_thrift_example_prints_an_id(server):
    (code,) = blocks_run_by("README.md")
    command = [sys.executable, "-c", code.replace("7609", str(server.port))]
    assert int(subprocess.check_output(command, cwd=ROOT)) > 2**60


def test_the_manual_stays_within_18000_words():
    words = {
        page.name: len(page.read_text().split()) for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    }
    assert sum(words.values()) <= 18_000, f"Cut what is said twice, or what --help already says: {words}"
