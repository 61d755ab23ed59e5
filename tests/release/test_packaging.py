import functools
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness.processes import ROOT
from manual.blocks import blocks_run_by

pytestmark = pytest.mark.timeout(600)


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Two empty environments outside the checkout, with dependencies chosen by the package's own ranges."""
    home = tmp_path_factory.mktemp("installs")

    def install(source):
        run(sys.executable, "-m", "venv", "--without-pip", source, cwd=home)
        requirement = f"git+file://{ROOT}"
        if source == "wheel":
            run(sys.executable, "-m", "build", "--outdir", "dist", ROOT, cwd=home)  # from the sdist
            (requirement,) = home.glob("dist/*.whl")
        pip = [sys.executable, "-m", "pip", "--python", home / source / "bin/python"]
        run(*pip, "install", "--quiet", "--no-compile", requirement, cwd=home)

    with ThreadPoolExecutor() as pool:
        list(pool.map(install, ["wheel", "git"]))
    return home


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_serves_an_id(installed, source, new_server):
    snowflaked, server = installed / source / "bin/snowflaked", new_server()
    server.program = [snowflaked, "serve"]
    server.start()
    by_command = int(run(snowflaked, "id", "--server", server.address, cwd=installed))
    program = f"import snowflaked_client as c; print(c.Client({server.address!r}).get_id(), c.__file__)"
    by_client, module = run(snowflaked.with_name("python"), "-c", program, cwd=installed).split()
    assert 0 < by_command < int(by_client) and module.startswith(str(installed / source))
    assert "service Snowflaked extends Snowflake" in run(snowflaked, "idl", cwd=installed)


def test_the_wheel_holds_the_two_typed_packages_and_the_idl(installed):
    (wheel,) = installed.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
        assert (
            archive.read("snowflaked_client/snowflake.thrift") == (ROOT / "idl/snowflake.thrift").read_bytes()
        )
    assert {name.partition("/")[0] for name in names} == {"snowflaked", "snowflaked_client"}
    assert {"snowflaked/py.typed", "snowflaked_client/py.typed"} <= names


def find_python(version):
    """On PATH or among pyenv's. A pyenv shim is on PATH even for a version that it will not run."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in [*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")]:
        if python and subprocess.run([python, "-c", ""], capture_output=True).returncode == 0:
            return python
    pytest.fail(f"This test needs Python {version}. Put python{version} on PATH, or install it with pyenv.")


@functools.cache
def install_client(commands, temp):
    (home := temp / "client-alone").mkdir(exist_ok=True)

    def install(version, command):
        run(find_python(version), "-m", "venv", "--without-pip", version, cwd=home)
        program, *arguments = shlex.split(command.replace("URL", f"file://localhost{ROOT}"), comments=True)
        python = home / version / "bin/python"
        run(sys.executable, "-m", program, "--python", python, *arguments, "-q", "--no-compile", cwd=home)
        return version, python

    with ThreadPoolExecutor() as pool:
        return dict(pool.map(install, ["3.12", "3.10"], commands.splitlines()))


@pytest.fixture
def client_alone(tmp_path_factory):
    """The manual's two commands: the first on Python 3.12, and the one with ZooKeeper on the oldest."""
    test = "tests/release/test_packaging.py::test_the_client_alone_makes_every_kind_of_call"
    (commands,) = blocks_run_by("client/python/README.md", test)
    return install_client(commands, tmp_path_factory.getbasetemp())


@pytest.mark.parametrize("version", ["3.10", "3.12"])
def test_the_client_alone_makes_every_kind_of_call(client_alone, version, server, tmp_path):
    program = Path(__file__).with_name("use_client.py")
    arguments = [f"localhost:{server.port}", server.admin_token, f"alone-{version}"]
    assert run(client_alone[version], program, *arguments, cwd=tmp_path) == "done\n"


def test_the_client_alone_brings_thriftpy2_and_kazoo_only_as_an_extra(
    client_alone, new_server, hosts, tmp_path
):
    needs = "import importlib.metadata as m; print(*m.requires('snowflaked-client'), sep='\\n')"
    lines = run(client_alone["3.12"], "-c", needs, cwd=tmp_path).splitlines()
    assert [re.match(r"\w+", line)[0] for line in lines if "extra" not in line] == ["thriftpy2"]
    new_server("--zookeeper", hosts).start()
    program = (
        "from snowflaked_client import Client\n"
        f"try: print(Client(zookeeper={hosts!r}, timeout_s=30).get_id())\n"
        "except ValueError as error: print(error)"
    )
    assert int(run(client_alone["3.10"], "-c", program, cwd=tmp_path)) > 0
    assert "[zookeeper]" in run(client_alone["3.12"], "-c", program, cwd=tmp_path)


@pytest.mark.parametrize("call", ["Client(at).describe()", "asyncio.run(AsyncClient(at).describe())"])
def test_a_first_call_works_in_an_exit_handler_on_python_3_12(client_alone, server, call, tmp_path):
    program = (
        "import asyncio, atexit\n"
        "from snowflaked_client import AsyncClient, Client\n"
        f"at = 'localhost:{server.port}'\n"
        f"atexit.register(lambda: print({call}.ready))"
    )
    assert run(client_alone["3.12"], "-c", program, cwd=tmp_path) == "True\n"


def test_the_client_uses_nothing_that_python_3_10_or_windows_lacks(tmp_path):
    target = ["--python-version", "3.10", "--platform", "win32"]
    mypy = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path, *target]
    assert run(*mypy, "client/python/snowflaked_client", cwd=ROOT).startswith("Success")


def test_the_clients_source_archive_builds_a_wheel_with_the_idl(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", ".", ROOT / "client/python", cwd=tmp_path)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        assert (
            wheel.read("snowflaked_client/snowflake.thrift") == (ROOT / "idl/snowflake.thrift").read_bytes()
        )
        assert "snowflaked_client/py.typed" in wheel.namelist()


def test_the_two_packages_agree_on_the_version_and_the_shared_dependencies():
    whole, client = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "client/python")
    )
    assert client["version"] == whole["version"]
    assert {*client["dependencies"], *client["optional-dependencies"]["zookeeper"]} <= {
        *whole["dependencies"]
    }
