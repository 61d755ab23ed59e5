"""Keeps a server in its own cluster: founds or joins it, and repairs it when ZooKeeper has lost data."""

from collections.abc import Callable
from dataclasses import replace
from random import Random
from typing import Any

from snowflaked.base.errors import UserError
from snowflaked.base.times import format_time
from snowflaked.ids.epoch import refuse_epoch_in_seconds
from snowflaked.leases.rules.clock import ClockCheck
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.evidence import cluster_went_back
from snowflaked.leases.rules.fence import raise_fence, shorten
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.registry import FoundCluster, Registry
from snowflaked.leases.rules.slots import Terms
from snowflaked_client.errors import Unavailable

FOUNDING_WAITS = 4  # old servers may need this long to find a ZooKeeper that has moved


class WrongCluster(Exception):
    """ZooKeeper holds another cluster, or none. The message says how to recover."""


class TooEarly(Exception):
    """The connection is so new that a server which knows of a loss of data may not have repaired it yet."""

    def __init__(self, what: str, left_ms: int) -> None:
        super().__init__(f"Waiting to {what}, in case ZooKeeper has lost data and other servers repair it.")
        self.left_ms = left_ms


class Membership:
    """Checks the cluster's record against this server's state, and creates or repairs it.

    `record` is the cluster's record as it was last accepted, if this server has joined.
    """

    def __init__(
        self,
        terms: Terms,
        marks: Marks,
        registry: Registry,
        clock: ClockCheck,
        random: Random,
        report: Callable[[str], None],
    ) -> None:
        self.repairs = 0  # by anyone, while this process ran
        self.own_fence_ms = 0  # the last fence that this process raised
        self._terms = terms
        self._marks = marks
        self._registry = registry
        self._clock = clock
        self._random = random
        self._report = report
        state = marks.durable
        # A running lease from this very ZooKeeper: the process goes on where a crashed one left off. At any
        # other address, a missing record may be a typing mistake, and a repair would split the cluster.
        resumed = state.lease and state.lease.until_ms > clock.wall_ms() and state.zookeeper == registry.name
        self.record: ClusterRecord | None = state.cluster if resumed else None
        self.fence_length_ms = terms.lease_ms + clock.worst_difference_ms + clock.max_lead_ms  # ours
        self._connection: int | None = None
        self._connected_ms = self._clock_failed_ms = clock.monotonic_ms()
        self._reported: tuple[int, str] = -1, ""

    async def join(self) -> FoundCluster:
        """Joins the cluster, after creating or repairing it if needed, and returns its record.

        Raises WrongCluster, TooEarly, or UserError if the cluster has another layout.
        """
        ours = self._marks.wanted.cluster_id or self._terms.cluster_id
        for _ in range(4):  # each write is read back, and may have lost a race
            found, state = await self._read(), self._marks.wanted
            if found is None and self.record:
                await self.repair("the cluster's record is gone")
            elif found is None and ours:
                raise WrongCluster(self._no_cluster(ours))
            elif found is None:
                await self._found_cluster()
            elif ours not in (None, (record := found.record).cluster_id):
                raise WrongCluster(self._another_cluster(ours, record.cluster_id))
            elif record.layout != state.layout:
                raise UserError(
                    f"The cluster's layout is {record.layout}, but this server's is {state.layout}. Two"
                    " layouts could repeat each other's IDs. Start with the cluster's."
                )
            elif cluster_went_back(state, found):
                await self.repair("the cluster's record is older than the one that this server last read")
            elif record.fence_ms <= self._reported[0]:
                await self.repair(self._reported[1])
            elif (record.next_fence_length_ms or record.fence_length_ms) < self.fence_length_ms:
                length_ms = max(record.fence_length_ms, self.fence_length_ms)
                longer = replace(record, fence_length_ms=length_ms, next_fence_length_ms=0)
                await self._registry.write_cluster(longer, found.version)
            else:
                await self._accept(found)
                return found
        raise Unavailable("The cluster's record in ZooKeeper keeps changing.")

    def wait_left_ms(self, times: int = 1) -> int:
        """The time until this connection has lasted for --claim-wait-ms, that many times."""
        return max(self._connected_ms + times * self._terms.claim_wait_ms - self._clock.monotonic_ms(), 0)

    def require_wait(self, what: str, times: int = 1) -> None:
        """Raises TooEarly until that time has passed, and as long since the clock check last failed."""
        since_ms = max(self._connected_ms, self._clock_failed_ms)
        if (left_ms := since_ms + times * self._terms.claim_wait_ms - self._clock.monotonic_ms()) > 0:
            raise TooEarly(what, left_ms)

    async def check_clock(self, *, afresh: bool) -> None:
        """A failure starts the wait again: if ZooKeeper's clock is the cause, no server can repair yet.

        With `afresh`, a check from before this connection does not count.
        """
        if afresh and self.wait_left_ms():
            self._clock.distrust()
        await self._clock.check()
        if self._clock.trusted_now() is None:
            self._clock_failed_ms = self._clock.monotonic_ms()

    def report_loss(self, evidence: str, fence_ms: int) -> None:
        """Has the next `join` raise the fence above `fence_ms`, under which another feature lost a write."""
        self._reported = max(self._reported, (fence_ms, evidence))

    async def repair(self, evidence: str) -> None:
        """Fences every slot and recreates the record, unless another server has just done so."""
        known = self._marks.wanted.cluster
        assert known is not None
        known = replace(known, fence_ms=max(known.fence_ms, self._reported[0]))
        await self._clock.check_for_fence()
        found = await self._read(fresh=True)
        if found and (found.record.cluster_id != known.cluster_id or found.record.fence_ms > known.fence_ms):
            return
        self._clock.doubt_a_leap_back()
        if (now_ms := self._clock.trusted_now()) is None:
            raise Unavailable("ZooKeeper has lost data, and its repair waits for the clock check.")
        self._report(f"ZooKeeper has lost data: {evidence}. Repairing the cluster")
        known = replace(known, fence_length_ms=max(known.fence_length_ms, self.fence_length_ms))
        if record := await raise_fence(self._registry, found, known, self._clock.cluster_time(now_ms)):
            self.own_fence_ms = record.fence_ms

    async def shorten_fence(self, found: FoundCluster) -> int:
        """Lets the fence's length fall to what the running leases need. Returns the slots that it read."""
        now_ms = self._clock.trusted_now()
        return 0 if now_ms is None else await shorten(self._registry, found, self.fence_length_ms, now_ms)

    async def _read(self, *, fresh: bool = False) -> FoundCluster | None:
        registry = self._registry
        found, state = await registry.read_cluster(fresh=fresh), self._marks.wanted
        if registry.connection != self._connection:
            self._connection, self._connected_ms = registry.connection, self._clock.monotonic_ms()
        if registry.on_ensemble is False and state.on_ensemble and state.zookeeper == registry.name:
            raise registry.leave_node("is standalone, but this cluster lives on an ensemble")
        return found

    async def _found_cluster(self) -> None:
        layout = self._marks.wanted.layout
        refuse_epoch_in_seconds(layout)
        await self.check_clock(afresh=True)
        if self._clock.trusted_now() is None:
            raise Unavailable("A new cluster is not created until the clock check passes.")
        self.require_wait("create a new cluster", FOUNDING_WAITS)
        name = f"{self._random.getrandbits(64):016x}"
        await self._registry.write_cluster(ClusterRecord(name, layout, 0, self.fence_length_ms), None)

    async def _accept(self, found: FoundCluster) -> None:
        before, record = self.record, found.record
        self.record = record
        if before and record.fence_ms > before.fence_ms:
            self.repairs += 1
            self._report(
                f"The cluster was repaired or restored. Until {format_time(record.fence_ms)}, slots are"
                " fenced against all but their holders"
            )
        learned: dict[str, Any] = {
            "cluster_id": record.cluster_id,
            "fence": (record.fence_ms, record.fence_length_ms),
            "cluster_znode": (found.created_ms, found.version),
            "zookeeper": self._registry.name,
            "on_ensemble": bool(self._registry.on_ensemble),
        }
        if any(getattr(self._marks.durable, key) != value for key, value in learned.items()):
            await self._marks.save(replace(self._marks.wanted, **learned))

    def _no_cluster(self, ours: str) -> str:
        return (
            f"This server belongs to cluster {ours}, but {self._registry.name} holds no cluster. Check"
            " --zookeeper and its chroot. If ZooKeeper lost its data, a running server will repair it; with"
            " none left, run `snowflaked restore --all-stopped`. To start a new cluster, run `snowflaked"
            " state leave-cluster`, and give no --cluster-id."
        )

    def _another_cluster(self, ours: str, theirs: str) -> str:
        what = f"This server belongs to cluster {ours}, but {self._registry.name} holds cluster {theirs}"
        if self.record is None:
            return (
                f"{what}. Check --zookeeper, its chroot and --cluster-id. To move this server on purpose, run"
                " `snowflaked state leave-cluster` first."
            )
        return (
            f"{what}, which may hand out this server's slot, so it issues no IDs. Leave this server running."
            f" Stop the servers of {theirs}, then run `zkCli.sh delete {self._registry.cluster_path}`: this"
            " server will repair its cluster and go on."
        )
