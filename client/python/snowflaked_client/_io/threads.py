"""Blocking work that has no timeout of its own, such as a name look-up."""

import ipaddress
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from snowflaked_client._common.address import Address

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


def is_numeric(address: Address) -> bool:
    """Whether a driver can do without the resolver, and so without a thread."""
    try:
        ipaddress.ip_address(address.host)
    except ValueError:
        return False
    return True


def look_up(address: Address) -> list[str]:
    """The IP addresses of a host."""
    return [str(info[4][0]) for info in socket.getaddrinfo(*address, type=socket.SOCK_STREAM)]
