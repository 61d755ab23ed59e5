"""TLS on the Thrift port."""

import asyncio
import re
import resource
import shutil
import signal
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Event
from time import monotonic, time
from types import SimpleNamespace

import pytest

from harness.certificates import Authority
from harness.processes import wait_for
from harness.server import Server
from snowflaked_client import AsyncClient, Client
from snowflaked_client.errors import DeadlineExceeded, ProtocolError, TlsError
from wire import HttpWire, Wire, call, read_reply

DROPPED = "snowflaked_connections_dropped_total"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    home = tmp_path_factory.mktemp("pki")
    ca, other = Authority(home), Authority(home, "other")
    expired = ca.issue("expired")
    for command in (
        "openssl req -new -key expired.key -subj /CN=expired -out expired.csr",
        "openssl x509 -req -in expired.csr -CA ca.pem -CAkey ca.key -days 0 -out expired.pem",
    ):
        subprocess.run(command.split(), cwd=home, check=True, capture_output=True)
    expired_at = time() + 1  # OpenSSL 3.6 will not make one that has expired already
    wait_for(lambda: time() > expired_at)
    own, user = ca.issue("server", ["127.0.0.1"]), ca.issue("user")
    return SimpleNamespace(
        ca=ca,
        other=other,
        own=own,
        user=user,
        expired=expired,
        stranger=other.issue("stranger"),
        context=ca.client_context(user),
        one_way=["--tls-cert", own.cert, "--tls-key", own.key],
        mutual=["--tls-cert", own.cert, "--tls-key", own.key, "--tls-client-ca", ca.cert],
    )


@pytest.fixture(scope="module")
def mutual(pki, tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("mutual"), *pki.mutual).start()
    yield server
    server.kill()
    assert "Traceback" not in server.log(), server.log()


def blocking(address, tls, timeout_s=20):
    with Client(address, tls=tls, timeout_s=timeout_s) as client:
        return client.get_ids(3)


def awaited(address, tls, timeout_s=20):
    async def ask():
        async with AsyncClient(address, tls=tls, timeout_s=timeout_s) as client:
            return await client.get_ids(3)

    return asyncio.run(ask())


both_clients = pytest.mark.parametrize("get_ids", [blocking, awaited])


def connect(server, context):
    plain = socket.create_connection(("127.0.0.1", server.port), 20)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return context.wrap_socket(plain, server_hostname="127.0.0.1", suppress_ragged_eofs=False)


def logged(server, words):
    return wait_for(lambda: server.log().count(words), repr(words), 10)


@both_clients
@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_client_with_a_certificate_gets_ids(mutual, pki, get_ids, version):
    context = pki.ca.client_context(pki.user)
    context.maximum_version = version
    assert len(set(get_ids(mutual.address, context))) == 3


def test_the_command_line_speaks_mutual_tls_and_names_what_is_missing(mutual, pki, cli):
    flags = ["--server", mutual.address, "--tls-ca", pki.ca.cert]
    assert int(cli("id", *flags, "--tls-cert", pki.user.cert, "--tls-key", pki.user.key).stdout) > 0
    assert "wants a client certificate" in cli("id", *flags, status=2).stderr


@both_clients
def test_a_client_refuses_a_server_of_another_ca_or_name(mutual, pki, get_ids):
    before = mutual.metric(DROPPED, reason="tls")
    with pytest.raises(TlsError, match=r"unable to get local issuer|self.signed certificate in"):
        get_ids(mutual.address, pki.other.client_context(pki.user))
    with pytest.raises(TlsError, match="not valid for 'localhost'"):
        get_ids(f"localhost:{mutual.port}", pki.context)
    wait_for(lambda: mutual.metric(DROPPED, reason="tls") == before + 2)
    logged(mutual, "saying: unknown ca" if get_ids is blocking else "the TLS handshake")


@both_clients
def test_a_ca_with_no_key_usage_is_explained_and_the_advice_works(mutual, pki, get_ids):
    def trusting(ca):
        context = ssl.create_default_context(cafile=ca)
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13
        context.load_cert_chain(*pki.user)
        return context

    advice = "-addext keyUsage=critical,keyCertSign"
    with pytest.raises(TlsError, match=rf"Python 3\.13.*{advice}"):
        get_ids(mutual.address, trusting(pki.ca.made_again()))
    assert get_ids(mutual.address, trusting(pki.ca.made_again(*advice.split())))


@both_clients
@pytest.mark.parametrize(
    ("identity", "alert", "line"),
    [
        (None, "CERTIFICATE_REQUIRED", "peer did not return a certificate"),
        ("expired", "CERTIFICATE_EXPIRED", "certificate is refused: certificate has expired"),
        ("stranger", "UNKNOWN_CA", "certificate is refused: unable to get local issuer"),
    ],
)
def test_both_sides_learn_why_a_client_certificate_is_refused(mutual, pki, get_ids, identity, alert, line):
    with pytest.raises(TlsError, match=alert):
        get_ids(mutual.address, pki.ca.client_context(identity and getattr(pki, identity)))
    logged(mutual, line)


@both_clients
def test_plain_thrift_to_a_tls_port_is_named_on_both_sides_and_logged_once(mutual, get_ids):
    line = "it looks like plain Thrift, but this port speaks TLS"
    before = mutual.log().count(line)
    for _ in range(10):
        with pytest.raises(ProtocolError, match="looks like TLS"):
            get_ids(mutual.address, None)
    assert logged(mutual, line) <= before + 2


@both_clients
def test_tls_to_a_plain_port_is_named_on_both_sides(server, pki, get_ids):
    with pytest.raises((DeadlineExceeded, TlsError), match=r"both sides use TLS|the server uses TLS"):
        get_ids(server.address, pki.context, timeout_s=0.7)
    logged(server, "it looks like TLS")


def test_curl_needs_a_certificate_too_and_plain_http_is_told_to_use_https(mutual, pki):
    curl = ["curl", "-sS", "--noproxy", "*", "--cacert", pki.ca.cert, f"https://{mutual.address}/v1/id"]
    identified = subprocess.run([*curl, "--cert", pki.user.cert, "--key", pki.user.key], capture_output=True)
    assert int(identified.stdout) > 0
    anonymous = subprocess.run(curl, capture_output=True)
    assert anonymous.returncode and not anonymous.stdout
    with HttpWire(mutual) as plain:
        reply = plain.ask("/v1/id")
        assert reply.status == 400 and "Use https://" in reply.json()["message"]
    logged(mutual, "it looks like HTTP, but this port speaks TLS")


def test_a_damaged_record_ends_only_its_own_connection(mutual, pki):
    with connect(mutual, pki.context) as secure:
        socket.socket.sendall(secure, b"\x17\x03\x03\x00\x20" + bytes(32))
        with pytest.raises(ssl.SSLError, match="BAD_RECORD_MAC"):
            secure.recv(1)
    wait_for(lambda: re.search("bad record mac|record layer failure", mutual.log()))  # OpenSSL 3.0, 3.6
    assert blocking(mutual.address, pki.context)


def test_large_and_pipelined_calls_are_answered_in_order_even_after_a_half_close(mutual, pki):
    calls = [call("get_ids", "a", 10_000, seqid=n) for n in range(8)]
    calls += [call("get_id", "a", "unknown field" * 30_000, seqid=8)]
    calls += [call("get_id", "a", seqid=n) for n in range(9, 1000)]
    with connect(mutual, pki.context) as secure, secure.makefile("rb") as stream:
        secure.sendall(b"".join(calls))
        socket.socket.shutdown(secure, socket.SHUT_WR)
        replies = [read_reply(stream) for _ in calls]
        assert stream.read() == b""
    assert [seqid for _, seqid, _ in replies] == list(range(1000))
    ids = [each for *_, fields in replies[:8] for each in fields[0]] + [r[2][0] for r in replies[8:]]
    assert len(ids) == 80_992
    assert ids == sorted(set(ids))


@pytest.mark.parametrize("odd", ["none", "useragent", "call", "damaged", "goodbye"])
def test_the_records_of_one_turn_each_get_their_own_reply(mutual, pki, odd):
    with ExitStack() as stack:
        first, *others = wires = [
            stack.enter_context(Wire(SimpleNamespace(port=mutual.port, tls=pki.context))) for _ in range(8)
        ]
        ids = [wire.ask("get_id", "a")[0] for wire in wires]
        mutual.pause()
        stack.callback(mutual.resume)
        if odd == "damaged":
            socket.socket.sendall(first.socket, b"\x17\x03\x03\x00\x20" + bytes(32))
        elif odd == "goodbye":
            first.socket.setblocking(False)
            with pytest.raises(ssl.SSLWantReadError):
                first.socket.unwrap()
        else:
            first.send(
                call("get_timestamp") if odd == "call" else call("get_id", "a" if odd == "none" else "b")
            )
        for seqid, wire in enumerate(others, 100):
            wire.send(call("get_id", "a", seqid=seqid))
        mutual.resume()
        replies = [wire.reply() for wire in others]
        assert [seqid for _, seqid, _ in replies] == list(range(100, 107))
        ids += [fields[0] for *_, fields in replies] + [wire.ask("get_id", "a")[0] for wire in others]
        if odd in ("none", "useragent", "call"):
            name, seqid, fields = first.reply()
            assert (name, seqid) == ("get_timestamp" if odd == "call" else "get_id", 1)
            ids.append(fields[0])
    assert len(set(ids)) == len(ids)


def test_a_goodbye_is_answered_with_one(mutual, pki):
    with connect(mutual, pki.context) as secure, secure.unwrap() as plain:
        assert plain.recv(1) == b""


def test_an_unread_client_is_dropped_and_sigterm_answers_the_others(new_server, pki):
    server = new_server(*pki.one_way, "--unread-timeout-s", 0.5).start()
    anonymous = pki.ca.client_context()
    with connect(server, anonymous) as deaf:
        deaf.sendall(call("get_ids", "a", 10_000) * 2000)
        wait_for(lambda: server.metric(DROPPED, reason="unread_timeout"))
    assert server.metric("snowflaked_calls_total", method="get_ids") < 500
    assert server.metric("snowflaked_buffered_bytes") == 0

    with Wire(server) as silent, connect(server, anonymous) as secure, secure.makefile("rb") as stream:
        secure.sendall(call("get_id", "a") * 100)
        server.send(signal.SIGTERM)
        assert len({read_reply(stream)[2][0] for _ in range(100)}) == 100
        assert stream.read() == b""  # a close with no goodbye would raise
        assert silent.is_closed()
    assert server.wait() == 0


def test_handshakes_count_as_connections_and_are_bounded_in_time_and_size(new_server, pki):
    server = new_server(*pki.mutual, "--max-connections", 3, "--frame-timeout-s", 1).start()
    with connect(server, pki.context) as idle, idle.makefile("rb") as stream:
        with Wire(server) as silent, Wire(server) as slow, Wire(server) as extra:
            slow.send(b"\x16\x03\x01")
            assert extra.is_closed()
            assert silent.is_closed()
            assert slow.is_closed()
        assert server.metric(DROPPED, reason="too_many") == 1
        assert server.metric(DROPPED, reason="frame_timeout") == 2
        with Wire(server) as large:
            hello = b"\x01" + (120_000).to_bytes(3) + bytes(99_996)
            large.send(
                b"".join(b"\x16\x03\x01\x27\x10" + hello[at:][:10_000] for at in range(0, 10**5, 10**4))
            )
            logged(server, "handshake is over 64 KiB")
            wait_for(lambda: server.metric("snowflaked_connections") == 1)
        idle.sendall(call("get_id", "a"))
        assert read_reply(stream)[2][0] > 0
    assert server.metric("snowflaked_buffered_bytes") == 0


def test_sighup_changes_certificates_and_ca_with_no_connection_lost(new_server, pki, tmp_path):
    files = [tmp_path / name for name in ("cert", "key", "ca")]

    def install(*sources):
        for source, file in zip(sources, files, strict=True):
            shutil.copy(source, file)

    install(*pki.own, pki.ca.cert)
    server = new_server("--tls-cert", files[0], "--tls-key", files[1], "--tls-client-ca", files[2]).start()
    trusting, connected = pki.ca.client_context(pki.user), Event()
    trusting.load_verify_locations(pki.other.cert)

    def keep_connecting():
        names, deadline = set(), monotonic() + 20
        while len(names) < 2 and monotonic() < deadline:
            with connect(server, trusting) as secure, secure.makefile("rb") as stream:
                secure.sendall(call("get_id", "a"))
                assert read_reply(stream)[2][0] > 0
                names.add(secure.getpeercert()["subject"][0][0][1])
            connected.set()
        return names

    with connect(server, pki.context) as old, old.makefile("rb") as stream, ThreadPoolExecutor() as pool:
        seen = pool.submit(keep_connecting)
        assert connected.wait(20)
        install(*pki.stranger, pki.ca.cert)
        server.send(signal.SIGHUP)
        assert seen.result() == {"server", "stranger"}

        install(*pki.stranger, pki.other.cert)
        server.send(signal.SIGHUP)
        wait_for(lambda: server.log().count("Reloaded") == 2)
        with pytest.raises(TlsError, match="UNKNOWN_CA"):
            blocking(server.address, trusting)

        for count, broken in enumerate(files, 1):
            install(*pki.own, pki.ca.cert)
            broken.write_text("half a file")
            server.send(signal.SIGHUP)
            wait_for(lambda count=count: server.log().count("old certificates stay in use") == count)
            assert blocking(server.address, pki.other.client_context(pki.stranger))
        old.sendall(call("get_id", "a"))
        assert read_reply(stream)[2][0] > 0


def test_the_port_outlives_a_lack_of_descriptors(mutual, pki):
    limits = resource.prlimit(mutual.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(mutual.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        with Wire(mutual) as starved:
            starved.socket.settimeout(0.2)
            with pytest.raises((TimeoutError, ConnectionError, ssl.SSLError)):
                pki.context.wrap_socket(starved.socket.dup(), server_hostname="127.0.0.1")
    finally:
        resource.prlimit(mutual.pid, resource.RLIMIT_NOFILE, limits)
    assert blocking(mutual.address, pki.context)


def test_sighup_without_tls_is_harmless(server):
    with Wire(server) as wire:
        server.send(signal.SIGHUP)
        assert wire.ask("get_id", "a")[0] > 0
    assert server.http("/readyz")[0] == 200
    assert blocking(server.address, None)


def test_a_peer_gives_its_time_over_mutual_tls_and_one_of_another_ca_is_reported(new_server, hosts, pki):
    first = new_server("--zookeeper", hosts, *pki.mutual).start()

    def joins(*flags, until):
        """A peer has 0.3 s to answer, which a busy machine can miss."""
        second = new_server("--zookeeper", hosts, *pki.mutual, *flags).start()
        second.stop()
        return until(second)

    wait_for(lambda: joins(until=lambda _: first.metric("snowflaked_calls_total", method="get_timestamp")))
    wait_for(lambda: joins("--tls-ca", pki.other.cert, until=lambda new: "without a peer" in new.log()))
