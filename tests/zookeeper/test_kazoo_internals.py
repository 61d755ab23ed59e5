"""The check that kazoo still has the private parts that we use."""

import ast
import runpy
from pathlib import Path

import pytest
from kazoo.client import KazooClient
from kazoo.protocol.connection import ConnectionHandler

from snowflaked_client._common import kazoo as patch


@pytest.mark.parametrize(("owner", "name"), [(KazooClient, "_call"), (ConnectionHandler, "zk_loop")])
def test_a_kazoo_that_lacks_a_part_is_refused_at_import(monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    with pytest.raises(ImportError, match=f"kazoo lacks {name}, .* pip install"):
        runpy.run_path(patch.__file__)


def test_the_private_names_that_are_checked_are_those_that_are_used():
    nodes = ast.walk(ast.parse(Path(patch.__file__).read_text()))
    used = {getattr(node, "attr", None) or getattr(node, "name", None) or "" for node in nodes}
    client = KazooClient()
    private = {name for name in dir(client) + dir(client._connection) if name[0] == "_" != name[1]}
    assert used & private == private & {*patch.CLIENT_INTERNALS, *patch.CONNECTION_INTERNALS}
