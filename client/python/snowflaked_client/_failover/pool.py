"""The connections to one address."""

import random
from time import monotonic

from snowflaked_client._failover.connection import Connection, Gate


class Pool:
    """Keeps the connections to one address for reuse.

    Whoever is inside `gate` may hold one connection. Each step is atomic, so threads need no lock.
    """

    __slots__ = ("_idle", "gate", "open", "retired")

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.open: set[Connection] = set()
        self.retired = False
        self._idle: list[Connection] = []

    def add(self, connection: Connection, max_age_s: float) -> None:
        """Takes in a new connection, which its caller holds. Those opened together do not expire together."""
        connection.expires_at = monotonic() + max_age_s * random.uniform(0.75, 1)
        self.open.add(connection)

    def take(self) -> Connection | None:
        """An idle connection, if there is one. Those that have expired are closed."""
        while connection := self._pop():
            if monotonic() < connection.expires_at:
                return connection
            self._close(connection)
        return None

    def give_back(self, connection: Connection) -> None:
        """Keeps a connection for the next call, unless it was dropped or still owes a reply."""
        if connection.in_step and connection.expires_at:
            self._idle.append(connection)
            if self.retired:
                self._close_idle()
        else:
            self._close(connection)

    def drop(self, connection: Connection, *, with_others: bool) -> None:
        """Ends the use of a connection that the caller holds, and with `with_others` of all that are open."""
        if with_others and connection.expires_at:  # else another call has dropped them, and the rest are new
            for other in self.open.copy():
                other.expires_at = 0
            self._close_idle()
        connection.expires_at = 0

    def retire(self) -> None:
        """Closes the idle connections now, and the others as their calls end."""
        self.retired = True
        self._close_idle()

    def _pop(self) -> Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _close_idle(self) -> None:
        while connection := self._pop():
            self._close(connection)

    def _close(self, connection: Connection) -> None:
        self.open.discard(connection)
        connection.close()
