"""Drives a SlotHolder against the real ZooKeeper, in the background."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Callable
from random import SystemRandom

from snowflaked.base.errors import UserError
from snowflaked.base.throttled_log import ThrottledLog
from snowflaked.base.times import format_duration, monotonic_ms, wall_ms
from snowflaked.base.waiting import wait
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Slot
from snowflaked.leases.cluster.discovery import Announcer
from snowflaked.leases.cluster.peers import READ_WAIT_S, Peers
from snowflaked.leases.cluster.registry import ServerRegistry
from snowflaked.leases.renewer import Renewer
from snowflaked.leases.rules.clock import ClockCheck, describe_skew
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.fence import fence_znode, slots_to_write
from snowflaked.leases.rules.holder import Phase, SlotHolder
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.slots import HEARTBEAT_MS, Terms, all_behind_fence
from snowflaked.zookeeper.errors import Refused
from snowflaked.zookeeper.session import Session
from snowflaked_client._common.address import parse_address
from snowflaked_client.errors import Unavailable

RETRY_EVERY_S = 0.5
CHECK_WAIT_S = 8.0
LAST_ROUND_S = 3.0
RESUME_AFTER_S = 1.0  # from the start; then a lease on disk is resumed without ZooKeeper
OVERDUE_S = 8.0  # over two heartbeats

log = logging.getLogger(__name__)


class ClusterRenewer(Renewer):
    """Keeps a clustered server's lease and mark up to date.

    Nothing happens until the session is started and `run` is called.
    """

    def __init__(
        self,
        session: Session,
        terms: Terms,
        marks: Marks,
        issuer: Issuer,
        *,
        max_skew_ms: int,
        snowflake_registry: str | None = None,
        peer_tls: Callable[[], ssl.SSLContext | None] = lambda: None,
    ) -> None:
        address = parse_address(terms.address)
        self.session = session
        self.peers = Peers(session, address, peer_tls)
        self._announcer = Announcer(session, address, snowflake_registry)
        self._registry = registry = ServerRegistry(session, self._announcer, self.peers, marks)
        self._clock = ClockCheck(
            wall_ms, monotonic_ms, self.peers.clock_offsets, max_skew_ms, issuer.lead.max_ms
        )
        self.holder = holder = SlotHolder(
            terms, marks, registry, self._clock, issuer, SystemRandom(), self._report
        )
        super().__init__(holder, issuer, max_skew_ms)
        self._marks = marks
        self.free_slots: int | None = None
        self.on_new_fence: list[Callable[[], None]] = []
        self._due = asyncio.Event()
        self._confirmed = asyncio.Event()
        self._one_read = asyncio.Lock()
        self._leaving = False
        self._logged_slot: Slot | None = None
        self._started_s = self._renewed_s = time.monotonic()
        self._zookeeper_problem: str | None = None
        self._log = ThrottledLog(log)
        self._last_renewal_ms = 0
        self._checked: ClusterRecord | None = None
        self._checked_on: int | None = None  # which connection
        self._news = asyncio.Event()  # is set, and replaced, when `_checked` may have changed
        session.on_connect(self._due.set)
        registry.on_change = self._due.set
        holder.on_checked = self._note_checked

    @property
    def skew_ms(self) -> int | None:
        """Our clock minus the cluster's."""
        return self._clock.disagreement_ms or self._registry.skew_ms

    @property
    def lease_left_ms(self) -> int:
        """The time until the lease ends; 0 with no lease."""
        return max((self.holder.lease_until_ms or 0) - wall_ms(), 0)

    @property
    def renewal_age_s(self) -> float:
        """The time since ZooKeeper last confirmed the lease, or since the start; 0 with no lease."""
        return time.monotonic() - self._renewed_s if self.holder.slot else 0.0

    async def checked_cluster(self) -> tuple[str, int]:
        """The cluster's ID and fence, once it is known that ZooKeeper holds it and needs no repair.

        Raises Unavailable otherwise: what ZooKeeper holds must then not replace our rings and quotas.
        """
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CHECK_WAIT_S):
                while self.session.connected and not self.holder.wrong_cluster:
                    record, registry = self.holder.membership.record, self._registry
                    checked = (self._checked, self._checked_on) == (record, registry.connection)
                    if record and checked and registry.is_current:
                        return record.cluster_id, record.fence_ms
                    await self._news.wait()
        if not self.session.connected:
            raise Unavailable(self.session.why_unreachable)
        why = self.holder.wrong_cluster or self.holder.too_early or self._zookeeper_problem
        raise Unavailable(str(why or "ZooKeeper is slow. Try again."))

    async def settled(self) -> None:
        """Waits until other servers have had time to repair a loss of data. Raises as `checked_cluster`."""
        await self.checked_cluster()
        while left_ms := self.holder.membership.wait_left_ms():
            await asyncio.sleep(left_ms / 1000)
            await self.checked_cluster()

    async def report_data_loss(self, evidence: str, fence_ms: int) -> None:
        """Raises the fence above `fence_ms`, unless it is there already. Raises Unavailable if it cannot."""
        if (await self.checked_cluster())[1] <= fence_ms:
            self.holder.membership.report_loss(evidence, fence_ms)
            self._checked_on = None
            self._due.set()
            if (await self.checked_cluster())[1] <= fence_ms:  # a round that had begun earlier
                raise Unavailable("ZooKeeper has lost data, and is not repaired yet.")

    async def read_cluster_id(self) -> str:
        """The ID of the cluster that ZooKeeper holds now. Empty if it holds none, or does not answer."""
        path = self._registry.cluster_path
        with contextlib.suppress(Unavailable, UserError, TimeoutError):
            async with asyncio.timeout(READ_WAIT_S), self._one_read:  # callers cannot flood ZooKeeper
                await self.session.sync()
                if znode := await self.session.get(path):
                    return ClusterRecord.from_json(znode.data, path).cluster_id
        return ""

    def trusted_now(self) -> int | None:
        """The cluster's time, if our clock has passed its check."""
        now_ms = self._clock.trusted_now()
        return None if now_ms is None else self._clock.cluster_time(now_ms)

    def last_renewal_ms(self) -> int:
        """When ZooKeeper last confirmed the lease, by the cluster's time; 0 if it has not."""
        return self._last_renewal_ms

    def problem(self) -> str | None:
        """What keeps the ceiling from rising: the cluster, the clock, the disk or the lease."""
        if self.holder.wrong_cluster:
            return self.holder.wrong_cluster
        if (skew_ms := self._clock.disagreement_ms) is not None:
            return (
                f"This server's clock is {describe_skew(skew_ms)}, which is more than --max-clock-skew-ms."
                " Correct the clock; service then resumes by itself."
            )
        until_ms = self.holder.lease_until_ms
        if self.disk_problem or (until_ms is not None and wall_ms() <= until_ms):
            return self.disk_problem
        if self.holder.too_early:
            return str(self.holder.too_early)
        if self._zookeeper_problem:
            lease = "This server has no lease" if until_ms is None else "The lease has run out"
            why = " ".join(filter(None, (self._zookeeper_problem, self.peers.clock_refusal)))
            return f"{why} {lease}, so it waits for ZooKeeper."
        if until_ms is not None:
            return "The lease has run out, and ZooKeeper has not renewed it yet."
        return (
            self.holder.no_free_slot
            or self._clock_problem()
            or f"Waiting for a slot from ZooKeeper at {self._registry.name}."
        )

    def details(self) -> list[str]:
        """Lines for /readyz about ZooKeeper, the lease, the free slots and the clock."""
        return [
            f"ZooKeeper: {'connected' if self.session.connected else 'not connected'}",
            f"Lease left: {format_duration(self.lease_left_ms)}",
            f"Free slots: {'unknown' if self.free_slots is None else self.free_slots}",
            f"Clock skew: {'unknown' if self.skew_ms is None else f'{self.skew_ms:+} ms'}",
        ]

    async def run(self) -> None:
        """Claims and renews a slot until it is cancelled. Raises UserError if the cluster rejects us."""
        loops = (
            super().run(),
            self._keep_lease(),
            self.peers.follow(),
            self._watch_renewals(),
            self._count_free_slots(),
            self._fence_znodes(),
        )
        tasks = list(map(asyncio.create_task, loops))
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def leave_discovery(self) -> None:
        """Removes this server from discovery, so that clients move away. It waits a second at most."""
        self._leaving = True
        with contextlib.suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(self._announcer.show(None), 1)

    async def stop(self) -> None:
        """Releases the slot or, if ZooKeeper cannot be used, leaves the lease on disk for the next start."""
        if self.holder.phase is Phase.IDLE:
            return
        usable = False
        self._note_servers()
        # A last round, so that a slot is not released into a ZooKeeper that has just lost data.
        with contextlib.suppress(Unavailable, UserError, OSError):
            await asyncio.wait_for(self.holder.step(), LAST_ROUND_S)
            usable = not self.holder.wrong_cluster
        if not usable:
            self.holder.stop_stamping()
            log.warning("ZooKeeper cannot be used, so any lease stays on disk for the next start")
            return
        try:
            await super().stop()
        except Unavailable as error:
            log.warning("%s The slot is free when its lease ends", error)

    def _report(self, news: str) -> None:
        self._log.warning("%s", news, kind=news[:10])  # the first words come from a fixed set

    def _clock_problem(self) -> str | None:
        if self.holder.membership.record and self._clock.trusted_now() is None:
            waiting = "Waiting for ZooKeeper or a peer to tell the time, for the clock check."
            return f"{waiting} {self.peers.clock_refusal or ''}".rstrip()
        return None

    def _note_checked(self, cluster: ClusterRecord) -> None:
        if self._checked and self._checked.fence_ms != cluster.fence_ms:
            for listener in self.on_new_fence:
                listener()
        self._checked, self._checked_on = cluster, self._registry.connection
        self._tell_waiters()

    def _tell_waiters(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    def _on_leap(self, leap_ms: int) -> None:
        super()._on_leap(leap_ms)
        self._due.set()

    async def _keep_lease(self) -> None:
        heartbeat_s = min(HEARTBEAT_MS, self.holder.terms.lease_ms / 3) / 1000
        while True:
            started_s, was_early = time.monotonic(), self.holder.too_early
            confirmed = await self._step()
            self._tell_waiters()
            self._note_slot(confirmed=confirmed)
            pause_s = heartbeat_s if confirmed else min(RETRY_EVERY_S, heartbeat_s)
            pause_s = max(started_s + pause_s - time.monotonic(), 0.05)
            if early := self.holder.too_early:
                pause_s = min(pause_s, early.left_ms / 1000)
                if not was_early:
                    log.info("%s That takes %s", early, format_duration(early.left_ms))
            elif (self.holder.slot is None or self.holder.wrong_cluster) and (problem := self.problem()):
                self._log.warning("Not ready: %s", problem)
            self._issuer.ceiling_wanted.set()
            await wait(self._due, pause_s)

    async def _step(self) -> bool:
        started_ms = monotonic_ms()
        try:
            if confirmed := await self.holder.step():
                self._renewed_s = time.monotonic()
                if now_ms := self.trusted_now():  # as of the start: we may have been paused since the reply
                    self._last_renewal_ms = now_ms - (monotonic_ms() - started_ms)
                self._note_servers()
            self._issuer.ceiling_wanted.set()
            slot = None if self.holder.wrong_cluster else self.holder.slot
            if confirmed or slot is None:
                await self._announcer.show(None if self._leaving else slot)
                await self._announcer.unreserve_all_but(slot)
        except Unavailable as error:
            self._zookeeper_problem = error.message
            if isinstance(error, Refused) and self.holder.slot:  # it is ready, but may be out of discovery
                self._log.warning("%s", error, kind="refused")
            return False
        except OSError as error:
            self._disk_failed(error)
            return False
        except UserError:
            self.holder.stop_stamping()  # the lease stays on disk, for a start with the right settings
            raise
        self._zookeeper_problem = None
        if not (self.holder.wrong_cluster or self.holder.too_early):
            self._confirmed.set()
        return confirmed

    async def _watch_renewals(self) -> None:
        """Resumes a lease from disk if ZooKeeper is slow to answer, then logs overdue renewals.

        It is a task of its own, because the rounds with ZooKeeper may be stuck.
        """
        await asyncio.sleep(self._started_s + RESUME_AFTER_S - time.monotonic())
        self.holder.resume_alone()
        self._note_slot(confirmed=False)
        self._issuer.ceiling_wanted.set()
        overdue_s, was_overdue = min(OVERDUE_S, self.holder.terms.lease_ms / 1000), False
        while True:
            await asyncio.sleep(0.5)
            if overdue := self.renewal_age_s > overdue_s:
                self._log.warning(
                    "The lease was last renewed %s ago, and has %s left. %s",
                    format_duration(self.renewal_age_s * 1000),
                    format_duration(self.lease_left_ms),
                    self._zookeeper_problem
                    or self.problem()
                    or self._clock_problem()
                    or "ZooKeeper is slow.",
                )
            elif was_overdue and self.holder.slot:
                log.info("The lease is being renewed again")
            was_overdue = overdue

    def _note_servers(self) -> None:
        live = (str(server.address) for server in self.peers.live)
        self._marks.note(self._marks.wanted.with_servers([self.holder.terms.address, *live]))

    def _note_slot(self, *, confirmed: bool) -> None:
        before, slot = self._logged_slot, self.holder.slot
        self._logged_slot = slot
        if slot not in (None, before):
            log.info("Holding slot %s%s", slot, "" if confirmed else " on the lease on disk")

    async def _count_free_slots(self) -> None:
        terms = self.holder.terms
        while True:
            await self._confirmed.wait()
            self._confirmed.clear()
            taken = {Slot(server.datacenter_id, server.worker_id) for server in self.peers.live} | {
                self.holder.slot
            }
            others = {worker for worker in terms.worker_ids if Slot(terms.datacenter_id, worker) not in taken}
            with contextlib.suppress(Unavailable):
                others -= await self._registry.reserved_by_others()
                _, fence_ms = await self.checked_cluster()
                slots = await self._registry.read_all(terms.datacenter_id, others)
                counted = all_behind_fence(slots, others, fence_ms).values()
                held = sum(not (record and record.is_free(wall_ms())) for record, _ in counted)
                self.free_slots = len(others) - held
                # Every server counts, and each count lists every slot: the larger the cluster, the rarer.
                await asyncio.sleep(len(slots) / 2 + len(self.peers.live) / 10)

    async def _fence_znodes(self) -> None:
        """After this server has raised a fence, copies it to where version 1.0 looks for one."""
        membership, done_ms = self.holder.membership, 0
        while True:
            await self._news.wait()
            if (fence_ms := membership.own_fence_ms) > done_ms:
                with contextlib.suppress(Unavailable):
                    own = [Slot(self.holder.terms.datacenter_id, 0)]
                    for batch in slots_to_write(self._issuer.generator.layout, own):
                        await self.checked_cluster()
                        others = set(batch) - {self.holder.slot}
                        await asyncio.gather(
                            *(fence_znode(self._registry, slot, fence_ms) for slot in others)
                        )
                    done_ms = fence_ms
                    log.info("Fenced each slot's znode too, for servers of version 1.0")
