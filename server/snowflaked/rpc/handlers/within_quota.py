"""Takes IDs or a counter's numbers within a useragent's quota. What is not issued is not charged."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from snowflaked.ids.generator import Run
from snowflaked.limits.quotas import Quotas
from snowflaked_client.errors import SnowflakedError

T = TypeVar("T")
Take = Callable[[], list[Run] | Awaitable[list[Run]]]


def take_within_quota(
    quotas: Quotas, useragent: str, count: int, take: Take, shape: Callable[[list[Run]], T]
) -> T | Awaitable[T]:
    """The result of `take` in the reply's shape, or an awaitable of it if the quota or `take` must wait."""

    async def later(wait_s: float, taking: list[Run] | Awaitable[list[Run]] | None) -> T:
        try:
            if taking is None:
                await asyncio.sleep(wait_s)
                taking = take()
            return shape(taking if isinstance(taking, list) else await taking)
        except (SnowflakedError, asyncio.CancelledError):
            quotas.refund(useragent, count)
            raise

    if quotas.active and (wait_s := quotas.reserve(useragent, count)):
        return later(wait_s, None)
    try:
        runs = take()
    except SnowflakedError:
        quotas.refund(useragent, count)
        raise
    return shape(runs) if isinstance(runs, list) else later(0, runs)
