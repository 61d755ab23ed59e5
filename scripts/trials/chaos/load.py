"""The load: straight at each server, whatever its state, and through the failover client."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from thriftpy2.thrift import TException
from thriftpy2.transport import TTransportException

from harness.server import Server
from snowflaked_client import Client
from snowflaked_client.errors import DeadlineExceeded, InvalidSystemClock, Unavailable
from trials import stub
from trials.id_log import IdLog
from trials.pacing import Pacer

TURNS_A_SECOND = 100  # at each server; a turn is one get_id and one get_ids
CLIENT_CALLS_A_SECOND = 40


class Load:
    """All that comes back is filed under `phase`, which the caller moves on."""

    def __init__(self) -> None:
        self.phase = 0
        self.ids = IdLog()
        self.client_calls: list[tuple[int, bool, float]] = []  # the phase, whether served, and the seconds
        self.pacer = Pacer()
        self._on_stop = contextlib.ExitStack()
        for logger in map(logging.getLogger, ("kazoo", "snowflaked_client", "thriftpy2")):
            self._on_stop.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)  # lost connections are the point here

    def aim_at(self, servers: Sequence[Server], batch: int) -> None:
        """The client would steer round a stale holder, and that is the one server that must be asked."""
        for number, server in enumerate(servers):
            asker = _Asker(self, server, number, batch)
            self._on_stop.callback(asker.hang_up)
            self.pacer.repeat(f"load on server {number + 1}", TURNS_A_SECOND, asker.take_turn)

    def call_through(self, zookeeper: str, deadline_s: float) -> None:
        """Calls start on time even while earlier ones wait, or an outage would count as a few calls only."""
        client = Client(zookeeper=zookeeper, useragent="failover", timeout_s=deadline_s)
        self._on_stop.enter_context(client)
        threads = self._on_stop.enter_context(ThreadPoolExecutor(int(2 * CLIENT_CALLS_A_SECOND * deadline_s)))
        under_way: deque[Future[None]] = deque()

        def start_call() -> None:
            under_way.append(threads.submit(self._call, client, self.phase))
            while under_way and under_way[0].done():
                under_way.popleft().result()  # hands an error of the wrong kind to the pacer

        self.pacer.repeat("load through the client", CLIENT_CALLS_A_SECOND, start_call)

    def stop(self) -> None:
        self.pacer.stop()
        self._on_stop.close()

    def _call(self, client: Client, phase: int) -> None:
        served, started_s = False, time.monotonic()
        with contextlib.suppress(DeadlineExceeded, InvalidSystemClock, Unavailable):
            self.ids.add([client.get_id()], phase)
            served = True
        self.client_calls.append((phase, served, time.monotonic() - started_s))


class _Asker:
    def __init__(self, load: Load, server: Server, number: int, batch: int) -> None:
        self._load = load
        self._server = server
        self._number = number
        self._batch = batch
        self._stub: Any = None

    def take_turn(self) -> None:
        try:
            self._stub = self._stub or stub.connect(self._server)
            self._keep([self._stub.get_id("direct")])
            self._keep(self._stub.get_ids("direct", self._batch))
        except (OSError, TTransportException):
            self.hang_up()
        except TException:
            pass  # a refusal, which is the right answer when in doubt

    def hang_up(self) -> None:
        if self._stub:
            self._stub.close()
        self._stub = None

    def _keep(self, ids: list[int]) -> None:
        self._load.ids.add(ids, self._load.phase, self._number)
