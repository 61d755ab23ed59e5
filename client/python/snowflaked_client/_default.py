"""The process's own client, behind a plain function that frameworks can name, copy and pickle."""

import atexit
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from snowflaked_client.errors import InvalidUserAgentError

if TYPE_CHECKING:
    from snowflaked_client._client import Client

_default: "dict[str, Client]" = {}  # a dict for its atomic setdefault: a lock could be held across a fork


def configure(servers: "str | Iterable[str] | Client | None" = None, **options: Any) -> None:
    """Sets up `new_id`, in place of any earlier setup. Nothing is connected until its first call.

    Takes the arguments of `Client`, or else one client to use, such as a `testing.FakeClient`. Without
    `servers` and `zookeeper`, it reads SNOWFLAKED_SERVERS and SNOWFLAKED_ZOOKEEPER; without `useragent`,
    SNOWFLAKED_USERAGENT. Raises ValueError for a bad option.
    """
    from snowflaked_client._base import BaseClient
    from snowflaked_client._client import Client

    if not isinstance(servers, BaseClient):
        _default["client"] = _new_client(servers, options)
    elif isinstance(servers, Client) and not options:
        _default["client"] = servers
    else:
        raise ValueError("configure takes either a Client's arguments or one Client, and no AsyncClient.")


def new_id() -> int:
    """Returns one new ID, as `Client.get_id` does, and raises the same errors. It blocks until it has one.

    Use it as a column's default. It is set up by `configure`, or else at its first call by the variables
    SNOWFLAKED_SERVERS, SNOWFLAKED_ZOOKEEPER and SNOWFLAKED_USERAGENT; with none, it asks 127.0.0.1:7609.
    """
    return default_client().get_id()


def default_client() -> "Client":
    """The client behind `new_id`."""
    return _default.get("client") or _default.setdefault("client", _new_client(None, {}))


# Django writes this path into migrations, and pickle into its data, so it must be the public one.
new_id.__module__ = configure.__module__ = "snowflaked_client"


@atexit.register
def _disconnect() -> None:
    """Closes the default client's sockets at exit. It stays usable, for a later exit handler."""
    if (client := _default.get("client")) and client._open_here[0]:
        client._resources.disconnect()


def _new_client(servers: str | Iterable[str] | None, options: dict[str, Any]) -> "Client":
    from snowflaked_client._client import Client

    options["servers"] = servers
    # An address in the code must not lose to a ZooKeeper in the environment, so these two go together.
    located = servers is not None or options.get("zookeeper") is not None
    variables = []
    for name in ("useragent",) if located else ("useragent", "servers", "zookeeper"):
        variable = f"SNOWFLAKED_{name.upper()}"
        if options.get(name) is None and (value := os.environ.get(variable, "").strip()):
            options[name] = value
            variables.append(variable)
    try:
        return Client(**options)
    except (ValueError, InvalidUserAgentError) as error:
        if not variables:
            raise
        raise type(error)(f"{error} The environment gave {' and '.join(variables)}.") from None
