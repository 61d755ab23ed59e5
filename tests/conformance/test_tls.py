"""TLS, mutual TLS and certificates that are wrong."""

from types import SimpleNamespace

import pytest

from conformance.watching import error_of, ids_of, outcome, workers
from harness.certificates import Authority
from harness.server import Server


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    """Worker 1 wants a client certificate. Worker 2's own is for the name localhost alone."""
    home = tmp_path_factory.mktemp("tls")
    ours, other = Authority(home / "ours"), Authority(home / "other")

    def launch(number, certificate, *flags):
        files = "--tls-cert", certificate.cert, "--tls-key", certificate.key
        return Server(home / str(number), "--worker-id", number, *files, *flags).launch()

    mutual = launch(1, ours.issue("mutual"), "--tls-client-ca", ours.cert)
    named = launch(2, ours.issue("named", ["localhost"]))
    identity = ours.issue("client")
    yield SimpleNamespace(
        mutual=mutual.wait_until(),
        named=named.wait_until(),
        ca=ours.cert,
        other_ca=other.cert,
        identity={"tls_cert": identity.cert, "tls_key": identity.key},
    )
    mutual.kill()
    named.kill()


def test_tls_and_mutual_tls(connect, tls):
    client = connect(tls.mutual, f"localhost:{tls.named.port}", tls_ca=tls.ca, **tls.identity)
    assert set(workers(client, 10)) == {1, 2}
    assert len(set(ids_of(client.send("ids 10000", *["id"] * 20)))) == 10_020
    assert client.ask("close") == ["0"]


def test_a_certificate_from_another_authority_is_refused(connect, tls):
    assert error_of(connect(f"localhost:{tls.named.port}", tls_ca=tls.other_ca), "id").kind == "TlsError"


def test_a_certificate_for_another_name_is_refused_and_passed_over(connect, tls):
    error = error_of(connect(tls.named, tls_ca=tls.ca), "id")
    assert error.kind == "TlsError" and tls.named.address in error.message
    assert set(workers(connect(tls.named, tls.mutual, tls_ca=tls.ca, **tls.identity), 6)) == {1}


def test_a_client_with_no_certificate_gets_no_id(connect, tls):
    client = connect(tls.mutual, tls_ca=tls.ca, timeout_ms=1500)
    assert outcome(client, "id") in ("TlsError", "DeadlineExceeded")
