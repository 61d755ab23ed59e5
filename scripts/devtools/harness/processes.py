"""Ports, waiting, building and child processes."""

import ctypes
import fcntl
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[3]
BUILD = ROOT / ".build"

T = TypeVar("T")

_given_ports: set[int] = set()
_reservations = os.open(
    f"/tmp/snowflaked-test-ports-{os.getuid()}", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600
)
_random = random.SystemRandom()
_libc = ctypes.CDLL(None)
# Linux ties a child's death signal to the thread that started it, so one lasting thread starts them all.
_parent_thread = ThreadPoolExecutor(1)


def free_port() -> int:
    """Below the ephemeral range, so that no outgoing connection takes it while its server restarts.

    It stays reserved among test processes, by a lock on that byte of a shared file.
    """
    while True:
        port = _random.randrange(10_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
                fcntl.lockf(_reservations, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
            except OSError:
                continue
        if port not in _given_ports:
            _given_ports.add(port)
            return port


def wait_for(condition: Callable[[], T | None], what: str = "a condition", timeout_s: float = 30) -> T:
    """Polls until the condition gives something true, and returns that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(0.02)
    return result


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex(("127.0.0.1", port)) == 0


def compile_c(source: Path, *flags: str) -> Path:
    """Builds into .build, unless that is up to date."""
    target = BUILD / source.stem
    if not target.exists() or target.stat().st_mtime < source.stat().st_mtime:
        BUILD.mkdir(exist_ok=True)
        draft = target.with_suffix(f".{os.getpid()}")
        subprocess.run(["gcc", "-O2", "-o", draft, source, *flags], check=True)
        draft.replace(target)
    return target


class Process:
    """A child whose output goes to a file, and which dies with us."""

    def __init__(self, log_file: Path) -> None:
        self.log_file = log_file
        self._child: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self._child, "not started"
        return self._child.pid

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def spawn(self, command: Sequence[object], env: Mapping[str, str] | None = None) -> None:
        assert not self.running, "already running"
        self.log_file.parent.mkdir(parents=True, exist_ok=True)
        with self.log_file.open("ab") as log:
            self._child = _parent_thread.submit(
                lambda: subprocess.Popen(
                    [str(word) for word in command],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=env,
                    start_new_session=True,  # Ctrl-C reaches us alone, and we stop the children in order
                    preexec_fn=_die_with_parent,
                )
            ).result()

    def send(self, number: int) -> None:
        if self._child:
            self._child.send_signal(number)

    def wait(self, timeout_s: float = 30) -> int:
        assert self._child, "not started"
        return self._child.wait(timeout_s)

    def stop(self) -> int:
        """SIGTERM. Returns the exit status."""
        self.send(signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        if self._child:
            self._child.kill()
            self._child.wait()

    def pause(self) -> None:
        self.send(signal.SIGSTOP)

    def resume(self) -> None:
        self.send(signal.SIGCONT)


def _die_with_parent() -> None:
    if sys.platform == "linux":
        _libc.prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
