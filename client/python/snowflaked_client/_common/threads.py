"""Blocking work that has no timeout of its own, such as a name look-up."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def in_thread(work: Callable[[], T]) -> Future[T]:
    """Runs `work` in a thread that a deadline can leave behind.

    It is not an executor's thread: those delay the program's exit, and refuse work in an atexit handler.
    """
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name="snowflaked-client", daemon=True).start()
    except RuntimeError:  # Python 3.12 starts no thread in an atexit handler
        run()
    return future
