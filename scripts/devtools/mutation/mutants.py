"""Makes the mutants of a module's functions. Message texts are left alone."""

import functools
import importlib
import inspect
import textwrap
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any

from mutation.parts import MESSAGE_FUNCTIONS

# These are installed on demand, so the type checker must not look for them.
cst: Any = importlib.import_module("libcst")
_OPERATORS: Any = importlib.import_module("mutmut.mutation.mutators").mutation_operators

# The other kinds change texts, or put None where it raises TypeError at once.
KINDS = {"number", "name", "assignment.augmented", "operator", "operator.unary", "keyword", "if_expression"}
MESSAGE_CALLS = {"_report", "warning", "note_closing"}


@dataclass(frozen=True)
class Mutant:
    """One change to one function. `lines` are those of the statement that it is in."""

    label: str
    function: Any
    lines: range
    tree: Any
    old: Any
    new: Any

    def apply(self) -> None:
        """Changes the function for the rest of this process's life."""
        original = self.function.__code__
        source = _code(self.tree.deep_replace(self.old, self.new))
        if original.co_freevars:  # super() needs a class around it, and the mutant may have lost the call
            source = "class _:\n" + textwrap.indent(source.rstrip() + "\n    __class__\n", "    ")
        code = compile(source, original.co_filename, "exec")
        while code.co_name != original.co_name:
            code = [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]
        self.function.__code__ = code
        for value in self.function.__globals__.values():
            if inspect.isroutine(value) and hasattr(value, "cache_clear"):
                value.cache_clear()  # or the original's results would hide the mutant


def mutants_of(module_name: str, only: Collection[str]) -> Iterator[Mutant]:
    """The mutants of the functions named in `only`, or of all if it is empty."""
    module = importlib.import_module(module_name)
    path = module_name.partition(".")[2].replace(".", "/") + ".py"
    wrapper = cst.MetadataWrapper(cst.parse_module(inspect.getsource(module)))
    positions = wrapper.resolve(cst.metadata.PositionProvider)
    for function, tree in _functions(module, wrapper.module):
        if tree.name.value in MESSAGE_FUNCTIONS or (only and tree.name.value not in only):
            continue
        for node, statement in _nodes(tree.body, tree):
            for new in _changes(node):
                start, span = positions[node].start, positions[statement]
                label = f"{path}:{start.line}:{start.column + 1}: {_one_line(node)}  ->  {_one_line(new)}"
                yield Mutant(label, function, range(span.start.line, span.end.line + 1), tree, node, new)


def _functions(owner: Any, block: Any) -> Iterator[tuple[Any, Any]]:
    for node in block.body:
        if isinstance(node, cst.ClassDef):
            yield from _functions(getattr(owner, node.name.value), node.body)
        elif isinstance(node, cst.FunctionDef):
            member = vars(owner)[node.name.value]
            getter = getattr(member, "fget", None) or getattr(member, "func", None)  # of a property
            yield inspect.unwrap(getter or member), node


def _nodes(node: Any, statement: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(node, cst.FormattedString | cst.Annotation | cst.Assert) or _is_message(node):
        return
    statement = node if isinstance(node, cst.BaseStatement) else statement
    yield node, statement
    for child in node.children:
        yield from _nodes(child, statement)


def _is_message(node: Any) -> bool:
    if not isinstance(node, cst.Expr):
        return False
    return not isinstance(node.value, cst.Call | cst.Await) or (
        isinstance(node.value, cst.Call) and _code(node.value.func).rpartition(".")[2] in MESSAGE_CALLS
    )


def _changes(node: Any) -> Iterator[Any]:
    for node_type, kind, operator in _OPERATORS:
        if kind in KINDS and isinstance(node, node_type):
            yield from operator(node)
    yield from _removals(node)


def _removals(node: Any) -> Iterator[Any]:
    """Takes out a statement, a branch, one side of a condition, or one bound of a `min` or `max`."""
    stores = isinstance(node, cst.Assign) and not isinstance(node.targets[0].target, cst.Name | cst.Tuple)
    if stores or isinstance(node, cst.Expr | cst.AugAssign | cst.Del | cst.Raise):
        yield cst.Pass()
    elif isinstance(node, cst.If):
        never = cst.parse_expression(f"({_code(node.test)}) and False")  # keeps what `:=` assigns
        yield node.with_changes(test=never)
    elif isinstance(node, cst.BooleanOperation):
        for side in (node.left, node.right):
            yield side.with_changes(lpar=[*node.lpar, *side.lpar], rpar=[*side.rpar, *node.rpar])
    elif isinstance(node, cst.Call) and _code(node.func) in ("min", "max"):
        bounds = [_code(argument.value) for argument in node.args if not argument.keyword]
        for at in range(len(bounds) if len(bounds) > 1 else 0):
            rest = ", ".join(bounds[:at] + bounds[at + 1 :])
            yield cst.parse_expression(f"{_code(node.func) if len(bounds) > 2 else ''}({rest})")


@functools.cache
def _code(node: Any) -> str:
    return str(cst.Module([]).code_for_node(node))


def _one_line(node: Any) -> str:
    text = f"if {_code(node.test)}" if isinstance(node, cst.If) else _code(node)
    return " ".join(text.split())
