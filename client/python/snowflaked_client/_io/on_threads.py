"""What `Client` runs on: the connections and waiting callers that threads share."""

from time import monotonic
from typing import TypeVar

from snowflaked_client._api.calls import Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.prefetch import Prefetcher
from snowflaked_client._io.directory import Directory
from snowflaked_client._io.sockets import SocketDriver, run
from snowflaked_client._io.tls import Tls

T = TypeVar("T")


class OnThreads:
    """The connections and prefetched IDs that a process's threads share."""

    def __init__(
        self, settings: Settings, directory: Directory, tls: Tls | None, order: Order | None
    ) -> None:
        driver = SocketDriver(tls)
        self.caller = Caller(settings, directory.servers, driver, order)
        self.prefetcher = Prefetcher(self.caller, driver.new_gate(1))

    def call(self, call: Call[T]) -> T:
        """Makes one call."""
        return run(self.caller.call(call, monotonic() + self.caller.settings.timeout_s))

    def get_id(self) -> int:
        """Returns one ID."""
        settings = self.caller.settings
        if not settings.prefetch:
            return self.call(settings.calls.one_id)
        id = self.prefetcher.take()
        return run(self.prefetcher.refill_and_take(monotonic() + settings.timeout_s)) if id is None else id

    def close(self) -> None:
        """Closes the connections."""
        self.caller.close()

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""
        self.caller.disown()
