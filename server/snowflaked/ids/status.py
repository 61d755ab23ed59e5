"""What a server says of itself, over Thrift and over HTTP."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata

from snowflaked.ids.issuer import Issuer
from snowflaked_client._common.address import Address

STOPPING = "The server is stopping."  # `health` knows a draining server of any version by these words


@dataclass
class ServerStatus:
    """The server's identity and readiness."""

    issuer: Issuer
    address: Address
    datacenter_id: int
    cluster_id: Callable[[], str | None]
    stopping: bool = False
    warning: str | None = None
    version: str = field(default_factory=lambda: metadata.version("snowflaked"))

    def why_not_ready(self) -> str | None:
        """The reason why the server should get no calls, or None if it is ready."""
        return STOPPING if self.stopping else self.issuer.why_not_ready()
