import contextlib
import subprocess
import sys
from pathlib import Path

import pytest

from harness.processes import ROOT, Process
from harness.server import clean_environment


class Trial(Process):
    """A trial as its wrapper runs it, less the installing. Its workspace is in `temp`."""

    def __init__(self, home):
        super().__init__(home / "output")
        self.temp = home / "temp"
        self.temp.mkdir()
        self.env = clean_environment() | {
            "PYTHONPATH": str(ROOT / "scripts/devtools"),
            "TMPDIR": str(self.temp),
        }

    def begin(self, name, *flags):
        self.spawn(_command(name, flags), self.env)

    def run(self, name, *flags):
        return subprocess.run(_command(name, flags), env=self.env, capture_output=True, text=True)

    def children(self):
        """The process IDs of its servers and ZooKeeper nodes, which all name a path in `temp`."""
        found = []
        for file in Path("/proc").glob("[0-9]*/cmdline"):
            with contextlib.suppress(OSError):
                if bytes(self.temp) in file.read_bytes():
                    found.append(int(file.parent.name))
        return found

    def leftovers(self):
        return [*self.children(), *self.temp.iterdir()]


def _command(name, flags):
    return [sys.executable, "-P", "-m", f"trials.{name}", *map(str, flags)]


@pytest.fixture
def trial(tmp_path):
    trial = Trial(tmp_path)
    yield trial
    trial.kill()
