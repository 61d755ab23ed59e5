"""Every fenced block in README.md and docs/*.md is run by a test, or says that it is not.

Put one of these comments on the line above each block. Only `mermaid` and `text` blocks, which hold no
commands, need none.

    <!-- run -->                    This module runs the block.
    <!-- run: numbers vary -->      The same, but any number in the output matches any other.
    <!-- run by FILE::NAME -->      That test runs it. The test fails unless it takes the text from
                                    `manual.blocks.blocks_run_by`.
    <!-- not run: REASON -->        Nothing runs it. Readers cannot see a comment, so the prose of the
                                    same section must also say "not run" or "not been run".

The `run` blocks of a page run in order, in one empty folder, beside one new standalone server. Commands
find that server and its admin token through SNOWFLAKED_* variables. In the text of a block, 127.0.0.1:7609
and localhost:7609 become its address, and 127.0.0.1:9990 its metrics port. A block that starts a server,
needs ZooKeeper or makes a client with no address needs a test of its own.

    console   Each `$ ` line runs in bash, and may go on after a backslash. Its output and errors together
              must be the lines below it, where `...` stands for any text. A command that shows no output
              must exit with 0.
    sh        The block runs in `bash -e`, and must exit with 0.
    python    The block must exit with 0 and no warning. If it has comments `# prints TEXT`, those are its
              whole output.
"""

import re
import shutil
import subprocess
import sys

import pytest

from harness.processes import ROOT
from harness.server import SNOWFLAKED, clean_environment
from manual.blocks import PAGES, read_blocks

RUN = ("run", "run: numbers vary")


def problem(block):
    """What is wrong with a block's marker, or None."""
    if block.marker in RUN:
        return None if block.language in ("console", "sh", "python") else "this language cannot be run"
    if block.marker.startswith("run by "):
        if not (named := re.fullmatch(r"run by (tests/\S+/test_\w+\.py)::(test_\w+)", block.marker)):
            return "name one test, as in `run by tests/area/test_file.py::test_name`"
        file = ROOT / named[1]
        found = file.is_file() and re.search(rf"^(async )?def {named[2]}\(", file.read_text(), re.MULTILINE)
        return None if found else "there is no such test"
    if re.fullmatch(r"not run: \S.*", block.marker):
        told = re.search(r"not\s+(been\s+)?run", block.prose, re.IGNORECASE)
        return None if told else "the section does not tell the reader that it is not run"
    return None if block.language in ("mermaid", "text") and not block.marker else "it needs a marker"


def matches(shown, output, numbers_vary=False):
    """Whether a command's output is what the page shows."""

    def tidy(text):
        if numbers_vary:  # and with them the widths of columns
            text = re.sub(r" +", " ", re.sub(r"\d+(,\d{3})*", "0", text))
        return re.sub(r" +$", "", text, flags=re.MULTILINE).strip()

    return bool(re.fullmatch(".*".join(map(re.escape, tidy(shown).split("..."))), tidy(output), re.DOTALL))


def run_block(block, server, folder):
    text = re.sub(r"(127\.0\.0\.1|localhost):7609", server.address, block.text)
    text = text.replace("127.0.0.1:9990", f"127.0.0.1:{server.http_port}")
    env = clean_environment()
    env |= {
        "PATH": f"{SNOWFLAKED.parent}:{env['PATH']}",
        "XDG_STATE_HOME": str(folder / "state-home"),
        "SNOWFLAKED_SERVER": server.address,
        "SNOWFLAKED_SERVERS": server.address,
        "SNOWFLAKED_ADMIN_TOKEN": server.admin_token,
        "PYTHONUNBUFFERED": "1",  # keeps output and errors in the order that a terminal shows
        "no_proxy": "*",
    }

    def run(*command):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(command, cwd=folder, env=env, encoding="utf-8", timeout=60, **pipes)
        return done.returncode, done.stdout

    if block.language == "console":
        before, *steps = re.split(r"^\$ ((?:.*\\\n)*.*)\n", text, flags=re.MULTILINE)
        assert steps and not before, f"{block.place}: a console block starts with `$ `"
        for command, shown in zip(steps[::2], steps[1::2], strict=True):
            status, output = run("bash", "-c", command)
            right = matches(shown, output, block.marker != "run") and (shown or status == 0)
            assert right and "Traceback" not in output, f"{block.place}: $ {command}\n{output}"
        return
    program = [sys.executable, "-Werror"] if block.language == "python" else ["bash", "-eo", "pipefail"]
    status, output = run(*program, "-c", text)
    shown = "\n".join(re.findall(r"# prints (.*)", text)) or "..."
    assert status == 0 and matches(shown, output, block.marker != "run"), f"{block.place}:\n{output}"


@pytest.mark.parametrize("page", PAGES)
def test_every_block_is_accounted_for(page):
    assert [f"{block.place}: {problem(block)}" for block in read_blocks(page) if problem(block)] == []


@pytest.mark.parametrize("page", [p for p in PAGES if any(b.marker in RUN for b in read_blocks(p))])
def test_the_examples_do_what_the_page_shows(page, new_server, tmp_path):
    server, folder = new_server().start(), tmp_path / "reader"
    folder.mkdir()
    for block in read_blocks(page):
        if block.marker in RUN:
            run_block(block, server, folder)


@pytest.mark.parametrize(
    "text",
    [
        "```sh\ntrue\n```",
        "- In a list:\n\n  ```\n  true\n  ```",
        "<!-- run -->\n```java\nx\n```",
        "<!-- run by tests/manual/test_examples.py::test_nothing -->\n```sh\ntrue\n```",
        "<!-- run by tests/manual/test_examples.py -->\n```sh\ntrue\n```",
        "This is not run.\n## Next\n<!-- not run: needs Docker -->\n```sh\ntrue\n```",
    ],
)
def test_a_missing_or_false_marker_is_found(text, tmp_path):
    (tmp_path / "page.md").write_text(text)
    (block,) = read_blocks(tmp_path / "page.md")
    assert problem(block)


@pytest.mark.parametrize(
    "text",
    [
        "console\n$ echo 1\n2",
        "console\n$ false",
        "sh\nfalse\ntrue",
        "python\nprint(1)  # prints 2",
        "python\n1 / 0",
    ],
)
def test_a_wrong_example_fails(text, server, tmp_path):
    (tmp_path / "page.md").write_text(f"<!-- run -->\n```{text}\n```")
    (block,) = read_blocks(tmp_path / "page.md")
    with pytest.raises(AssertionError):
        run_block(block, server, tmp_path)


def test_a_test_that_passes_without_taking_its_block_fails(tmp_path):
    """In a copy of the suite whose tests have the names that two of the manual's markers give."""
    (tests := tmp_path / "tests/manual").mkdir(parents=True)
    shutil.copy(ROOT / "tests/conftest.py", tests.parent)
    shutil.copy(ROOT / "tests/manual/blocks.py", tests)
    (tmp_path / "pytest.ini").write_text(f"[pytest]\npythonpath = tests {ROOT / 'scripts/devtools'}\n")
    (tests / "test_operators.py").write_text(
        "from manual.blocks import blocks_run_by\n"
        "def test_the_settings_file():\n"
        "    blocks_run_by('docs/configuration.md')\n"
        "    blocks_run_by('docs/operations.md', 'tests/manual/test_operators.py::test_backup_and_restore')\n"
        "def test_backup_and_restore(): pass\n"
    )
    done = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed, 1 passed" in done.stdout and "this test runs ['docs/operations.md:" in done.stdout
