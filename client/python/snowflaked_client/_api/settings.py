"""A client's options, checked once."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from snowflaked_client._api.calls import Calls
from snowflaked_client._common.address import DEFAULT_PORT, Address, parse_address
from snowflaked_client._common.wire.idl import MAX_BATCH
from snowflaked_client._common.zookeeper import ZooKeeperConfig

if TYPE_CHECKING:
    import ssl

MAX_SECONDS = 86_400

File = str | os.PathLike[str]
AttemptHook = Callable[[str, str, float, BaseException | None], object]


@dataclass(frozen=True, slots=True)
class Settings:
    """The options of `Client`, under the same names, but for `addresses`. Bad ones raise ValueError."""

    addresses: list[Address]
    zookeeper: ZooKeeperConfig | None
    useragent: str
    admin_token: str | None = field(repr=False)
    datacenter_id: int | None
    timeout_s: float
    attempt_timeout_s: float | None
    retry: bool
    ordered: bool
    tls: "ssl.SSLContext | bool | None"
    tls_ca: File | None
    tls_cert: File | None
    tls_key: File | None
    prefetch: int
    prefetch_max_age_s: float
    max_connections: int
    max_connection_age_s: float
    fail_fast: bool
    discover: bool
    on_attempt: AttemptHook | None
    calls: Calls = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "calls", Calls(self.useragent, self.admin_token))
        if not self.addresses and not self.zookeeper:
            raise ValueError("The list of servers is empty. Give at least one HOST:PORT, or zookeeper=...")
        if not isinstance(self.zookeeper, ZooKeeperConfig | None):
            raise ValueError("zookeeper must be a string, HOST:PORT,HOST:PORT/chroot, or a ZooKeeperConfig.")
        _check_seconds("timeout_s", self.timeout_s)
        _check_seconds("prefetch_max_age_s", self.prefetch_max_age_s)
        _check_seconds("max_connection_age_s", self.max_connection_age_s)
        _check_count("prefetch", self.prefetch, 0, MAX_BATCH)
        _check_count("max_connections", self.max_connections, 1, 10_000)
        if self.attempt_timeout_s is not None:
            _check_seconds("attempt_timeout_s", self.attempt_timeout_s)
        if self.datacenter_id is not None:
            _check_count("datacenter_id", self.datacenter_id, 0, 2**31 - 1)
        for name in ("retry", "ordered", "fail_fast", "discover"):
            if not isinstance(value := getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
        if self.discover and self.zookeeper:
            raise ValueError("discover and zookeeper are two ways to find the servers. Give only one.")
        if self.on_attempt is not None and not callable(self.on_attempt):
            raise ValueError(f"on_attempt must be a function, not {self.on_attempt!r}.")
        self._check_tls()

    def _check_tls(self) -> None:
        if not isinstance(self.tls, bool | None) and not hasattr(self.tls, "wrap_socket"):
            raise ValueError("tls must be True or an ssl.SSLContext. Give a CA's file as tls_ca.")
        for name, file in self.tls_files.items():
            if not isinstance(file, str | os.PathLike):
                raise ValueError(f"{name} must be the path of a PEM file, not a {type(file).__name__}.")
            if self.tls not in (None, True):
                raise ValueError(f"{name} cannot be used with tls=False or a context. Leave out tls.")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs its certificate too. Give tls_cert.")

    @property
    def tls_files(self) -> dict[str, File]:
        """The TLS files that were given, by option."""
        files = {"tls_ca": self.tls_ca, "tls_cert": self.tls_cert, "tls_key": self.tls_key}
        return {name: file for name, file in files.items() if file is not None}

    def attempt_s(self, servers: int, left_s: float) -> float:
        """How long to wait for one of this many addresses, when the call has `left_s` left."""
        if self.attempt_timeout_s:
            return self.attempt_timeout_s
        if servers > 1:
            return self.timeout_s / 5
        # A lone address may be one server that holds the call for a quota, and then a retry only does harm.
        # Or it may be a balancer with a frozen server, and then only a retry helps. Each gets half the time.
        return max(left_s / 2, self.timeout_s / 5) if self.retry else self.timeout_s


def read_addresses(servers: str | Iterable[str] | None, *, discovering: bool) -> list[Address]:
    """Parses the option `servers`."""
    if servers is None:
        return [] if discovering else [Address("127.0.0.1", DEFAULT_PORT)]
    if isinstance(servers, bytes) or not isinstance(servers, Iterable):
        raise ValueError(f"servers must be HOST:PORT, or a list of those, not {servers!r}.")
    if isinstance(servers, str):
        servers = servers.split(",")
    return [parse_address(str(server)) for server in servers]


def _check_seconds(name: str, value: object) -> None:
    if not isinstance(value, int | float) or not 0 < value <= MAX_SECONDS:
        raise ValueError(f"{name} must be a number of seconds above 0, up to {MAX_SECONDS:,}, not {value!r}.")


def _check_count(name: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
