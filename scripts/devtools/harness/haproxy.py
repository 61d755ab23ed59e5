"""Debian's HAProxy, with the configuration that we ship."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from harness.processes import ROOT, Process, accepts, free_port, wait_for
from harness.server import Server


class HAProxy(Process):
    def __init__(self, home: Path) -> None:
        super().__init__(home / "haproxy.log")
        self._config = home / "haproxy.cfg"
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"

    def start(self, pair: Sequence[Server], *, checks: bool = True) -> Self:
        """Without `checks`, it is as a Kubernetes Service is until its much slower probe fails."""
        text = (ROOT / "server/deploy/haproxy.cfg").read_text()
        text = text.replace("bind 127.0.0.1:7609", f"bind {self.address}")
        for number, server in enumerate(pair, 1):
            text = text.replace(
                f"10.0.0.{number}:7609 port 9990", f"{server.address} port {server.http_port}"
            )
        assert "10.0.0." not in text
        self._config.write_text(text if checks else re.sub(r"default-server .*", "", text))
        self.spawn([shutil.which("haproxy") or "/usr/sbin/haproxy", "-db", "-f", self._config])
        wait_for(lambda: accepts(self.port) or not self.running, "HAProxy")
        assert self.running, self.log()
        return self
