"""Follows the ring `servers`, for the option `discover`."""

import contextlib
import math
import threading
from collections.abc import Callable
from time import monotonic

from snowflaked_client._api.calls import LIST_SERVERS
from snowflaked_client._api.settings import Settings
from snowflaked_client._common.address import Address, parse_address
from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.connection import Driver
from snowflaked_client._failover.servers import Servers
from snowflaked_client.errors import SnowflakedError

REFRESH_S = 5.0
AFTER_FAILURE_S = 1.0


class Discovery:
    """Reads the list in the background when calls prompt it, so that an idle client does nothing."""

    def __init__(self, settings: Settings, servers: Servers, driver: Driver) -> None:
        self.caller = Caller(settings, servers, driver)  # its own, so that `close` can interrupt it alone
        self._driver = driver
        self._read_at = -math.inf
        self._reading = threading.Lock()
        self._cancel: Callable[[], object] = lambda: None

    def prompt(self, now: float, has_failed: bool) -> None:
        """Starts a read, if one is due."""
        due = now - self._read_at >= (AFTER_FAILURE_S if has_failed else REFRESH_S)
        if due and self._reading.acquire(blocking=False):
            self._read_at = now
            self._cancel = self._driver.spawn(self._read())

    async def _read(self) -> None:
        settings = self.caller.settings
        try:
            with contextlib.suppress(SnowflakedError):  # the last list stays
                ring = await self.caller.call(LIST_SERVERS, monotonic() + settings.timeout_s)
                listed: dict[Address, int | None] = {}
                for name in ring.nodes:
                    with contextlib.suppress(ValueError):
                        listed[parse_address(name)] = None
                if listed:
                    self.caller.servers.replace(listed, spares=settings.addresses)
        finally:
            self._reading.release()

    def close(self) -> None:
        """Ends a read that is under way."""
        self._cancel()
        self.caller.attempts.close(interrupt=True)
