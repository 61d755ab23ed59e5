"""Quotas: those of the settings, and those that an operator stores."""

from snowflaked.features.feature import Feature, Process
from snowflaked.limits.quotas import Quotas
from snowflaked.ops.metrics.quotas import QuotaCollector
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.store.documents import DocumentStore


class QuotaFeature(Feature):
    """Keeps the quotas in memory, for the ID calls to apply."""

    def __init__(self, process: Process, store: DocumentStore) -> None:
        self._process = process
        self._store = store
        self.quotas = Quotas(process.settings.quota, store)
        self.handlers = [QuotaHandlers(self.quotas)]
        self.collectors = [QuotaCollector(self.quotas)]

    async def open(self) -> None:
        """Reads the stored quotas, or in a cluster their copy on disk."""
        await self._store.start()
        self._process.on_exit.push_async_callback(self._store.close)
