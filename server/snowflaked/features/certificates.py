"""The server's TLS certificates, which SIGHUP reloads."""

import asyncio
import logging
import signal
import ssl

from snowflaked.base import tls
from snowflaked.base.certificates import Validity, first_to_expire
from snowflaked.base.errors import UserError
from snowflaked.features.feature import Feature, Process
from snowflaked.features.systemd import Systemd

log = logging.getLogger(__name__)


class Certificates(Feature):
    """The contexts for new connections, which are None without TLS. Open connections keep their own."""

    def __init__(self, process: Process, systemd: Systemd) -> None:
        self._process, self._systemd = process, systemd
        self._reload = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._reload.set)
        self.for_clients: ssl.SSLContext | None = None
        self.for_peers: ssl.SSLContext | None = None
        self.validities: dict[str, Validity] = {}  # by flag
        self._load()
        if (file := process.settings.zookeeper_tls_cert) and (validity := first_to_expire(file)):
            self.validities["--zookeeper-tls-cert"] = validity

    async def start(self) -> None:
        """Starts to reload on each signal."""
        self._process.run_in_background(self._keep_reloading())

    def _load(self) -> None:
        settings = self._process.settings
        if settings.tls_cert:
            peer_ca = settings.tls_ca or settings.tls_client_ca
            self.for_clients, self.for_peers = (
                tls.server_context(settings.tls_cert, settings.tls_key, settings.tls_client_ca),
                tls.client_context(peer_ca, settings.tls_cert, settings.tls_key),
            )
            if validity := first_to_expire(settings.tls_cert):
                self.validities["--tls-cert"] = validity

    async def _keep_reloading(self) -> None:
        while True:
            await self._reload.wait()
            self._reload.clear()
            try:
                with self._systemd.reloading():
                    await asyncio.to_thread(self._load)
                if self.for_clients:
                    log.info("Reloaded the TLS certificates")
            except UserError as error:
                log.error("%s The old certificates stay in use", error)
