"""Counters: in the state directory of a standalone server, or in ZooKeeper for a cluster."""

import asyncio
import contextlib
import logging
from typing import TYPE_CHECKING

from snowflaked.base.errors import UserError
from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.base.times import monotonic_ms, wall_ms
from snowflaked.counters.journal import Journal
from snowflaked.counters.keeper import Keeper, LocalStore
from snowflaked.counters.service import Counters
from snowflaked.features.feature import Feature, Process
from snowflaked.limits.quotas import Quotas
from snowflaked.ops.metrics.counters import CounterCollector
from snowflaked.rpc.handlers.counters import CounterHandlers
from snowflaked.rpc.routes.counters import CounterRoutes
from snowflaked_client.errors import Unavailable

if TYPE_CHECKING:
    from snowflaked.counters.cluster import Cluster, Follower

SAVE_EVERY_S = 1.0  # what other servers have reserved, and what an ordered counter has not synced
SAVE_TIME_EVERY_MS = 60_000  # with no news, only to keep a later jump small
LAST_SAVE_S = 3.0

log = logging.getLogger(__name__)


class CounterFeature(Feature):
    """Issues the numbers of counters, and keeps the state of each on disk."""

    def __init__(self, process: Process, cluster: "Cluster | None", quotas: Quotas) -> None:
        settings = process.settings
        self._process = process
        self._journal = journal = Journal(settings.state_dir)
        self._follower: Follower | None = None
        self._log = ThrottledLog(log)
        if cluster:
            from snowflaked.counters import cluster as clustered  # only a cluster loads kazoo

            store = clustered.ZooKeeperStore(cluster, journal)
            self._keeper = Keeper(store, journal, 4 * settings.max_clock_skew_ms + settings.max_lead_ms)
            self._follower = clustered.Follower(cluster, store, self._keeper, journal)
        else:
            self._keeper = Keeper(LocalStore(journal, wall_ms), journal, settings.max_clock_skew_ms)
        self.counters = Counters(self._keeper, monotonic_ms)
        self.calls = CounterHandlers(self.counters, quotas, self._is_loaded)
        self.handlers = [self.calls]
        self.routes = CounterRoutes(self.calls).routes()
        self.collectors = [CounterCollector(self.counters)]

    async def open(self) -> None:
        """Makes a standalone server's counters jump if its state may be old."""
        journal, keeper = self._journal, self._keeper
        self._process.on_exit.callback(journal.close)
        if self._follower is None and (journal.was_copied or journal.cluster_id):
            why = (
                "it was in a cluster" if journal.cluster_id else "the state directory was copied or restored"
            )
            jumped = keeper.jump_copies(why)
            journal.change_owner(None, jumped, wall_ms())
            try:
                await journal.save()
            except Unavailable as error:
                raise UserError(error.message) from None

    async def start(self) -> None:
        """Follows the cluster's counters, and saves what it sees."""
        if self._follower:
            self._follower.on_caught_up = self.counters.top_up
            self._process.run_in_background(self._follower.run())
        self._process.run_in_background(self._keep_saved())
        self._process.on_exit.push_async_callback(self._stop)

    def _is_loaded(self) -> bool:
        return self._follower is None or self._follower.loaded

    async def _keep_saved(self) -> None:
        saved_ms = monotonic_ms()
        while True:
            await asyncio.sleep(SAVE_EVERY_S)
            if self._journal.has_news or monotonic_ms() > saved_ms + SAVE_TIME_EVERY_MS:
                saved_ms = monotonic_ms()
                await self._save()

    async def _save(self) -> None:
        if self._follower is None:
            self._journal.known_ms = wall_ms()
        try:
            await self._journal.save()
        except Unavailable as error:
            self._log.warning("%s", error)

    async def _stop(self) -> None:
        await self.counters.stop()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._save(), LAST_SAVE_S)
