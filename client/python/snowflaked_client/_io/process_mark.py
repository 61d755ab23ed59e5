"""Tells a process from its forked children on every call, also after a fork that ran no Python hooks.

uWSGI forks that way, and a child that missed it would hand out its parent's prefetched IDs.
"""

import contextlib
import mmap
import os
import sys
from typing import Protocol

_MADV_WIPEONFORK = 18  # Linux 4.14 and later; the mmap module has no name for it


class Mark(Protocol):
    """A flag, `mark[0]`, that is true only in the process that made it."""

    def __getitem__(self, zero: int, /) -> int: ...


NOWHERE: Mark = b"\0"


def mark_this_process() -> Mark:
    """Returns a mark whose `mark[0]` is true in this process, and false in a forked child."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            # The kernel zeroes this page in a child. Asking it for the pid would cost more than all the
            # rest of a prefetched get_id.
            page = mmap.mmap(-1, 1, flags=mmap.MAP_PRIVATE)
            page.madvise(_MADV_WIPEONFORK)
            page[0] = 1
            return page
    return _PidMark()


class _PidMark:
    """A Mark that compares process IDs, for systems without MADV_WIPEONFORK."""

    def __init__(self) -> None:
        self._pid = os.getpid()

    def __getitem__(self, zero: int, /) -> int:
        return self._pid == os.getpid()
