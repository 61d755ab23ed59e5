"""Asks the other servers what they granted: at every tick for cluster quotas, and on demand for the use."""

import asyncio
import contextlib
import logging
import math
import ssl
import time
from collections.abc import Callable, Iterator
from typing import Any

from snowflaked.base.peer import OlderPeer, Peer, PeerError
from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.ids.status import ServerStatus
from snowflaked.limits.grants import PEERS_PER_TICK, TICK_S, Report
from snowflaked.limits.quotas import Quotas
from snowflaked.limits.use import Meter, Use
from snowflaked_client._common.wire.idl import load_idl

TIMEOUT_S = 1.0
RETRY_S = 1.0
RETRY_OLDER_S = 10.0  # it counts each of our calls as an error
MAX_CONNECTIONS_KEPT = 64
USE_WAIT_S = 0.5
USE_CALLS_AT_ONCE = 32

log = logging.getLogger(__name__)


class Exchange:
    """Carries the rules in grants.py over the network. No call for IDs waits for it."""

    def __init__(
        self, quotas: Quotas, status: ServerStatus, tls: Callable[[], ssl.SSLContext | None]
    ) -> None:
        self._quotas, self._grants = quotas, quotas.grants
        self._status = status
        self._tls = tls
        self._meter = Meter(time.monotonic())
        self._idle: dict[str, Peer] = {}
        self._asking: dict[str, asyncio.Task[None]] = {}
        self._retry_at: dict[str, float] = {}  # of the peers whose last call failed
        self._survey: asyncio.Task[Use] | None = None
        self._survey_stale_at = 0.0
        self._log = ThrottledLog(log)

    @property
    def peers_failing(self) -> int:
        """How many peers failed the last call for their grants."""
        return len(self._retry_at)

    def set_servers(self, addresses: list[str]) -> None:
        """Takes the addresses of the live servers."""
        self._grants.set_peers([address for address in addresses if address != str(self._status.address)])

    async def run(self) -> None:
        """Ticks until it is cancelled. It calls peers only while there is a cluster quota."""
        try:
            while True:
                await asyncio.sleep(TICK_S)
                self._tick(time.monotonic())
        finally:
            self._keep_only(set())

    async def use(self) -> Use:
        """Each quota's use across the cluster. It waits up to USE_WAIT_S for the peers.

        Callers share one result for a second, or longer in a large cluster, so they cannot flood the peers.
        """
        now, peers = time.monotonic(), len(self._grants.peers)
        if self._survey is None or now >= self._survey_stale_at or not peers:
            self._survey = asyncio.create_task(self._add_up_use())
            self._survey_stale_at = now + max(1, TICK_S * peers / PEERS_PER_TICK)
        return await asyncio.shield(self._survey)

    def grants_for_peer(self, run: int, after: int) -> Any:
        """The reply to `read_quota_grants`."""
        report = self._grants.report(run, after, time.monotonic())
        names, values = list(report.counts), list(report.counts.values())
        return load_idl().QuotaGrants(
            self._cluster_id(), report.run, report.after, report.last, report.age_s, names, values
        )

    def rates_for_peer(self) -> Any:
        """The reply to `read_quota_rates`."""
        rates = {name: rate for name, rate in self._own_rates().items() if rate}
        return load_idl().QuotaRates(self._cluster_id(), self._grants.run, list(rates), list(rates.values()))

    def _tick(self, now: float) -> None:
        if self._meter.is_due(now):
            self._meter.sample(self._quotas.taken(), now)
        due = self._grants.tick(now)
        wanted = set(self._grants.peers if self._quotas.any_for_cluster else ())
        self._keep_only(wanted)
        for address in wanted.intersection(due):
            if address not in self._asking and now >= self._retry_at.get(address, 0):
                self._asking[address] = asyncio.create_task(self._debit_from(address))

    def _keep_only(self, wanted: set[str]) -> None:
        for address in self._idle.keys() - wanted:
            self._idle.pop(address).close()
        for address in self._retry_at.keys() - wanted:
            del self._retry_at[address]
        for address, task in list(self._asking.items()):
            if task.done() or address not in wanted:
                self._asking.pop(address).cancel()

    async def _debit_from(self, address: str) -> None:
        peer, asked_at = self._idle.pop(address, None) or Peer(address), time.monotonic()
        try:
            reply = await self._call(peer, "read_quota_grants", *self._grants.position(address))
        except PeerError as error:
            peer.close()
            self._retry_at[address] = time.monotonic() + (
                RETRY_OLDER_S if isinstance(error, OlderPeer) else RETRY_S
            )
            self._log.warning("Cluster quotas do not count the IDs of %s: %s", address, error)
            return
        self._retry_at.pop(address, None)
        if len(self._idle) < MAX_CONNECTIONS_KEPT:
            self._idle[address] = peer
        else:
            peer.close()
        report = Report(reply.run, reply.after, reply.last, reply.age_s, _by_name(reply))
        if self._grants.accept(address, report):
            self._quotas.debit(report, time.monotonic() - asked_at)

    async def _add_up_use(self) -> Use:
        rates, peers, runs = self._own_rates(), self._grants.peers, {self._grants.run}

        async def ask(addresses: Iterator[str]) -> None:
            for address in addresses:
                with contextlib.suppress(PeerError), contextlib.closing(Peer(address)) as peer:
                    reply = await self._call(peer, "read_quota_rates")
                    if reply.run not in runs:
                        runs.add(reply.run)
                        for name, rate in _by_name(reply).items():
                            if name in rates:
                                rates[name] += rate

        servers, waiting = len(peers) + 1, iter(peers)
        if not rates:
            return Use(rates, servers, servers)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(USE_WAIT_S):
                await asyncio.gather(*(ask(waiting) for _ in peers[:USE_CALLS_AT_ONCE]))
        return Use(rates, servers, len(runs))

    async def _call(self, peer: Peer, name: str, *arguments: int) -> Any:
        reply = await peer.call(name, self._tls(), TIMEOUT_S, *arguments)
        if None in vars(reply).values():
            raise PeerError("its reply is incomplete")
        if reply.cluster_id != self._cluster_id():  # it has taken over the address of a dead peer
            raise PeerError("it is of another cluster")
        numbers = [*reply.values, getattr(reply, "age_s", 0)]
        if len(reply.names) != len(reply.values) or not all(map(math.isfinite, numbers)):
            raise PeerError("its reply makes no sense")
        return reply

    def _own_rates(self) -> dict[str, float]:
        return self._meter.rates(self._quotas.taken(), time.monotonic())

    def _cluster_id(self) -> str:
        return self._status.cluster_id() or ""


def _by_name(reply: Any) -> dict[str, Any]:
    return {
        name: value for name, value in zip(reply.names, reply.values, strict=True) if isinstance(name, str)
    }
