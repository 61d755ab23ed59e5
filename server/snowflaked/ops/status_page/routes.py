"""Serves the status page. All visitors share one snapshot, which is rendered once."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, NamedTuple

from snowflaked.base.steps import in_slices
from snowflaked.ids.status import ServerStatus
from snowflaked.ops.health.shared import Shared
from snowflaked.ops.health.snapshot import Snapshot
from snowflaked.rpc.http.responses import JSON, Response
from snowflaked.rpc.http.routes import Call, Port, Route
from snowflaked_client.errors import NotFound, Unavailable

if TYPE_CHECKING:
    from snowflaked.ops.status_page.view import View

PATHS = "/status", "/status.json"
KEEP_S = 2.0
SERVERS_PER_S = 50  # in a large cluster a snapshot is kept for longer, to hold this average
WAIT_S = 4.0  # for a new snapshot; then the last one is served
OLD_AFTER_S = 15  # beyond the time that it is kept

_HTML = b"text/html; charset=utf-8"


class _Rendered(NamedTuple):
    html: str
    json: bytes
    keep_s: float
    taken_at: float  # on the monotonic clock

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.taken_at


class StatusPage:
    """Does no work while nobody looks."""

    def __init__(self, status: ServerStatus, take_snapshot: Callable[[], Awaitable[Snapshot]]) -> None:
        self._status = status
        self._take_snapshot = take_snapshot
        self._view = Shared(lambda: asyncio.to_thread(_load_view), lambda _: math.inf)
        self._rendered = Shared(self._render, lambda rendered: rendered.keep_s)

    def routes(self) -> list[Route]:
        """The page, and the same snapshot as JSON."""
        return [
            Route(PATHS[0], lambda _: Call(self._page), port=Port.METRICS),
            Route(PATHS[1], lambda _: Call(self._json), port=Port.METRICS),
        ]

    async def close(self) -> None:
        """Stops a snapshot that is under way."""
        await self._rendered.close()

    async def _page(self) -> Response:
        view, latest = await asyncio.gather(self._view.get(), self._latest())
        status = self._status
        page = view.page(
            latest and latest.html,
            address=str(status.address),
            layout=status.issuer.generator.layout,
            age_s=latest.age_s if latest else 0,
            old_after_s=(latest.keep_s if latest else 0) + OLD_AFTER_S,
        )
        return Response(200 if latest else 503, _HTML, page.encode(errors="replace"), view.headers)

    async def _json(self) -> Response:
        if (latest := await self._latest()) is None:
            raise Unavailable("The servers are still being asked. Try again.", 1000)
        return Response(200, JSON, latest.json, b"Age: %d\r\n" % latest.age_s)

    async def _latest(self) -> _Rendered | None:
        with contextlib.suppress(TimeoutError):
            return await asyncio.wait_for(self._rendered.get(), WAIT_S)
        return self._rendered.last

    async def _render(self) -> _Rendered:
        view = await self._view.get()
        taken_at, snapshot = time.monotonic(), await self._take_snapshot()
        html = await in_slices(view.cluster(snapshot, self._status.cluster_id()))
        json = await in_slices(snapshot.to_json())
        return _Rendered(
            html, f"{json}\n".encode(), max(KEEP_S, len(snapshot.servers) / SERVERS_PER_S), taken_at
        )


def routes_while_off(why: str) -> list[Route]:
    """Routes that say why there is no page."""

    def refuse(_: object) -> Call:
        raise NotFound(why)

    return [Route(path, refuse, port=Port.METRICS, listed=False) for path in PATHS]


def _load_view() -> "View":
    from snowflaked.ops.status_page.view import View

    return View()
