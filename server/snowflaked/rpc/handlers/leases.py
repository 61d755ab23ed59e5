"""The call that a server makes on its peers before it repairs ZooKeeper."""

from collections.abc import Awaitable, Callable
from typing import Any

from snowflaked_client._common.wire.idl import load_idl


class LeaseHandlers:
    """`read_cluster_id` is None on a standalone server."""

    def __init__(self, read_cluster_id: Callable[[], Awaitable[str]] | None) -> None:
        self._read_cluster_id = read_cluster_id

    async def read_cluster(self) -> Any:
        """Tells a peer which cluster this server's ZooKeeper holds."""
        return load_idl().StoredCluster(await self._read_cluster_id() if self._read_cluster_id else "")
