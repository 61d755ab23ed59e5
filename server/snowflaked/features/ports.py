"""The two ports, which serve the handlers, routes, metrics and health of all features."""

import logging
from collections.abc import Sequence

from snowflaked.base import network
from snowflaked.features.certificates import Certificates
from snowflaked.features.feature import Feature, Process
from snowflaked.ids.status import ServerStatus
from snowflaked.ops.metrics.rpc import RpcCollector
from snowflaked.ops.metrics.scrape import Scraper
from snowflaked.ops.metrics_port import MetricsPort
from snowflaked.ops.probes import probe_routes
from snowflaked.rpc.admin_token import AdminToken
from snowflaked.rpc.api_port import ApiPort, Limits
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.http.api import HttpApi
from snowflaked.rpc.http.routes import RouteTable
from snowflaked.rpc.routes.thrift import thrift_routes

log = logging.getLogger(__name__)


class Ports:
    """Binds both ports at once, so that a wrong setting fails before a slot is claimed."""

    def __init__(self, process: Process, certificates: Certificates) -> None:
        self._process, settings = process, process.settings
        self._certificates = certificates
        self._token = AdminToken(settings.admin_token_file, settings.state_dir)
        self.api = network.bind(settings.host, settings.port, "--port")
        self.metrics = network.bind(settings.http_host or settings.host, settings.http_port, "--http-port")
        self.address = network.advertised_address(settings.advertise, settings.host, self.api)

    async def serve(self, features: Sequence[Feature], status: ServerStatus, fast_path: FastPath) -> None:
        """Starts to accept connections on both ports, until the process exits."""
        process, routes = self._process, RouteTable()
        dispatcher = Dispatcher([each for f in features for each in f.handlers], self._token.check)
        api = ApiPort(self.api, dispatcher, fast_path, HttpApi(routes, status, dispatcher), self._limits())
        rpc_metrics = RpcCollector(api)
        scraper = Scraper([rpc_metrics, *(each for f in features for each in f.collectors)])
        routes.add(each for f in features for each in f.routes)
        routes.add(thrift_routes(dispatcher))
        routes.add(probe_routes(status, lambda: [line for f in features for line in f.health()], scraper))

        await api.listen(lambda: self._certificates.for_clients)
        process.on_exit.push_async_callback(api.finish)
        process.run_in_background(api.enforce_timeouts())
        process.run_in_background(rpc_metrics.probe_lag())
        process.on_exit.callback((await MetricsPort(routes).listen(self.metrics)).close)
        if not (process.settings.tls_cert or network.is_loopback(self.api)):
            log.warning(
                "Listening beyond loopback without TLS: whoever can reach %s can take IDs, and read the admin"
                " token off the network. Give --tls-cert and --tls-key",
                network.bound_address(self.api),
            )

    def _limits(self) -> Limits:
        settings = self._process.settings
        connections = network.connections_possible(settings.max_connections)
        if connections < settings.max_connections:
            log.warning(
                "The limit on open files allows only %d connections. Raise it with ulimit -n", connections
            )
        return Limits(
            connections, settings.max_buffered_mb << 20, settings.frame_timeout_s, settings.unread_timeout_s
        )
