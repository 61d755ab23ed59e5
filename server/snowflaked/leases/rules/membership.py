"""Keeps a server in its own cluster: founds or joins it, and repairs it when ZooKeeper has lost data."""

from collections.abc import Callable
from dataclasses import replace
from random import Random

from snowflaked.base.errors import UserError
from snowflaked.base.times import format_time
from snowflaked.ids.epoch import refuse_epoch_in_seconds
from snowflaked.leases.rules.clock import ClockCheck
from snowflaked.leases.rules.cluster_record import ClusterRecord
from snowflaked.leases.rules.fence import raise_fence
from snowflaked.leases.rules.marks import Marks
from snowflaked.leases.rules.registry import Registry
from snowflaked.leases.rules.slots import Terms
from snowflaked_client.errors import Unavailable


class WrongCluster(Exception):
    """ZooKeeper holds another cluster, or none. The message says how to recover."""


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
        self._fence_length_ms = terms.lease_ms + clock.worst_difference_ms + clock.max_lead_ms

    async def join(self, *, fresh: bool = False) -> ClusterRecord:
        """Joins the cluster, after creating or repairing it if needed, and returns its record.

        Raises WrongCluster, or UserError if the cluster has another layout.
        """
        state = self._marks.wanted
        ours = state.cluster_id or self._terms.cluster_id
        for _ in range(4):  # each write is read back, and may have lost a race
            found = await self._registry.read_cluster(fresh=fresh)
            known = self.record
            if found is None and known:
                await self.repair("the cluster's record is gone")
            elif found is None and ours:
                raise WrongCluster(self._no_cluster(ours))
            elif found is None:
                refuse_epoch_in_seconds(state.layout)
                name = f"{self._random.getrandbits(64):016x}"
                await self._registry.write_cluster(
                    ClusterRecord(name, state.layout, 0, self._fence_length_ms), None
                )
            elif ours not in (None, (record := found.record).cluster_id):
                raise WrongCluster(self._another_cluster(ours, record.cluster_id))
            elif record.layout != state.layout:
                raise UserError(
                    f"The cluster's layout is {record.layout}, but this server's is {state.layout}. Two"
                    " layouts could repeat each other's IDs. Start with the cluster's."
                )
            elif known and (record.fence_ms, record.fence_length_ms) < (
                known.fence_ms,
                known.fence_length_ms,
            ):
                await self.repair("the cluster's record is older than the one that this server last read")
            elif record.fence_length_ms < (
                length_ms := max(known.fence_length_ms if known else 0, self._fence_length_ms)
            ):
                await self._registry.write_cluster(replace(record, fence_length_ms=length_ms), found.version)
            else:
                await self._accept(record)
                return record
        raise Unavailable("The cluster's record in ZooKeeper keeps changing.")

    async def repair(self, evidence: str, known_fence_ms: int = 0) -> None:
        """Fences every slot and recreates the record, unless another server has just done so."""
        known = self.record
        assert known is not None
        known = replace(known, fence_ms=max(known.fence_ms, known_fence_ms))
        await self._clock.check_for_fence()
        found = await self._registry.read_cluster(fresh=True)
        if found and (found.record.cluster_id != known.cluster_id or found.record.fence_ms > known.fence_ms):
            return
        self._clock.doubt_a_leap_back()
        if (now_ms := self._clock.trusted_now()) is None:
            raise Unavailable("ZooKeeper has lost data, and its repair waits for the clock check.")
        self._report(f"ZooKeeper has lost data: {evidence}. Repairing the cluster")
        if record := await raise_fence(self._registry, found, known, self._clock.cluster_time(now_ms)):
            self.own_fence_ms = record.fence_ms

    async def _accept(self, record: ClusterRecord) -> None:
        before, self.record = self.record, record
        if before and record.fence_ms > before.fence_ms:
            self.repairs += 1
            self._report(
                f"The cluster was repaired or restored. Until {format_time(record.fence_ms)}, slots are"
                " fenced against all but their holders"
            )
        if (self._marks.durable.cluster, self._marks.durable.zookeeper) != (record, self._registry.name):
            fence = record.fence_ms, record.fence_length_ms
            await self._marks.save(
                replace(
                    self._marks.wanted,
                    cluster_id=record.cluster_id,
                    fence=fence,
                    zookeeper=self._registry.name,
                )
            )

    def _no_cluster(self, ours: str) -> str:
        return (
            f"This server belongs to cluster {ours}, but {self._registry.name} holds no cluster. Check"
            " --zookeeper and its chroot. If ZooKeeper lost its data, a running server will repair it; with"
            " none left, run `snowflaked restore`. To start a new cluster, run `snowflaked state"
            " leave-cluster`, and give no --cluster-id."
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
