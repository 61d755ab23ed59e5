"""Gives freed memory back to the system."""

import contextlib


def return_free_memory() -> None:
    """The C library keeps every freed block that lies below one in use, until it is asked. Only glibc can."""
    with contextlib.suppress(ImportError, OSError, AttributeError):
        import ctypes  # here, because most servers never need it

        ctypes.CDLL(None).malloc_trim(0)
