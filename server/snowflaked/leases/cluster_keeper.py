"""Drives a SlotHolder against the real ZooKeeper, in the background."""

import asyncio
import contextlib
import logging
import time

from snowflaked.errors import UserError
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Slot
from snowflaked.leases.clock import ClockCheck
from snowflaked.leases.holder import SlotHolder
from snowflaked.leases.keeper import Keeper, wait
from snowflaked.leases.peers import Peers
from snowflaked.leases.presence import Presence
from snowflaked.leases.registry import ZooKeeperRegistry
from snowflaked.leases.slots import HEARTBEAT_MS
from snowflaked.throttled_log import ThrottledLog
from snowflaked.times import format_duration, wall_ms
from snowflaked.zookeeper import Session
from snowflaked_client.errors import Unavailable

RETRY_EVERY_S = 0.5

log = logging.getLogger(__name__)


class ClusterKeeper(Keeper):
    def __init__(
        self,
        holder: SlotHolder,
        issuer: Issuer,
        clock: ClockCheck,
        session: Session,
        registry: ZooKeeperRegistry,
        presence: Presence,
        peers: Peers,
    ) -> None:
        super().__init__(holder, issuer, clock.max_skew_ms)
        self.holder = holder
        self.session = session
        self.free_slots: int | None = None
        self._clock = clock
        self._registry = registry
        self._presence = presence
        self._peers = peers
        self._due = asyncio.Event()
        self._confirmed = asyncio.Event()
        self._leaving = False
        self._zookeeper_problem: str | None = None
        self._log = ThrottledLog(log)
        session.on_connect(self._due.set)

    @property
    def skew_ms(self) -> int | None:
        """Our clock less the cluster's."""
        return self._clock.disagreement_ms or self._registry.skew_ms

    @property
    def lease_left_ms(self) -> int:
        return max((self.holder.lease_until_ms or 0) - wall_ms(), 0)

    def problem(self) -> str | None:
        if (skew_ms := self._clock.disagreement_ms) is not None:
            return (
                f"This server's clock is {format_duration(abs(skew_ms))}"
                f" {'ahead of' if skew_ms > 0 else 'behind'} the cluster's, which is more than"
                " --max-clock-skew-ms. Set it right; service resumes by itself."
            )
        until_ms = self.holder.lease_until_ms
        if self._disk_problem or (until_ms is not None and wall_ms() <= until_ms):
            return self._disk_problem
        if self._zookeeper_problem:
            lease = "This server has no lease" if until_ms is None else "The lease has run out"
            return f"{self._zookeeper_problem} {lease}, so it waits for ZooKeeper."
        return self.holder.no_free_slot if until_ms is None else None

    def details(self) -> list[str]:
        return [
            f"ZooKeeper: {'connected' if self.session.connected else 'not connected'}",
            f"Lease left: {format_duration(self.lease_left_ms)}",
            f"Free slots: {'unknown' if self.free_slots is None else self.free_slots}",
            f"Clock skew: {'unknown' if self.skew_ms is None else f'{self.skew_ms:+} ms'}",
        ]

    async def run(self) -> None:
        """Raises UserError if the cluster turns this server away."""
        loops = super().run(), self._keep_lease(), self._peers.follow(), self._count_free_slots()
        tasks = list(map(asyncio.create_task, loops))
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def leave_discovery(self) -> None:
        self._leaving = True
        with contextlib.suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(self._presence.show(None), 1)

    async def stop(self) -> None:
        try:
            await asyncio.wait_for(self.session.check_access(), 1)
        except (Unavailable, TimeoutError):
            self.holder.stop_stamping()
            log.warning("ZooKeeper cannot be used, so any lease stays on disk for the next start")
            return
        try:
            await super().stop()
        except Unavailable as error:
            log.warning("%s The slot is free when its lease ends", error)

    def _on_leap(self, leap_ms: int) -> None:
        super()._on_leap(leap_ms)
        self._due.set()

    async def _keep_lease(self) -> None:
        heartbeat_s = min(HEARTBEAT_MS, self.holder.terms.lease_ms / 3) / 1000
        while True:
            started_s, slot = time.monotonic(), self.holder.slot
            confirmed = await self._step()
            if self.holder.slot not in (None, slot):
                log.info("Holding slot %s%s", self.holder.slot, "" if confirmed else " on the lease on disk")
            elif self.holder.slot is None and (problem := self.problem()):
                self._log.warning("Not ready: %s", problem)
            self._issuer.ceiling_wanted.set()
            pause_s = heartbeat_s if confirmed else min(RETRY_EVERY_S, heartbeat_s)
            await wait(self._due, max(started_s + pause_s - time.monotonic(), 0.05))

    async def _step(self) -> bool:
        try:
            confirmed = await self.holder.step()
            self._issuer.ceiling_wanted.set()
            slot = self.holder.slot
            if confirmed or slot is None:
                await self._presence.show(None if self._leaving else slot)
                await self._presence.unreserve_all_but(slot)
        except Unavailable as error:
            self._zookeeper_problem = error.message
            return False
        except OSError as error:
            self._disk_failed(error)
            return False
        except UserError:
            self.holder.stop_stamping()  # the lease stays on disk, for a start with the right settings
            raise
        self._zookeeper_problem = None
        self._confirmed.set()
        return confirmed

    async def _count_free_slots(self) -> None:
        terms = self.holder.terms
        while True:
            await self._confirmed.wait()
            self._confirmed.clear()
            taken = {Slot(server.datacenter_id, server.worker_id) for server in self._peers.live} | {
                self.holder.slot
            }
            others = {worker for worker in terms.worker_ids if Slot(terms.datacenter_id, worker) not in taken}
            with contextlib.suppress(Unavailable):
                others -= await self._registry.reserved_by_others()
                slots = await self._registry.read_all(terms.datacenter_id, others)
                held = sum(not (record and record.is_free(wall_ms())) for record, _ in slots.values())
                self.free_slots = len(others) - held
                # Every server counts, and each count lists every slot: the larger the cluster, the rarer.
                await asyncio.sleep(len(slots) / 2 + len(self._peers.live) / 10)
