"""Options that several commands share. Each decorator passes the command one parsed value."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from platformdirs import user_state_path

from snowflaked.base.errors import UserError
from snowflaked.config.secrets import ADMIN_TOKEN_NAME, ADMIN_TOKEN_VARIABLE, read_secret, zookeeper_config
from snowflaked_client._common.address import parse_address

if TYPE_CHECKING:
    import ssl

    from snowflaked_client import Client

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

FILE = click.Path(dir_okay=False, path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def setting(flag: str, **options: Any) -> Decorator:
    """An option that a SNOWFLAKED_* variable can give too."""
    return click.option(flag, envvar="SNOWFLAKED_" + flag[2:].replace("-", "_").upper(), **options)


state_dir_option = setting(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    default=lambda: user_state_path("snowflaked"),
    show_default="the per-user state directory",
    help="The state directory of the server on this machine.",
)


def bundle(name: str, options: Mapping[str, Decorator], build: Callable[..., object]) -> Decorator:
    """Adds the options, and passes the command `name=build(their values)` in their place."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**values: Any) -> Any:
            built = build(**{key: values.pop(key) for key in options})
            return command(**values, **{name: built})

        decorated: Command = wrapper
        for option in reversed(list(options.values())):
            decorated = option(decorated)
        return decorated

    return decorate


@dataclass(frozen=True)
class Target:
    """The server that a command calls, and how."""

    server: str
    timeout_s: float
    tls: bool
    tls_ca: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    admin_token_file: Path | None = None
    state_dir: Path | None = None

    def connect(
        self, *, admin: bool = False, servers: Sequence[str] = (), useragent: str = "snowflaked-cli"
    ) -> "Client":
        """A client of `servers`, or else of --server. With `admin` it carries the admin token."""
        from snowflaked_client import Client

        return Client(
            self.addresses(servers),
            useragent=useragent,
            timeout_s=self.timeout_s,
            tls=self.tls_context(),
            admin_token=self._admin_token() if admin else None,
        )

    def addresses(self, servers: Sequence[str] = ()) -> list[str]:
        """`servers`, or else those of --server, each as HOST:PORT."""
        try:
            return [str(parse_address(server)) for server in servers or self.server.split(",")]
        except ValueError as error:
            raise UserError(f"--server: {error}") from None

    def tls_context(self) -> "ssl.SSLContext | None":
        """The context that the TLS options ask for."""
        from snowflaked.base.tls import client_context

        secure = self.tls or self.tls_ca or self.tls_cert
        return client_context(self.tls_ca, self.tls_cert, self.tls_key) if secure else None

    def _admin_token(self) -> str:
        token = read_secret(self.admin_token_file, ADMIN_TOKEN_VARIABLE)
        if token is None and self.state_dir and os.path.exists(self.state_dir / ADMIN_TOKEN_NAME):
            token = read_secret(self.state_dir / ADMIN_TOKEN_NAME, ADMIN_TOKEN_VARIABLE)
        if token is None:
            raise UserError(
                f"This needs the server's admin token, and none can be read in {self.state_dir}. Give the"
                f" server's --state-dir or --admin-token-file, or set {ADMIN_TOKEN_VARIABLE}."
            )
        return token


_SERVER = {
    "server": setting("--server", default="127.0.0.1:7609", metavar="HOST:PORT", help="The server to call."),
    "timeout_s": setting(
        "--timeout-s", type=click.FloatRange(0.001, 3600), default=5.0, help="The timeout of each call."
    ),
    "tls": setting("--tls", is_flag=True, help="Use TLS, trusting the system's CAs."),
    "tls_ca": setting("--tls-ca", type=FILE, help="Use TLS, trusting this CA."),
    "tls_cert": setting("--tls-cert", type=FILE, help="A client certificate, for mutual TLS."),
    "tls_key": setting("--tls-key", type=FILE, help="That certificate's key."),
}
_ADMIN = {
    "admin_token_file": setting(
        "--admin-token-file",
        type=FILE,
        help="The admin token's file. [default: admin-token in the state directory]",
    ),
    "state_dir": state_dir_option,
}
server_options = bundle("target", _SERVER, Target)
# For a command that finds the servers itself.
call_options = bundle(
    "target", {key: _SERVER[key] for key in _SERVER if key != "server"}, functools.partial(Target, "")
)
admin_options = bundle("target", _SERVER | _ADMIN, Target)


def _zookeeper(zookeeper: str | None, **security: Path | None) -> object:
    files = {key.removeprefix("zookeeper_"): file for key, file in security.items()}
    return zookeeper_config(zookeeper, **files) if zookeeper else None


def zookeeper_options(*, required: bool, help: str = "The cluster's ZooKeeper.") -> Decorator:
    """Adds the ZooKeeper options, and passes them as `zookeeper`: a ZooKeeperConfig or None."""
    options = {
        "zookeeper": setting("--zookeeper", required=required, metavar="HOSTS[/CHROOT]", help=help),
        "zookeeper_auth_file": setting("--zookeeper-auth-file", type=FILE, help="A file with USER:PASSWORD."),
        "zookeeper_tls_ca": setting("--zookeeper-tls-ca", type=FILE, help="Use TLS, trusting this CA."),
        "zookeeper_tls_cert": setting("--zookeeper-tls-cert", type=FILE, help="A client certificate."),
        "zookeeper_tls_key": setting("--zookeeper-tls-key", type=FILE, help="That certificate's key."),
    }
    return bundle("zookeeper", options, _zookeeper)
