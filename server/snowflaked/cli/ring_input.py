"""The nodes and keys that the ring commands read from arguments and files."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from snowflaked.base.errors import UserError
from snowflaked.cli.files import print_notes
from snowflaked.files.keys import KeyReader
from snowflaked.files.names import RAW
from snowflaked.files.nodes import NodeReader, parse_new_node, parse_node
from snowflaked.files.source import STDIN, open_source
from snowflaked.files.table import Options
from snowflaked.rings.spec import (
    MAX_KEY_CHARACTERS,
    MAX_KEYS,
    MAX_NODES,
    check_node,
    weights_by_name,
)

MAX_BATCH_CHARACTERS = 500_000  # at four bytes each, half of a frame


@contextlib.contextmanager
def as_user_error() -> Iterator[None]:
    """Turns a ValueError into UserError."""
    try:
        yield
    except ValueError as error:
        raise UserError(str(error)) from None


def refuse_files(arguments: Sequence[str]) -> None:
    """Raises UserError for an argument that names a file."""
    for argument in arguments:
        if argument == STDIN or (os.path.exists(argument) and not os.path.isdir(argument)):
            raise UserError(f"{argument!r:.80} is a file. Give it with -f. {RAW}")


def read_nodes(
    arguments: Sequence[str], file: Path | None, options: Options, *, new: bool = True
) -> dict[str, int]:
    """Reads nodes from the arguments and the file, and returns their weights by name.

    Unless the nodes are `new`, arguments are not checked for typing mistakes: a wrong name is not in the
    ring.
    """
    refuse_files(arguments if new and not options.raw else ())
    with as_user_error():
        parse = parse_new_node if new else parse_node
        pairs = [(argument, 1) if options.raw else parse(argument) for argument in arguments]
        if file is not None:
            with open_source(file) as source:
                reader = NodeReader(source, options)
                pairs += reader.nodes(check_node, MAX_NODES).items()
            print_notes(reader)
        return weights_by_name(pairs)


def some_nodes(
    arguments: tuple[str, ...], file: Path | None, options: Options, *, new: bool = True
) -> dict[str, int]:
    """As `read_nodes`, but there must be some."""
    if not arguments and file is None:
        raise UserError("No node was given. Give at least one, as an argument or in a --file.")
    return read_nodes(arguments, file, options, new=new)


def read_keys(file: Path, options: Options) -> Iterator[str]:
    """Streams a file's keys, and then prints its notes."""
    with open_source(file) as source:
        reader = KeyReader(source, options)
        yield from reader.keys(MAX_KEY_CHARACTERS)
    print_notes(reader)


def batches(keys: Iterable[str]) -> Iterator[list[str]]:
    """Groups of keys, each of which fits one call."""
    batch: list[str] = []
    characters = 0
    for key in keys:
        batch.append(key)
        characters += len(key)
        if len(batch) == MAX_KEYS or characters >= MAX_BATCH_CHARACTERS:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch
