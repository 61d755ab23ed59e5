"""/healthz, /readyz and /metrics. They run on the event loop, so a loop that hangs fails its probes."""

from collections.abc import Callable

from snowflaked.ids.status import ServerStatus
from snowflaked.ops.metrics.scrape import Scraper
from snowflaked.rpc.http.responses import TEXT, Response
from snowflaked.rpc.http.routes import Call, Port, Route

_METRICS = b"text/plain; version=0.0.4; charset=utf-8"


def probe_routes(status: ServerStatus, details: Callable[[], list[str]], scraper: Scraper) -> list[Route]:
    """The routes that balancers and Prometheus call."""

    def readiness() -> Response:
        reason = status.why_not_ready()
        text = "".join(f"{line}\n" for line in [reason or "ready", *details()])
        return Response(503 if reason else 200, TEXT, text.encode(errors="replace"))

    return [
        Route("/healthz", lambda _: Call(lambda: b"ok\n"), port=Port.METRICS),
        Route("/readyz", lambda _: Call(readiness), port=Port.METRICS),
        Route("/metrics", lambda _: Call(scraper.scrape, _METRICS), port=Port.METRICS),
    ]
