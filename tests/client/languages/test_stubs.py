"""`scripts/stubs` and `snowflaked idl`."""

import subprocess
import sys

import pytest

from harness.processes import ROOT


@pytest.fixture
def stubs(tmp_path):
    def run(*arguments, status=0):
        command = [ROOT / "scripts" / "stubs", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
        assert done.returncode == status, done.stderr
        return done

    return run


def test_the_idl_command_prints_the_idl(cli):
    assert cli("idl").stdout == (ROOT / "idl" / "snowflake.thrift").read_text()


def test_python_stubs_call_a_server_through_apaches_library(stubs, server, stub, tmp_path):
    stubs("python", "my stubs/python")
    script = f"""
from snowflaked_thrift import Snowflaked
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.transport import TSocket, TTransport

transport = TTransport.TFramedTransport(TSocket.TSocket("127.0.0.1", {server.port}))
transport.open()
print(Snowflaked.Client(TBinaryProtocol(transport)).get_id("test"))
"""
    before = stub(server).get_id("test")
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path / "my stubs" / "python")
    assert before < int(output) < stub(server).get_id("test")


@pytest.mark.parametrize(
    "generator",
    ["c_glib", "d", "dart", "erl", "haxe", "js:ts", "kotlin", "lua", "netstd", "perl", "php", "rs", "swift"],
)
def test_other_generators_accept_the_idl_without_a_warning(stubs, generator, tmp_path):
    assert stubs(generator).stderr == ""
    files = (tmp_path / f"gen-{generator.split(':')[0]}").rglob("*")
    assert any("lookup_replicas" in file.read_text() for file in files if file.is_file())


@pytest.mark.parametrize("arguments", [[], ["cobol"], ["go", "here", "there"]])
def test_a_mistake_gets_the_usage_and_leaves_nothing_behind(stubs, arguments, tmp_path):
    assert "LANGUAGE is cpp, go, java" in stubs(*arguments, status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_a_directory_that_cannot_be_made_is_named(stubs, tmp_path):
    (tmp_path / "taken").write_text("mine")
    assert "could not write to taken" in stubs("go", "taken", status=2).stderr
    assert (tmp_path / "taken").read_text() == "mine"
