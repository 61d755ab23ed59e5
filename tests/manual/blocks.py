"""Reads the fenced blocks of the manual's pages. test_examples.py describes their markers."""

import functools
import re
import textwrap
from collections import defaultdict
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


@functools.cache
def _blocks_by_marker():
    found = defaultdict(list)
    for page in PAGES:
        for block in read_blocks(page):
            found[block.marker].append(block)
    return found


class Reading:
    """Which blocks the running test has taken. tests/conftest.py fails it if it leaves one of its own."""

    def start(self, node_id):
        self.test, self._taken = node_id.partition("[")[0], set()

    def take(self, page, test):
        blocks = [block for block in self._blocks(test) if block.place.startswith(f"{page}:")]
        assert blocks, f"{page} has no block that is marked `run by {test}`"
        self._taken.update(blocks)
        return [block.text for block in blocks]

    def unread(self):
        return [block.place for block in self._blocks(self.test) if block not in self._taken]

    def _blocks(self, test):
        return _blocks_by_marker()[f"run by {test}"]


READING = Reading()


def blocks_run_by(page, test=None):
    """The texts of a page's blocks that name the running test. A shared fixture gives `FILE::NAME`."""
    return READING.take(page, test or READING.test)
