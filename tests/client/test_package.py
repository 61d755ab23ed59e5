"""The shape of the client's package, and what released pickles name in it."""

import pickle
import re
import runpy

import pytest

import snowflaked_client
from harness.processes import ROOT

PACKAGE = ROOT / "client/python/snowflaked_client"
LAYERS = ["_common", "_api", "_failover", "_io"]


def test_the_blocking_client_is_generated_from_the_asyncio_one():
    generate = runpy.run_path(str(PACKAGE.parent / "generate_blocking.py"))["generate"]
    assert (PACKAGE / "_client.py").read_text() == generate(), "Run client/python/generate_blocking.py"


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    source = "".join(file.read_text() for file in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"from snowflaked_client\.(\w+)", source))
    assert imported and imported <= {"errors", "_values", *LAYERS[: LAYERS.index(layer) + 1]}


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("._client", "Client"),
        ("._async_client", "AsyncClient"),
        ("._values", "IdLayout IdParts LedgerChunk LedgerPage LedgerSpan Quota Ring ServerInfo Trace"),
        ("._common.zookeeper", "ZooKeeperConfig"),
        ("._zookeeper", "ZooKeeperConfig"),
        ("._common.layouts", "decode bounds"),
        ("._default", "new_id configure"),
        ("", "new_id configure"),
    ],
)
def test_the_names_in_released_pickles_and_migrations_still_load(module, names):
    for name in names.split():
        assert pickle.loads(f"csnowflaked_client{module}\n{name}\n.".encode()) is getattr(
            snowflaked_client, name
        )


def test_new_id_is_written_into_migrations_and_pickles_by_its_public_name():
    assert b"csnowflaked_client\nnew_id\n" in pickle.dumps(snowflaked_client.new_id, 0)
