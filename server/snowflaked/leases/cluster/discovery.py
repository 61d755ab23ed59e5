"""The ephemeral znodes that say "alive now": ours for discovery, and the one in the 2010 registry."""

import logging
from collections.abc import Callable

from snowflaked.ids.layout import Slot
from snowflaked.zookeeper.session import Session
from snowflaked_client._common.address import Address
from snowflaked_client._common.zookeeper import LiveServer, live_servers_among

_BODY = b'{"format": 1}'

log = logging.getLogger(__name__)


async def read_live_servers(session: Session, watch: Callable[[], None] | None = None) -> list[LiveServer]:
    """Lists the servers that are in discovery. `watch` is called at the next change."""
    return live_servers_among(await session.children(f"{session.root}/servers", watch))


class Announcer:
    """Keeps this server's ephemeral znodes, in discovery and in the 2010 registry."""

    def __init__(self, session: Session, address: Address, snowflake_registry: str | None) -> None:
        self._session = session
        self._address = address
        self._registry = snowflake_registry
        self._shown: Slot | None = None
        self._reserved: Slot | None = None

    async def show(self, slot: Slot | None) -> None:
        """Puts the server into discovery under this slot alone, or takes it out."""
        if self._shown and self._shown != slot:
            await self._drop(self._path(self._shown))
        self._shown = slot
        if slot:
            await self._hold(self._path(slot), _BODY)

    async def reserve(self, slot: Slot) -> bool:
        """Holds the worker ID in the 2010 registry, if one is set. False if another server has it."""
        if self._registry is None:
            return True
        await self.unreserve_all_but(slot)
        if self._reserved is None and await self._session.create(self._registry):
            log.warning("Created the 2010 registry %s. If 2010 servers run, check that path", self._registry)
        self._reserved = slot
        return await self._hold(f"{self._registry}/{slot.worker_id}", str(self._address).encode())

    async def unreserve_all_but(self, slot: Slot | None) -> None:
        """Gives up our worker ID in the 2010 registry, unless it is this slot's."""
        if self._reserved and self._reserved != slot:
            await self._drop(f"{self._registry}/{self._reserved.worker_id}")
            self._reserved = None

    async def reserved_by_others(self) -> set[int]:
        """The worker IDs that other servers hold in the 2010 registry."""
        if self._registry is None:
            return set()
        children = await self._session.get_children(self._registry)
        ours = str(self._address).encode()
        return {int(name) for name, znode in children.items() if name.isdecimal() and znode.data != ours}

    def _path(self, slot: Slot) -> str:
        return f"{self._session.root}/servers/{LiveServer(self._address, *slot).znode_name}"

    async def _hold(self, path: str, body: bytes) -> bool:
        znode = await self._session.get(path)
        if znode is not None:
            if znode.owner_session == self._session.session_id:
                return True
            if znode.data != body:
                return False
            await self._session.delete(path, znode.version)  # our last session's, which would linger
        return await self._session.create(path, body, ephemeral=True)

    async def _drop(self, path: str) -> None:
        znode = await self._session.get(path)
        if znode and znode.owner_session == self._session.session_id:
            await self._session.delete(path, znode.version)
