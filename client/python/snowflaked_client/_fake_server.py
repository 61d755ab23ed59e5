"""What stands in for a server behind `testing.FakeClient`: IDs, rings, counters and quotas in memory."""

import copy
import hashlib
import math
import os
import threading
import time
from dataclasses import replace
from functools import partial
from typing import Any, get_args

from snowflaked_client._api.arguments import given, utf8
from snowflaked_client._api.calls import Call
from snowflaked_client._api.points import RingCopy, Table
from snowflaked_client._common.layouts import MAX_ID
from snowflaked_client._common.placement import tagged_part
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client._common.wire.idl import MAX_BATCH, load_idl
from snowflaked_client._common.wire.reader import MessageReader
from snowflaked_client._values import Algorithm, Counter, IdLayout, IdParts, Quota, QuotaUse, Ring, ServerInfo
from snowflaked_client.errors import (
    Conflict,
    InvalidRequest,
    InvalidUserAgentError,
    NotFound,
    UnsupportedCall,
)

LAYOUT = IdLayout(epoch_ms=1288834974657, datacenter_bits=5, worker_bits=5, sequence_bits=12)

_lock = threading.Lock()  # over all fakes, since they share the counter
_last_tick = 0  # the milliseconds since the epoch, then 12 bits of sequence


def _new_ids(count: int) -> list[int]:
    """They rise even if a test freezes the clock or sets it back."""
    global _last_tick
    first = max(_last_tick + 1, _now_ms() - LAYOUT.epoch_ms << 12)
    _last_tick = first + count - 1
    slot = _slot()
    return [tick >> 12 << 22 | slot << 12 | tick & 4095 for tick in range(first, first + count)]


def _slot() -> int:
    return os.getpid() % 1024  # so that parallel test processes seldom share one


def _now_ms() -> int:
    return time.time_ns() // 1_000_000


class FakeServer:
    """Answers a real request, so a fake checks its arguments with the real client's code.

    Each method after `answer` is the IDL's call of that name.
    """

    def __init__(self) -> None:
        self.error: Exception | None = None
        self._rings: dict[str, Ring] = {}
        self._quotas: dict[str, Quota] = {}
        self._counters: dict[str, Counter] = {}
        self._deleted_at: dict[str, int] = {}  # the next number of each deleted counter

    def answer(self, call: Call[Any]) -> Any:
        """Returns the call's result, or raises its error."""
        if self.error:
            raise self.error.with_traceback(None)
        with _lock:
            if call.ids and call.counter is None:
                ids = _new_ids(call.ids)
                return ids if call.name == b"get_ids" else ids[0]
            method = getattr(self, "_" + call.name.decode(), None)
            if method is None:
                raise UnsupportedCall(f"A fake client has no ledger, and so no {call.name.decode()}.")
            return copy.deepcopy(method(**_arguments(call)))  # the caller may change what it gets

    def _get_worker_id(self) -> int:
        return _slot() & 31

    def _get_datacenter_id(self) -> int:
        return _slot() >> 5

    def _get_timestamp(self) -> int:
        return _now_ms()

    def _decode_id(self, id: int) -> IdParts:
        if id < 0:
            raise InvalidRequest(f"{id} is negative, and no ID is.")
        return IdParts(LAYOUT.epoch_ms + (id >> 22), id >> 17 & 31, id >> 12 & 31, id & 4095)

    def _describe(self) -> ServerInfo:
        return ServerInfo("fake", LAYOUT, True, None, *divmod(_slot(), 32), "fake:7609", None, _now_ms())

    def _lookup(self, ring: str, key: str) -> str:
        return self._lookup_replicas(ring, key, 1)[0]

    def _lookup_many(self, ring: str, keys: list[str]) -> list[str]:
        self._get_ring(ring)
        if len(keys) > MAX_BATCH:
            raise InvalidRequest(f"There are {len(keys):,} keys. Give {MAX_BATCH:,} at most.", MAX_BATCH)
        return [self._lookup(ring, key) for key in keys]

    def _lookup_replicas(self, ring: str, key: str, count: int) -> list[str]:
        return _replicas(self._get_ring(ring), key, count)

    def _get_ring_points(self, name: str, digest: str) -> RingCopy:
        ring = self._get_ring(name)
        nodes = tuple(sorted(ring.nodes.keys() - ring.down))
        table = Table(ring.version, nodes, lambda key: _replicas(ring, key, 1)[0], partial(_replicas, ring))
        return RingCopy(repr(ring), 0, table)

    def _get_ring(self, name: str) -> Ring:
        if name not in self._rings:
            raise NotFound(f"There is no ring {name!r}. Make it with put_ring first.")
        return self._rings[name]

    def _list_rings(self) -> list[str]:
        return sorted(self._rings)

    def _read_ring(self, name: str, format: int) -> Ring:
        return self._get_ring(name)

    def _delete_ring(self, name: str, version: int) -> None:
        _expect(self._get_ring(name), version or None)
        del self._rings[name]

    def _change_ring(self, action: int, ring: Any, format: int) -> Ring:
        actions, listed = load_idl().RingAction, _weights(ring.nodes)
        if action == actions.PUT:
            old = self._rings.get(ring.name, Ring(ring.name, {}, "ketama", 160, 0))
            _expect(old, ring.version)
        else:
            old = self._get_ring(ring.name)
        if action in (actions.REMOVE, actions.UPDATE) and (missing := listed.keys() - old.nodes.keys()):
            raise NotFound(f"The ring {ring.name!r} has no node {min(missing)!r}.")
        nodes = {
            actions.PUT: listed,
            actions.ADD: old.nodes | listed,
            actions.REMOVE: {node: weight for node, weight in old.nodes.items() if node not in listed},
            actions.UPDATE: old.nodes,
        }[action]
        down = dict.fromkeys(old.down, True) | {n.name: n.down for n in ring.nodes if n.down is not None}
        zones = old.zones | {node.name: node.zone for node in ring.nodes if node.zone is not None}
        new = Ring(
            ring.name,
            nodes,
            get_args(Algorithm)[ring.algorithm - 1] if ring.algorithm else old.algorithm,
            old.virtual_nodes if ring.virtual_nodes is None else ring.virtual_nodes,
            old.version + 1,
            old.hash_tag if ring.hash_tag is None else ring.hash_tag or None,
            tuple(filter(down.get, nodes)),
            {node: zones[node] for node in filter(zones.get, nodes)},
        )
        if len(new.down) == len(nodes) or min(*nodes.values(), new.virtual_nodes) < 1:
            raise InvalidRequest(
                "A ring needs at least one node that is up, and weights and virtual_nodes of 1 or more."
            )
        self._rings[ring.name] = new
        return new

    def _list_quotas(self) -> list[Quota]:
        return [self._quotas[useragent] for useragent in sorted(self._quotas)]

    def _get_quota_use(self) -> QuotaUse:
        return QuotaUse(dict.fromkeys(sorted(self._quotas), 0.0), 1, 1)  # a fake applies no quota

    def _put_cluster_quota(self, quota: Any) -> Quota:
        if quota.warmup_s:
            raise InvalidRequest("warmup_s works only with the scope server. Remove one.")
        return self._put_quota(quota, "cluster")

    def _put_quota(self, quota: Any, scope: str = "server") -> Quota:
        try:
            if (useragent := quota.useragent) != "*":
                check_useragent(useragent.removesuffix("*"))
        except InvalidUserAgentError as error:
            raise InvalidRequest(error.message) from None
        if not 0 < quota.rate < math.inf:
            raise InvalidRequest(f"The rate is {quota.rate}. Give a number above 0.")
        burst_s = 1.0 if quota.burst_s is None else quota.burst_s
        stored = Quota(
            useragent, quota.rate, burst_s, quota.warmup_s or 0.0, quota.max_wait_ms or 0, "stored", scope
        )
        self._quotas[useragent] = stored
        return stored

    def _delete_quota(self, useragent: str) -> None:
        if not self._quotas.pop(useragent, None):
            raise NotFound(f"There is no stored quota for {useragent}.")

    def _get_counter(self, name: str) -> Counter:
        if name not in self._counters:
            raise NotFound(f"There is no counter {name!r}. Make it with create_counter first.")
        return self._counters[name]

    def _get_counter_ids(self, useragent: str, counter: str, count: int) -> list[int]:
        old = self._get_counter(counter)
        if count > (left := old.max_value - old.next_value + 1):
            raise InvalidRequest(f"The counter {counter!r} has {left} numbers left.", left or None)
        self._counters[counter] = replace(old, next_value=old.next_value + count)
        return list(range(old.next_value, old.next_value + count))

    def _list_counters(self, after: str) -> list[Counter]:
        return [self._counters[name] for name in sorted(self._counters) if name > after][:500]

    def _create_counter(self, counter: Any) -> Counter:
        if (name := counter.name) in self._counters:
            raise Conflict(f"The counter {name!r} exists.")
        numbers = _numbers(counter, "start", "max_value", "rate", "burst")
        start = numbers["start"] = max(numbers.get("start", 1), self._deleted_at.get(name, 1))
        default = Counter(name, start, MAX_ID, bool(counter.ordered), 100_000, 1_000_000, start)
        return self._put_counter(replace(default, **numbers))

    def _raise_counter(self, name: str, least: Any) -> Counter:
        old, numbers = self._get_counter(name), _numbers(least, "next_value", "max_value", "rate", "burst")
        numbers["next_value"] = max(numbers.get("next_value", 1), old.next_value)
        if any(value < getattr(old, field) for field, value in numbers.items()):
            raise InvalidRequest(f"The limits of the counter {name!r} can only rise.")
        return self._put_counter(replace(old, **numbers))

    def _put_counter(self, counter: Counter) -> Counter:
        if max(counter.start, counter.next_value - 1) > counter.max_value:
            raise InvalidRequest(f"The counter {counter.name!r} would be past its max_value. Raise that.")
        self._counters[counter.name] = counter
        return counter

    def _delete_counter(self, name: str) -> None:
        self._deleted_at[name] = self._get_counter(name).next_value
        del self._counters[name]


def _numbers(struct: Any, *fields: str) -> dict[str, Any]:
    numbers: dict[str, Any] = given(**{field: getattr(struct, field) for field in fields})
    if min(numbers.values(), default=1) < 1:
        raise InvalidRequest(f"Each of {', '.join(numbers)} must be 1 or more.")
    return numbers


def _replicas(ring: Ring, key: str, count: int) -> list[str]:
    """Weighted rendezvous hashing: as on a ring, a change of nodes moves only their share of the keys."""
    utf8("key", key)
    nodes, key = ring.nodes, tagged_part(key, ring.hash_tag) if ring.hash_tag else key
    if count < 1:
        raise InvalidRequest(f"The count of replicas is {count}. Give 1 or more.")

    def distance(node: str) -> float:
        digest = hashlib.sha256(f"{node}\0{key}".encode()).digest()
        return -math.log((int.from_bytes(digest[:6], "big") + 1) / 2**48) / nodes[node]

    nearest = sorted(nodes.keys() - ring.down, key=distance)
    zones = [ring.zones.get(node) for node in nearest]
    firsts = [nearest[zones.index(zone)] for zone in zones]
    return list(dict.fromkeys(firsts + nearest))[:count]


def _arguments(call: Call[Any]) -> dict[str, Any]:
    from snowflaked_client._common.wire.codec import decode

    reader = MessageReader()
    reader.buffer += call.head + bytes(4) + call.body
    message = reader.read()
    assert message
    fields = vars(decode(message, getattr(load_idl().Snowflaked, call.name.decode() + "_args")))
    return {name: value for name, value in fields.items() if name != "token"}


def _weights(nodes: list[Any]) -> dict[str, int]:
    return {node.name: 1 if node.weight is None else node.weight for node in nodes}


def _expect(ring: Ring, version: int | None) -> None:
    if version not in (None, ring.version):
        raise Conflict(f"The ring {ring.name!r} is at version {ring.version}, not {version}. Read it again.")
