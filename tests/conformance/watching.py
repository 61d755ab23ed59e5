"""Ways to call a driver, and to read what came back."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.driver import REPLY_TIMEOUT_S, CallFailed
from harness.processes import wait_for
from snowflaked_client import decode

ID_CALLS = {"get_id", "get_ids"}


def now_ms():
    return time.time_ns() // 1_000_000


def worker(id):
    return decode(id).worker_id


def workers(client, calls):
    """The workers that served that many calls, one after the other."""
    return [worker(client.id()) for _ in range(calls)]


def ids_of(replies):
    return [int(id) for reply in replies for id in reply.result(REPLY_TIMEOUT_S)]


def error_of(client, *command):
    with pytest.raises(CallFailed) as raised:
        client.ask(*command)
    return raised.value


def outcome(client, *command):
    """The name of the call's error, or "ok"."""
    try:
        client.ask(*command)
    except CallFailed as error:
        return error.kind
    return "ok"


def failed_attempts(client):
    """The address of each attempt that failed since the last look."""
    return [attempt.split()[1] for attempt in client.ask("attempts") if attempt.endswith(" failed")]


def id_requests(relay):
    return sum(method in ID_CALLS for method in relay.methods)


def start_waiting(client, *commands):
    """Starts calls, and returns once the driver has got past them."""
    replies = client.send(*commands)
    client.ask("decode", 1 << 60)
    return replies


def load(client):
    """Keeps eight callers busy."""
    return keep_calling(lambda: ids_of(client.send(*["id"] * 7, "ids 2")))


@contextlib.contextmanager
def keep_calling(*sources):
    """Takes lists of IDs from each function, in a thread of its own, and fails if one does or an ID repeats.

    Gives a function that waits until the latest IDs are from just these workers.
    """
    ids, stop = [], threading.Event()

    def work(source):
        while not stop.wait(0.01):
            ids.extend(source())

    def served_by(*wanted):
        since = len(ids)

        def settled():
            for call in calls:
                assert not call.done(), call.exception()
            return len(ids) > since + 180 and set(map(worker, ids[-180:])) == set(wanted)

        wait_for(settled, f"IDs from {wanted}", timeout_s=90)

    with ThreadPoolExecutor(len(sources)) as threads:
        calls = [threads.submit(work, source) for source in sources]
        try:
            yield served_by
        finally:
            stop.set()
    for call in calls:
        call.result()
    assert len(set(ids)) == len(ids)
