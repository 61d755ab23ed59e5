"""The Python client of snowflaked."""

from typing import TYPE_CHECKING

from snowflaked_client._common.layouts import bounds, decode
from snowflaked_client._common.zookeeper import ZooKeeperConfig
from snowflaked_client._default import configure, new_id
from snowflaked_client._values import (
    Counter,
    IdLayout,
    IdParts,
    LedgerChunk,
    LedgerPage,
    LedgerSpan,
    Quota,
    QuotaUse,
    Ring,
    ServerInfo,
    Trace,
)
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
    ServerMismatch,
    SnowflakedError,
    TlsError,
    Unauthorized,
    Unavailable,
    UnsupportedCall,
)

if TYPE_CHECKING:
    from snowflaked_client._async_client import AsyncClient
    from snowflaked_client._client import Client
    from snowflaked_client._following import FollowedRing
else:

    def __getattr__(name: str) -> object:
        """Loads a client on first use: some programs want only the errors, and most no asyncio."""
        if name == "Client":
            from snowflaked_client._client import Client as found
        elif name == "AsyncClient":
            from snowflaked_client._async_client import AsyncClient as found
        elif name == "FollowedRing":
            from snowflaked_client._following import FollowedRing as found
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return found


__all__ = [
    "AsyncClient",
    "Client",
    "ClientClosed",
    "Conflict",
    "Counter",
    "DeadlineExceeded",
    "FollowedRing",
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
    "QuotaUse",
    "RateLimited",
    "Ring",
    "ServerError",
    "ServerInfo",
    "ServerMismatch",
    "SnowflakedError",
    "TlsError",
    "Trace",
    "Unauthorized",
    "Unavailable",
    "UnsupportedCall",
    "ZooKeeperConfig",
    "bounds",
    "configure",
    "decode",
    "new_id",
]
