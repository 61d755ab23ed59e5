"""The server's settings. Each is a flag, a SNOWFLAKED_* variable and a TOML key; they win in that order."""
# ruff: noqa: RUF009 (_setting and _file only wrap dataclasses.field)

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from platformdirs import user_state_path

from snowflaked.base.errors import UserError
from snowflaked.base.small_text import read_small_text
from snowflaked.base.times import wall_ms
from snowflaked.config import value_types as types
from snowflaked.ids.epoch import parse_floor
from snowflaked.ids.layout import MAX_ID, NAMED_LAYOUTS, Layout
from snowflaked.limits.quota import Quota, parse_quotas
from snowflaked_client._common.address import Address


def _setting(default: object, read: types.Reader, metavar: str, help: str) -> Any:
    metadata = {"read": read, "metavar": metavar, "help": help}
    if callable(default):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


def _file(help: str) -> Any:
    return _setting(None, types.path, "FILE", help)


def _quotas(value: object) -> dict[str, Quota]:
    return parse_quotas(value.split(",") if isinstance(value, str) else value)


# Those of secrets, other commands and the client; and those that Kubernetes makes for a Service of our name.
_OTHER_VARIABLES = re.compile(
    r"SNOWFLAKED_(CONFIG|ADMIN_TOKEN|ZOOKEEPER_AUTH|SERVERS?|USERAGENT|TIMEOUT_S|TLS"
    r"|(\w+_)?(SERVICE_(HOST|PORT)|PORT_[0-9]+_TCP)\w*)"
)
_PORT = types.whole(0, 65535)
_ID = types.whole(0, 65535)
_BITS = types.whole(0, 20)
_SECONDS = types.number(0.1, 3600)


@dataclass(frozen=True)
class Settings:
    """Every setting of `snowflaked serve`. Settings that conflict raise UserError."""

    host: str = _setting("127.0.0.1", types.text, "HOST", "The address to listen on.")
    port: int = _setting(
        7609, _PORT, "PORT", "The Thrift port, which also serves the HTTP API; 0 takes a free one."
    )
    http_host: str | None = _setting(None, types.text, "HOST", "The address of --http-port, if not --host.")
    http_port: int = _setting(9990, _PORT, "PORT", "The port of /healthz, /readyz, /metrics and /status.")
    status_page: bool | None = _setting(
        None, types.boolean, "", "Serve /status. By default it is on, unless the Thrift port is more private."
    )
    state_dir: Path = _setting(
        lambda: user_state_path("snowflaked"),
        types.path,
        "DIR",
        "Holds the state file, counters, rings, quotas and ledger.",
    )
    drain_s: float = _setting(0, types.number(0, 3600), "S", "How long to keep serving after SIGTERM.")
    log_format: str = _setting("text", types.one_of("text", "json"), "text|json", "The log format.")
    log_level: str = _setting(
        "info", types.one_of("debug", "info", "warning", "error"), "LEVEL", "debug, info, warning or error."
    )

    datacenter_id: int = _setting(0, _ID, "N", "This server's datacenter.")
    worker_id: int | None = _setting(
        None, _ID, "N", "0 if standalone; in a cluster, the one slot to ask for."
    )
    layout: str = _setting(
        "snowflaked",
        types.one_of(*NAMED_LAYOUTS),
        "NAME",
        "A preset for the next four options. js53 fits in a JavaScript number.",
    )
    epoch_ms: int = _setting(Layout.epoch_ms, types.whole(-MAX_ID, MAX_ID), "MS", "Time zero of the IDs.")
    datacenter_bits: int = _setting(Layout.datacenter_bits, _BITS, "N", "The width of the datacenter ID.")
    worker_bits: int = _setting(Layout.worker_bits, _BITS, "N", "The width of the worker ID.")
    sequence_bits: int = _setting(Layout.sequence_bits, _BITS, "N", "The width of the sequence.")
    sequence_start: str = _setting(
        "random",
        types.one_of("random", "zero"),
        "random|zero",
        "Where the sequence starts in each millisecond, at low load.",
    )
    max_rollback_wait_ms: int = _setting(
        500, types.whole(0, 60_000), "MS", "The largest clock rollback that calls wait out."
    )
    max_lead_ms: int = _setting(
        0, types.whole(0, 86_400_000), "MS", "How far timestamps may run ahead of a clock that stepped back."
    )
    not_before: str | None = _setting(
        None, types.id_or_time, "ID|TIME", "Issue only IDs later than this. id:N is always an ID."
    )

    zookeeper: str | None = _setting(
        None, types.hosts, "HOSTS[/CHROOT]", "Join the cluster in this ZooKeeper."
    )
    cluster_id: str | None = _setting(None, types.text, "ID", "Join only this cluster, and never create one.")
    worker_ids: frozenset[int] | None = _setting(
        None, types.worker_ids, "16-31", "The worker IDs to claim from."
    )
    advertise: Address | None = _setting(
        None, types.address, "HOST:PORT", "The address that others should call."
    )
    lease_s: float = _setting(3600, types.number(1, 604_800), "S", "How long to serve without ZooKeeper.")
    max_clock_skew_ms: int = _setting(
        10_000, types.whole(100, 86_400_000), "MS", "How far the clock may be from the cluster's."
    )
    claim_wait_ms: int = _setting(
        2000,
        types.whole(0, 600_000),
        "MS",
        "How long after connecting to claim no slot. Creating a cluster waits four times as long.",
    )
    snowflake_registry: str | None = _setting(None, types.znode_path, "PATH", "Also join this 2010 registry.")
    zookeeper_auth_file: Path | None = _file("A file with USER:PASSWORD, for digest authentication and ACLs.")
    zookeeper_tls_ca: Path | None = _file("Use TLS to ZooKeeper, trusting this CA.")
    zookeeper_tls_cert: Path | None = _file("A client certificate for ZooKeeper.")
    zookeeper_tls_key: Path | None = _file("That certificate's key.")

    admin_token_file: Path | None = _file("The token's file, if not admin-token in the state directory.")
    tls_cert: Path | None = _file("Use TLS on the Thrift port, with this certificate. SIGHUP reloads it.")
    tls_key: Path | None = _file("That certificate's key.")
    tls_client_ca: Path | None = _file("Require client certificates from this CA.")
    tls_ca: Path | None = _file("The CA of the other servers' certificates, for calls to them.")

    quota: Mapping[str, Quota] = _setting(
        dict, _quotas, "AGENT=RATE", "IDs a second; * for all others. Repeatable."
    )
    ledger: bool = _setting(True, types.boolean, "", "Record which IDs were issued, and to whom.")
    ledger_days: float = _setting(7, types.number(0.00001, 36_500), "DAYS", "How long the ledger keeps IDs.")
    ledger_max_mb: int = _setting(
        1024, types.whole(1, 1 << 24), "MIB", "The limit on the ledger's size on disk."
    )

    max_connections: int = _setting(
        16_384, types.whole(1, 1_000_000), "N", "The most connections to the Thrift port."
    )
    max_buffered_mb: int = _setting(64, types.whole(5, 65_536), "MIB", "The most bytes held for all of them.")
    frame_timeout_s: float = _setting(10, _SECONDS, "S", "How long a client may take over one message.")
    unread_timeout_s: float = _setting(30, _SECONDS, "S", "How long a client may leave replies unread.")

    def __post_init__(self) -> None:
        workers = [*(self.worker_ids or ()), self.worker_id or 0]
        for what, given, bits in (
            ("datacenter", self.datacenter_id, self.id_layout.datacenter_bits),
            ("worker", max(workers), self.id_layout.worker_bits),
        ):
            if given >> bits:
                raise UserError(
                    f"The {what} ID {given} does not fit in {bits} bits. Use 0 to {(1 << bits) - 1}, or a"
                    f" layout with more --{what}-bits."
                )
        if self.worker_ids and self.worker_id is not None:
            raise UserError(
                "--worker-id asks for one slot, and --worker-ids for any of several. Give only one."
            )
        for needed, names in (
            (
                "zookeeper",
                ("cluster_id", "worker_ids", "snowflake_registry", "zookeeper_auth_file", "zookeeper_tls_ca"),
            ),
            ("zookeeper_tls_ca", ("zookeeper_tls_cert",)),
            ("zookeeper_tls_cert", ("zookeeper_tls_key",)),
            ("tls_cert", ("tls_key", "tls_client_ca", "tls_ca")),
        ):
            for name in names:
                if getattr(self, name) and not getattr(self, needed):
                    raise UserError(
                        f"{flag(name)} has no effect without {flag(needed)}. Give both, or neither."
                    )

    @property
    def id_layout(self) -> Layout:
        """The layout, built from the epoch and the bit widths."""
        return Layout(self.epoch_ms, self.datacenter_bits, self.worker_bits, self.sequence_bits)

    @property
    def pool(self) -> frozenset[int] | range:
        """The worker IDs that a clustered server may claim."""
        if self.worker_id is not None:
            return frozenset([self.worker_id])
        return self.worker_ids or range(1 << self.worker_bits)

    @property
    def not_before_ms(self) -> int | None:
        """The floor that --not-before sets. Raises UserError if the value is ambiguous."""
        return None if self.not_before is None else parse_floor(self.not_before, self.id_layout, wall_ms())


def flag(name: str) -> str:
    """The command-line flag of a setting."""
    return "--" + name.replace("_", "-")


def variable(name: str) -> str:
    """The environment variable of a setting."""
    return "SNOWFLAKED_" + name.upper()


def unknown_variables(environment: Mapping[str, str]) -> Iterator[str]:
    """A warning for each SNOWFLAKED_* variable that nothing reads."""
    settings = [variable(setting.name) for setting in fields(Settings)]
    for name in sorted(environment):
        if (
            name.upper().startswith("SNOWFLAKED_")
            and name not in settings
            and not _OTHER_VARIABLES.fullmatch(name)
        ):
            (nearest,) = difflib.get_close_matches(name.upper(), settings, 1, 0)
            yield f"{name} is not a setting. Did you mean {nearest}? It is ignored"


def load_settings(flags: Mapping[str, object], environment: Mapping[str, str], file: Path | None) -> Settings:
    """Merges the flags, the variables and the TOML file. Raises UserError for a bad value."""
    readers = {setting.name: setting.metadata["read"] for setting in fields(Settings)}
    given = [
        *(_read_file(file, list(readers)) if file else ()),
        *(
            (name, environment[variable(name)], variable(name))
            for name in readers
            if environment.get(variable(name))
        ),
        *((name, value, flag(name)) for name, value in flags.items() if value not in (None, ())),
    ]
    values: dict[str, Any] = {}
    winners = {name: source for name, _, source in given}
    for name, raw, source in given:
        if source != winners[name] and name != "quota":  # quotas add up; any other loser is not even read
            continue
        try:
            value = readers[name](list(raw) if isinstance(raw, tuple) else raw)
        except ValueError as wanted:
            kubernetes = " If Kubernetes set it, use enableServiceLinks: false." * str(raw).startswith(
                "tcp://"
            )
            raise UserError(f"{source} is {raw!r:.100}, but must be {wanted}.{kubernetes}") from None
        except UserError as error:
            raise UserError(f"{source}: {error}") from None
        if file and isinstance(value, Path) and source not in (flag(name), variable(name)):
            value = file.parent / value
        values[name] = values.get(name, {}) | value if name == "quota" else value
    return Settings(**asdict(NAMED_LAYOUTS[values.get("layout", "snowflaked")]) | values)


def _read_file(file: Path, names: list[str]) -> Iterator[tuple[str, object, str]]:
    try:
        table = tomllib.loads(read_small_text(file))
    except (ValueError, RecursionError) as error:
        raise UserError(f'{file} is not valid TOML: {error}. Write lines such as host = "0.0.0.0".') from None
    seen = set()
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in names:
            nearest = difflib.get_close_matches(name.lower(), names, 1, 0.5)
            if isinstance(value, dict) and nearest != ["quota"]:
                fix = "Settings stand at the top of the file, under no heading."
            else:
                fix = f"Did you mean {nearest[0]!r}?" if nearest else "`snowflaked serve --help` lists them."
            raise UserError(f"{file} has the unknown key {key!r}. {fix}")
        if name in seen:
            raise UserError(f"{file} gives {name} twice, with hyphens and with underscores. Remove one.")
        seen.add(name)
        if name == "quota" and isinstance(value, dict):
            _refuse_stray_settings(file, value, names)
        yield name, value, f"{key} in {file}"


def _refuse_stray_settings(file: Path, quotas: Mapping[str, object], names: list[str]) -> None:
    """TOML puts every later line into the table, where `worker-id = 3` would pass for a quota."""
    for key, value in quotas.items():
        if key.replace("-", "_") in names and not isinstance(value, dict):
            raise UserError(
                f"In {file}, {key} stands under [quota]. Move the setting above that heading or, for a"
                f" useragent of that name, write {key} = {{ rate = N }}."
            )
