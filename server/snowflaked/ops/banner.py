"""What a server prints when it starts: where it listens, and a command to try."""

import contextlib
import shlex
import shutil
import sys
from pathlib import Path

from snowflaked.base.network import is_wildcard
from snowflaked_client._common.address import DEFAULT_PORT, Address


def print_banner(
    thrift: Address, http: Address, state_dir: Path, slot: str, *, tls: bool, page: bool
) -> None:
    """Prints the start-up banner on stdout. A closed stdout is ignored."""
    local = thrift._replace(host="127.0.0.1") if is_wildcard(thrift.host) else thrift
    flags = "" if local == ("127.0.0.1", DEFAULT_PORT) else f" --server {local}"
    flags += " --tls-ca CA.pem" if tls else ""
    browsable = http._replace(host="127.0.0.1") if is_wildcard(http.host) else http
    status = f"Status page: http://{browsable}/status\n" if page else ""
    with contextlib.suppress(OSError):
        print(
            f"snowflaked is listening on {thrift}\n"
            f"Metrics and health: http://{http}/metrics\n"
            f"{status}"
            f"Slot: {slot}\n"
            f"State: {state_dir}\n"
            f"Try: {_own_command()} id{flags}\n",
            end="",  # one write, so that no log line lands in the middle
            flush=True,
        )


def _own_command() -> str:
    """How to run this very installation. The reader may be in any directory."""
    script = Path(sys.executable).with_name("snowflaked")
    if not script.exists() or shutil.which("snowflaked") == str(script):
        return "snowflaked"
    return shlex.quote(str(script))
