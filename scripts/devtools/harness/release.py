"""The code of an earlier release, taken from git, to run beside today's."""

import os
import subprocess
import sys

from harness.processes import BUILD, ROOT

RELEASES = "94e740d", "10e2791"  # versions 1.0 and 1.1
RELEASE = RELEASES[0]


def released_python(commit: str = RELEASE) -> list[object]:
    """The command for a Python that imports that commit's `snowflaked` and `snowflaked_client`."""
    tree = BUILD / f"release-{commit}"
    if not tree.exists():
        draft = tree.with_suffix(f".{os.getpid()}")
        draft.mkdir(parents=True)
        archive = ["git", "-C", str(ROOT), "archive", commit, "server", "client/python", "idl"]
        subprocess.run(["tar", "-x", "-C", draft], input=subprocess.check_output(archive), check=True)
        subprocess.run(["mv", "--no-clobber", "--no-target-directory", draft, tree], check=False)
    return ["env", f"PYTHONPATH={tree}/server:{tree}/client/python", sys.executable]
