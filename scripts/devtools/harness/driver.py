"""A client library in a process of its own. tests/conformance/drivers/README.md has the protocol."""

import fcntl
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from concurrent.futures import Future

from harness.processes import BUILD, ROOT

# Each library, and its folder in client/.
LIBRARIES = {"blocking": "python", "asyncio": "python", "java": "java", "golang": "go", "node": "node"}
REPLY_TIMEOUT_S = 40


class CallFailed(Exception):
    """The library raised an error, whose name in Python is `kind`."""

    def __init__(self, kind: str, retry_after_ms: str, *message: str) -> None:
        self.kind, self.retry_after_ms, self.message = kind, int(retry_after_ms), " ".join(message)
        super().__init__(f"{kind}: {self.message}")


def make(language: str, *targets: str) -> None:
    """Runs make in a language's folder, one process at a time."""
    BUILD.mkdir(exist_ok=True)
    with (BUILD / f"make-{language}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        command = ["make", "-C", f"client/{language}", *targets]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")


@functools.cache
def driver_command(library: str) -> list[str]:
    """Builds the driver, and returns the command that runs it."""
    language = LIBRARIES[library]
    if language == "python":
        return [sys.executable, str(ROOT / "tests/conformance/drivers/python/driver.py"), library]
    make(language, "driver")
    return [str(ROOT / "client" / language / ".build/driver")]


class Driver:
    """One client with these options. Raises ValueError if the library refuses them."""

    def __init__(self, library: str, env: Mapping[str, str] | None = None, **options: object) -> None:
        self._errors = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115 (`kill` closes it)
        self._child = subprocess.Popen(
            [*driver_command(library), *(f"{name}={value}" for name, value in options.items())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env={**os.environ, **(env or {})},
            encoding="utf-8",
        )
        assert self._child.stdin and self._child.stdout
        self._input, self._output = self._child.stdin, self._child.stdout
        self._tags = itertools.count()
        self._waiting: dict[str, Future[list[str]]] = {}
        self._sending = threading.Lock()
        if self._output.readline() != "ready\n":
            refused, log = self._child.wait() == 2, self.log()
            self.kill()
            raise (ValueError if refused else RuntimeError)(log)
        threading.Thread(target=self._read, daemon=True).start()

    def log(self) -> str:
        """What the driver wrote to standard error."""
        return os.pread(self._errors.fileno(), 1 << 20, 0).decode(errors="replace")

    def send(self, *commands: str) -> list[Future[list[str]]]:
        """Starts these commands together. Their words have spaces between them, unless they have tabs."""
        replies = {str(next(self._tags)): Future[list[str]]() for _ in commands}
        lines = (command if "\t" in command else command.replace(" ", "\t") for command in commands)
        with self._sending:
            self._waiting.update(replies)
            self._input.write("".join(f"{tag}\t{line}\n" for tag, line in zip(replies, lines, strict=True)))
            self._input.flush()
        return list(replies.values())

    def ask(self, *words: object) -> list[str]:
        """Runs one command, and returns its values. Raises CallFailed."""
        return self.send("\t".join(map(str, words)))[0].result(REPLY_TIMEOUT_S)

    def id(self) -> int:
        return int(self.ask("id")[0])

    def end_input(self) -> int:
        """Returns the exit status."""
        self._input.close()
        return self._child.wait(REPLY_TIMEOUT_S)

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()
        self._errors.close()

    def _read(self) -> None:
        for line in self._output:
            tag, outcome, *values = line.rstrip("\n").split("\t")
            if outcome == "ok":
                self._waiting.pop(tag).set_result(values)
            else:
                self._waiting.pop(tag).set_exception(CallFailed(*values))
        for reply in list(self._waiting.values()):
            reply.set_exception(RuntimeError("the driver exited"))
