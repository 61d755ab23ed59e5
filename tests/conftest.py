"""Real servers, a real ZooKeeper and the real command, for every package's tests."""

import itertools
import subprocess
import uuid

import hypothesis
import pytest
from kazoo.client import KazooClient
from thriftpy2.rpc import make_client
from thriftpy2.transport import TFramedTransportFactory

from harness.haproxy import HAProxy
from harness.proxy import Proxy
from harness.relay import Relay
from harness.server import SNOWFLAKED, Server, clean_environment
from harness.zookeeper import ZooKeeper
from manual.blocks import READING
from snowflaked_client._common.wire.idl import load_idl

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"zookeeper", "own_zookeeper", "new_server"} & set(item.fixturenames):
            item.add_marker(pytest.mark.full)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    READING.start(item.nodeid)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    yield
    if unread := READING.unread():
        pytest.fail(f"The manual says that this test runs {unread}. Take the text with `blocks_run_by`.")


@pytest.fixture
def new_server(tmp_path):
    """Makes servers that are not yet started: `new_server("--worker-id", 3).start()`."""
    servers, numbers = [], itertools.count()

    def make(*flags, **options):
        servers.append(Server(tmp_path / f"server-{next(numbers)}", *flags, **options))
        return servers[-1]

    yield make
    for server in servers:
        server.kill()
    for server in servers:
        assert not server.log_file.exists() or "Traceback" not in server.log(), server.log()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One standalone server with default settings, for tests that neither stop it nor mind each other."""
    server = Server(tmp_path_factory.mktemp("server")).start()
    yield server
    server.kill()
    assert "Traceback" not in server.log(), server.log()


@pytest.fixture(scope="session")
def zookeeper(tmp_path_factory):
    """Shared: for an outage, reach it through `link`."""
    zookeeper = ZooKeeper(tmp_path_factory.mktemp("zookeeper")).start()
    yield zookeeper
    zookeeper.kill()


@pytest.fixture
def chroot():
    return f"/test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def hosts(zookeeper, chroot):
    """The value of --zookeeper for this test's own cluster."""
    return zookeeper.address + chroot


@pytest.fixture
def link(zookeeper):
    """A way to ZooKeeper that can be cut: use `link.address + chroot`, and set `link.black_hole`."""
    proxy = Proxy(zookeeper.port)
    yield proxy
    proxy.close()


@pytest.fixture
def own_zookeeper(tmp_path):
    """One that the test may kill."""
    zookeeper = ZooKeeper(tmp_path / "zookeeper").start()
    yield zookeeper
    zookeeper.kill()


@pytest.fixture
def new_relay():
    relays = []

    def make(server, *address):
        relays.append(Relay(server.port, *address))
        return relays[-1]

    yield make
    for relay in relays:
        relay.close()


@pytest.fixture
def haproxy(tmp_path):
    """Not yet started."""
    process = HAProxy(tmp_path)
    yield process
    process.kill()


@pytest.fixture(scope="session")
def kazoo(zookeeper):
    """A plain client with no chroot, to look at znodes and to tamper with them."""
    client = KazooClient(zookeeper.address)
    client.start()
    yield client
    client.stop()
    client.close()


@pytest.fixture(scope="session")
def idl():
    return load_idl()


@pytest.fixture
def stub(idl):
    """Connects a stock thriftpy2 client to a server."""
    clients = []

    def connect(server):
        framed = TFramedTransportFactory()
        clients.append(
            make_client(idl.Snowflaked, "127.0.0.1", server.port, trans_factory=framed, timeout=20_000)
        )
        return clients[-1]

    yield connect
    for client in clients:
        client.close()


@pytest.fixture
def cli(tmp_path):
    """Runs `snowflaked` in the test's folder, and checks its exit status unless that is None."""

    def run(*arguments, stdin=b"", status=0, env=None):
        done = subprocess.run(
            [SNOWFLAKED, *map(str, arguments)],
            input=stdin.encode() if isinstance(stdin, str) else stdin,
            capture_output=True,
            cwd=tmp_path,
            env=clean_environment() | {"XDG_STATE_HOME": str(tmp_path / "state-home")} | (env or {}),
            timeout=100,
        )
        done.stdout, done.stderr = (out.decode(errors="replace") for out in (done.stdout, done.stderr))
        assert "Traceback" not in done.stderr, done.stderr
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    return run
