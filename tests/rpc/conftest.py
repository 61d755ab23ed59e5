"""Servers on each transport, so that a test runs over plain TCP and over TLS, and one in this process."""

import asyncio
import math
from types import SimpleNamespace

import pytest
import uvloop

from harness.certificates import Authority
from harness.server import Server
from rpc.scene import Scene
from snowflaked.rpc import connection as connection_module
from snowflaked.rpc.transport import poller


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("pki"))


@pytest.fixture(scope="session", params=["tcp", "tls"])
def on_transport(request, authority):
    """Sets up a server that is not yet started. `Wire` finds the client's context in `server.tls`."""
    own = authority.issue() if request.param == "tls" else None

    def set_up(server):
        server.flags += ["--tls-cert", own.cert, "--tls-key", own.key] if own else []
        server.tls = own and authority.client_context()
        return server

    return set_up


@pytest.fixture
def new_port(new_server, on_transport):
    """Like `new_server`, on each transport."""
    return lambda *flags, **options: on_transport(new_server(*flags, **options))


@pytest.fixture(scope="session")
def port(on_transport, tmp_path_factory):
    """Like `server`, on each transport."""
    server = on_transport(Server(tmp_path_factory.mktemp("server"))).start()
    yield server
    server.kill()
    assert "Traceback" not in server.log(), server.log()


@pytest.fixture(params=[2, 99], ids=["in a batch", "one by one"])
def play(request, tmp_path, monkeypatch):
    """Runs a timeline in each kind of turn, and fails on any error in the event loop."""
    monkeypatch.setattr(poller, "MIN_BATCH", request.param)
    monkeypatch.setattr(poller, "TURN_S", 1e9)
    monkeypatch.setattr(connection_module, "TIME_SLICE_S", math.inf)
    # So that a slow machine makes no call overdue:
    monkeypatch.setattr(connection_module, "HUNG_UP_GRACE_S", 999)
    monkeypatch.setattr("snowflaked.ids.issuer.time", SimpleNamespace(monotonic=lambda: 5.0))

    async def run(timeline):
        errors, scene = [], Scene(tmp_path)
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        try:
            await timeline(scene)
        finally:
            scene.listener.close()
            for caller in scene.callers:
                caller.transport.abort()
                caller.near.close()
        assert errors == []

    return lambda timeline: uvloop.run(run(timeline))
