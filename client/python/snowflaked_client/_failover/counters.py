"""Numbers for `get_counter_id`, fetched in batches for callers that were merged."""

from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.ids import MAX_REQUESTS
from snowflaked_client.errors import InvalidRequest, RateLimited


class CounterSource:
    """One counter. It holds no number, since one that no caller takes would be a gap."""

    max_requests = MAX_REQUESTS

    def __init__(self, caller: Caller, name: str) -> None:
        self._caller = caller
        self.counter = name

    def take(self) -> None:
        """Nothing is in memory."""

    async def fetch(self, wanted: int, deadline: float) -> list[int]:
        """Fetches as many of those wanted as a quota, the counter's rate and its end allow."""
        calls = self._caller.settings.calls
        while wanted > 1:
            try:
                return await self._caller.call(calls.get_counter_ids(self.counter, wanted), deadline)
            except InvalidRequest as error:
                if error.max_count is None or error.max_count >= wanted:
                    raise
                wanted = error.max_count
            except RateLimited:
                wanted //= 10
        return await self._caller.call(calls.get_counter_ids(self.counter, 1), deadline)
