"""The blocking client."""

import functools
from collections.abc import Callable
from time import monotonic
from typing import Concatenate, ParamSpec, Self, TypeVar

from snowflaked_client._base import BaseClient
from snowflaked_client._caller import Caller
from snowflaked_client._calls import Call, Calls
from snowflaked_client._directory import Directory
from snowflaked_client._settings import Settings
from snowflaked_client._sockets import SocketDriver, run
from snowflaked_client._supply import Supply

P = ParamSpec("P")
T = TypeVar("T")


class _Resources:
    def __init__(self, settings: Settings, directory: Directory) -> None:
        driver = SocketDriver(settings.tls)
        self.caller = Caller(settings, directory, driver)
        self.supply = Supply(self.caller, driver.new_gate(1))

    def close(self) -> None:
        self.caller.close()

    def disown(self) -> None:
        self.caller.disown()


def _method(build: Callable[Concatenate[Calls, P], Call[T]]) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(build)
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        call = build(self._settings.calls, *args, **kwargs)
        if not self._open_here[0]:
            self._open()
        return run(self._resources.caller.call(call, monotonic() + self._settings.timeout_s))

    return method


class Client(BaseClient[_Resources]):
    """A client of one server or a cluster. Make one and share it: it is safe across threads and forks."""

    def _new_resources(self, directory: Directory) -> _Resources:
        return _Resources(self._settings, directory)

    def get_id(self) -> int:
        """One new ID."""
        if not self._open_here[0]:
            self._open()
        settings, resources = self._settings, self._resources
        if not settings.prefetch:
            return run(resources.caller.call(settings.calls.one_id, monotonic() + settings.timeout_s))
        id = resources.supply.take()
        return run(resources.supply.refill_and_take(monotonic() + settings.timeout_s)) if id is None else id

    get_ids = _method(Calls.get_ids)
    get_worker_id = _method(Calls.get_worker_id)
    get_datacenter_id = _method(Calls.get_datacenter_id)
    get_timestamp = _method(Calls.get_timestamp)
    decode_id = _method(Calls.decode_id)
    describe = _method(Calls.describe)
    lookup = _method(Calls.lookup)
    lookup_many = _method(Calls.lookup_many)
    lookup_replicas = _method(Calls.lookup_replicas)
    get_ring = _method(Calls.get_ring)
    list_rings = _method(Calls.list_rings)
    put_ring = _method(Calls.put_ring)
    delete_ring = _method(Calls.delete_ring)
    add_ring_nodes = _method(Calls.add_ring_nodes)
    remove_ring_nodes = _method(Calls.remove_ring_nodes)
    list_quotas = _method(Calls.list_quotas)
    put_quota = _method(Calls.put_quota)
    delete_quota = _method(Calls.delete_quota)
    trace_id = _method(Calls.trace_id)
    read_ledger = _method(Calls.read_ledger)

    def close(self) -> None:
        """Closes the connections, and stops following ZooKeeper. An attempt under way is left to finish."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
