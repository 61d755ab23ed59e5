"""`new_id`, TLS files, and what a client must survive in the process of a real application."""

import subprocess
import sys
import urllib.request

import pytest

from harness.certificates import Authority
from harness.processes import Process, accepts, free_port, wait_for
from harness.server import clean_environment
from snowflaked_client import Client, TlsError, Trace


def python(program, **variables):
    """What the program prints, on both streams."""
    command = [sys.executable, "-Wdefault", "-c", program]
    env = clean_environment() | variables
    return subprocess.run(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ).stdout


NEW_ID = "from snowflaked_client import *\n{}\nprint(new_id())"


def test_new_id_is_set_up_by_the_environment_unless_configure_says_otherwise(server, name):
    variables = {
        "SNOWFLAKED_SERVERS": server.address,
        "SNOWFLAKED_USERAGENT": name,
        "SNOWFLAKED_ZOOKEEPER": "",
    }
    broken = {"SNOWFLAKED_SERVERS": "a b", "SNOWFLAKED_ZOOKEEPER": "a b"}
    with Client(server.address, admin_token=server.admin_token) as admin:
        for setup, changes, useragent in [
            ("", {}, name),
            ("configure(useragent='other')", {}, "other"),
            (f"configure({server.address!r})", broken, name),
        ]:
            id = int(python(NEW_ID.format(setup), **variables | changes))
            wait_for(lambda: admin.trace_id(id) == Trace("issued", useragent))  # noqa: B023


def test_new_id_finds_servers_in_the_zookeeper_of_the_environment(new_server, hosts):
    new_server("--zookeeper", hosts, "--worker-id", 17).start()
    printed = python(NEW_ID.format("configure(timeout_s=30)"), SNOWFLAKED_ZOOKEEPER=hosts)
    assert int(printed.split()[0]) >> 12 & 31 == 17


@pytest.mark.parametrize(
    ("setup", "variables", "complaint"),
    [
        ("", {"SNOWFLAKED_SERVERS": "a b"}, "gave SNOWFLAKED_SERVERS"),
        ("", {"SNOWFLAKED_USERAGENT": "a b"}, "gave SNOWFLAKED_USERAGENT"),
        ("configure(AsyncClient())", {}, "no AsyncClient"),
    ],
)
def test_a_bad_setup_of_new_id_is_named(setup, variables, complaint):
    assert complaint in python(NEW_ID.format(setup), **variables).splitlines()[-1]


def test_a_failover_prints_nothing_unless_logging_is_set_up(server):
    servers = [f"127.0.0.1:{free_port()}", server.address]
    program = (
        f"from snowflaked_client import Client\nc = Client({servers})\nc.get_id(), c.get_id(), c.close()"
    )
    assert python(program) == ""
    assert "connection refused" in python("import logging; logging.basicConfig()\n" + program)


@pytest.mark.parametrize("runner", ["asyncio", "uvloop"])
def test_repeated_runs_leave_no_warning_and_no_socket(server, runner):
    program = f"""
import gc, os, {runner}
from snowflaked_client import AsyncClient
client, counts = AsyncClient({server.address!r}), set()
for _ in range(5):
    {runner}.run(client.get_id())
    {runner}.run(AsyncClient({server.address!r}).get_timestamp())
    counts.add(len(os.listdir("/proc/self/fd")))
    gc.collect()
print(len(counts))
"""
    assert python(program) == "1\n"


@pytest.mark.parametrize("call", ["list_rings()", "lookup('no-such-ring', 'key')"])
def test_thriftpy2_is_never_loaded_on_the_event_loop(server, call):
    program = f"""
import asyncio, contextlib, sys, threading
from snowflaked_client import AsyncClient, NotFound
threads = set()
def note(event, arguments):
    if event in ("import", "open") and "thrift" in str(arguments[0]):
        threads.add(threading.current_thread().name)
sys.addaudithook(note)
with contextlib.suppress(NotFound):
    asyncio.run(AsyncClient({server.address!r}).{call})
print(*threads)
"""
    assert python(program) == "snowflaked-client\n"


def test_where_no_thread_can_start_zookeeper_gives_way_to_the_listed_servers(server):
    program = f"""
import threading
from snowflaked_client import Client, Unavailable
threading.stack_size(1 << 50)  # each start now raises RuntimeError, as in an exit handler on Python 3.12
zookeeper = "127.0.0.1:{free_port()}"
print(Client("localhost:{server.port}", zookeeper=zookeeper).get_id() > 0)
try:
    Client(zookeeper=zookeeper).get_id()
except Unavailable as error:
    print("servers=" in error.message)
"""
    assert python(program) == "True\nTrue\n"


@pytest.fixture
def secure(new_server, tmp_path):
    """A server that wants a client certificate, with its `authority`."""
    authority = Authority(tmp_path / "ours")
    cert, key = authority.issue()
    server = new_server("--tls-cert", cert, "--tls-key", key, "--tls-client-ca", authority.cert).start()
    server.authority = authority
    return server


def test_tls_files_are_checked_and_read_again_when_they_change(connect, secure, tmp_path):
    cert, key = Authority(tmp_path / "other").issue("client")
    options = {"tls_ca": secure.authority.cert, "tls_cert": cert, "tls_key": key}
    with pytest.raises(TlsError, match=r"local issuer|self.signed"):
        connect(secure.address, tls=True).get_id()
    with pytest.raises(TlsError, match=r"Cannot load .*client\.key"):
        connect(secure.address, tls_ca=key).get_id()
    client = connect(secure.address, max_connection_age_s=1e-6, **options)
    with pytest.raises(TlsError, match="UNKNOWN_CA"):
        client.get_id()
    renewed = secure.authority.issue("client")
    renewed.cert.replace(cert), renewed.key.replace(key)
    assert client.get_id() > 0
    secure.authority.issue("client").cert.replace(cert)  # half of the next renewal
    assert client.get_id() > 0


def test_tls_files_work_under_gunicorn_with_preload_and_gevent(secure, tmp_path):
    cert, key = map(str, secure.authority.issue("client"))
    (tmp_path / "app.py").write_text(f"""
from snowflaked_client import Client
ids = Client("localhost:{secure.port}", tls_ca="{secure.authority.cert}", tls_cert={cert!r}, tls_key={key!r})
ids.get_id()  # before the fork, and before gevent patches anything

def app(environ, start_response):
    import gevent
    calls = [gevent.spawn(ids.get_id) for _ in range(40)]
    body = str(len({{call.get() for call in calls}})).encode()
    start_response("200 OK", [])
    return [body]
""")
    port, app = free_port(), Process(tmp_path / "gunicorn.log")
    flags = ["--preload", "--worker-class", "gevent", "--chdir", tmp_path, "--bind", f"127.0.0.1:{port}"]
    app.spawn(
        [sys.executable, "-m", "gunicorn", *flags, "app:app"], clean_environment() | {"HOME": str(tmp_path)}
    )
    try:
        wait_for(lambda: accepts(port), "gunicorn")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/", timeout=30) as reply:
            assert reply.read() == b"40"
    finally:
        app.stop()
