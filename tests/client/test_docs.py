"""Runs the programs of docs/python-client.md as they are printed, but for the addresses."""

import re

import pytest

from harness.processes import ROOT
from snowflaked_client import Client

PROGRAMS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python-client.md").read_text(), re.DOTALL)


@pytest.fixture
def run(server, monkeypatch, capsys):
    def run_the_one_with(text):
        monkeypatch.setenv("SNOWFLAKED_ADMIN_TOKEN", server.admin_token)
        program = next(program for program in PROGRAMS if text in program)
        exec(program.replace("127.0.0.1:7609", server.address), {"__name__": __name__})
        return capsys.readouterr().out

    return run_the_one_with


@pytest.mark.parametrize(
    ("text", "count"), [("print(client.get_id())", 1), ("asyncio", 3), ("sqlalchemy", 1)]
)
def test_the_examples_print_new_ids(run, server, text, count):
    with Client(server.address) as client:
        before, printed, after = client.get_id(), run(text), client.get_id()
    assert len({id for id in re.findall(r"\d+", printed) if before < int(id) < after}) == count


def test_the_ring_example_prints_a_node_and_an_error(run):
    assert re.fullmatch(r"cache-[12]\n.*sessions.*\n", run("put_ring"))


def test_the_prefetching_example_gets_distinct_ids(run):
    assert run("prefetch=") == "100000\n"
