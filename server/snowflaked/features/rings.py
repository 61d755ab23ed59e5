"""Hash rings: the stored ones, and the ring of the cluster's servers."""

from snowflaked.features.feature import Feature, Process
from snowflaked.ops.metrics.rings import RingCollector
from snowflaked.rings.service import RingService
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.rpc.routes.rings import RingRoutes
from snowflaked.store.documents import DocumentStore


class RingFeature(Feature):
    """Builds the rings, and answers lookups from memory."""

    def __init__(self, process: Process, store: DocumentStore) -> None:
        self._process = process
        self._store = store
        self.service = RingService(store)
        calls = RingHandlers(self.service)
        self.handlers = [calls]
        self.routes = RingRoutes(calls, self.service.lookup).routes()
        self.collectors = [RingCollector(self.service)]

    async def open(self) -> None:
        """Reads the stored rings, or in a cluster their copy on disk."""
        self._process.on_exit.push_async_callback(self.service.close)
        await self._store.start()
        self._process.on_exit.push_async_callback(self._store.close)

    async def warm_up(self) -> None:
        """Waits until the rings that have been read are built."""
        await self.service.wait_until_built()
