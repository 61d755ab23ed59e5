"""The login, the ACLs and TLS, on the real ZooKeeper."""

import asyncio
import contextlib
import json
import logging
import socket
import ssl
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from kazoo.client import KazooClient
from kazoo.exceptions import NoAuthError
from kazoo.security import Permissions, make_digest_acl_credential

from harness.certificates import Authority
from harness.processes import free_port, wait_for
from harness.zookeeper import ZooKeeper
from snowflaked.base.tls import server_context
from snowflaked.zookeeper.session import Session
from snowflaked_client import Client, ZooKeeperConfig
from snowflaked_client._common.kazoo import Kazoo

PASSWORD = "horse:battery staple"
LOGIN = f"ids:{PASSWORD}"
DIGEST = make_digest_acl_credential("ids", PASSWORD)
OURS, READ = ("digest", DIGEST, Permissions.ALL), ("world", "anyone", Permissions.READ)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """A ZooKeeper with a plain port, and a port for mutual TLS."""
    home = tmp_path_factory.mktemp("secure")
    ca, port = Authority(home), free_port()
    store = home / "store.pem"
    store.write_text("".join(file.read_text() for file in ca.issue("zookeeper", ["127.0.0.1"])))
    settings = {
        "serverCnxnFactory": "org.apache.zookeeper.server.NettyServerCnxnFactory",
        "secureClientPort": port,
        "secureClientPortAddress": "127.0.0.1",
        "ssl.keyStore.location": store,
        "ssl.trustStore.location": ca.cert,
    }
    zookeeper = ZooKeeper(home, settings)
    zookeeper.classpath += ":/usr/share/java/netty-codec.jar"  # which Debian's zookeeper.jar does not name
    zookeeper.start()
    user = ca.issue("user")
    files = {"tls_ca": ca.cert, "tls_cert": user.cert, "tls_key": user.key}
    other = Authority(home, "other")
    yield SimpleNamespace(port=port, plain=zookeeper.address, files=files, ca=ca, other=other)
    zookeeper.kill()


@pytest.fixture
def login(tmp_path):
    (tmp_path / "login").write_text(f"{LOGIN}\n")
    return ["--zookeeper-auth-file", tmp_path / "login"]


@contextlib.contextmanager
def owner_of(address):
    client = KazooClient(address, auth_data=[("digest", LOGIN)])
    client.start()
    try:
        yield client
    finally:
        client.stop()
        client.close()


def acls(client, path):
    found = {path: {(*entry.id, entry.perms) for entry in client.get_acls(path)[0]}}
    for name in client.get_children(path):
        found |= acls(client, f"{path}/{name}")
    return found


def assert_protected(address, chroot, *expected):
    root = f"{chroot}/snowflaked"
    with owner_of(address) as owner:
        found = acls(owner, root)
    assert found.keys() >= {f"{root}/{path}" for path in expected}
    assert found == {path: {OURS, READ} if path.startswith(f"{root}/servers") else {OURS} for path in found}


def use_everything(server):
    with Client(server.address, admin_token=server.admin_token, timeout_s=20) as client:
        client.put_ring("cache", ["a", "b"])
        client.put_quota("batch", 100)
    return "cluster", "slots/0-0", f"servers/0-0@{server.address}", "rings/cache", "quotas/batch", "clock"


def test_a_login_protects_every_znode_and_leaves_discovery_and_the_2010_registry_open(
    new_server, zookeeper, hosts, chroot, kazoo, login, cli
):
    registry = f"/registry-{uuid.uuid4().hex}/workers"
    flags = ["--zookeeper", hosts, "--snowflake-registry", registry, "--log-level", "debug"]
    server = new_server(*flags, *login).start()
    made = use_everything(server)
    wait_for(lambda: kazoo.exists(f"{chroot}/snowflaked/servers/0-0@{server.address}"))
    assert_protected(zookeeper.address, chroot, *made)

    with Client(zookeeper=hosts, timeout_s=20) as client:
        assert client.get_id() > 0
    servers = f"{chroot}/snowflaked/servers"
    assert DIGEST not in str(kazoo.get_acls(servers))
    for forbidden in (
        lambda: kazoo.get(f"{chroot}/snowflaked/slots/0-0"),
        lambda: kazoo.create(f"{servers}/0-9"),
        lambda: kazoo.set(f"{servers}/0-0@{server.address}", b""),
        lambda: kazoo.delete(f"{servers}/0-0@{server.address}"),
        lambda: kazoo.create(f"{chroot}/other"),
        lambda: kazoo.set(f"{registry}/0", b""),
    ):
        with pytest.raises(NoAuthError):
            forbidden()
    kazoo.create(f"{registry}/7", b"127.0.0.1:7609", ephemeral=True)  # as a 2010 server does
    assert kazoo.get(f"{registry}/0")[0].decode() == server.address

    saved = cli("backup", "--zookeeper", hosts, *login).stdout
    cli("restore", "-", "--exact", "--zookeeper", f"{hosts}-new", *login, stdin=saved)
    assert_protected(
        zookeeper.address, f"{chroot}-new", "cluster", "slots/0-0", "rings/cache", "quotas/batch"
    )

    with owner_of(zookeeper.address) as owner:
        slot_token = json.loads(owner.get(f"{chroot}/snowflaked/slots/0-0")[0])["token"]
    shown = server.http("/metrics")[1] + Path(f"/proc/{server.pid}/cmdline").read_text()
    server.stop()
    assert "Connecting to" in server.log()  # kazoo's log is on
    for secret in (PASSWORD, DIGEST, server.admin_token, slot_token):
        assert secret not in shown + server.log()


def test_a_missing_or_wrong_login_is_named_and_never_shown(new_server, hosts, chroot, cli):
    async def make_cluster(session):
        await session.create(f"{session.root}/cluster")

    in_session(ZooKeeperConfig(hosts, auth=LOGIN), make_cluster)
    wrong = {"SNOWFLAKED_ZOOKEEPER_AUTH": "ids:mistaken"}
    server = new_server("--zookeeper", hosts, env=wrong).launch()
    assert "No login was given" in cli("workers", "--zookeeper", hosts, status=2).stderr
    wait_for(lambda: "The login is wrong" in server.http("/readyz")[1])
    assert server.http("/readyz")[0] == 503
    assert "mistaken" not in server.http("/readyz")[1] + server.log()


def test_the_first_server_with_a_login_protects_a_cluster_that_had_none(
    new_server, zookeeper, hosts, chroot, login
):
    old = new_server("--zookeeper", hosts).start()
    made = use_everything(old)
    new = new_server("--zookeeper", hosts, *login).start()
    wait_for(lambda: "Protected" in new.log(), "the ACLs", 10)
    assert_protected(zookeeper.address, chroot, *made, "slots/0-1")
    with Client(old.address) as client:
        before = client.get_id()  # on its lease
    assert old.stop() == 0
    old.flags += login
    with Client(old.start().address) as client:
        assert client.get_worker_id() == 0
        assert client.get_id() > before


def in_session(config, work):
    async def run():
        session = Session(config)
        try:
            await session.start(20)
            return await work(session)
        finally:
            await session.close()

    return asyncio.run(run())


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


def test_the_login_is_in_force_from_the_first_call_after_a_reconnect(link, chroot):
    async def work(session):
        path, again = f"{session.root}/private", asyncio.Event()
        await session.create(path, b"kept")
        session.on_connect(again.set)
        link.black_hole = True
        lost = asyncio.create_task(session.get(path))
        await asyncio.sleep(0.2)
        link.black_hole = False  # which drops the connection that lost bytes
        await asyncio.gather(lost, return_exceptions=True)
        await asyncio.wait_for(again.wait(), 20)
        return (await session.get(path)).data

    assert in_session(ZooKeeperConfig(link.address + chroot, auth=LOGIN), work) == b"kept"


def test_a_server_and_a_client_use_mutual_tls_and_the_certificate_is_no_login(
    new_server, secure, chroot, login, tmp_path, caplog
):
    hosts = f"127.0.0.1:{secure.port}{chroot}"
    flags = [
        word
        for name, file in secure.files.items()
        for word in (f"--zookeeper-{name.replace('_', '-')}", file)
    ]
    server = new_server("--zookeeper", hosts, *flags, *login).start()
    made = use_everything(server)
    both = tmp_path / "both.pem"
    both.write_text(secure.files["tls_cert"].read_text() + secure.files["tls_key"].read_text())
    config = ZooKeeperConfig(hosts, auth=LOGIN, tls_ca=secure.files["tls_ca"], tls_cert=both)
    with caplog.at_level(logging.DEBUG), Client(zookeeper=config, timeout_s=20) as client:
        assert client.get_id() > 0
    assert "Connecting to" in caplog.text
    assert PASSWORD not in caplog.text + repr(config)
    assert_protected(secure.plain, chroot, *made)


def test_a_reply_that_is_already_decrypted_is_not_waited_for(tmp_path):
    ca = Authority(tmp_path)
    context = server_context(*ca.issue(), None)
    handler = Kazoo(ZooKeeperConfig("127.0.0.1", tls_ca=ca.cert)).handler
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(20)
        accepted = pool.submit(lambda: context.wrap_socket(listener.accept()[0], server_side=True))
        plain = socket.create_connection(listener.getsockname(), 20)
        near = ssl.create_default_context(cafile=ca.cert).wrap_socket(plain, server_hostname="127.0.0.1")
        with near, accepted.result() as far:
            far.sendall(b"first second")
            assert near.recv(6) == b"first "
            assert handler.select([near], [], [], 1)[0] == [near]


def test_bursts_of_replies_and_large_znodes_arrive_under_tls(secure, chroot):
    async def work(session):
        folder = f"{session.root}/many"
        await session.create(f"{folder}/large", bytes(900_000))
        await asyncio.gather(*(session.create(f"{folder}/{n}") for n in range(100)))
        return await session.get_children(folder)

    found = in_session(ZooKeeperConfig(f"127.0.0.1:{secure.port}{chroot}", **secure.files), work)
    assert len(found) == 101
    assert found["large"].data == bytes(900_000)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("name", "not valid for 'localhost'"),
        ("ca", "from the CA that was given"),
        ("no key usage", "keyUsage=critical,keyCertSign"),
        ("no certificate", "any client certificate"),
        ("no tls", "both sides use TLS or neither"),
    ],
)
def test_a_failed_connection_says_why(secure, monkeypatch, fault, words):
    # To the system, ZooKeeper's CA is a trusted one. That must not count.
    monkeypatch.setenv("SSL_CERT_FILE", str(secure.files["tls_ca"]))
    default_context = ssl.create_default_context

    def as_in_python_3_13(**options):
        context = default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    files = {
        "name": secure.files,
        "ca": secure.files | {"tls_ca": secure.other.cert},
        "no key usage": secure.files | {"tls_ca": secure.ca.made_again()},
        "no certificate": {"tls_ca": secure.files["tls_ca"]},
        "no tls": {},
    }[fault]
    host = "localhost" if fault == "name" else "127.0.0.1"

    async def run():
        session = Session(ZooKeeperConfig(f"{host}:{secure.port}", **files))
        await session.start(0)
        try:
            await until(lambda: session.connected or words in session.why_unreachable)
            assert not session.connected
        finally:
            await session.close()

    asyncio.run(run())
