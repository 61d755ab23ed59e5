"""The calls that list and change quotas."""

import contextlib
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from snowflaked.base.errors import UserError
from snowflaked.limits.exchange import Exchange
from snowflaked.limits.quota import CLUSTER, Quota, check_subject, make_quota, to_document
from snowflaked.limits.quotas import Quotas
from snowflaked.store.documents import Document
from snowflaked_client._common.wire.idl import load_idl
from snowflaked_client.errors import InvalidRequest, NotFound, Unavailable


class QuotaHandlers:
    """Answers the IDL's quota calls. The last change wins."""

    def __init__(self, quotas: Quotas, exchange: Exchange) -> None:
        self._exchange = exchange
        self._quotas = quotas
        self._store = quotas.store

    def list_quotas(self) -> list[Any]:
        """Returns the quotas in force. Raises Unavailable until the stored ones have been read."""
        if not self._quotas.loaded:
            raise Unavailable(
                "This server has not yet read the stored quotas, so only those of its settings apply. Check"
                " that it can reach ZooKeeper."
            )
        return [
            _to_wire(useragent, quota, "stored" if useragent in self._quotas.stored else "settings")
            for useragent, quota in sorted(self._quotas.in_force().items())
        ]

    async def put_quota(self, quota: Any) -> Any:
        """Checks and stores a quota, and returns it with its defaults filled in."""
        useragent = quota.useragent or ""
        with _as_invalid_request():
            checked = make_quota(
                useragent, {field.name: getattr(quota, field.name) for field in fields(Quota)}
            )

        async def body(_: Document | None) -> dict[str, Any]:
            return to_document(useragent, checked)

        await self._store.update(useragent, body)
        return _to_wire(useragent, checked, "stored")

    async def put_cluster_quota(self, quota: Any) -> Any:
        """Stores a quota with the scope cluster."""
        if quota.scope not in (None, CLUSTER):
            raise InvalidRequest(f"The scope is {quota.scope!r:.80}. Leave it out, or call put_quota.")
        quota.scope = CLUSTER
        return await self.put_quota(quota)

    async def get_quota_use(self) -> Any:
        """Returns each quota's use across the cluster."""
        use, idl = await self._exchange.use(), load_idl()
        rates = [idl.QuotaRate(name, rate) for name, rate in use.ids_per_s.items()]
        return idl.QuotaUse(rates, use.servers, use.servers_counted)

    def read_quota_grants(self, run: int = 0, after: int = 0) -> Any:
        """Tells a peer what this server has granted under cluster quotas."""
        return self._exchange.grants_for_peer(run, after)

    def read_quota_rates(self) -> Any:
        """Tells a peer each quota's use on this server."""
        return self._exchange.rates_for_peer()

    async def delete_quota(self, useragent: str) -> None:
        """Deletes a stored quota. Raises NotFound if there is none."""
        with _as_invalid_request():
            check_subject(useragent)

        async def deleted(current: Document | None) -> None:
            if current is None:
                raise NotFound(
                    f"The quota for {useragent} comes from this server's settings. Remove it there and"
                    " restart, or store another in its place."
                    if useragent in self._quotas.configured
                    else f"There is no stored quota for {useragent}. `snowflaked quota list` shows them all."
                )

        await self._store.update(useragent, deleted)


def _to_wire(useragent: str, quota: Quota, source: str) -> Any:
    return load_idl().Quota(useragent=useragent, **vars(quota), source=source)


@contextlib.contextmanager
def _as_invalid_request() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise InvalidRequest(str(error)) from None
