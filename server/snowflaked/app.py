"""Builds the server from its packages, and starts and stops the parts in order."""

import asyncio
import contextlib
import gc
import logging
import os
import random
import signal
import socket
import ssl
from collections.abc import Coroutine
from typing import TYPE_CHECKING

import uvloop
from prometheus_client.registry import Collector

from snowflaked.base import network, tls
from snowflaked.base.errors import UserError
from snowflaked.base.times import wall_ms
from snowflaked.base.waiting import wait
from snowflaked.config.secrets import zookeeper_config
from snowflaked.config.settings import Settings, unknown_variables
from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Slot
from snowflaked.ids.status import ServerStatus
from snowflaked.leases.disk.state_directory import open_marks
from snowflaked.leases.neighbours import processes_with_slot
from snowflaked.leases.renewer import Renewer
from snowflaked.leases.rules.marks import Marks, StandaloneSlot
from snowflaked.leases.rules.slots import Terms
from snowflaked.ledger.ledger import Ledger
from snowflaked.limits.quotas import Quotas
from snowflaked.ops.banner import print_banner
from snowflaked.ops.http import HttpServer
from snowflaked.ops.logs import logging_to_stderr
from snowflaked.ops.metrics.ids import IdCollector
from snowflaked.ops.metrics.leases import LeaseCollector, MarkCollector
from snowflaked.ops.metrics.ledger import LedgerCollector
from snowflaked.ops.metrics.quotas import QuotaCollector
from snowflaked.ops.metrics.rings import RingCollector
from snowflaked.ops.metrics.rpc import RpcCollector
from snowflaked.ops.metrics.scrape import Scraper
from snowflaked.rings.service import RingService
from snowflaked.rpc.admin_token import AdminToken
from snowflaked.rpc.dispatch import Dispatcher
from snowflaked.rpc.fast.path import FastPath
from snowflaked.rpc.handlers.ids import IdHandlers
from snowflaked.rpc.handlers.ledger import LedgerHandlers
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.rpc.http.session import HttpApi
from snowflaked.rpc.server import Limits, ThriftServer
from snowflaked.store.documents import DocumentStore
from snowflaked.store.local import LocalStore

if TYPE_CHECKING:
    from snowflaked.leases.cluster.renewer import ClusterRenewer

FIRST_CONNECTION_WAIT_S = 1.0  # then a lease on disk is resumed without ZooKeeper
BANNER_WAIT_MS = 5000  # how long the banner waits for a slot

log = logging.getLogger(__name__)


def run(settings: Settings) -> None:
    """Serves until SIGTERM or SIGINT. Raises UserError if the server cannot start or must stop."""
    with logging_to_stderr(settings.log_format, settings.log_level):
        for warning in unknown_variables(os.environ):
            log.warning("%s", warning)
        uvloop.run(_App(settings).serve())


class _App:
    """One server process: its parts, its background tasks and its shutdown."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stop = asyncio.Event()
        self._reload = asyncio.Event()
        self._on_exit = contextlib.AsyncExitStack()
        self._tasks: list[asyncio.Task[None]] = []
        self._collectors: list[Collector] = []
        self._peer_tls: ssl.SSLContext | None = None

    async def serve(self) -> None:
        """Starts every part, serves until a signal arrives, and stops the parts in reverse order."""
        settings, loop = self._settings, asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload.set)

        # Everything that can fail on a bad setting runs before a slot is claimed.
        server_tls = self._load_tls()
        marks = open_marks(
            settings.state_dir,
            settings.id_layout,
            clustered=bool(settings.zookeeper),
            cluster_id=settings.cluster_id,
            not_before_ms=settings.not_before_ms,
        )
        token = AdminToken(settings.admin_token_file, settings.state_dir)
        listener = network.bind(settings.host, settings.port, "--port")
        http_listener = network.bind(settings.http_host or settings.host, settings.http_port, "--http-port")
        address = network.advertised_address(settings.advertise, settings.host, listener)

        async with self._on_exit as on_exit:
            random_bits = random.Random().getrandbits if settings.sequence_start == "random" else None
            issuer = Issuer(
                Generator(settings.id_layout, random_bits),
                settings.max_rollback_wait_ms,
                max_lead_ms=settings.max_lead_ms,
            )
            issuer.not_before_ms = marks.durable.not_before_ms
            server_status = ServerStatus(
                issuer, address, settings.datacenter_id, lambda: marks.durable.cluster_id
            )
            ledger = await self._open_ledger(issuer)
            cluster = self._join_cluster(marks, server_status) if settings.zookeeper else None
            renewer = cluster or self._stand_alone(marks, issuer)
            ring_store, quota_store = self._new_store("rings", cluster), self._new_store("quotas", cluster)
            rings, quotas = RingService(ring_store), Quotas(settings.quota, quota_store)
            on_exit.push_async_callback(rings.close)
            for store in (ring_store, quota_store):
                await store.start()
                on_exit.push_async_callback(store.close)
            if cluster:
                cluster.peers.on_change = lambda live: rings.set_servers(
                    sorted({str(server.address) for server in live})
                )
                await cluster.session.start(FIRST_CONNECTION_WAIT_S)
                self._start(cluster.session.keep_protected())
            else:
                rings.set_servers([str(address)])
            await renewer.start()
            on_exit.push_async_callback(renewer.stop)
            self._start(renewer.run())

            id_calls, ring_calls = IdHandlers(issuer, quotas, server_status), RingHandlers(rings)
            handlers: list[object] = [
                id_calls,
                ring_calls,
                QuotaHandlers(quotas),
                LedgerHandlers(ledger, issuer),
            ]
            dispatcher = Dispatcher(handlers, token.check)
            http_api = HttpApi(id_calls, ring_calls, server_status, dispatcher)
            server = ThriftServer(
                listener, dispatcher, FastPath(id_calls.take_now, rings.lookup), http_api, self._limits()
            )
            await rings.wait_until_built()
            await server.listen(server_tls)
            on_exit.push_async_callback(server.finish)
            self._start(server.enforce_timeouts())
            self._start(self._reload_certificates(server))

            rpc_metrics = RpcCollector(server)
            self._start(rpc_metrics.probe_lag())
            self._collectors += [IdCollector(server_status), rpc_metrics, MarkCollector(renewer)]
            self._collectors += [RingCollector(rings), QuotaCollector(quotas)]
            http = HttpServer(server_status.why_not_ready, renewer.details, Scraper(self._collectors).scrape)
            on_exit.callback((await http.listen(http_listener)).close)

            gc.freeze()  # what is loaded by now stays, and need not be searched in every collection
            await self._announce(listener, http_listener, server_status)
            await self._until_stopped()
            server_status.stopping = True
            log.info("Stopping")
            await renewer.leave_discovery()
            await wait(self._stop, settings.drain_s)  # a second signal cuts it short

    def _start(self, work: Coroutine[None, None, None]) -> None:
        """Runs a background task. At shutdown it is cancelled before anything that was started earlier."""
        task = asyncio.create_task(work)
        self._tasks.append(task)
        self._on_exit.push_async_callback(asyncio.wait, [task])
        self._on_exit.callback(task.cancel)

    async def _until_stopped(self) -> None:
        """Waits for a signal. If a background task fails first, raises its error to stop the server."""
        signalled = asyncio.create_task(self._stop.wait())
        await asyncio.wait([signalled, *self._tasks], return_when=asyncio.FIRST_COMPLETED)
        signalled.cancel()
        self._stop.clear()
        for task in self._tasks:
            if task.done():
                task.result()

    async def _open_ledger(self, issuer: Issuer) -> Ledger | None:
        settings = self._settings
        if not settings.ledger:
            return None
        ledger = issuer.recorder = Ledger(
            settings.state_dir / "ledger",
            settings.id_layout,
            days=settings.ledger_days,
            max_bytes=settings.ledger_max_mb << 20,
        )
        await ledger.start()
        self._on_exit.push_async_callback(ledger.close)
        self._collectors.append(LedgerCollector(ledger))
        return ledger

    def _new_store(self, collection: str, cluster: "ClusterRenewer | None") -> DocumentStore:
        if cluster is None:
            return LocalStore(self._settings.state_dir / collection)
        from snowflaked.store.zookeeper import ZooKeeperStore

        cache = self._settings.state_dir / "cache" / collection
        store = ZooKeeperStore(cluster.session, collection, cache, cluster.checked_cluster)
        cluster.on_new_fence.append(store.read_again)
        return store

    def _stand_alone(self, marks: Marks, issuer: Issuer) -> Renewer:
        slot = Slot(self._settings.datacenter_id, self._settings.worker_id or 0)
        if others := self._on_exit.enter_context(processes_with_slot(self._settings.id_layout, slot)):
            log.warning(
                "Another snowflaked on this machine (process %s) has slot %s and this layout, so the two"
                " issue DUPLICATE IDs. Give each its own --worker-id",
                others[0],
                slot,
            )
        issuer.clock_hint = "If the clock is right now, restart with a --worker-id that has never been used."
        return Renewer(StandaloneSlot(slot, marks, issuer, wall_ms), issuer, self._settings.max_clock_skew_ms)

    def _join_cluster(self, marks: Marks, server_status: ServerStatus) -> "ClusterRenewer":
        from snowflaked.leases.cluster.renewer import ClusterRenewer  # only a cluster loads kazoo
        from snowflaked.zookeeper.session import Session

        settings = self._settings
        files = settings.zookeeper_tls_ca, settings.zookeeper_tls_cert, settings.zookeeper_tls_key
        session = Session(zookeeper_config(settings.zookeeper or "", settings.zookeeper_auth_file, *files))
        self._on_exit.push_async_callback(session.close)
        if settings.lease_s * 1000 <= 5 * settings.max_clock_skew_ms:
            log.warning(
                "--lease-s is not over five times --max-clock-skew-ms. If ZooKeeper loses data, this server"
                " will have to wait for the fence to end"
            )
        place = str(server_status.address), settings.datacenter_id, settings.pool
        renewer = ClusterRenewer(
            session,
            Terms(*place, int(settings.lease_s * 1000), cluster_id=settings.cluster_id),
            marks,
            server_status.issuer,
            max_skew_ms=settings.max_clock_skew_ms,
            snowflake_registry=settings.snowflake_registry,
            peer_tls=lambda: self._peer_tls,
        )
        self._collectors.append(LeaseCollector(renewer))
        return renewer

    def _limits(self) -> Limits:
        settings = self._settings
        connections = network.connections_possible(settings.max_connections)
        if connections < settings.max_connections:
            log.warning(
                "The limit on open files allows only %d connections. Raise it with ulimit -n", connections
            )
        return Limits(
            connections, settings.max_buffered_mb << 20, settings.frame_timeout_s, settings.unread_timeout_s
        )

    def _load_tls(self) -> ssl.SSLContext | None:
        settings = self._settings
        if settings.tls_cert is None:
            return None
        context = tls.server_context(settings.tls_cert, settings.tls_key, settings.tls_client_ca)
        peer_ca = settings.tls_ca or settings.tls_client_ca
        self._peer_tls = tls.client_context(peer_ca, settings.tls_cert, settings.tls_key)
        return context

    async def _reload_certificates(self, server: ThriftServer) -> None:
        while True:
            await self._reload.wait()
            self._reload.clear()
            try:
                if context := await asyncio.to_thread(self._load_tls):
                    await server.listen(context)
                    log.info("Reloaded the TLS certificates")
            except UserError as error:
                log.error("%s The old certificates stay in use", error)

    async def _announce(
        self, listener: socket.socket, http_listener: socket.socket, server_status: ServerStatus
    ) -> None:
        settings, bound = self._settings, network.bound_address(listener)
        if not settings.tls_cert and not network.is_loopback(listener):
            log.warning(
                "Listening beyond loopback without TLS: whoever can reach %s can take IDs, and read the admin"
                " token off the network. Give --tls-cert and --tls-key",
                bound,
            )
        for _ in range(BANNER_WAIT_MS // 10):
            if (
                server_status.issuer.generator.slot
                or self._stop.is_set()
                or any(task.done() for task in self._tasks)
            ):
                break
            await asyncio.sleep(0.01)
        slot, cluster_id = server_status.issuer.generator.slot, server_status.cluster_id()
        held = (
            f"{slot}{f' of cluster {cluster_id}' if cluster_id else ''}"
            if slot
            else "none yet; /readyz says why"
        )
        print_banner(
            bound, network.bound_address(http_listener), settings.state_dir, held, tls=bool(settings.tls_cert)
        )
