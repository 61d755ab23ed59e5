"""How to reach a cluster's ZooKeeper, and where its servers announce themselves."""

import json
import os
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from snowflaked_client._address import Address, parse_address

SESSION_TIMEOUT_S = 10.0
SERVER_FORMAT = 1

_CHROOT = re.compile(r"(/(?!\.\.?(/|$))[A-Za-z0-9_.:@=+-]+)*")


@dataclass(frozen=True)
class ZooKeeperConfig:
    """`hosts` is `HOST:PORT,HOST:PORT[/chroot]`, and `auth` a digest login, `USER:PASSWORD`.

    `tls_ca` turns TLS on, and names the PEM file that ZooKeeper's certificates are checked against.
    """

    hosts: str
    auth: str | None = field(default=None, repr=False, kw_only=True)
    tls_ca: str | os.PathLike[str] | None = field(default=None, kw_only=True)
    tls_cert: str | os.PathLike[str] | None = field(default=None, kw_only=True)
    tls_key: str | os.PathLike[str] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _split(self.hosts)
        if self.auth is not None and not re.fullmatch(r"[^:\s]+:.+", self.auth):
            raise ValueError("The ZooKeeper login must have the form USER:PASSWORD, on one line.")
        if (self.tls_cert or self.tls_key) and not self.tls_ca:
            raise ValueError("A client certificate for ZooKeeper needs the CA file too, which turns TLS on.")


def _split(hosts: str) -> tuple[list[Address], str]:
    servers, slash, chroot = hosts.strip().partition("/")
    chroot = (slash + chroot).rstrip("/")
    if not _CHROOT.fullmatch(chroot):
        raise ValueError(
            f"{chroot!r} is not a ZooKeeper chroot. Write HOST:PORT,HOST:PORT/path, with letters, digits,"
            " '-', '_' and '.' in the path."
        )
    return [parse_address(server, 2181) for server in servers.split(",")], chroot


def root_path(config: ZooKeeperConfig) -> str:
    """The znode that holds all of a cluster. We add the chroot ourselves, since kazoo cannot create one."""
    return _split(config.hosts)[1] + "/snowflaked"


def new_kazoo(config: ZooKeeperConfig) -> Any:
    """A KazooClient that is not yet started. It reconnects for ever, at most a second apart."""
    from kazoo.client import KazooClient
    from kazoo.retry import KazooRetry

    return KazooClient(
        hosts=",".join(map(str, _split(config.hosts)[0])),
        timeout=SESSION_TIMEOUT_S,
        connection_retry=KazooRetry(max_tries=-1, delay=0.05, max_delay=1.0),
        auth_data=[("digest", config.auth)] if config.auth else None,
        use_ssl=config.tls_ca is not None,
        check_hostname=config.tls_ca is not None,
        ca=config.tls_ca and os.fspath(config.tls_ca),
        certfile=config.tls_cert and os.fspath(config.tls_cert),
        keyfile=config.tls_key and os.fspath(config.tls_key),
    )


class LiveServer(NamedTuple):
    """The body of the ephemeral znode `<root>/servers/<datacenter>-<worker>`, which anyone may read."""

    address: Address
    datacenter_id: int
    worker_id: int

    def to_json(self) -> bytes:
        return json.dumps({"format": SERVER_FORMAT, **self._asdict(), "address": str(self.address)}).encode()

    @classmethod
    def from_json(cls, data: bytes) -> "LiveServer | None":
        """None for a body that is damaged, or of a newer format."""
        try:
            body = json.loads(data)
            if body["format"] != SERVER_FORMAT:
                return None
            return cls(parse_address(body["address"]), int(body["datacenter_id"]), int(body["worker_id"]))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            return None
