"""The programs in docs/languages.md work as printed."""

import re
import shutil

import pytest

from client.languages.examples import BUILD_TIMEOUT_S, MANUAL, build, in_each_language, run
from harness.processes import ROOT

SOURCES = {
    "java": "Example.java",
    "go": "example.go",
    "node": "example.js",
    "cpp": "example.cpp",
    "ruby": "example.rb",
}


@pytest.mark.timeout(BUILD_TIMEOUT_S)
def test_each_program_in_the_manual_prints_a_new_id(built, server, stub, tmp_path):
    for folder in ("idl", "scripts"):
        (tmp_path / folder).symlink_to(ROOT / folder)

    def try_program(language):
        fence = "js" if language == "node" else language
        (program,) = re.findall(rf"^```{fence}\n(.+?)^```", MANUAL, re.DOTALL | re.MULTILINE)
        copy = shutil.copytree(ROOT / "client" / language, tmp_path / "client" / language, symlinks=True)
        (copy / SOURCES[language]).write_text(program.replace("localhost:7609", f"localhost:{server.port}"))
        build(language, tmp_path)
        return int(run(language, root=tmp_path).stdout)

    before = stub(server).get_id("test")
    ids = in_each_language(try_program)
    after = stub(server).get_id("test")
    assert len(set(ids.values())) == len(SOURCES)
    assert all(before < id_ < after for id_ in ids.values()), ids
