"""The Python client of snowflaked."""

from typing import TYPE_CHECKING

from snowflaked_client._client import Client
from snowflaked_client._values import (
    IdLayout,
    IdParts,
    LedgerChunk,
    LedgerPage,
    LedgerSpan,
    Quota,
    Ring,
    ServerInfo,
    Trace,
)
from snowflaked_client._zookeeper import ZooKeeperConfig
from snowflaked_client.errors import (
    ClientClosed,
    Conflict,
    DeadlineExceeded,
    InvalidRequest,
    InvalidSystemClock,
    InvalidUserAgentError,
    NotFound,
    OutcomeUnknown,
    ProtocolError,
    RateLimited,
    ServerError,
    SnowflakedError,
    TlsError,
    Unauthorized,
    Unavailable,
    UnsupportedCall,
)

if TYPE_CHECKING:
    from snowflaked_client._async_client import AsyncClient
else:

    def __getattr__(name: str) -> object:
        """Importing asyncio takes longer than all the rest, so only those who ask for it pay."""
        if name != "AsyncClient":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from snowflaked_client._async_client import AsyncClient

        return AsyncClient


__all__ = [
    "AsyncClient",
    "Client",
    "ClientClosed",
    "Conflict",
    "DeadlineExceeded",
    "IdLayout",
    "IdParts",
    "InvalidRequest",
    "InvalidSystemClock",
    "InvalidUserAgentError",
    "LedgerChunk",
    "LedgerPage",
    "LedgerSpan",
    "NotFound",
    "OutcomeUnknown",
    "ProtocolError",
    "Quota",
    "RateLimited",
    "Ring",
    "ServerError",
    "ServerInfo",
    "SnowflakedError",
    "TlsError",
    "Trace",
    "Unauthorized",
    "Unavailable",
    "UnsupportedCall",
    "ZooKeeperConfig",
]
