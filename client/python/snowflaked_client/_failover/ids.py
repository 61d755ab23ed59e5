"""IDs for `get_id`, fetched in batches: for callers that were merged, and ahead of need."""

from collections import deque
from time import monotonic

from snowflaked_client._common.wire.idl import MAX_BATCH
from snowflaked_client._failover.caller import Caller
from snowflaked_client.errors import InvalidRequest, RateLimited

MAX_REQUESTS = 4
REMEMBER_MAX_COUNT_S = 60.0  # a quota can be raised


class IdSource:
    """Fetches batches no larger than the servers allow, and holds the prefetched IDs."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._calls = caller.settings.calls
        self._prefetch = caller.settings.prefetch
        self._order = caller.order
        self._clashes = caller.servers.clashes
        self._stock: tuple[deque[int], float] = (deque(), 0.0)  # with the time at which they are stale
        self._max_count = (MAX_BATCH, 0.0)  # with the time at which it is forgotten
        self.counter = None
        self.max_requests = 1 if self._prefetch else MAX_REQUESTS  # a second stock would replace the first

    def take(self) -> int | None:
        """A prefetched ID, if there is a fresh one. `popleft` is atomic, so no two threads get the same."""
        ids, stale_at = self._stock
        if ids and monotonic() < stale_at and not self._clashes.found:
            try:
                return self._order.take_next(ids) if self._order else ids.popleft()
            except IndexError:
                pass
        return None

    async def fetch(self, wanted: int, deadline: float) -> list[int]:
        """Fetches at least one ID, and as many of those wanted as a server gives in one batch."""
        count = max(wanted, self._prefetch)
        if count > 1 and monotonic() < self._max_count[1]:
            count = min(count, self._max_count[0])
        while count > 1:
            asked_at = monotonic()  # no ID of the batch is older than this
            try:
                ids = await self._caller.call(self._calls.get_ids(count), deadline, max(count - wanted, 0))
            except InvalidRequest as error:
                if error.max_count is None or error.max_count >= count:
                    raise
                count = error.max_count
                self._max_count = (count, monotonic() + REMEMBER_MAX_COUNT_S)
            except RateLimited:
                count //= 10  # the batch was our idea, and the quota may still allow a smaller one
            else:
                if count > wanted:
                    self._stock = (deque(ids[wanted:]), asked_at + self._caller.settings.prefetch_max_age_s)
                return ids[:wanted]
        return [await self._caller.call(self._calls.one_id, deadline)]
