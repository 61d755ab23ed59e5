"""Callers that wait for another's request. tests/conformance/ has the rules that all libraries share."""

import asyncio
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.processes import wait_for
from harness.server import SNOWFLAKED, clean_environment
from snowflaked_client import AsyncClient, Client, DeadlineExceeded, ProtocolError, ServerMismatch


def test_a_caller_on_its_own_starts_no_thread_and_no_task(server):
    seen = []
    with Client(server.address, on_attempt=lambda *_: seen.append(threading.current_thread())) as client:
        client.get_id()

    async def main():
        async with AsyncClient(
            server.address, on_attempt=lambda *_: seen.append(asyncio.current_task())
        ) as it:
            await it.get_id()
        return asyncio.current_task()

    task = asyncio.run(main())
    assert seen == [threading.current_thread(), task]


def test_waiting_callers_are_all_served_before_any_takes_from_the_new_stock(server):
    served = []

    async def work(client, number):
        for _ in range(30):
            served.append((await client.get_id(), number)[1])

    async def main():
        async with AsyncClient(server.address, prefetch=20, prefetch_max_age_s=600, timeout_s=60) as client:
            await asyncio.gather(*(work(client, number) for number in range(100)))

    asyncio.run(main())
    assert list(dict.fromkeys(served)) == list(range(100))
    assert served.index(99) < 120  # one ID for each, and one stock


def test_each_waiting_caller_keeps_its_own_deadline(connect, relay):
    relay.holding = {"get_id", "get_ids"}
    client = connect(relay.address, prefetch=10, timeout_s=1.5, attempt_timeout_s=60)
    with ThreadPoolExecutor(3) as threads:
        calls = []
        for _ in range(3):  # the first makes a request, and the third the next, for the second too
            calls.append(threads.submit(client.get_id))
            time.sleep(0.7 if len(calls) == 2 else 0.05)  # the deadlines are what is tested
        for call in calls[:2]:
            assert isinstance(call.exception(), DeadlineExceeded) and relay.address in str(call.exception())
        relay.holding = set()
        assert calls[2].result() > 0


def test_a_thread_that_is_interrupted_in_its_request_leaves_its_batch_to_another(relay):
    interrupted = []

    def interrupt(call, *_):
        if call == "get_ids" and not interrupted:
            interrupted.append(threading.current_thread())
            raise KeyboardInterrupt

    relay.holding = {"get_id"}
    with (
        Client(relay.address, on_attempt=interrupt, timeout_s=60) as client,
        ThreadPoolExecutor(12) as threads,
    ):
        calls = [threads.submit(client.get_id) for _ in range(12)]
        wait_for(lambda: relay.held == 4 and len(client._resources._merger._line) == 8)
        relay.holding = set()
        assert (
            sorted(type(call.exception()).__name__ for call in calls)
            == ["KeyboardInterrupt"] + ["NoneType"] * 11
        )
        assert len({call.result() for call in calls if not call.exception()}) == 11


def test_a_batch_whose_callers_all_give_up_teaches_the_client_too(trio):
    async def main():
        options = {"ordered": True, "prefetch": 2, "timeout_s": 600, "prefetch_max_age_s": 1e-6}
        async with AsyncClient([server.address for server in trio[:2]], **options) as client:
            frozen = await client.get_id() >> 12 & 31
            trio[frozen - 1].pause()
            first, *merged = [asyncio.create_task(client.get_id()) for _ in range(4)]
            await asyncio.sleep(0)
            first.cancel()  # too soon to say anything of the server
            await asyncio.wait(merged, timeout=0.2)
            for call in merged:
                call.cancel()
            return frozen, await asyncio.wait_for(client.get_id(), 30) >> 12 & 31

    assert set(asyncio.run(main())) == {1, 2}


def test_prefetched_ids_are_not_served_once_servers_clash(connect, trio, new_server):
    twin = new_server("--datacenter-id", 1, "--worker-id", 1).start()
    client = connect([trio[0].address, twin.address], prefetch=100, prefetch_max_age_s=600, timeout_s=30)
    client.get_id()
    for call in (lambda: client.get_ids(1), client.get_id):
        with pytest.raises(ServerMismatch):
            call()
    assert client.describe().ready


def test_against_servers_that_clash_only_the_command_for_ids_fails(trio, new_server):
    both = f"{trio[0].address},{new_server('--datacenter-id', 1, '--worker-id', 1).start().address}"

    def run(*words):
        command = [SNOWFLAKED, *words, "--server", both]
        return subprocess.run(command, env=clean_environment(), capture_output=True, text=True)

    assert run("status").returncode == 0
    refused = run("id", "--count", "30000")
    assert refused.returncode and "slot 1-1" in refused.stderr and "Traceback" not in refused.stderr


@pytest.mark.parametrize("call", ["get_id", "get_counter_id"])
def test_a_server_that_becomes_ready_after_it_is_described_is_judged_before_its_answer_is_used(
    trio, trio_token, new_server, new_relay, name, call
):
    twin = new_server("--datacenter-id", 1, "--worker-id", 1).start()
    for server, token in ((trio[0], trio_token), (twin, twin.admin_token)):
        with Client(server.address, admin_token=token) as admin:
            admin.create_counter(name)
    relay = new_relay(twin)
    relay.spoil = lambda _, reply: reply.replace(b"\2\0\3\1", b"\2\0\3\0") if len(relay.calls) == 1 else reply
    with Client([trio[0].address, relay.address], timeout_s=30) as client, pytest.raises(ServerMismatch):
        for _ in range(2):  # one on each
            client.get_id() if call == "get_id" else client.get_counter_id(name)


def test_a_counters_reply_of_another_size_is_refused(admin, relay, name):
    admin.create_counter(name)

    def empty(method, reply):
        return (len(reply) - 12).to_bytes(4) + reply[4:-13] + bytes(5) if "counter" in method else reply

    relay.spoil = empty
    with Client(relay.address) as client, pytest.raises(ProtocolError, match="sent 0"):
        client.get_counter_ids(name, 1)


def test_nothing_is_kept_for_a_counter_between_calls(server, admin, name):
    admin.create_counter(name)
    with Client(server.address) as client:
        assert client.get_counter_id(name) == 1 and not client._resources._counters._mergers
