"""Quotas: those of the settings, and those that an operator stores."""

import ssl
from collections.abc import Callable

from snowflaked.features.feature import Feature, Process
from snowflaked.ids.status import ServerStatus
from snowflaked.limits.exchange import Exchange
from snowflaked.limits.quotas import Quotas
from snowflaked.ops.metrics.quotas import QuotaCollector
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.store.documents import DocumentStore


class QuotaFeature(Feature):
    """Keeps the quotas in memory, for the ID calls to apply. `exchange.use()` gives their use."""

    def __init__(
        self,
        process: Process,
        store: DocumentStore,
        status: ServerStatus,
        peer_tls: Callable[[], ssl.SSLContext | None],
    ) -> None:
        self._process = process
        self._store = store
        self.quotas = Quotas(process.settings.quota, store)
        self.exchange = Exchange(self.quotas, status, peer_tls)
        self.handlers = [QuotaHandlers(self.quotas, self.exchange)]
        self.collectors = [QuotaCollector(self.quotas, self.exchange)]

    async def open(self) -> None:
        """Reads the stored quotas, or in a cluster their copy on disk."""
        await self._store.start()
        self._process.on_exit.push_async_callback(self._store.close)

    async def start(self) -> None:
        """Starts to measure the use, and to debit what peers grant."""
        self._process.run_in_background(self.exchange.run())
