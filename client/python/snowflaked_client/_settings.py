"""A client's options, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from snowflaked_client._address import DEFAULT_PORT, Address, parse_address
from snowflaked_client._calls import MAX_BATCH, Calls
from snowflaked_client._zookeeper import ZooKeeperConfig

if TYPE_CHECKING:
    import ssl

MAX_SECONDS = 86_400


@dataclass(frozen=True, slots=True)
class Settings:
    addresses: list[Address]
    zookeeper: ZooKeeperConfig | None
    calls: Calls
    datacenter_id: int | None
    timeout_s: float
    attempt_timeout_s: float | None
    tls: "ssl.SSLContext | None"
    prefetch: int
    prefetch_max_age_s: float
    max_connections: int

    def __post_init__(self) -> None:
        if not self.addresses and not self.zookeeper:
            raise ValueError("The list of servers is empty. Give at least one HOST:PORT, or zookeeper=...")
        if not isinstance(self.zookeeper, ZooKeeperConfig | None):
            raise ValueError("zookeeper must be a string, HOST:PORT,HOST:PORT/chroot, or a ZooKeeperConfig.")
        _check_seconds("timeout_s", self.timeout_s)
        _check_seconds("prefetch_max_age_s", self.prefetch_max_age_s)
        _check_count("prefetch", self.prefetch, 0, MAX_BATCH)
        _check_count("max_connections", self.max_connections, 1, 10_000)
        if self.attempt_timeout_s is not None:
            _check_seconds("attempt_timeout_s", self.attempt_timeout_s)
        if self.datacenter_id is not None:
            _check_count("datacenter_id", self.datacenter_id, 0, 2**31 - 1)
        if self.tls is not None and not hasattr(self.tls, "wrap_socket"):
            raise ValueError("tls must be an ssl.SSLContext, such as ssl.create_default_context(), or None.")

    def attempt_s(self, servers: int) -> float:
        """By default a lone server has all the time, since there is no other to move to."""
        return self.attempt_timeout_s or (self.timeout_s / 5 if servers > 1 else self.timeout_s)


def read_addresses(servers: str | Iterable[str] | None, *, discovering: bool) -> list[Address]:
    if servers is None:
        return [] if discovering else [Address("127.0.0.1", DEFAULT_PORT)]
    if not isinstance(servers, Iterable):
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
