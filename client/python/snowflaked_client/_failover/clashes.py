"""Notices servers that would repeat each other's IDs, or a counter's numbers."""

import itertools
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from snowflaked_client._common.address import Address
from snowflaked_client._values import ServerInfo
from snowflaked_client.errors import ServerMismatch

RECHECK_S = 1.0
MAX_REMEMBERED = 1024
BALANCER_TRIES = 4  # new connections, to reach a given server behind a balancer again

Describe = Callable[[Address], Awaitable[ServerInfo | None]]  # None for no answer
Rule = Callable[[ServerInfo, ServerInfo], str | None]  # why the two clash, or None


class _Seen(NamedTuple):
    """A server: the address that we called, which may be a balancer's, and the one that it advertises."""

    called: Address
    advertised: str

    def __str__(self) -> str:
        return self.advertised + (f" (at {self.called})" if str(self.called) != self.advertised else "")


class Clashes:
    """What each server last said of itself, and the pair that is `found` to clash, if any.

    A connection may take IDs if it was admitted in the current `round`. A new round begins whenever a server
    is forgotten, since an open connection may still lead to it.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self.found: tuple[_Seen, _Seen, str] | None = None  # with the reason
        self.round = 0
        self._rounds = itertools.count(1)
        self._infos: dict[_Seen, ServerInfo] = {}
        self._recheck_at = 0.0

    async def admit(self, address: Address, info: ServerInfo, describe: Describe) -> None:
        """Records what a new connection was told. Raises ServerMismatch."""
        later = _Seen(address, info.address)
        self._infos.pop(later, None)  # keeps the oldest first
        self._infos[later] = info  # before the search, so that of two threads at least one sees the other
        infos = self._infos.copy()
        if len(infos) > MAX_REMEMBERED:
            self._infos.pop(next(iter(infos)), None)
        for earlier, remembered in infos.items():
            if not self._rule(remembered, info):
                continue
            if (current := await self._ask_again(earlier, describe)) and (why := self._rule(current, info)):
                self.found = earlier, later, why
                raise _mismatch(*self.found)

    async def recheck(self, now: float, describe: Describe) -> None:
        """Raises ServerMismatch while a pair clashes. One call a second asks them again."""
        if not (found := self.found):
            return
        if now >= self._recheck_at:
            self._recheck_at = now + RECHECK_S
            one, other = [await self._ask_again(seen, describe) for seen in found[:2]]
            if not (one and other and self._rule(one, other)):
                self.round = next(self._rounds)  # a third server may clash too
                self.found = None
                return
        raise _mismatch(*found)

    async def _ask_again(self, seen: _Seen, describe: Describe) -> ServerInfo | None:
        for _ in range(BALANCER_TRIES):
            if not (info := await describe(seen.called)):
                break
            if info.address == seen.advertised:
                self._infos[seen] = info
                return info
        self._infos.pop(seen, None)
        self.round = next(self._rounds)
        return None


def ids_clash(one: ServerInfo, other: ServerInfo) -> str | None:
    """Why the two would repeat IDs, or None."""
    if one.layout != other.layout:
        return f"differ in layout: {one.layout} and {other.layout}. Give all servers one layout"
    same_slot = (one.datacenter_id, one.worker_id) == (other.datacenter_id, other.worker_id)
    if same_slot and one.ready and other.ready and one.address != other.address:
        return (
            f"both hold slot {one.datacenter_id}-{one.worker_id} (datacenter and worker ID)."
            " Stop one, and give it another --worker-id"
        )
    return None


def counters_clash(one: ServerInfo, other: ServerInfo) -> str | None:
    """Why the two would repeat a counter's numbers, or None."""
    together = one.address == other.address or (one.cluster_id and one.cluster_id == other.cluster_id)
    if one.ready and other.ready and not together:
        return "are not in one cluster, so each has its own counters. Give both the same --zookeeper"
    return None


def _mismatch(earlier: _Seen, later: _Seen, why: str) -> ServerMismatch:
    return ServerMismatch(f"The servers {earlier} and {later} could repeat IDs, because they {why}.")
