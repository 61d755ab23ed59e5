"""The calls about counters."""

import heapq
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from snowflaked.counters import rules
from snowflaked.counters.record import LARGEST, Record, check_name
from snowflaked.counters.service import Counters
from snowflaked.limits.quotas import Quotas
from snowflaked.rpc.handlers.ids import check_count
from snowflaked.rpc.handlers.within_quota import take_within_quota
from snowflaked.rpc.id_lists import IdList
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client.errors import Unavailable

PAGE = 500


class CounterHandlers:
    """Answers the IDL's counter calls. A number counts against a quota as an ID does."""

    def __init__(self, counters: Counters, quotas: Quotas, is_loaded: Callable[[], bool]) -> None:
        self._counters = counters
        self._quotas = quotas
        self._is_loaded = is_loaded

    def get_counter_ids(self, useragent: str, counter: str, count: int) -> IdList | Awaitable[IdList]:
        """Issues `count` numbers of a counter, in rising order."""
        check_useragent(useragent)
        check_name(counter)
        check_count(count)
        take = partial(self._counters.take, counter, count)
        return take_within_quota(self._quotas, useragent, count, take, IdList)

    def take_now(self, useragent: str, counter: str, count: int) -> int:
        """Issues consecutive numbers within the quota. Returns the first, or 0 if not possible now."""
        quotas = self._quotas
        if not quotas.active:
            return self._counters.take_now(counter, count)
        if not quotas.admit(useragent, count):
            return 0
        if not (first := self._counters.take_now(counter, count)):
            quotas.refund(useragent, count)
        return first

    async def get_counter(self, name: str) -> Any:
        """Reads a counter from its store."""
        record = await self._counters.keeper.read(check_name(name), fresh=True)
        return _to_wire(name, rules.existing(name, record))

    def list_counters(self, after: str = "") -> list[Any]:
        """Returns the next page of the counters, from this server's copies."""
        if not self._is_loaded():
            raise Unavailable("This server has not yet read the counters. Check that it can reach ZooKeeper.")
        records = self._counters.records
        names = (name for name, record in records.items() if name > after and not record.deleted)
        return [_to_wire(name, records[name]) for name in heapq.nsmallest(PAGE, names)]

    async def create_counter(self, counter: Any) -> Any:
        """Creates a counter, and returns it with its defaults filled in."""
        name = counter.name or ""
        settings = {key: getattr(counter, key) for key in ("start", "ordered", "rate", "burst")}
        change = partial(rules.create, name, max=counter.max_value, **settings)
        return _to_wire(name, await self._counters.create(name, change))

    async def raise_counter(self, name: str, least: Any) -> Any:
        """Raises a counter's next number or its limits."""
        limits = {"to": least.next_value, "max": least.max_value, "rate": least.rate, "burst": least.burst}
        return _to_wire(name, await self._counters.edit(name, partial(rules.raise_, name, **limits)))

    async def delete_counter(self, name: str) -> None:
        """Deletes a counter."""
        await self._counters.edit(name, partial(rules.delete, name))


def _to_wire(name: str, record: Record) -> Any:
    return load_idl().Counter(
        name=name,
        start=record.start,
        max_value=record.max,
        ordered=record.ordered,
        rate=record.rate,
        burst=record.burst,
        next_value=min(record.next, LARGEST),
    )
