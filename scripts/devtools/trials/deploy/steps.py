"""Runs commands, and reports each check."""

import re
import shlex
import subprocess
from collections.abc import Mapping

import click

from harness.processes import ROOT

DEPLOY = ROOT / "server/deploy"
PATIENCE_S = 180


class Failed(RuntimeError):
    pass


def attempt(*command: object, stdin: str = "", env: Mapping[str, str] | None = None) -> tuple[int, str]:
    """Runs a command in the checkout. Returns its exit status, and its output and errors together."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words,
            input=stdin,
            env=env,
            cwd=ROOT,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=1800,
        )
    except subprocess.TimeoutExpired as error:
        raise Failed(str(error)) from None
    return done.returncode, done.stdout.strip()


def run(*command: object, stdin: str = "", env: Mapping[str, str] | None = None) -> str:
    """Like `attempt`, but the command must succeed."""
    status, output = attempt(*command, stdin=stdin, env=env)
    if status:
        raise Failed(f"{shlex.join(map(str, command))} exited with {status}:\n{output[-4000:]}")
    return output


def expect(claim: str, holds: object, seen: object) -> None:
    if not holds:
        raise Failed(f"{claim}. Seen: {seen}")
    click.echo(f"  ok  {claim}")


def manual_block(section: str, language: str) -> str:
    """The first such block in that section of docs/deployment.md."""
    text = (ROOT / "docs/deployment.md").read_text().partition(f"\n## {section}\n")[2]
    return str(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)[0])
