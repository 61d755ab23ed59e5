"""The connections to one server."""

from snowflaked_client._connection import Connection, Gate


class Pool:
    """Whoever is inside `gate` may hold one connection. Each step is atomic, so threads need no lock."""

    __slots__ = ("_idle", "gate", "open", "retired")

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.open: set[Connection] = set()
        self.retired = False
        self._idle: list[Connection] = []

    def take(self) -> Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def give_back(self, connection: Connection) -> None:
        if connection.in_step:
            self._idle.append(connection)
            if self.retired:
                self.close_idle()
        else:
            self._close(connection)

    def close_idle(self) -> None:
        while connection := self.take():
            self._close(connection)

    def retire(self) -> None:
        """Closes the idle connections now, and the others as their calls end."""
        self.retired = True
        self.close_idle()

    def _close(self, connection: Connection) -> None:
        self.open.discard(connection)
        connection.close()
