"""A copy of a Debian system, booted by systemd-nspawn. It shares our network namespace."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

from harness.processes import ROOT, Process, wait_for
from trials.deploy.steps import PATIENCE_S, attempt, run
from trials.frame import Workspace

ENV = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}


class Machine:
    def __init__(self, space: Workspace, debian: Path) -> None:
        self.root = space.home / "machine"
        run("cp", "-a", debian, self.root)
        self._cgroups = _new_cgroups(space)
        self._nspawn = Process(space.home / "console.log")
        self._init = 0
        space.on_exit.callback(self.shut_down)

    def boot(self) -> None:
        join = "".join(f"echo $$ > '{cgroup}/cgroup.procs'; " for cgroup in self._cgroups)
        self._nspawn.spawn(
            [
                *(
                    "sh",
                    "-ec",
                    join + 'exec "$@"',
                    "sh",
                    "systemd-nspawn",
                    "--boot",
                    "--directory",
                    self.root,
                ),
                *("--register=no", "--keep-unit", "--link-journal=no", "--resolv-conf=off"),
                *("--console=read-only", f"--bind-ro={ROOT}:/checkout"),
            ],
            ENV,
        )
        self._init = wait_for(self._find_init, "the container's systemd", PATIENCE_S)
        booted = ("running", "degraded")
        wait_for(lambda: self.attempt("systemctl is-system-running --wait")[1] in booted, "boot", PATIENCE_S)

    def shut_down(self) -> None:
        if self._nspawn.running:
            self._nspawn.send(signal.SIGTERM)
            try:
                self._nspawn.wait(PATIENCE_S)
            except subprocess.TimeoutExpired:
                if self._init:
                    os.kill(self._init, signal.SIGKILL)
                self._nspawn.kill()

    def run(self, script: str) -> str:
        """Runs a shell script in the container, as root."""
        return run(*self._shell(), script, env=ENV)

    def attempt(self, script: str) -> tuple[int, str]:
        return attempt(*self._shell(), script, env=ENV)

    def write(self, path: str, text: str, mode: int = 0o644) -> None:
        file = self.root / path.lstrip("/")
        file.parent.mkdir(exist_ok=True)
        file.write_text(text)
        file.chmod(mode)

    def _shell(self) -> list[str]:
        return ["nsenter", f"--target={self._init}", "--mount", "--pid", "--uts", "--ipc", "sh", "-ec"]

    def _find_init(self) -> int | None:
        if not self._nspawn.running:
            raise RuntimeError(f"systemd-nspawn exited:\n{self._nspawn.log()[-4000:]}")
        pid = self._nspawn.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with contextlib.suppress(OSError):  # nspawn has other children, which soon exit
                if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                    return int(child)
        return None


def _new_cgroups(space: Workspace) -> list[Path]:
    """systemd takes over the cgroup that it starts in, so it gets a new one below ours."""
    ours = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    mounts = {"name=systemd": "systemd", "": "unified"} if "name=systemd" in ours else {"": ""}
    made = []
    for hierarchy, mount in mounts.items():
        parent = Path("/sys/fs/cgroup", mount, ours.get(hierarchy, "").lstrip("/"))
        if parent.exists():
            made.append(parent / space.home.name)
            made[-1].mkdir()
            space.on_exit.callback(attempt, "find", made[-1], "-depth", "-type", "d", "-delete")
    return made
