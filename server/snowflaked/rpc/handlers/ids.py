"""The calls about IDs and about the server itself."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

from snowflaked.base.times import wall_ms
from snowflaked.ids.generator import Run
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Slot
from snowflaked.ids.status import ServerStatus
from snowflaked.limits.quotas import Quotas
from snowflaked.rpc.handlers.within_quota import take_within_quota
from snowflaked.rpc.id_lists import IdList
from snowflaked_client._common.useragent import check_useragent
from snowflaked_client._common.wire.idl import MAX_BATCH, load_idl
from snowflaked_client.errors import InvalidRequest, Unavailable

T = TypeVar("T")


def check_count(count: int) -> int:
    """Returns the size of a batch, or raises InvalidRequest."""
    if not 1 <= count <= MAX_BATCH:
        raise InvalidRequest(f"The count is {count:,}. Ask for 1 to {MAX_BATCH:,} IDs a call.", MAX_BATCH)
    return count


class IdHandlers:
    """Answers the IDL's calls about IDs and the server. A call that must wait returns an awaitable."""

    def __init__(self, issuer: Issuer, quotas: Quotas, server_status: ServerStatus) -> None:
        self._issuer = issuer
        self._quotas = quotas
        self._server_status = server_status

    def get_id(self, useragent: str) -> int | Awaitable[int]:
        """Issues one ID."""
        return self._issue(check_useragent(useragent), 1, lambda runs: runs[0][0])

    def get_ids(self, useragent: str, count: int) -> IdList | Awaitable[IdList]:
        """Issues `count` IDs, in rising order."""
        check_useragent(useragent)
        return self._issue(useragent, check_count(count), IdList)

    def take_now(self, useragent: str, count: int) -> int:
        """Issues `count` consecutive IDs within the quota. Returns the first, or 0 if not possible now."""
        quotas = self._quotas
        if quotas.active and not quotas.admit(useragent, count):
            return 0
        if not (first := self._issuer.take(useragent, count)):
            quotas.refund(useragent, count)
        return first

    def take_one_each(self, useragents: list[str]) -> int:
        """Issues consecutive IDs, one to each useragent. Returns the first, or 0 if not possible now."""
        return 0 if self._quotas.active else self._issuer.take_one_each(useragents)

    def get_worker_id(self) -> int:
        """Returns the slot's worker ID. Raises Unavailable while the server has no slot."""
        slot: Slot | None = self._issuer.generator.slot
        if slot is None:
            raise Unavailable(self._issuer.why_not_ready() or "The server holds no slot yet.")
        return slot.worker_id

    def get_datacenter_id(self) -> int:
        """Returns the server's datacenter ID."""
        return self._server_status.datacenter_id

    def get_timestamp(self) -> int:
        """Returns the wall clock, in milliseconds since 1970."""
        return wall_ms()

    def decode_id(self, id: int) -> Any:
        """Splits an ID into its fields, by this server's layout."""
        if id < 0:
            raise InvalidRequest(f"{id} is negative, so it is not an ID. Check for an overflow.")
        return load_idl().IdParts(**self._issuer.generator.layout.decompose(id)._asdict())

    def describe(self) -> Any:
        """Returns the server's version, layout, slot and readiness."""
        idl, server_status, generator = load_idl(), self._server_status, self._issuer.generator
        reason = server_status.why_not_ready()
        return idl.ServerInfo(
            version=server_status.version,
            layout=idl.IdLayout(**asdict(generator.layout)),
            ready=reason is None,
            reason=reason,
            datacenter_id=server_status.datacenter_id,
            worker_id=generator.slot and generator.slot.worker_id,
            address=str(server_status.address),
            cluster_id=server_status.cluster_id(),
            timestamp_ms=wall_ms(),
            warning=server_status.warning,
        )

    def _issue(self, useragent: str, count: int, shape: Callable[[list[Run]], T]) -> T | Awaitable[T]:
        issue = partial(self._issuer.issue, useragent, count)
        return take_within_quota(self._quotas, useragent, count, issue, shape)
