"""IDs for `get_id`, fetched in batches: for callers that were merged, or ahead of need."""

from collections import deque
from time import monotonic

from snowflaked_client._common.wire.idl import MAX_BATCH
from snowflaked_client._failover.caller import Caller
from snowflaked_client._failover.connection import Gate
from snowflaked_client.errors import DeadlineExceeded, InvalidRequest, RateLimited

REMEMBER_MAX_COUNT_S = 60.0  # a quota can be raised


class Prefetcher:
    """Fetches batches no larger than the servers allow, and holds the prefetched IDs."""

    def __init__(self, caller: Caller, gate: Gate) -> None:
        self._caller = caller
        self._gate = gate  # one refill at a time
        self._order = caller.order
        self._stock: tuple[deque[int], float, int] = (deque(), 0.0, 0)  # the IDs, their expiry, the highest
        self._max_count = (MAX_BATCH, 0.0)  # with the time at which it is forgotten

    async def fetch(self, wanted: int, deadline: float) -> list[int]:
        """Fetches at least one ID, and as many of those wanted as a server gives in one batch."""
        calls = self._caller.settings.calls
        max_count, forget_at = self._max_count
        count = min(wanted, max_count if monotonic() < forget_at else MAX_BATCH)
        while count > 1:
            try:
                return await self._caller.call(calls.get_ids(count), deadline)
            except InvalidRequest as error:
                if error.max_count is None or error.max_count >= count:
                    raise
                count = error.max_count
                self._max_count = (count, monotonic() + REMEMBER_MAX_COUNT_S)
            except RateLimited:
                count //= 10  # the batch was our idea, and the quota may still allow a smaller one
        return [await self._caller.call(calls.one_id, deadline)]

    def take(self) -> int | None:
        """A prefetched ID, if there is a fresh one. `popleft` is atomic, so no two threads get the same."""
        ids, stale_at, highest = self._stock
        # With `ordered`, the stock is of no use once any other call has got a higher ID.
        if monotonic() < stale_at and (self._order is None or self._order.highest == highest):
            try:
                return ids.popleft()
            except IndexError:
                pass
        return None

    async def refill_and_take(self, deadline: float) -> int:
        """Fetches a new stock and returns its first ID, unless another call has just refilled it."""
        settings = self._caller.settings
        try:
            await self._gate.enter(deadline)
        except TimeoutError:
            raise DeadlineExceeded(
                f"No IDs came within {settings.timeout_s:g} s. Another call was fetching them all that time:"
                " see its error."
            ) from None
        try:
            if (id := self.take()) is not None:
                return id
            asked_at = monotonic()  # no ID of the batch is older than this
            ids = deque(await self.fetch(settings.prefetch, deadline))
            highest, id = ids[-1], ids.popleft()
            self._stock = (ids, asked_at + settings.prefetch_max_age_s, highest)
            return id
        finally:
            self._gate.leave()
