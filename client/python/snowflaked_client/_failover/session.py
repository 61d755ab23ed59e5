"""The rules, put together for one driver."""

from snowflaked_client._api.settings import Settings
from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.connection import Driver
from snowflaked_client._failover.discovery import Discovery
from snowflaked_client._failover.ids import IdSource
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.servers import Servers


class Session:
    """A client's connections and prefetched IDs, in one process's threads or on one event loop."""

    def __init__(self, settings: Settings, servers: Servers, driver: Driver, order: Order | None) -> None:
        self._discovery = Discovery(settings, servers, driver) if settings.discover else None
        prompt = self._discovery.prompt if self._discovery else None
        self.caller = Caller(settings, servers, driver, order, prompt)
        self.ids = IdSource(self.caller)
        self._callers = [self.caller, self._discovery.caller] if self._discovery else [self.caller]

    def disconnect(self) -> None:
        """Closes each connection once it is idle. A later call opens another."""
        for caller in self._callers:
            caller.attempts.disconnect()

    def close(self) -> None:
        """Refuses further calls, and closes the connections."""
        self.caller.attempts.close()
        if self._discovery:
            self._discovery.close()

    def disown(self) -> None:
        """In a forked child: lets go of the parent's connections."""
        for caller in self._callers:
            caller.attempts.disown()
