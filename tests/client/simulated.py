"""The failover rules' surroundings, simulated: a clock, a driver, and servers whose faults are scripted."""

import asyncio
import itertools
from types import SimpleNamespace

import pytest

from snowflaked_client import Client, errors
from snowflaked_client._failover import attempts, caller, discovery, failures, ids, pool, servers
from snowflaked_client._failover.connection import Connection
from snowflaked_client._failover.order import Order
from snowflaked_client._failover.session import Session
from snowflaked_client._fake_server import LAYOUT
from snowflaked_client._io import on_threads
from snowflaked_client._values import ServerInfo

START_S = 1000.0
REFUSED, SILENT, BUSY = ConnectionRefusedError(), TimeoutError(), errors.Unavailable("Busy.", 100)


class Host:
    """Meets each call with the next of `faults`, and after those with `fault`.

    A fault is an error, None for an answer, or a function that runs during the call and gives one of those.
    """

    def __init__(self, name, number):
        self.info = ServerInfo("1", LAYOUT, True, None, number, number, f"{name}:7609", None, 0)
        self.faults, self.fault, self.next_id = [], None, 100
        self.ring, self.is_2010, self.takes_s = [], False, 0

    def answer(self, call):
        if self.is_2010 and call.name in (b"describe", b"get_ids"):
            raise errors.UnsupportedCall("Unknown.")
        if call.name == b"describe":
            return self.info
        fault = self.faults.pop(0) if self.faults else self.fault
        if fault := fault() if callable(fault) else fault:
            raise fault
        self.next_id += call.ids
        batch = list(range(self.next_id - call.ids, self.next_id))
        return {
            b"get_ids": batch,
            b"get_counter_ids": batch,
            b"get_datacenter_id": self.info.datacenter_id,
            b"get_ring": SimpleNamespace(nodes=self.ring),
        }.get(call.name, self.next_id - 1)


class Link(Connection):
    exchange = load_codec = None

    def __init__(self, world, name):
        super().__init__()
        self.world, self.name, self.state = world, name, "open"

    async def call(self, call, until):
        assert self.state == "open"
        if call.name == b"describe":
            self.world.described += self.name
        else:
            self.world.calls.append((round(self.world.now - START_S, 3), self.name, call.ids))
        host = self.world.hosts[self.name]
        try:
            if self.world.now + host.takes_s > until:
                raise TimeoutError
            self.world.now += host.takes_s
            return host.answer(call)
        except TimeoutError:
            self.world.now = until
            raise
        except asyncio.CancelledError:
            self.world.now += self.world.patience_s
            raise

    async def repeat(self, call, times, until):
        self.world.pipelined.append((times, round(until - self.world.now, 1)))
        return [await self.call(call, until) for _ in range(times)]

    def close(self):
        self.state = "closed"

    def interrupt(self):
        self.state = "interrupted"

    def disown(self):
        self.state = "disowned"


def finish(coroutine):
    with pytest.raises(StopIteration) as done:
        coroutine.send(None)
    return done.value.value


class World:
    """The clock, the driver and its gate, and the hosts a, b and c, of datacenters 0, 1 and 2.

    The host `balancer` leads to a and b in turn. Jitter shortens no wait, and the first address is the first
    choice.
    """

    def __init__(self, monkeypatch):
        self.now, self.calls, self.links, self.spawned, self.inside = START_S, [], [], [], 0
        self.hosts = {name: Host(name, number) for number, name in enumerate("abc")}
        self.a, self.b, self.c = self.hosts.values()
        self.described, self.pipelined, self.turns = "", [], itertools.cycle("ab")
        self.tick_s, self.random = 0, SimpleNamespace(uniform=max, randrange=lambda _: 0)
        for module in attempts, caller, discovery, ids, pool, on_threads:
            monkeypatch.setattr(module, "monotonic", self.monotonic)
        for module in failures, pool, servers:
            monkeypatch.setattr(module, "random", self.random)

    def monotonic(self):
        self.now += self.tick_s
        return self.now

    def start(self, names, timeout_s=5, **options):
        with Client(list(names), timeout_s=timeout_s, **options) as client:
            self.settings = client._settings
        self.servers = servers.Servers(dict.fromkeys(self.settings.addresses), self.settings.datacenter_id)
        self.session = Session(self.settings, self.servers, self, Order() if self.settings.ordered else None)

    def call(self, call=None):
        return finish(self.session.caller.call(call or self.settings.calls.one_id, self.deadline))

    def fetch(self, wanted):
        return finish(self.session.ids.fetch(wanted, self.deadline))

    def fails(self, kind, call=None):
        with pytest.raises(kind) as raised:
            self.call(call)
        assert self.inside == 0 and not any(server.requests for server in self.servers.all)
        return raised.value

    deadline = property(lambda self: self.now + self.settings.timeout_s)
    times = property(lambda self: [at_s for at_s, _, _ in self.calls])
    asked = property(lambda self: "".join(name for _, name, _ in self.calls))
    counts = property(lambda self: [count for _, _, count in self.calls])
    states = property(lambda self: [link.state for link in self.links])
    avoided_s = property(
        lambda self: [round(max(it.avoid_until - self.now, 0), 3) for it in self.servers.all]
    )

    async def connect(self, address, until, *, has_failed):
        self.links.append(Link(self, next(self.turns) if address.host == "balancer" else address.host))
        self.links[-1].has_failed = has_failed
        return self.links[-1]

    async def sleep(self, seconds):
        assert seconds >= 0  # time.sleep would raise
        self.now += seconds

    def spawn(self, work):
        self.spawned.append(work)
        return work.close

    def new_gate(self, places):
        return self

    def try_enter(self):
        self.inside += 1
        return True

    async def enter(self, until):
        self.now = until
        raise TimeoutError

    def leave(self):
        self.inside -= 1
