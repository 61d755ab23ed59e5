"""`scripts/mutate` is too slow to run here, but what it names must not go stale."""

import ast
import importlib.util
from pathlib import Path

import pytest

from harness.processes import ROOT
from mutation.parts import MESSAGE_FUNCTIONS, PARTS


def functions_in(module):
    spec = importlib.util.find_spec(module)
    assert spec, f"There is no module {module}. Update scripts/devtools/mutation/parts.py."
    nodes = ast.walk(ast.parse(Path(spec.origin).read_text()))
    return {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}


@pytest.mark.parametrize("part", PARTS)
def test_every_module_function_and_test_that_a_part_names_exists(part):
    for module, *functions in map(str.split, PARTS[part].modules):
        assert functions_in(module) and set(functions) <= functions_in(module), module
    assert [path for path in PARTS[part].tests if not (ROOT / path).exists()] == []


def test_every_function_that_is_left_alone_exists():
    modules = [entry.split()[0] for part in PARTS.values() for entry in part.modules]
    assert MESSAGE_FUNCTIONS.difference(*map(functions_in, modules)) == set()
