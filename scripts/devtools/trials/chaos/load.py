"""The load: straight at each server, whatever its state, and through the client libraries."""

import contextlib
import itertools
import logging
import random
import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from thriftpy2.thrift import TException
from thriftpy2.transport import TTransportException

from harness.driver import CallFailed, Driver
from harness.server import Server
from snowflaked_client import Client
from snowflaked_client.errors import SnowflakedError
from trials import stub
from trials.id_log import IdLog
from trials.number_log import NumberLog
from trials.pacing import Pacer

TURNS_A_SECOND = 100  # at each server; a turn is one get_id and one get_ids
COUNTER_CALLS_A_SECOND = 4  # at each server, for each counter
LARGEST_COUNTER_BATCH = 100
CLIENT_CALLS_A_SECOND = 15  # through each library, for an ID and for each counter in turn

ID, DEFAULT, ORDERED = WANTS = "id", "default", "ordered"  # a counter has the name of its kind
BY_ZOOKEEPER = "blocking, by ZooKeeper"
REFUSALS = ("DeadlineExceeded", "InvalidSystemClock", "RateLimited", "Unavailable")


class Call(NamedTuple):
    """One call through a library."""

    phase: int
    library: str
    want: str
    served: bool
    seconds: float


class Load:
    """All that comes back is filed under `phase`, which the caller moves on."""

    def __init__(self) -> None:
        self.phase = 0
        self.ids = IdLog()
        self.counters = {name: NumberLog(name) for name in (DEFAULT, ORDERED)}
        self.client_calls: list[Call] = []
        self.pacer = Pacer()
        self._on_stop = contextlib.ExitStack()
        for logger in map(logging.getLogger, ("kazoo", "snowflaked_client", "thriftpy2")):
            self._on_stop.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)  # lost connections are the point here

    def aim_at(self, servers: Sequence[Server], batch: int) -> None:
        """A library would steer round a stale holder, and that is the one server that must be asked."""

        def ask(number: int, connection: Any) -> None:
            self.ids.add([connection.get_id("direct")], self.phase, number)
            self.ids.add(connection.get_ids("direct", batch), self.phase, number)

        for number, server in enumerate(servers):
            self._ask_often(f"load on server {number + 1}", TURNS_A_SECOND, server, partial(ask, number))

    def aim_at_counters(self, servers: Sequence[Server]) -> None:
        """Creates a counter of each kind, and asks every server for its numbers."""

        def ask(name: str, connection: Any) -> None:
            started_s, count = time.monotonic(), random.randint(1, LARGEST_COUNTER_BATCH)
            numbers = connection.get_counter_ids("direct", name, count)
            self._keep(name, numbers, started_s, connection)

        for name in self.counters:
            with Client(servers[0].address, admin_token=servers[0].admin_token, timeout_s=30) as admin:
                admin.create_counter(name, ordered=name == ORDERED)
            for number, server in enumerate(servers, 1):
                what = f"counter {name} on server {number}"
                self._ask_often(what, COUNTER_CALLS_A_SECOND, server, partial(ask, name))

    def call_by_zookeeper(self, hosts: str, deadline_s: float) -> None:
        """Only Python's library finds servers in ZooKeeper, and no driver has that option."""
        client = Client(zookeeper=hosts, useragent="failover", timeout_s=deadline_s)
        self._on_stop.enter_context(client)

        def get(want: str) -> int:
            return client.get_id() if want == ID else client.get_counter_ids(want, 1)[0]

        self._call_often(BY_ZOOKEEPER, get, deadline_s)

    def call_through(self, library: str, servers: Sequence[Server], deadline_s: float) -> None:
        seeds, timeout_ms = ",".join(server.address for server in servers), int(1000 * deadline_s)
        driver = Driver(library, servers=seeds, discover=1, useragent=library, timeout_ms=timeout_ms)
        self._on_stop.callback(driver.kill)

        def get(want: str) -> int:
            return driver.id() if want == ID else int(driver.ask("counter_id", want)[0])

        self._call_often(library, get, deadline_s)

    def stop(self) -> None:
        self.pacer.stop()
        self._on_stop.close()

    def _ask_often(self, name: str, per_s: float, server: Server, ask: Callable[[Any], None]) -> None:
        asker = _Asker(server, ask)
        self._on_stop.callback(asker.hang_up)
        self.pacer.repeat(name, per_s, asker.take_turn)

    def _call_often(self, library: str, get: Callable[[str], int], deadline_s: float) -> None:
        """Calls start on time even while earlier ones wait, or an outage would count as a few calls only."""
        threads = self._on_stop.enter_context(ThreadPoolExecutor(int(2 * CLIENT_CALLS_A_SECOND * deadline_s)))
        under_way: deque[Future[None]] = deque()
        wants = itertools.cycle(WANTS)

        def call(want: str, phase: int) -> None:
            served, started_s = False, time.monotonic()
            try:
                value, served = get(want), True
            except (CallFailed, SnowflakedError) as error:
                if (error.kind if isinstance(error, CallFailed) else type(error).__name__) not in REFUSALS:
                    raise
            else:
                if want == ID:
                    self.ids.add([value], phase)
                else:
                    self._keep(want, [value], started_s)
            self.client_calls.append(Call(phase, library, want, served, time.monotonic() - started_s))

        def start_call() -> None:
            under_way.append(threads.submit(call, next(wants), self.phase))
            while under_way and under_way[0].done():
                under_way.popleft().result()  # hands an error of the wrong kind to the pacer

        self.pacer.repeat(f"load through {library}", CLIENT_CALLS_A_SECOND, start_call)

    def _keep(self, name: str, numbers: list[int], started_s: float, connection: Hashable = None) -> None:
        """The default kind rises only in one process, and a connection is sure to have only one."""
        self.counters[name].add(numbers, started_s, ORDERED if name == ORDERED else connection)


class _Asker:
    def __init__(self, server: Server, ask: Callable[[Any], None]) -> None:
        self._server = server
        self._ask = ask
        self._stub: Any = None

    def take_turn(self) -> None:
        try:
            self._stub = self._stub or stub.connect(self._server)
            self._ask(self._stub)
        except (OSError, TTransportException):
            self.hang_up()
        except TException:
            pass  # a refusal, which is the right answer when in doubt

    def hang_up(self) -> None:
        if self._stub:
            self._stub.close()
        self._stub = None
