"""Clients for an application's own tests. They need no server, and open no socket."""

import asyncio
import contextlib
import dataclasses
from typing import Any, TypeVar

from snowflaked_client._api.calls import Call
from snowflaked_client._api.settings import Settings
from snowflaked_client._async_client import AsyncClient
from snowflaked_client._base import BaseClient
from snowflaked_client._client import Client
from snowflaked_client._common.address import DEFAULT_PORT, Address
from snowflaked_client._failover.attempts import CLOSED
from snowflaked_client._fake_server import FakeServer
from snowflaked_client._following import FollowedRing
from snowflaked_client.errors import ClientClosed, NotFound

__all__ = ["FakeAsyncClient", "FakeClient"]

_T = TypeVar("_T")


class _Fake(BaseClient[Any]):
    """Sends a client's calls to a `FakeServer` of its own."""

    def _start(self, settings: Settings) -> None:
        # Production's options may name files and packages that a test machine lacks.
        unused: dict[str, Any] = dict.fromkeys(["zookeeper", "tls", "tls_ca", "tls_cert", "tls_key"])
        nowhere = [Address("fake", DEFAULT_PORT)]
        super()._start(dataclasses.replace(settings, addresses=nowhere, admin_token="", prefetch=0, **unused))
        self._server = FakeServer()

    def _answer(self, call: Call[_T]) -> _T:
        if self._closed:
            raise ClientClosed(CLOSED)
        answer: _T = self._server.answer(call)
        if call.changes:
            for ring in self._rings.copy():
                with contextlib.suppress(NotFound):
                    if ring._refresh(self._server.answer):
                        ring._notify()
        return answer

    def _start_polling(self, ring: FollowedRing) -> None:
        ring._here = b"\1"  # everywhere: `_answer` brings it each change

    def fail_with(self, error: Exception | None) -> None:
        """Makes every call raise `error`, such as `Unavailable("down")`, until this is called with None."""
        if not isinstance(error, Exception | None):
            raise ValueError(
                f'fail_with takes an error, such as Unavailable("down"), or None, not {error!r}.'
            )
        self._server.error = error


class FakeClient(_Fake, Client):
    """A `Client` that answers from memory. It takes the same options, and needs no admin token.

    IDs have the default layout, and rise across all the fakes of a process. Each fake has its own rings,
    counters and quotas. A key's owner is stable and follows the weights, but is not the one that a server
    would choose. A followed ring and its listener see a change before the call that made it returns. Quotas
    and counters' rates are stored and not enforced, and `trace_id` and `read_ledger` raise UnsupportedCall.
    """

    def _send(self, call: Call[_T]) -> _T:
        return self._answer(call)

    def get_id(self) -> int:
        """Returns one new ID."""
        return self._send(self._settings.calls.one_id)

    def get_counter_id(self, counter: str) -> int:
        """Returns one new number of a counter that `create_counter` has made."""
        return self.get_counter_ids(counter, 1)[0]


class FakeAsyncClient(_Fake, AsyncClient):
    """An `AsyncClient` that answers from memory, as `FakeClient` does."""

    async def _send(self, call: Call[_T]) -> _T:
        await asyncio.sleep(0)  # a real call lets other tasks run
        return self._answer(call)

    async def get_id(self) -> int:
        """Returns one new ID."""
        return await self._send(self._settings.calls.one_id)

    async def get_counter_id(self, counter: str) -> int:
        """Returns one new number of a counter that `create_counter` has made."""
        return (await self.get_counter_ids(counter, 1))[0]
