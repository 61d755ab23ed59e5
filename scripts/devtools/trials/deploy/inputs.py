"""All that the checks download. Each is fetched once, into .build/deploy."""

import functools
import shutil
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path

import click

from harness.processes import BUILD, ROOT
from trials.deploy.steps import run

CACHE = BUILD / "deploy"
SUITE, PYTHON = "bookworm", "3.11"


@functools.cache
def debian() -> Path:
    """A minimal system with systemd and Python, whose pip installs from /wheels and needs no network."""
    system = _once("debian", _bootstrap)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    run(
        *(sys.executable, "-m", "pip", "download", "--dest", system / "wheels", "--only-binary", ":all:"),
        *("--python-version", PYTHON, "--constraint", "requirements.lock"),
        *project["build-system"]["requires"],
        *project["project"]["dependencies"],
    )
    (system / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    return system


def kubernetes() -> Path:
    """The folder of kube-apiserver, kube-controller-manager, kubectl and etcd."""
    return _once("kubernetes", _install_kubernetes) / "bin"


def _once(name: str, make: Callable[[Path], None]) -> Path:
    folder, stamp = CACHE / name, CACHE / f"{name}.complete"
    if not stamp.exists():
        click.echo(f"Downloading {folder.relative_to(ROOT)}", err=True)
        shutil.rmtree(folder, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        make(folder)
        stamp.touch()
    return folder


def _bootstrap(folder: Path) -> None:
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()
    if not mirrors:
        raise RuntimeError("apt knows no Debian mirror. Run this on Debian, after `apt-get update`.")
    packages = "--include=systemd,systemd-sysv,dbus,python3,python3-venv,python-is-python3"
    # Its mounts end with it, so that an interrupted download is safe to delete.
    run("unshare", "--mount", "debootstrap", "--variant=minbase", packages, SUITE, folder, mirrors[0])
    shutil.rmtree(folder / "var/cache/apt/archives")


def _install_kubernetes(folder: Path) -> None:
    if not shutil.which("micromamba"):
        raise RuntimeError("the Kubernetes programs come from conda-forge. Put micromamba on PATH.")
    channel = ("--override-channels", "--channel", "conda-forge")
    packages = ("kubernetes-server=1.34", "kubernetes-client=1.34", "etcd")
    run("micromamba", "create", "--yes", "--prefix", folder, *channel, *packages)
