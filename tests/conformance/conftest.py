"""docs/failover.md as tests. Each test runs once for each library, through its driver."""

import uuid

import pytest

from harness.driver import LIBRARIES, Driver, driver_command
from harness.processes import free_port
from harness.server import Server
from snowflaked_client import Client

TOKEN = "the-token-of-the-conformance-suite"


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.full) for name in LIBRARIES])
def library(request):
    driver_command(request.param)
    return request.param


@pytest.fixture
def connect(library):
    """Starts a driver for these servers or addresses. Its timeouts are long, unless the test sets them."""
    drivers = []

    def start(*servers, **options):
        addresses = ",".join(getattr(server, "address", server) for server in servers)
        options = {"servers": addresses, "useragent": "conformance", "timeout_ms": 30_000} | options
        drivers.append(Driver(library, **options))
        return drivers[-1]

    yield start
    for driver in drivers:
        print(driver.log())
        driver.kill()


@pytest.fixture(scope="session")
def _trio(tmp_path_factory):
    env = {"SNOWFLAKED_ADMIN_TOKEN": TOKEN}
    servers = [
        Server(tmp_path_factory.mktemp("trio"), "--worker-id", worker, env=env, steppable_clock=True)
        for worker in (1, 2, 3)
    ]
    yield servers
    for server in servers:
        server.kill()
        assert "Traceback" not in server.log(), server.log()


@pytest.fixture
def trio(_trio):
    """Standalone workers 1, 2 and 3. A test may pause, step or stop them."""
    for server in _trio:
        if not server.running:
            server.launch()
    yield [server.wait_until() for server in _trio]
    for server in _trio:
        server.resume()
        server.set_clock(0)


@pytest.fixture
def admin():
    """Gives a Python client that may change one of the trio."""
    return lambda server: Client(server.address, admin_token=TOKEN, timeout_s=30)


@pytest.fixture
def name():
    """A ring's name or a useragent that no other test has."""
    return f"test-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def dead():
    """An address that refuses connections."""
    return f"127.0.0.1:{free_port()}"


@pytest.fixture
def relay(new_relay, trio):
    """In front of worker 1."""
    return new_relay(trio[0])
