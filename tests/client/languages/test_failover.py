"""The C++ and Ruby examples move to the next server when that can help, and only then."""

from types import SimpleNamespace

import pytest

from client.languages.examples import BUILD_TIMEOUT_S, SOURCES, ask, in_each_language
from client.languages.peers import Port, Relay, Silent, Unreachable
from snowflaked.ids.layout import Layout
from snowflaked_client import Client

pytestmark = pytest.mark.timeout(BUILD_TIMEOUT_S)


@pytest.fixture(params=SOURCES)
def language(request, built):
    return request.param


@pytest.fixture(scope="module")
def first(start_server):
    return start_server("--worker-id", 1)


@pytest.fixture(scope="module")
def second(start_server):
    return start_server("--worker-id", 2)


@pytest.fixture(scope="module", params=["InvalidSystemClock", "Unavailable"])
def refusing(request, start_server):
    """A server that is up, and answers a call for IDs with this error."""
    with Port() as no_zookeeper:
        if request.param == "Unavailable":
            server = start_server("--zookeeper", no_zookeeper.address, ready=False)
        else:
            server = start_server(steppable_clock=True)
            with Client([server.address]) as client:
                client.get_id()
            server.set_clock(-3_600_000)
        server.error = request.param
        yield server


def workers(done):
    return [Layout().decompose(id_).worker_id for id_ in done.ids]


def test_a_dead_port_is_passed_over_once(language, second):
    with Port() as dead:
        done = ask(language, [dead, second])
    assert workers(done) == [2, 2, 2, 2]
    assert done.stderr.count(f"{dead.address} failed: ") == 1


@pytest.mark.parametrize("stuck_port", [Silent, Unreachable])
def test_a_server_that_hangs_is_passed_over(built, second, stuck_port):
    with stuck_port() as stuck:
        results = in_each_language(lambda language: ask(language, [stuck, second]), SOURCES)
    for language, done in results.items():
        assert workers(done) == [2, 2, 2, 2], language
        assert done.stderr.count(f"{stuck.address} failed: ") == 1, language


def test_the_http_port_is_passed_over(built, first, second):
    http = SimpleNamespace(address=f"127.0.0.1:{first.http_port}")
    for language, done in in_each_language(lambda language: ask(language, [http, second]), SOURCES).items():
        assert workers(done) == [2, 2, 2, 2], language


def test_a_refused_get_id_goes_to_the_next_server(language, refusing, second):
    done = ask(language, [refusing, second])
    assert workers(done) == [2, 2, 2, 2]
    assert f"{refusing.address} failed: " in done.stderr
    assert refusing.error in done.stderr


def test_a_refused_batch_goes_to_the_next_server(language, first, refusing, second):
    with Relay(first, refusing, first) as turns_bad:
        done = ask(language, [turns_bad, second])
    assert workers(done) == [1, 2, 2, 2]
    assert b"get_ids" in turns_bad.requests[1]


def test_a_server_that_dies_between_calls_is_left_for_the_next(language, first, second):
    with Relay(first) as dying:
        assert workers(ask(language, [dying, second])) == [1, 2, 2, 2]


def test_a_stale_connection_to_the_only_server_is_replaced(language, first):
    with Relay(first) as forgetful:
        assert workers(ask(language, [forgetful])) == [1, 1, 1, 1]
    assert forgetful.connections == 3


def test_when_every_server_fails_each_was_tried_once(language):
    with Port() as dead, Relay() as hangs_up:
        done = ask(language, [dead, hangs_up], status=2)
    assert done.stdout == ""
    assert done.stderr.count(f"{dead.address} failed: ") == 1
    assert hangs_up.connections == 1
    assert done.stderr.splitlines()[-1].startswith("Error: ")


def test_a_quota_is_not_evaded_through_the_next_server(language, first):
    useragent = f"example-{language}"
    with (
        Client([first.address], useragent=useragent, admin_token=first.admin_token) as client,
        Silent() as spare,
    ):
        client.put_quota(useragent, 0.01)
        try:
            client.get_id()
            done = ask(language, [first, spare], status=2)
        finally:
            client.delete_quota(useragent)
        assert not spare.was_called
    assert "Error: RateLimited" in done.stderr
