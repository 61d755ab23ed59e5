import os
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.processes import ROOT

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
