"""Reads the fenced blocks of the manual's pages. test_examples.py describes their markers."""

import re
import textwrap
from typing import NamedTuple

from harness.processes import ROOT

PAGES = [
    "README.md",
    "client/python/README.md",
    *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")),
]
_BLOCK = re.compile(
    r"^(?: *<!-- (?P<marker>[^\n]*?) -->\n+)? *```(?P<language>\w*)\n(?P<text>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


class Block(NamedTuple):
    place: str  # PAGE:LINE
    marker: str  # the comment above the block, or ""
    language: str
    text: str
    prose: str  # what readers see of the section around it, without its blocks


def read_blocks(page):
    """The blocks of a page such as "docs/ids.md", in order."""
    source = (ROOT / page).read_text()
    # Blanks keep the offsets, and hide the comments in code that would look like headings.
    prose = _BLOCK.sub(lambda found: " " * len(found[0]), source)
    assert "```" not in prose, f"{page} has a fence that is not understood"
    blocks = []
    for found in _BLOCK.finditer(source):
        line = source.count("\n", 0, found.start()) + 1
        section = prose[: found.start()].rpartition("\n#")[2] + prose[found.end() :].partition("\n#")[0]
        text = textwrap.dedent(found["text"])
        blocks.append(Block(f"{page}:{line}", found["marker"] or "", found["language"], text, section))
    return blocks


def blocks_run_by(page, test):
    """The texts of the blocks that are marked `run by TEST`."""
    texts = [block.text for block in read_blocks(page) if block.marker == f"run by {test}"]
    assert texts, f"{page} has no block for {test}"
    return texts
