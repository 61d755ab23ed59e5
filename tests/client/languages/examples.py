"""Builds and runs the example clients as docs/wire.md says to."""

import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

from harness.processes import ROOT

MANUAL = (ROOT / "docs" / "wire.md").read_text()
COMMANDS = {
    language: command.split()
    for language, command in re.findall(r"\| `make -C client/(\w+)` \| `(.+)` \|", MANUAL)
}
LANGUAGES = ["java", "go", "node", "cpp", "ruby"]
# The languages with no library, whose examples fail over by themselves. tests/conformance covers the others.
SOURCES = {"cpp": "example.cpp", "ruby": "example.rb"}
BUILD_TIMEOUT_S = 600


def in_each_language(work, languages=LANGUAGES):
    """Calls `work(language)` for all at once, which saves time. Returns the results by language."""

    def noted(language):
        try:
            return work(language)
        except Exception as error:
            error.add_note(f"The language was {language}.")
            raise

    with ThreadPoolExecutor(len(languages)) as pool:
        return dict(zip(languages, pool.map(noted, languages), strict=True))


def run(language, *arguments, status=0, root=ROOT, locale="C.UTF-8"):
    done = subprocess.run(
        [*COMMANDS[language], *map(str, arguments)],
        cwd=root,
        env=os.environ | {"LC_ALL": locale},
        capture_output=True,
        encoding="utf-8",
        timeout=60,
    )
    assert status is None or done.returncode == status, f"{language}: {done.stdout[:500]}{done.stderr}"
    return done


def run_in_place_of_example(language, program, home):
    """Builds and runs this source text with the language's `Failover`, in a copy under `home`."""
    root = home / language
    copy = shutil.copytree(ROOT / "client" / language, root / "client" / language, symlinks=True)
    for folder in ("idl", "scripts"):
        (root / folder).symlink_to(ROOT / folder)
    (copy / SOURCES[language]).write_text(program)
    subprocess.run(["make", "-sC", copy], check=True, timeout=BUILD_TIMEOUT_S)
    return run(language, root=root)


def ask(language, servers, *dialect, ring="servers", key="user:42", count=3, **options):
    """Runs an example on anything that has an `address`. The result gains `ids`, as printed, and `owner`."""
    done = run(
        language, ",".join(server.address for server in servers), ring, key, count, *dialect, **options
    )
    lines = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    done.ids = [int(word) for name in ("id", "ids") for word in lines.get(name, "").split()]
    done.owner = lines.get("owner")
    return done
