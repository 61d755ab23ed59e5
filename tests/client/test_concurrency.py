import asyncio
import ctypes
import gc
import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import uvloop

from harness.processes import free_port, wait_for
from snowflaked_client import AsyncClient, Client, DeadlineExceeded, RateLimited


@pytest.mark.parametrize("prefetch", [0, 7])
def test_many_threads_share_a_few_connections_and_each_gets_its_own_answers(connect, relay, prefetch):
    client = connect(relay.address, max_connections=3, prefetch=prefetch, timeout_s=30)

    def work(thread):
        ids = [client.get_id() for _ in range(40)]
        assert [client.decode_id(id).sequence for id in ids[:5]] == [id & 4095 for id in ids[:5]]
        return ids

    with ThreadPoolExecutor(24) as threads:
        ids = [id for part in threads.map(work, range(24)) for id in part]
    assert len(set(ids)) == 24 * 40
    assert relay.connections <= 3


def test_calls_that_gave_up_waiting_for_a_connection_leave_the_pool_whole(connect, trio):
    client = connect(trio[0].address, max_connections=1, timeout_s=0.4)
    trio[0].pause()
    with ThreadPoolExecutor(6) as threads:
        errors = [call.exception() for call in [threads.submit(client.get_timestamp) for _ in range(6)]]
    assert {type(error) for error in errors} == {DeadlineExceeded}
    trio[0].resume()
    assert client.get_worker_id() == 1


def test_a_client_that_is_dropped_closes_its_connections(relay):
    Client(relay.address).get_id()
    gc.collect()
    wait_for(lambda: not relay.open)


def gather_ids(count, *args, run=asyncio.run, **options):
    async def main():
        async with AsyncClient(*args, **options) as client:
            return await asyncio.gather(*(client.get_id() for _ in range(count)), return_exceptions=True)

    return run(main())


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_concurrent_calls_are_merged_into_the_largest_batches(relay, run):
    ids = gather_ids(10_500, relay.address, run=run, timeout_s=30)
    assert len(set(ids)) == 10_500 and ids[4:10_004] == sorted(ids[4:10_004])
    assert (relay.methods.count("get_id"), relay.methods.count("get_ids")) == (4, 2)


def test_a_merged_batch_is_split_where_max_count_says_so(server, relay, name):
    with Client(server.address, admin_token=server.admin_token) as admin:
        admin.put_quota(name, 2000, burst_s=0.01, max_wait_ms=50)
        ids = gather_ids(400, relay.address, useragent=name)
        admin.delete_quota(name)
    assert {type(id) for id in ids} == {int} and len(set(ids)) == 400
    assert 3 <= relay.methods.count("get_ids") <= 30


def test_merging_refuses_only_the_calls_that_are_over_the_quota(server, name):
    with Client(server.address, useragent=name, admin_token=server.admin_token) as admin:
        admin.put_quota(name, 0.01, burst_s=2500)
        answers = gather_ids(100, server.address, useragent=name)
        with pytest.raises(RateLimited):
            admin.get_id()
        admin.delete_quota(name)
    assert {type(answer) for answer in answers} == {int, RateLimited}


def test_a_failed_batch_fails_each_of_its_calls():
    errors = gather_ids(5, f"127.0.0.1:{free_port()}", timeout_s=0.1)
    assert [type(error) for error in errors] == [DeadlineExceeded] * 5


def test_a_cancelled_call_leaves_the_rest_of_its_batch_alone(server):
    async def main():
        async with AsyncClient(server.address) as client:
            calls = [asyncio.create_task(client.get_id()) for _ in range(10)]
            for call in (calls[4], calls[0], calls[9]):  # before its batch is sent, and after
                await asyncio.sleep(0)
                call.cancel()
            return await asyncio.gather(*calls[1:4], *calls[5:9])

    assert len(set(asyncio.run(main()))) == 7


@pytest.mark.parametrize("method", ["get_id", "get_timestamp"])
def test_the_connection_of_a_cancelled_call_is_never_used_again(relay, method):
    relay.holding = {method}

    async def main():
        async with AsyncClient(relay.address, max_connections=1) as client:
            call = asyncio.create_task(getattr(client, method)())
            await asyncio.to_thread(wait_for, lambda: relay.held)
            call.cancel()
            await asyncio.wait([call])
            relay.holding = set()
            await getattr(client, method)()

    asyncio.run(main())
    assert [number for number, called in relay.calls if called == method] == [0, 1]


def test_one_async_client_serves_one_event_loop_after_another_and_several_at_once(server):
    client = AsyncClient(server.address)
    with ThreadPoolExecutor(3) as threads:
        ids = set(threads.map(lambda _: asyncio.run(client.get_id()), range(12)))
    asyncio.run(client.close())
    assert len(ids) == 12


def sockets():
    links = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
    return {link.rpartition("/")[2] for link in links if "socket:" in link}


def in_child(work):
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    child = context.Process(target=lambda: results.put(work()))
    child.start()
    child.join(30)
    assert child.exitcode == 0
    return results.get()


def test_a_forked_child_shares_no_socket_and_no_prefetched_id(server):
    others = sockets()
    with Client(server.address, prefetch=1000, prefetch_max_age_s=600) as client:
        client.get_id()
        ours = sockets() - others
        inherited, childs = in_child(lambda: (sockets(), [client.get_id() for _ in range(10)]))
        assert len(ours) == 1 and not ours & inherited
        assert not {client.get_id() for _ in range(2000)} & set(childs)
        assert sockets() - others == ours


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_a_forked_child_shares_nothing_of_an_async_client(server, run):
    async def main():
        others = sockets()
        async with AsyncClient(server.address, prefetch=1000, prefetch_max_age_s=600) as client:
            await client.get_id()
            ours = sockets() - others
            inherited, childs = in_child(lambda: (sockets(), asyncio.run(client.get_id())))
            assert len(ours) == 1 and not ours & inherited
            assert childs not in [await client.get_id() for _ in range(2000)]
            assert sockets() - others == ours

    run(main())


def test_a_fork_that_runs_no_python_hooks_shares_no_prefetched_id(server):
    def fork_as_c_would():
        client.get_id()
        reading, writing = os.pipe()
        if not (pid := ctypes.PyDLL(None).fork()):
            try:
                os.write(writing, client.get_id().to_bytes(8))
            finally:
                os._exit(0)
        os.close(writing)
        os.waitpid(pid, 0)
        return int.from_bytes(os.read(reading, 8)), client.get_id()

    with Client(server.address, prefetch=1000, prefetch_max_age_s=600) as client:
        childs, parents = in_child(fork_as_c_would)  # there it has one thread, as such a fork needs
    assert childs > parents


def test_a_fork_in_the_middle_of_another_threads_call_leaves_the_child_free(relay):
    release = threading.Event()
    relay.spoil = lambda method, reply: (len(relay.calls) > 1 or release.wait()) and reply
    with Client(relay.address, prefetch=10, max_connections=1) as client, ThreadPoolExecutor(1) as thread:
        held = thread.submit(client.get_id)
        wait_for(lambda: relay.calls)
        try:
            childs = in_child(client.get_id)
        finally:
            release.set()
        assert childs != held.result()
