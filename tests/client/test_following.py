"""Followed rings in Python's processes. tests/conformance/ has the rules that all libraries share."""

import asyncio
import ctypes
import gc
import os
import threading

import pytest

from client.test_concurrency import in_child, sockets
from harness.processes import wait_for
from snowflaked_client import AsyncClient, Client, ClientClosed, InvalidRequest, ProtocolError
from snowflaked_client.testing import FakeClient


def pollers():
    return {thread for thread in threading.enumerate() if thread.name == "snowflaked-ring"}


@pytest.fixture
def ring_name(admin, name):
    admin.put_ring(name, ["old"], hash_tag="{}")
    yield name
    admin.delete_ring(name)


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_a_ring_outlives_its_event_loop_and_is_followed_in_a_forked_child(kind, server, admin, ring_name):
    def child():
        inherited = sockets()
        admin.put_ring(ring_name, ["new"])
        wait_for(lambda: changes)
        assert ring.lookup("key") == "new"
        ring.close()
        return inherited

    others, polls, changes = sockets(), [], []
    client = kind(server.address, on_attempt=lambda *_: polls.append(1))
    following = client.follow_ring(ring_name, on_change=changes.append)
    with asyncio.run(following) if kind is AsyncClient else following as ring:
        wait_for(lambda: len(polls) > 1)
        ours = sockets() - others
        assert ours and not ours & in_child(child)
        wait_for(lambda: ring.nodes == ("new",))
        assert ours <= sockets()


def test_a_ring_is_followed_after_a_fork_that_runs_no_python_hooks(server, admin, ring_name):
    def fork_as_c_would():
        ring = Client(server.address).follow_ring(ring_name)
        ring._poller.close()  # such a fork needs a process with one thread
        wait_for(lambda: not pollers())
        admin.put_ring(ring_name, ["new"])
        if not (pid := ctypes.PyDLL(None).fork()):
            try:
                wait_for(lambda: ring.lookup("key") == "new")
                os._exit(0)
            finally:
                os._exit(1)
        return os.waitpid(pid, 0)[1]

    assert in_child(fork_as_c_would) == 0


def test_a_listener_that_blocks_and_fails_stops_nothing(server, admin, ring_name, caplog):
    seen, release = [], threading.Event()

    def listen(ring):
        seen.append(ring.version)
        release.wait(60)
        raise RuntimeError("the listener's own")

    with Client(server.address) as client:
        ring = client.follow_ring(ring_name, on_change=listen)
        for node in "abc":
            admin.put_ring(ring_name, [node])
            wait_for(lambda node=node: seen and ring.lookup("key") == node)
        assert seen == [2]
        release.set()
        wait_for(lambda: seen == [2, 4])
    assert "the listener's own" in caplog.text


def test_polling_ends_with_a_client_that_is_closed_or_dropped(relay, ring_name):
    before = pollers()
    client = Client(relay.address, timeout_s=600)
    ring = client.follow_ring(ring_name)
    relay.holding = {"get_ring_points"}
    wait_for(lambda: relay.held)
    client.close()
    wait_for(lambda: pollers() <= before)
    with pytest.raises(ClientClosed):
        ring.lookup("key")
    relay.holding = set()
    Client(relay.address).follow_ring(ring_name)
    wait_for(lambda: (gc.collect(), pollers() <= before and not relay.open)[1])


@pytest.mark.parametrize("fake", [False, True])
def test_bad_arguments_are_refused(server, ring_name, fake):
    with FakeClient() if fake else Client(server.address) as client:
        if fake:
            client.put_ring(ring_name, ["old"], hash_tag="{}")
        ring = client.follow_ring(ring_name)
        for key in (b"key", None, "\ud800", "{tag}\ud800"):
            for call in (ring.lookup, lambda k: ring.lookup_many([k]), lambda k: ring.lookup_replicas(k, 1)):
                with pytest.raises(InvalidRequest):
                    call(key)
        with pytest.raises(InvalidRequest, match="not one str"):
            ring.lookup_many("key")
        with pytest.raises(InvalidRequest, match="not async"):
            client.follow_ring(ring_name, on_change=asyncio.sleep)


@pytest.mark.parametrize("points", [b"\xff" * 4 + bytes(4), bytes(8), b"\xff" * 7])
def test_points_that_are_out_of_order_or_cut_short_are_refused(relay, ring_name, points):
    def spoil(method, reply):
        fields = b"\x0b\0\7%b%b\x0b\0\x08\0\0\0\4\0\0\0\0\0\0" % (len(points).to_bytes(4), points)
        body = reply[4 : reply.index(b"\x0b\0\7\0\0")] + fields
        return len(body).to_bytes(4) + body

    relay.spoil = spoil
    with Client(relay.address) as client, pytest.raises(ProtocolError, match="point"):
        client.follow_ring(ring_name)
