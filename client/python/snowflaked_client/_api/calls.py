"""Every call of the IDL, as a request and the way to read its reply."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Generic, TypeVar

from snowflaked_client._api.arguments import (
    Nodes,
    algorithm_number,
    given,
    integer,
    ring_nodes,
    set_states,
    to_struct,
    utf8,
)
from snowflaked_client._api.points import RingCopy
from snowflaked_client._api.shapes import match_i64, match_ids, match_info, match_ring, match_text
from snowflaked_client._common.placement import RING_FORMAT
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client._common.wire.bounds import MAX_MESSAGE_BYTES, MAX_VALUES
from snowflaked_client._common.wire.dialect import FRAMED_BINARY, WireError
from snowflaked_client._common.wire.idl import MAX_BATCH, load_idl
from snowflaked_client._common.wire.reader import MessageReader
from snowflaked_client._values import Counter, IdParts, LedgerPage, Quota, QuotaUse, Ring, ServerInfo, Trace
from snowflaked_client.errors import InvalidRequest, Unauthorized

T = TypeVar("T")


class Call(Generic[T]):
    """An encoded request, and how to read its reply.

    The request is `head`, a sequence ID and `body`, and the answer is a value of the type `shape`.

    `match` reads the usual reply quickly. `ids` is the number of IDs asked for, which are a counter's
    numbers if `counter` names one. `values`, the number of values in the body, saves counting them.
    `older` is the same request for a server that lacks this call.
    """

    __slots__ = ("body", "changes", "counter", "head", "ids", "match", "name", "older", "reply_head", "shape")

    def __init__(
        self,
        name: bytes,
        body: bytes,
        shape: Any,
        match: Callable[[bytes], T | None] | None = None,
        *,
        ids: int = 0,
        counter: str | None = None,
        changes: bool = False,
        values: int | None = None,
    ) -> None:
        named = len(name).to_bytes(4, "big") + name
        self.name = name
        self.head = (8 + len(named) + len(body)).to_bytes(4, "big") + b"\x80\x01\0\x01" + named
        self.reply_head = b"\x80\x01\0\x02" + named  # after the frame's size
        self.body = body
        self.shape = shape
        self.match = match
        self.ids = ids
        self.counter = counter
        self.changes = changes
        self.older: Call[T] | None = None
        if (values or len(body)) > MAX_VALUES or int.from_bytes(self.head[:4], "big") > MAX_MESSAGE_BYTES:
            self._check_bounds()

    def _check_bounds(self) -> None:
        """Raises InvalidRequest for a call over the server's limits, where the server would just hang up."""
        reader = MessageReader()
        reader.buffer += self.head + bytes(4) + self.body
        try:
            reader.read()
        except WireError as error:
            raise InvalidRequest(
                f"This {self.name.decode()} call is too large: {error}. Send less at a time."
            ) from None


def _text_field(number: int, text: bytes) -> bytes:
    return b"\x0b\0%c%b%b" % (number, len(text).to_bytes(4, "big"), text)


DESCRIBE = Call(b"describe", b"\0", ServerInfo, match_info)
LIST_SERVERS = Call(b"get_ring", _text_field(1, b"servers") + b"\0", Ring, match_ring)
GET_TIMESTAMP = Call(b"get_timestamp", b"\0", int, match_i64)
GET_DATACENTER_ID = Call(b"get_datacenter_id", b"\0", int, match_i64)


def _call(method: str, shape: Any, *, changes: bool = False, **arguments: object) -> Call[Any]:
    from snowflaked_client._common.wire.codec import encode

    struct = to_struct(getattr(load_idl().Snowflaked, method + "_args"), arguments)
    values = 2 + len(struct.keys) if method == "lookup_many" else None
    return Call(method.encode(), encode(FRAMED_BINARY, struct), shape, changes=changes, values=values)


def _batch_size(count: int) -> int:
    count = integer("count", count, 32)
    if not 0 < count <= MAX_BATCH:
        raise InvalidRequest(f"count must be from 1 to {MAX_BATCH:,}, not {count:,}.", MAX_BATCH)
    return count


class Calls:
    """Checks and encodes the calls of one caller. Each method serves the clients' method of that name."""

    def __init__(self, useragent: str, admin_token: str | None) -> None:
        self._agent_field = _text_field(1, check_useragent(useragent).encode())
        # A token that was read from a file ends in a newline, which the server strips from its own.
        self._admin_token = admin_token.strip() if isinstance(admin_token, str) else admin_token
        self.one_id = Call(b"get_id", self._agent_field + b"\0", int, match_i64, ids=1)

    def _admin(self, method: str, shape: Any, *, changes: bool = True, **arguments: object) -> Call[Any]:
        if self._admin_token is None:
            raise Unauthorized(f"{method} needs the server's admin token. Give the client admin_token=...")
        return _call(method, shape, changes=changes, token=self._admin_token, **arguments)

    def get_ids(self, count: int) -> Call[list[int]]:
        """Builds the request for `count` IDs."""
        count = _batch_size(count)
        body = self._agent_field + b"\x08\0\x02" + count.to_bytes(4, "big") + b"\0"
        return Call(b"get_ids", body, list[int], partial(match_ids, count), ids=count)

    def get_worker_id(self) -> Call[int]:
        """Builds the request for the server's worker ID."""
        return Call(b"get_worker_id", b"\0", int, match_i64)

    def get_datacenter_id(self) -> Call[int]:
        """Returns the request for the server's datacenter ID."""
        return GET_DATACENTER_ID

    def get_timestamp(self) -> Call[int]:
        """Returns the request for the server's clock."""
        return GET_TIMESTAMP

    def decode_id(self, id: int) -> Call[IdParts]:
        """Builds the request to split an ID into its fields."""
        return _call("decode_id", IdParts, id=id)

    def describe(self) -> Call[ServerInfo]:
        """Returns the request for the server's version, layout, slot and readiness."""
        return DESCRIBE

    def lookup(self, ring: str, key: str) -> Call[str]:
        """Builds the request for a key's owner."""
        body = _text_field(1, utf8("ring", ring)) + _text_field(2, utf8("key", key)) + b"\0"
        return Call(b"lookup", body, str, match_text)

    def lookup_many(self, ring: str, keys: Iterable[str]) -> Call[list[str]]:
        """Builds the request for the owners of several keys."""
        return _call("lookup_many", list[str], ring=ring, keys=keys)

    def lookup_replicas(self, ring: str, key: str, count: int) -> Call[list[str]]:
        """Builds the request for `count` distinct nodes for a key."""
        return _call("lookup_replicas", list[str], ring=ring, key=key, count=count)

    def get_ring(self, name: str) -> Call[Ring]:
        """Builds the request for a ring's definition."""
        call = _call("read_ring", Ring, name=name, format=RING_FORMAT)
        call.older = _call("get_ring", Ring, name=name)
        return call

    def get_ring_points(self, name: str, digest: str = "") -> Call[RingCopy]:
        """Builds the request for a ring's points, unless they have that digest."""
        return _call("get_ring_points", RingCopy, name=name, digest=digest)

    def list_rings(self) -> Call[list[str]]:
        """Builds the request for the rings' names."""
        return _call("list_rings", list[str])

    def put_ring(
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
    ) -> Call[Ring]:
        """Builds the request to create or replace a ring."""
        options = given(algorithm=algorithm_number(algorithm), virtual_nodes=virtual_nodes, version=version)
        set_states(listed := ring_nodes(nodes), down, zones)
        ring = {"name": name, "nodes": listed, **options, **given(hash_tag=hash_tag)}
        # An older server would skip the fields that it does not know.
        plain = not (hash_tag or any(node.get("down") or node.get("zone") for node in listed))
        older = self._admin("put_ring", Ring, ring=ring)
        return self._change_ring(
            "PUT", ring, older if plain and algorithm not in ("twemproxy", "nginx") else None
        )

    def delete_ring(self, name: str, *, version: int | None = None) -> Call[None]:
        """Builds the request to delete a ring."""
        return self._admin("delete_ring", None, name=name, version=0 if version is None else version)

    def add_ring_nodes(self, name: str, nodes: Nodes) -> Call[Ring]:
        """Builds the request to add nodes to a ring."""
        ring = {"name": name, "nodes": ring_nodes(nodes)}
        return self._change_ring("ADD", ring, self._admin("add_ring_nodes", Ring, changes=True, **ring))

    def remove_ring_nodes(self, name: str, nodes: Nodes) -> Call[Ring]:
        """Builds the request to remove nodes from a ring."""
        listed = ring_nodes(nodes)
        older = self._admin("remove_ring_nodes", Ring, name=name, nodes=[node["name"] for node in listed])
        return self._change_ring(
            "REMOVE", {"name": name, "nodes": [{"name": n["name"]} for n in listed]}, older
        )

    def update_ring_nodes(
        self, name: str, nodes: Iterable[str], *, down: bool | None = None, zone: str | None = None
    ) -> Call[Ring]:
        """Builds the request to set nodes down or up, or their zone."""
        if not (state := given(down=down, zone=zone)):
            raise InvalidRequest("There is nothing to change. Give down or zone.")
        return self._change_ring("UPDATE", {"name": name, "nodes": [n | state for n in ring_nodes(nodes)]})

    def _change_ring(
        self, action: str, ring: Mapping[str, object], older: Call[Ring] | None = None
    ) -> Call[Ring]:
        number = getattr(load_idl().RingAction, action)
        call = self._admin("change_ring", Ring, action=number, ring=ring, format=RING_FORMAT)
        call.older = older
        return call

    def list_quotas(self) -> Call[list[Quota]]:
        """Builds the request for the quotas in force."""
        return _call("list_quotas", list[Quota])

    def get_quota_use(self) -> Call[QuotaUse]:
        """Builds the request for the use of the quotas."""
        return _call("get_quota_use", QuotaUse)

    def put_quota(
        self,
        useragent: str,
        rate: float,
        *,
        burst_s: float | None = None,
        warmup_s: float | None = None,
        max_wait_ms: int | None = None,
        scope: str = "server",
    ) -> Call[Quota]:
        """Builds the request to store a quota."""
        options = given(burst_s=burst_s, warmup_s=warmup_s, max_wait_ms=max_wait_ms)
        if scope not in ("server", "cluster"):
            raise InvalidRequest(f"scope must be 'server' or 'cluster', not {scope!r:.80}.")
        # An older server would skip a field for the scope, but refuses a call that it does not know.
        method = "put_cluster_quota" if scope == "cluster" else "put_quota"
        return self._admin(method, Quota, quota={"useragent": useragent, "rate": rate, **options})

    def delete_quota(self, useragent: str) -> Call[None]:
        """Builds the request to delete a stored quota."""
        return self._admin("delete_quota", None, useragent=useragent)

    def get_counter_ids(self, counter: str, count: int) -> Call[list[int]]:
        """Builds the request for `count` numbers of a counter."""
        count, name = _batch_size(count), _text_field(2, utf8("counter", counter))
        body = self._agent_field + name + b"\x08\0\x03" + count.to_bytes(4, "big") + b"\0"
        return Call(
            b"get_counter_ids", body, list[int], partial(match_ids, count), ids=count, counter=counter
        )

    def get_counter(self, name: str) -> Call[Counter]:
        """Builds the request for a counter's settings."""
        return _call("get_counter", Counter, name=name)

    def list_counters(self, after: str) -> Call[list[Counter]]:
        """Builds the request for a page of the counters."""
        return _call("list_counters", list[Counter], after=after)

    def create_counter(self, name: str, **settings: int | None) -> Call[Counter]:
        """Builds the request to create a counter."""
        return self._admin("create_counter", Counter, counter={"name": name, **given(**settings)})

    def raise_counter(self, name: str, **least: int | None) -> Call[Counter]:
        """Builds the request to raise a counter."""
        return self._admin("raise_counter", Counter, name=name, least=given(**least))

    def delete_counter(self, name: str) -> Call[None]:
        """Builds the request to delete a counter."""
        return self._admin("delete_counter", None, name=name)

    def trace_id(self, id: int) -> Call[Trace]:
        """Builds the request to look an ID up in the ledger."""
        return self._admin("trace_id", Trace, changes=False, id=id)

    def read_ledger(
        self,
        *,
        useragent: str | None = None,
        datacenter_id: int | None = None,
        worker_id: int | None = None,
        from_ms: int | None = None,
        to_ms: int | None = None,
        cursor: str | None = None,
    ) -> Call[LedgerPage]:
        """Builds the request for one page of the ledger."""
        query = given(
            useragent=useragent,
            datacenter_id=datacenter_id,
            worker_id=worker_id,
            from_ms=from_ms,
            to_ms=to_ms,
        )
        return self._admin("read_ledger", LedgerPage, changes=False, query=query, cursor=cursor or "")
