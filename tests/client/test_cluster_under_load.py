"""Three clustered servers, both clients, and one fault after another."""

import asyncio
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from harness.processes import wait_for
from snowflaked_client import AsyncClient, Client

ATTEMPT_S = 1.0


class Load:
    """Two threads on a blocking client, one that prefetches, and eight tasks on an asyncio client."""

    def __init__(self, hosts):
        self.ids, self.waits_s = [], []
        self._options = {"zookeeper": hosts, "attempt_timeout_s": ATTEMPT_S}
        self._stop = threading.Event()

    def __enter__(self):
        self._clients = plain, prefetching = Client(**self._options), Client(**self._options, prefetch=20)
        self._threads = ThreadPoolExecutor(4)
        self._work = [self._threads.submit(self._call, client) for client in (plain, plain, prefetching)]
        self._work.append(self._threads.submit(asyncio.run, self._tasks()))
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._threads.shutdown()
        for client in self._clients:
            client.close()
        for work in self._work:
            work.result()  # raises a failed call's error

    def _call(self, client):
        while not self._stop.wait(0.001):
            began = time.monotonic()
            self.ids.append(client.get_id())
            self.waits_s.append((threading.get_ident(), time.monotonic() - began))

    async def _tasks(self):
        async def call():
            while not self._stop.is_set():
                self.ids.append(await client.get_id())
                await asyncio.sleep(0.002)

        async with AsyncClient(**self._options) as client:
            await asyncio.gather(*(call() for _ in range(8)))

    def wait_for_workers(self, count):
        """Until the latest IDs, all new since now, come from that many servers."""
        start = len(self.ids) + 300
        wait_for(
            lambda: (
                any(work.done() for work in self._work)
                or (len(self.ids) > start and len({id >> 12 & 31 for id in self.ids[-300:]}) == count)
            )
        )


def test_restarts_a_kill_a_rollback_and_a_stop_fail_no_call_and_repeat_no_id(new_server, hosts):
    servers = [new_server("--zookeeper", hosts, steppable_clock=True).launch() for _ in range(3)]
    for server in servers:
        server.wait_until()
    with Load(hosts) as load:
        load.wait_for_workers(3)

        for server in servers:
            assert server.stop() == 0
            server.start()
        load.wait_for_workers(3)

        servers[1].set_clock(-5000)
        load.wait_for_workers(2)

        servers[0].kill()  # while that clock is still back
        servers[0].start()
        load.wait_for_workers(3)

        load.waits_s.clear()
        servers[2].pause()
        wait_for(lambda: any(wait_s >= ATTEMPT_S for _, wait_s in load.waits_s))
        calls = len(load.waits_s)
        wait_for(lambda: len(load.waits_s) > calls + 1000)
    timeouts = Counter()
    for thread, wait_s in load.waits_s:
        timeouts[thread] += int(wait_s / ATTEMPT_S)
    assert max(timeouts.values()) == 1
    assert len(load.ids) == len(set(load.ids))
