"""Tells systemd when the server is ready, reloads and stops, by the protocol of sd_notify(3)."""

import asyncio
import contextlib
import logging
import os
import socket
import time
from collections.abc import Callable, Iterator

from snowflaked.features.feature import Feature, Process

STARTING_POLL_S = 0.05
RUNNING_POLL_S = 1

log = logging.getLogger(__name__)


class Systemd(Feature):
    """Does nothing unless a unit of Type=notify has set NOTIFY_SOCKET.

    The start is complete when /readyz first passes. Later faults change only the line that `systemctl status`
    shows, because a restart does not fix a clock or ZooKeeper.
    """

    def __init__(self, process: Process) -> None:
        self._process = process
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + path[1:] if path.startswith("@") else path
        self._state = ""  # READY, RELOADING or STOPPING; empty until the start is complete
        self._status = ""
        self._sent = self._failed = ""

    def report(self, why_not_ready: Callable[[], str | None]) -> None:
        """Starts to report readiness. Call it once the ports are open."""
        if self._address:
            self._process.run_in_background(self._keep_reporting(why_not_ready))

    @contextlib.contextmanager
    def reloading(self) -> Iterator[None]:
        """Reports a reload. One during the start is not reported, because its end would mean ready."""
        self._move("READY", "RELOADING")
        try:
            yield
        finally:
            self._move("RELOADING", "READY")

    async def drain(self) -> None:
        """Reports the stop."""
        self._move(self._state, "STOPPING")

    async def _keep_reporting(self, why_not_ready: Callable[[], str | None]) -> None:
        while True:
            reason = why_not_ready()
            self._status = " ".join((reason or "Ready").split())  # a line break would start another field
            if not (reason or self._state):
                self._state = "READY"
            self._send()
            await asyncio.sleep(RUNNING_POLL_S if self._state else STARTING_POLL_S)

    def _move(self, before: str, after: str) -> None:
        if self._state == before:
            self._state = after
            self._send()

    def _send(self) -> None:
        """Sends the state if it has changed. It never blocks: after a failure, the next poll sends it."""
        message = f"{self._state}=1\n" * bool(self._state) + f"STATUS={self._status}\n"
        if not self._address or message == self._sent:
            return
        stamp = f"MONOTONIC_USEC={time.monotonic_ns() // 1000}\n"  # Type=notify-reload needs it
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto((message + stamp).encode(errors="replace"), self._address)
            self._sent = message
        except OSError as error:
            if self._failed != str(error):
                self._failed = str(error)
                log.warning("Cannot notify systemd: %s. Check NOTIFY_SOCKET, or unset it", error)
