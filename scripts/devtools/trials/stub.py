"""A stock thriftpy2 client. Ours would hide a refusal or a dropped connection behind a retry."""

import ssl
from typing import Any

from thriftpy2.rpc import make_client
from thriftpy2.transport import TFramedTransportFactory

from harness.server import Server
from snowflaked_client._common.wire.idl import load_idl

TIMEOUT_MS = 20_000  # outlasts every pause, so that what a server answers on waking is collected too


def connect(server: Server, tls: ssl.SSLContext | None = None) -> Any:
    return make_client(
        load_idl().Snowflaked,
        "127.0.0.1",
        server.port,
        trans_factory=TFramedTransportFactory(),
        timeout=TIMEOUT_MS,
        ssl_context=tls,
    )
