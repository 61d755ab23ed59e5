"""scripts/check-deploy."""

import ctypes
import os
import sys
from collections.abc import Callable
from pathlib import Path

import click

from trials.deploy import image, inputs, kubernetes, unit
from trials.deploy.steps import Failed, run
from trials.frame import Workspace, workspace

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000
# Each part's download, and its checks.
PARTS: dict[str, tuple[Callable[[], Path], Callable[[Workspace, Path], None]]] = {
    "unit": (inputs.debian, unit.check),
    "image": (inputs.debian, image.check),
    "kubernetes": (inputs.kubernetes, kubernetes.check),
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    """Run the files in server/deploy, or only some of them. It needs root, and micromamba for Kubernetes.

    \b
    unit        The manual's commands, on a minimal Debian 12 that systemd-nspawn boots.
    image       The Dockerfile, built and run by buildah. That Debian stands in for Python's images.
    kubernetes  The manifest, on an API server, its controllers and etcd. There is no node, so no pod runs.

    Downloads are kept in .build/deploy. All else runs in a new network namespace that has only loopback.
    It exits with 1 if a check fails, and with 2 if it cannot run.
    """
    if os.geteuid():
        raise click.UsageError("Containers and network namespaces need root. Run this with sudo.")
    with workspace("check-deploy") as space:
        fetched = {name: PARTS[name][0]() for name in parts or PARTS}
        leave_the_network()
        for name, folder in fetched.items():
            click.echo(name)
            try:
                with space.on_exit:
                    PARTS[name][1](space, folder)
            except (Failed, TimeoutError) as error:
                space.keep = True
                click.echo(f"Failed: {error}", err=True)
    sys.exit(space.keep)


def leave_the_network() -> None:
    """Does what `unshare --net --mount` does, for this thread and all that it starts from now on."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | CLONE_NEWNS):
        raise RuntimeError(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    run("mount", "--make-rprivate", "/")
    run("ip", "link", "set", "lo", "up")


if __name__ == "__main__":
    main(prog_name="scripts/check-deploy")
