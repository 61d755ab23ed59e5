"""The asyncio client. After a change, run client/python/generate_blocking.py to make `_client.py` from it."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from snowflaked_client._api.arguments import Nodes
from snowflaked_client._api.calls import Call
from snowflaked_client._base import BaseClient
from snowflaked_client._following import FollowedRing
from snowflaked_client._io.directory import Directory
from snowflaked_client._io.on_loops import OnLoops
from snowflaked_client._io.tls import Tls
from snowflaked_client._io.transports import load_codec
from snowflaked_client._values import Counter, IdParts, LedgerPage, Quota, QuotaUse, Ring, ServerInfo, Trace

T = TypeVar("T")
C = TypeVar("C", bound="AsyncClient")


class AsyncClient(BaseClient[OnLoops]):
    """A client of one server or a cluster. Make one and share it: it is safe across tasks, loops and forks.

    Any call raises InvalidRequest for an argument of the wrong type, DeadlineExceeded if no server answers
    within `timeout_s`, and Unavailable if all refuse. Every error is a SnowflakedError.
    """

    def _new_resources(self, directory: Directory, tls: Tls | None) -> OnLoops:
        return OnLoops(self._settings, directory, tls, self._order)

    async def _send(self, call: Call[T]) -> T:
        if not self._open_here[0]:
            self._open()
        return await self._resources.call(call)

    async def get_id(self) -> int:
        """Returns one new ID: a positive 64-bit integer that no other call gets, and that grows with time.

        IDs from different servers are only roughly in order, unless the client has `ordered=True`. With
        `prefetch`, the ID comes from memory. If a server fails, the call moves on until `timeout_s` is up.
        Callers that have to wait share one request.

        Raises:
            RateLimited: the useragent is over its quota. Wait for its `retry_after_ms`.
            Unavailable, InvalidSystemClock: no server could issue an ID, and one gave this reason.
            ServerMismatch: two of the servers could repeat each other's IDs.
            DeadlineExceeded: no server answered in time.
            SnowflakedError: the base of these and of every other failure, such as TlsError.
        """
        if not self._open_here[0]:
            self._open()
        return await self._resources.get_id()

    async def get_ids(self, count: int) -> list[int]:
        """Returns `count` new IDs from one server, in rising order. They are never prefetched ones.

        Raises InvalidRequest if `count` is not from 1 to 10,000, or is more than the useragent's quota
        allows at once; its `max_count` is the largest allowed. Otherwise it fails as `get_id` does.
        """
        return await self._send(self._settings.calls.get_ids(count))

    async def get_worker_id(self) -> int:
        """Returns the worker ID of the server that answers."""
        return await self._send(self._settings.calls.get_worker_id())

    async def get_datacenter_id(self) -> int:
        """Returns the datacenter ID of the server that answers."""
        return await self._send(self._settings.calls.get_datacenter_id())

    async def get_timestamp(self) -> int:
        """Returns the wall clock of the server that answers, in milliseconds since 1970."""
        return await self._send(self._settings.calls.get_timestamp())

    async def decode_id(self, id: int) -> IdParts:
        """Splits an ID into its time, datacenter, worker and sequence, by the server's layout.

        Raises InvalidRequest if `id` is negative or does not fit 63 bits.
        """
        await load_codec()
        return await self._send(self._settings.calls.decode_id(id))

    async def describe(self) -> ServerInfo:
        """Returns the version, layout, slot and readiness of the server that answers."""
        return await self._send(self._settings.calls.describe())

    async def lookup(self, ring: str, key: str) -> str:
        """Returns the name of the node that owns `key`. Raises NotFound if there is no such ring."""
        return await self._send(self._settings.calls.lookup(ring, key))

    async def lookup_many(self, ring: str, keys: Iterable[str]) -> list[str]:
        """Returns the owner of each key, in the keys' order, all from one version of the ring.

        Raises NotFound if there is no such ring, and InvalidRequest for more than 10,000 keys.
        """
        await load_codec()
        return await self._send(self._settings.calls.lookup_many(ring, keys))

    async def lookup_replicas(self, ring: str, key: str, count: int) -> list[str]:
        """Returns `count` distinct nodes for `key`, the owner first, or all nodes if the ring has fewer.

        Raises NotFound if there is no such ring, and InvalidRequest if `count` is below 1.
        """
        await load_codec()
        return await self._send(self._settings.calls.lookup_replicas(ring, key, count))

    async def get_ring(self, name: str) -> Ring:
        """Returns a ring's nodes, settings and version. Raises NotFound if there is no such ring."""
        await load_codec()
        return await self._send(self._settings.calls.get_ring(name))

    async def follow_ring(
        self, name: str, *, on_change: Callable[[FollowedRing], object] | None = None
    ) -> FollowedRing:
        """Returns the ring as an object that looks keys up in memory, and notices a change within a second.

        It keeps the last ring while no server answers. A thread polls until the ring or the client is closed.

        on_change: called with the ring after a change, in a background thread, one call at a time. Changes
            that come during a call make one more call. What it raises is logged.

        Raises NotFound if there is no such ring, and UnsupportedCall if the server is of an older release.
        """
        await load_codec()
        first = await self._send(self._settings.calls.get_ring_points(name))
        return FollowedRing()._start(self, name, first, on_change)

    async def list_rings(self) -> list[str]:
        """Returns the names of the rings."""
        await load_codec()
        return await self._send(self._settings.calls.list_rings())

    async def put_ring(
        self,
        name: str,
        nodes: Nodes,
        *,
        algorithm: str | None = None,
        virtual_nodes: int | None = None,
        version: int | None = None,
        hash_tag: str | None = None,
        down: Iterable[str] | None = None,
        zones: Mapping[str, str] | None = None,
    ) -> Ring:
        """Creates or replaces a ring, and returns it as stored.

        nodes: a mapping of names to weights, or names, which get the weight 1.
        algorithm: "ketama", "libmemcached", "twemproxy", "nginx", "fnv1_32" or "crc32". By default the
            ring's own, or "ketama".
        virtual_nodes: points for each unit of weight. By default the ring's own, or 160.
        version: raises Conflict unless the ring is still at this version.
        hash_tag: two characters, such as "{}", around the part of a key to hash, or "" for none.
        down, zones: all the nodes that are down, and all zones by node. Like `hash_tag`, they stay as the
            ring has them by default.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        return await self._send(
            self._settings.calls.put_ring(
                name,
                nodes,
                algorithm=algorithm,
                virtual_nodes=virtual_nodes,
                version=version,
                hash_tag=hash_tag,
                down=down,
                zones=zones,
            )
        )

    async def delete_ring(self, name: str, *, version: int | None = None) -> None:
        """Deletes a ring. Raises NotFound if there is none, and Conflict if it is no longer at `version`.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        await self._send(self._settings.calls.delete_ring(name, version=version))

    async def add_ring_nodes(self, name: str, nodes: Nodes) -> Ring:
        """Adds nodes to a ring, or sets their weights, and returns the ring. Concurrent changes all survive.

        `nodes` is a mapping of names to weights, or names. Raises NotFound if there is no such ring.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        return await self._send(self._settings.calls.add_ring_nodes(name, nodes))

    async def remove_ring_nodes(self, name: str, nodes: Nodes) -> Ring:
        """Takes the named nodes out of a ring, and returns the ring. Concurrent changes all survive.

        Raises NotFound if the ring or a node does not exist, and InvalidRequest if no node would be left.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        return await self._send(self._settings.calls.remove_ring_nodes(name, nodes))

    async def update_ring_nodes(
        self, name: str, nodes: Iterable[str], *, down: bool | None = None, zone: str | None = None
    ) -> Ring:
        """Sets the named nodes down or up, or their zone, and returns the ring. The zone "" is none.

        Only the keys of a node that goes down move, and they come back with it. Raises NotFound if the ring
        or a node does not exist, and InvalidRequest if no node would be up.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        return await self._send(self._settings.calls.update_ring_nodes(name, nodes, down=down, zone=zone))

    async def list_quotas(self) -> list[Quota]:
        """Returns the quotas in force on the server that answers."""
        await load_codec()
        return await self._send(self._settings.calls.list_quotas())

    async def get_quota_use(self) -> QuotaUse:
        """Returns how much of each quota is used across the cluster.

        Raises UnsupportedCall if the server is of an older release.
        """
        await load_codec()
        return await self._send(self._settings.calls.get_quota_use())

    async def put_quota(
        self,
        useragent: str,
        rate: float,
        *,
        burst_s: float | None = None,
        warmup_s: float | None = None,
        max_wait_ms: int | None = None,
        scope: str = "server",
    ) -> Quota:
        """Limits a useragent to `rate` IDs a second, and returns the quota as stored.

        useragent: a name, a prefix such as "team-*" whose useragents share the rate, or "*" for each other.
        burst_s: seconds of unused rate that are saved up. By default 1.
        warmup_s: seconds to go from a third of the rate to all of it. By default 0.
        max_wait_ms: how long a call over the quota may wait before it is refused. By default 0.
        scope: "server" for that rate from each server, or "cluster" for all together. A server of an older
            release refuses "cluster" with UnsupportedCall.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        return await self._send(
            self._settings.calls.put_quota(
                useragent, rate, burst_s=burst_s, warmup_s=warmup_s, max_wait_ms=max_wait_ms, scope=scope
            )
        )

    async def delete_quota(self, useragent: str) -> None:
        """Deletes a quota that `put_quota` stored. Raises NotFound if there is none.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        await self._send(self._settings.calls.delete_quota(useragent))

    async def get_counter_id(self, counter: str) -> int:
        """Returns one new number of a counter. Callers that have to wait share one request.

        `prefetch` and `ordered` do not apply. It fails as `get_counter_ids` does.
        """
        if not self._open_here[0]:
            self._open()
        return await self._resources.get_counter_id(counter)

    async def get_counter_ids(self, counter: str, count: int) -> list[int]:
        """Returns `count` new numbers of a counter, in rising order. They need not be consecutive.

        Raises NotFound if there is no such counter, InvalidRequest if it has reached its max or `count` is
        not from 1 to 10,000, RateLimited over a quota or the counter's rate, and ServerMismatch if two of
        the servers are not in one cluster.
        """
        return await self._send(self._settings.calls.get_counter_ids(counter, count))

    async def get_counter(self, name: str) -> Counter:
        """Returns a counter's settings, and how far it is reserved. Raises NotFound if there is none."""
        await load_codec()
        return await self._send(self._settings.calls.get_counter(name))

    async def list_counters(self, *, after: str = "") -> list[Counter]:
        """Returns up to 500 counters by name. For the next page, pass the last name as `after`."""
        await load_codec()
        return await self._send(self._settings.calls.list_counters(after))

    async def create_counter(
        self,
        name: str,
        *,
        start: int | None = None,
        max_value: int | None = None,
        ordered: bool = False,
        rate: int | None = None,
        burst: int | None = None,
    ) -> Counter:
        """Creates a counter, and returns it as stored. Raises Conflict if it exists.

        start: the first number. By default 1, and always above a deleted counter of this name.
        max_value: the last number. By default 2**63 - 1.
        ordered: whether numbers rise across all servers, and not only on each.
        rate, burst: the most that all servers may reserve in a second, and at once.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        settings = {"start": start, "max_value": max_value, "ordered": ordered, "rate": rate, "burst": burst}
        return await self._send(self._settings.calls.create_counter(name, **settings))

    async def raise_counter(
        self,
        name: str,
        *,
        next_value: int | None = None,
        max_value: int | None = None,
        rate: int | None = None,
        burst: int | None = None,
    ) -> Counter:
        """Makes a counter skip the numbers below `next_value`, or raises its limits, and returns it.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        least = {"next_value": next_value, "max_value": max_value, "rate": rate, "burst": burst}
        return await self._send(self._settings.calls.raise_counter(name, **least))

    async def delete_counter(self, name: str) -> None:
        """Deletes a counter, and remembers its highest number. Raises NotFound if there is none.

        Needs `admin_token`, or raises Unauthorized. Raises OutcomeUnknown if the change was sent
        and not confirmed.
        """
        await load_codec()
        await self._send(self._settings.calls.delete_counter(name))

    async def trace_id(self, id: int) -> Trace:
        """Returns whether the server that answers issued an ID, and to which useragent.

        Needs `admin_token`, or raises Unauthorized.
        """
        await load_codec()
        return await self._send(self._settings.calls.trace_id(id))

    async def read_ledger(
        self,
        *,
        useragent: str | None = None,
        datacenter_id: int | None = None,
        worker_id: int | None = None,
        from_ms: int | None = None,
        to_ms: int | None = None,
        cursor: str | None = None,
    ) -> LedgerPage:
        """Returns one page of the ledger of the server that answers.

        Each argument narrows the selection; `from_ms` and `to_ms` count from 1970, and both are included.
        For the next page, give the same server this page's `cursor`, which is None on the last.

        Needs `admin_token`, or raises Unauthorized.
        """
        await load_codec()
        return await self._send(
            self._settings.calls.read_ledger(
                useragent=useragent,
                datacenter_id=datacenter_id,
                worker_id=worker_id,
                from_ms=from_ms,
                to_ms=to_ms,
                cursor=cursor,
            )
        )

    async def close(self) -> None:
        """Closes the connections, followed rings and discovery. An attempt under way is left to finish."""
        self._close()
        await OnLoops.wait_closed()

    async def __aenter__(self: C) -> C:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
