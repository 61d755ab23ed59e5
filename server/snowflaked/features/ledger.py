"""The ledger: records every ID, and answers questions about them."""

from snowflaked.features.feature import Feature, Process
from snowflaked.ids.issuer import Issuer
from snowflaked.ledger.ledger import Ledger
from snowflaked.ops.metrics.ledger import LedgerCollector
from snowflaked.rpc.handlers.ledger import LedgerHandlers


class LedgerFeature(Feature):
    """With the ledger off, its calls are still answered."""

    def __init__(self, process: Process, issuer: Issuer) -> None:
        self._process, settings = process, process.settings
        self.ledger: Ledger | None = None
        if settings.ledger:
            self.ledger = issuer.recorder = Ledger(
                settings.state_dir / "ledger",
                settings.id_layout,
                days=settings.ledger_days,
                max_bytes=settings.ledger_max_mb << 20,
            )
            self.collectors = [LedgerCollector(self.ledger)]
        self.handlers = [LedgerHandlers(self.ledger, issuer)]

    async def open(self) -> None:
        """Opens the database, before the first ID is issued."""
        if self.ledger:
            await self.ledger.start()
            self._process.on_exit.push_async_callback(self.ledger.close)
