import asyncio
from dataclasses import asdict

import pytest

from snowflaked.limits.grants import Report
from snowflaked.limits.quotas import Quotas
from snowflaked.store.local import LocalStore
from snowflaked_client.errors import RateLimited


class Story:
    """One server's quotas, and the time."""

    def __init__(self, directory, configured):
        self.now = 3e6  # a month after booting, when floats have lost some precision
        self.store = LocalStore(directory)
        self.quotas = Quotas(configured, self.store, clock=lambda: self.now)
        self.quotas.grants.set_peers(["peer"])

    def put(self, useragent, quota):
        async def change():
            await self.store.start()
            current = await self.store.read(useragent)
            if quota is None:
                await self.store.delete(useragent, current.version)
            else:
                await self.store.write(useragent, asdict(quota), current.version if current else 0)

        asyncio.run(change())

    def drain(self, useragent):
        """How many single IDs can be had at this instant, up to 10,000."""
        return next((n for n in range(10_000) if not self.quotas.admit(useragent, 1)), 10_000)

    def waits(self, useragent, *counts):
        """The seconds that each of these batches must wait."""
        return [round(self.quotas.reserve(useragent, count), 3) for count in counts]

    def hear(self, useragent, count, age_s=0):
        """Debits what a peer has granted."""
        self.quotas.debit(Report(1, 0, 1, age_s, {useragent: count}), 0)

    def refusal(self, useragent, count=1, error=RateLimited):
        with pytest.raises(error) as raised:
            self.quotas.reserve(useragent, count)
        return raised.value


@pytest.fixture
def story(tmp_path):
    return lambda configured: Story(tmp_path / "quotas", configured)
