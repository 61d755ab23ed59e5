"""The Dockerfile, built and run by buildah with chroot isolation, which needs no container engine."""

import json
import os
import re
import signal
from pathlib import Path

from harness.processes import ROOT, Process, wait_for
from snowflaked_client import Client
from trials.deploy.steps import DEPLOY, PATIENCE_S, attempt, expect, run
from trials.frame import Workspace


def check(space: Workspace, debian: Path) -> None:
    home = space.home / "image"
    volume = home / "volume"
    home.mkdir()
    env = {"PATH": os.environ["PATH"], "HOME": str(home), "TMPDIR": str(home), "BUILDAH_ISOLATION": "chroot"}
    buildah = ["buildah", f"--root={home}/root", f"--runroot={home}/run", "--storage-driver=overlay"]

    def call(*arguments: object) -> str:
        return run(*buildah, *arguments, env=env)

    space.on_exit.callback(attempt, "umount", "--recursive", home / "root/overlay")
    call("from", "--name=base", "scratch")
    run("cp", "-a", f"{debian}/.", call("mount", "base"))
    call("config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin", "base")
    call("commit", "--rm", "base", "base")
    call("tag", "base", *re.findall(r"^FROM (\S+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE))
    # Only Docker's format has a health check.
    call("build", "--pull-never", "--format=docker", "-f", DEPLOY / "Dockerfile", "-t", "snowflaked", ROOT)
    config = json.loads(call("inspect", "--type=image", "snowflaked"))["Docker"]["config"]
    call("from", "--pull-never", "--name=server", "snowflaked")

    # An engine fills a new named volume from the image, with its owner and mode.
    (state_dir,) = config["Volumes"]
    run("cp", "-a", call("mount", "server") + state_dir, volume)
    inside = [*buildah, "run", f"--volume={volume}:{state_dir}", "server", "--"]
    health_check = [*inside, *config["Healthcheck"]["Test"][1:]]
    status, output = attempt(*health_check, env=env)
    expect("the image builds, and is unhealthy with no server", status == 1 and "refused" in output, output)

    ids = []
    for turn in ("a new volume", "the same volume"):
        container = space.own(Process(home / f"{turn}.log"))
        container.spawn([*inside, *config["Entrypoint"], *config["Cmd"]], env)
        ids.append(serve_once(container, health_check, env, turn))
    kept = (volume / "state").exists()
    expect("the state is on the volume, and IDs rise across the restart", kept and ids[0] < ids[1], ids)


def serve_once(container: Process, health_check: list[str], env: dict[str, str], turn: str) -> int:
    wait_for(lambda: not container.running or "Try:" in container.log(), "the banner", PATIENCE_S)
    status, output = attempt(*health_check, env=env)
    expect(f"on {turn}, the health check passes", not status, output + container.log())
    pid = container.pid
    while children := [
        c for f in Path(f"/proc/{pid}/task").glob("*/children") for c in f.read_text().split()
    ]:
        pid = int(children[0])
    user = Path(f"/proc/{pid}").stat().st_uid
    with Client("127.0.0.1:7609") as client:
        issued = client.get_id()
    os.kill(pid, signal.SIGTERM)  # an engine signals the server itself
    status = container.wait(PATIENCE_S)
    expect("the server runs as user 10001, and stops with 0", (user, status) == (10001, 0), (user, status))
    return issued
