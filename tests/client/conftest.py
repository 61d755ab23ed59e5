"""Both clients behind one blocking face, and a relay that watches and spoils what passes."""

import asyncio
import threading
import uuid

import pytest

from client.simulated import World
from harness.server import Server
from snowflaked_client import AsyncClient, Client


class OnLoop:
    """Runs each call of an AsyncClient on a loop in another thread, and waits for it."""

    def __init__(self, client, loop):
        self._client, self._loop = client, loop

    def __getattr__(self, name):
        method = getattr(self._client, name)
        return lambda *args, **options: asyncio.run_coroutine_threadsafe(
            method(*args, **options), self._loop
        ).result()


@pytest.fixture(scope="module")
def background_loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request, background_loop):
    """Takes the clients' arguments. A test that uses it runs once for each client."""
    clients = []

    def make(*args, **options):
        if request.param == "blocking":
            clients.append(Client(*args, **options))
        else:
            clients.append(OnLoop(AsyncClient(*args, **options), background_loop))
        return clients[-1]

    yield make
    for client in clients:
        client.close()


@pytest.fixture
def world(monkeypatch):
    return World(monkeypatch)


@pytest.fixture
def name():
    """A ring's name or a useragent that no other test has."""
    return f"client-{uuid.uuid4().hex[:8]}"


@pytest.fixture(scope="session")
def _trio(tmp_path_factory):
    servers = [
        Server(
            tmp_path_factory.mktemp("trio"),
            *("--datacenter-id", datacenter, "--worker-id", worker),
            env={"SNOWFLAKED_ADMIN_TOKEN": "the-token-of-the-trio"},
            steppable_clock=True,
        ).launch()
        for datacenter, worker in ((1, 1), (1, 2), (2, 3))
    ]
    yield servers
    for server in servers:
        server.kill()


@pytest.fixture
def trio(_trio):
    """Standalone workers 1 and 2 of datacenter 1, and 3 of datacenter 2. A test may pause or step them."""
    yield [server.wait_until() for server in _trio]
    for server in _trio:
        server.resume()
        server.set_clock(0)


@pytest.fixture
def trio_token(_trio):
    return _trio[0].env["SNOWFLAKED_ADMIN_TOKEN"]


@pytest.fixture
def relay(new_relay, server):
    return new_relay(server)


@pytest.fixture
def admin(server):
    with Client(server.address, admin_token=server.admin_token) as client:
        yield client
