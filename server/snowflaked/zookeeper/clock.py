"""Reads ZooKeeper's clock, from the time that it puts on a write."""

import secrets

from snowflaked.base.times import monotonic_ms
from snowflaked.zookeeper.session import Session, Unreachable

LONGEST_TRIP_MS = 5000
NAME_PREFIX = "v2-"  # tells these znodes from those of version 1.1


class ZooKeeperClock:
    """Writes to an ephemeral znode of its own."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._path = f"{session.root}/clock/{NAME_PREFIX}{secrets.token_hex(8)}"
        self._created_in: int | None = None

    async def offset_ms(self) -> int:
        """ZooKeeper's clock minus our monotonic one. Raises Unreachable."""
        if self._created_in != self._session.session_id:
            await self._session.create(self._path, ephemeral=True)
            self._created_in = self._session.session_id
        sent_ms = monotonic_ms()  # one round trip is timed alone, so that a slow ZooKeeper tells the time too
        if (znode := await self._session.set(self._path, b"", -1)) is None:
            self._created_in = None
            raise Unreachable("The znode for reading ZooKeeper's clock is gone.")
        if (trip_ms := monotonic_ms() - sent_ms) > LONGEST_TRIP_MS:  # this process was paused
            raise Unreachable("Reading ZooKeeper's clock took too long. Try again.")
        return znode.modified_ms - sent_ms - trip_ms // 2
