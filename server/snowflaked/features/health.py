"""Health: the server's report on itself, and the status page."""

from snowflaked.base.network import is_loopback
from snowflaked.config.settings import Settings
from snowflaked.features.certificates import Certificates
from snowflaked.features.feature import Feature, Process
from snowflaked.features.ports import Ports
from snowflaked.features.quotas import QuotaFeature
from snowflaked.ops.health.inside import Inspector
from snowflaked.ops.health.own import HealthHandlers, Parts
from snowflaked.ops.status_page.routes import StatusPage, routes_while_off


class HealthFeature(Feature):
    """Reads the other features, and changes nothing. `page` is None where the status page is off."""

    def __init__(
        self,
        process: Process,
        parts: Parts,
        quotas: QuotaFeature,
        ports: Ports,
        certificates: Certificates,
    ) -> None:
        self._process = process
        self._calls = HealthHandlers(parts)
        self.handlers = [self._calls]
        self.page: StatusPage | None = None
        if why := _why_no_page(process.settings, ports):
            self.routes = routes_while_off(why)
        else:
            inspector = Inspector(
                parts, self._calls, quotas.quotas, quotas.exchange, lambda: certificates.for_peers
            )
            self.page = StatusPage(parts.status, inspector.take_snapshot)
            self.routes = self.page.routes()

    async def start(self) -> None:
        """Starts to measure the rate of IDs."""
        self._process.run_in_background(self._calls.measure())
        if self.page:
            self._process.on_exit.push_async_callback(self.page.close)


def _why_no_page(settings: Settings, ports: Ports) -> str | None:
    """The page has no login, so by default it is off where the Thrift port is harder to reach."""
    if settings.status_page is not None:
        return None if settings.status_page else "The status page is off. --status-page turns it on."
    if settings.tls_client_ca or (is_loopback(ports.api) and not is_loopback(ports.metrics)):
        return (
            "The status page is off, because it would show what only callers of the Thrift port may see."
            " --status-page turns it on."
        )
    return None
