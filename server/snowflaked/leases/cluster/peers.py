"""The other live servers, and their clocks."""

import asyncio
import contextlib
import functools
import itertools
import logging
import random
import ssl
from collections.abc import Awaitable, Callable, Sequence

from snowflaked.base.peer import Peer, PeerError
from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.base.times import monotonic_ms
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.discovery import read_live_servers
from snowflaked.leases.rules.clock import Clocks
from snowflaked.zookeeper.clock import ZooKeeperClock
from snowflaked.zookeeper.errors import Refused
from snowflaked.zookeeper.session import Session, Unreachable
from snowflaked_client import AsyncClient
from snowflaked_client._common.address import Address
from snowflaked_client._common.zookeeper import LiveServer
from snowflaked_client.errors import ProtocolError, SnowflakedError, TlsError

MAX_PEERS_ASKED = 8
PEER_TIMEOUT_S = 0.3
LIST_WAIT_S = 1.0
READ_WAIT_S = 1.0  # for a peer that has to ask its ZooKeeper

log = logging.getLogger(__name__)


class Peers:
    """Follows `<root>/servers`, and keeps the last list through an outage."""

    def __init__(
        self,
        session: Session,
        own_address: Address,
        tls: Callable[[], ssl.SSLContext | None],
    ) -> None:
        self.live: list[LiveServer] = []
        self._session = session
        self._own_address = own_address
        self._tls = tls
        self.on_change: list[Callable[[list[LiveServer]], None]] = []
        self.clock_refusal: str | None = None  # why ZooKeeper will not tell the time
        self._stale = asyncio.Event()
        self._loaded = asyncio.Event()
        self._zookeeper_clock = ZooKeeperClock(session)
        self._log = ThrottledLog(log)
        session.on_connect(self._stale.set)

    async def follow(self) -> None:
        """Keeps `live` up to date and calls each of `on_change`, until it is cancelled."""
        self._stale.set()
        while True:
            await self._stale.wait()
            self._stale.clear()
            try:
                self.live = await read_live_servers(self._session, self._stale.set)
            except Unreachable:
                self._stale.set()
            else:
                self._loaded.set()
                for listener in self.on_change:
                    listener(self.live)
            # A fleet that restarts makes a burst of changes, and every server lists every other each time.
            await asyncio.sleep(max(0.1, len(self.live) / 200))

    async def clock_offsets(self) -> Clocks:
        """Each reachable clock minus our monotonic one."""
        return Clocks(*await asyncio.gather(self._zookeeper_offset(), self._peer_offsets()))

    async def issues_from(self, slot: Slot, address: str) -> bool:
        """Whether the server at that address answers in time, is ready, and has this slot."""
        try:
            async with AsyncClient(
                [address], tls=self._tls(), timeout_s=PEER_TIMEOUT_S, retry=False
            ) as client:
                info = await client.describe()
        except (SnowflakedError, ValueError):
            return False
        return info.ready and (info.datacenter_id, info.worker_id) == slot

    async def one_that_finds(self, cluster_id: str | None, addresses: Sequence[str]) -> str | None:
        """One of these servers whose ZooKeeper holds the cluster now. Released servers cannot tell."""

        async def finds(address: str) -> bool:
            with contextlib.suppress(PeerError), contextlib.closing(Peer(address)) as peer:
                reply = await peer.call("read_cluster", self._tls(), READ_WAIT_S)
                return bool(reply.cluster_id == cluster_id)
            return False

        asked = [address for address in addresses if address != str(self._own_address)][:MAX_PEERS_ASKED]
        return next(itertools.compress(asked, await asyncio.gather(*map(finds, asked))), None)

    async def _peer_offsets(self) -> list[int]:
        if self._session.connected:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._loaded.wait(), LIST_WAIT_S)
        others = list({server.address for server in self.live} - {self._own_address})
        asked = random.sample(others, min(len(others), MAX_PEERS_ASKED))
        answers = await asyncio.gather(
            *(_offset(functools.partial(self._peer_time, address), PEER_TIMEOUT_S) for address in asked)
        )
        return [offset for answer in answers for offset in answer]

    async def _peer_time(self, address: Address) -> int:
        async with AsyncClient(
            [str(address)], tls=self._tls(), timeout_s=PEER_TIMEOUT_S, retry=False
        ) as client:
            try:
                return await client.get_timestamp()
            except (TlsError, ProtocolError) as error:  # unlike a peer that is down, this will not pass
                self._log.warning("The clock check goes without a peer (see --tls-ca). %s", error)
                raise

    async def _zookeeper_offset(self) -> int | None:
        try:
            offset_ms = await self._zookeeper_clock.offset_ms()
        except Unreachable as error:
            self.clock_refusal = error.message if isinstance(error, Refused) else None
            return None
        self.clock_refusal = None
        return offset_ms


async def _offset(ask: Callable[[], Awaitable[int]], timeout_s: float) -> list[int]:
    """Measures one clock's offset. The list is empty if the answer fails or is too slow to be useful."""
    sent_ms = monotonic_ms()
    try:
        their_ms = await asyncio.wait_for(ask(), timeout_s)
    except (SnowflakedError, TimeoutError):
        return []
    answered_ms = monotonic_ms()
    return [their_ms - (sent_ms + answered_ms) // 2] if answered_ms - sent_ms <= 2000 * timeout_s else []
