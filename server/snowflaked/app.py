"""Lists the server's features, and starts and stops them."""

import asyncio
import gc
import logging
import os
import signal

import uvloop

from snowflaked.base import network
from snowflaked.base.network import bound_address
from snowflaked.base.waiting import wait
from snowflaked.config.settings import Settings, unknown_variables
from snowflaked.features.certificates import Certificates
from snowflaked.features.counters import CounterFeature
from snowflaked.features.feature import Feature, Process
from snowflaked.features.health import HealthFeature
from snowflaked.features.ids import IdFeature, new_issuer
from snowflaked.features.leases import LeaseFeature, open_state
from snowflaked.features.ledger import LedgerFeature
from snowflaked.features.ports import Ports
from snowflaked.features.quotas import QuotaFeature
from snowflaked.features.rings import RingFeature
from snowflaked.features.systemd import Systemd
from snowflaked.ids.status import ServerStatus
from snowflaked.ops.banner import print_banner
from snowflaked.ops.health.own import Parts
from snowflaked.ops.logs import logging_to_stderr
from snowflaked.rpc.fast.path import FastPath

BANNER_WAIT_MS = 5000  # how long the banner waits for a slot

log = logging.getLogger(__name__)


def run(settings: Settings) -> None:
    """Serves until SIGTERM or SIGINT. Raises UserError if the server cannot start or must stop."""
    with logging_to_stderr(settings.log_format, settings.log_level):
        for warning in unknown_variables(os.environ):
            log.warning("%s", warning)
        uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    process, stop = Process(settings), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with process.on_exit:
        await _App(process, stop).serve()


class _App:
    """One server. All that can fail on a wrong setting is in the constructor, before a slot is claimed."""

    def __init__(self, process: Process, stop: asyncio.Event) -> None:
        self._process, self._stop, settings = process, stop, process.settings
        self._systemd = systemd = Systemd(process)
        certificates = Certificates(process, systemd)
        marks = open_state(settings)
        self._ports = Ports(process, certificates)
        self._status = status = ServerStatus(
            new_issuer(settings),
            self._ports.address,
            settings.datacenter_id,
            lambda: marks.durable.cluster_id,
        )

        ledger = LedgerFeature(process, status.issuer)  # first, so that it hears of the slot
        loopback = network.is_loopback(self._ports.api)
        leases = LeaseFeature(process, marks, status, lambda: certificates.for_peers, loopback=loopback)
        rings = RingFeature(process, leases.new_store("rings"))
        quotas = QuotaFeature(process, leases.new_store("quotas"), status, lambda: certificates.for_peers)
        leases.on_servers += [rings.service.set_servers, quotas.exchange.set_servers]
        counters = CounterFeature(process, leases.cluster, quotas.quotas)
        ids = IdFeature(status, quotas.quotas)
        parts = Parts(
            settings,
            status,
            ids.calls.describe,
            leases.renewer,
            leases.cluster,
            ledger.ledger,
            rings.service,
            counters.counters,
            certificates.validities,
        )
        self._health = health = HealthFeature(process, parts, quotas, self._ports, certificates)

        self._features: list[Feature] = [ids, leases, ledger, rings, quotas, counters, certificates, health]
        self._features.append(systemd)
        self._fast_path = FastPath(ids.calls, rings.service.lookup, counters.calls.take_now)

    async def serve(self) -> None:
        """Takes the features through their phases, and serves until a signal arrives."""
        for feature in self._features:
            await feature.open()
        for feature in self._features:
            await feature.start()
        for feature in self._features:
            await feature.warm_up()
        await self._ports.serve(self._features, self._status, self._fast_path)
        gc.freeze()  # what is loaded by now stays, and need not be searched in every collection
        self._systemd.report(self._status.why_not_ready)
        await self._announce()
        await self._until_stopped()
        self._status.stopping = True
        log.info("Stopping")
        for feature in self._features:
            await feature.drain()
        await wait(self._stop, self._process.settings.drain_s)  # a second signal cuts it short

    async def _until_stopped(self) -> None:
        """Waits for a signal. If a background task fails first, raises its error to stop the server."""
        signalled = asyncio.create_task(self._stop.wait())
        await asyncio.wait([signalled, *self._process.tasks], return_when=asyncio.FIRST_COMPLETED)
        signalled.cancel()
        self._stop.clear()
        for task in self._process.tasks:
            if task.done():
                task.result()

    async def _announce(self) -> None:
        settings, generator = self._process.settings, self._status.issuer.generator
        for _ in range(BANNER_WAIT_MS // 10):
            if generator.slot or self._stop.is_set() or any(task.done() for task in self._process.tasks):
                break
            await asyncio.sleep(0.01)
        of_cluster = f" of cluster {cluster_id}" if (cluster_id := self._status.cluster_id()) else ""
        held = f"{generator.slot}{of_cluster}" if generator.slot else "none yet; /readyz says why"
        api, metrics = bound_address(self._ports.api), bound_address(self._ports.metrics)
        print_banner(
            api, metrics, settings.state_dir, held, tls=bool(settings.tls_cert), page=bool(self._health.page)
        )
