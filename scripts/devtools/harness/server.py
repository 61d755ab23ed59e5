"""A snowflaked server process."""

import http.client
import os
import struct
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from prometheus_client.parser import text_string_to_metric_families

from harness.processes import Process, compile_c, free_port, wait_for

SNOWFLAKED = Path(sys.executable).with_name("snowflaked")
REAL_WAIT = {"SNOWFLAKED_CLAIM_WAIT_MS": ""}  # as `env`, it brings back the default


def clean_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("SNOWFLAKED_")}


class Server(Process):
    """Keeps its ports, state directory and clock across restarts. Change `flags` or `env` in between."""

    def __init__(
        self, home: Path, *flags: object, env: Mapping[str, str] | None = None, steppable_clock: bool = False
    ) -> None:
        super().__init__(home / "log")
        home.mkdir(parents=True, exist_ok=True)
        self.program: list[object] = [SNOWFLAKED, "serve"]
        self.flags = list(flags)
        # Most tests create a cluster, and none of those should wait for older servers first.
        self.env = {"SNOWFLAKED_CLAIM_WAIT_MS": "0", **(env or {})}
        self.state_dir = home / "state"
        self.port = free_port()
        self.http_port = free_port()
        self._clock_file = home / "clock"
        if steppable_clock:
            self._clock_file.write_bytes(bytes(16))
            library = compile_c(Path(__file__).with_name("clockshift.c"), "-shared", "-fPIC")
            self.env |= {"LD_PRELOAD": str(library), "CLOCKSHIFT_FILE": str(self._clock_file)}

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    @property
    def admin_token(self) -> str:
        return (self.state_dir / "admin-token").read_text().strip()

    def launch(self) -> Self:
        """Starts the process, and waits for nothing."""
        places = ["--port", self.port, "--http-port", self.http_port, "--state-dir", self.state_dir]
        self.spawn([*self.program, *places, *self.flags], clean_environment() | self.env)
        return self

    def start(self, *, ready: bool = True) -> Self:
        """Starts the process, and waits until it is ready, or only up."""
        return self.launch().wait_until("/readyz" if ready else "/healthz")

    def wait_until(self, route: str = "/readyz", timeout_s: float = 30) -> Self:
        try:
            wait_for(lambda: not self.running or self.http(route)[0] == 200, route, timeout_s)
        except TimeoutError as error:
            raise TimeoutError(f"{error}: {self.http(route)}\n{self.log()[-4000:]}") from None
        if not self.running:
            raise RuntimeError(f"the server exited:\n{self.log()[-4000:]}")
        return self

    def http(self, route: str, timeout_s: float = 5) -> tuple[int, str]:
        """The status and body; status 0 where there is no answer."""
        connection = http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=timeout_s)
        try:
            connection.request("GET", route)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except (OSError, http.client.HTTPException) as error:
            return 0, str(error)
        finally:
            connection.close()

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have these labels."""
        status, text = self.http("/metrics")
        assert status == 200, text
        samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
        return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())

    def set_clock(self, offset_ms: float) -> None:
        """Steps the server's wall clock to this far from the true time."""
        with self._clock_file.open("r+b") as file:
            file.write(struct.pack("q", int(offset_ms * 1_000_000)))

    def slow_dns(self, delay_s: float) -> None:
        """Makes each look-up of "localhost" take this long. It needs `steppable_clock`."""
        with self._clock_file.open("r+b") as file:
            file.seek(8)
            file.write(struct.pack("q", int(delay_s * 1e9)))
