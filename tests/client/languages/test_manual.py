"""The programs in docs/wire.md work as printed."""

import pytest

from client.languages.examples import (
    BUILD_TIMEOUT_S,
    SOURCES,
    in_each_language,
    run_in_place_of_example,
)
from manual.blocks import blocks_run_by


@pytest.mark.timeout(BUILD_TIMEOUT_S)
def test_each_program_in_the_manual_prints_a_new_id(built, server, stub, tmp_path):
    programs = dict(zip(SOURCES, blocks_run_by("docs/wire.md"), strict=True))

    def try_program(language):
        program = programs[language].replace("localhost:7609", f"localhost:{server.port}")
        return int(run_in_place_of_example(language, program, tmp_path).stdout)

    before = stub(server).get_id("test")
    ids = in_each_language(try_program, SOURCES)
    after = stub(server).get_id("test")
    assert len(set(ids.values())) == len(ids) == 2
    assert all(before < id_ < after for id_ in ids.values()), ids
