import asyncio
import copy
import dataclasses
import inspect
import pickle
import ssl
import subprocess
import sys

import pytest

import snowflaked_client as package
from harness.processes import wait_for
from snowflaked_client import (
    AsyncClient,
    Client,
    Conflict,
    IdLayout,
    InvalidRequest,
    InvalidUserAgentError,
    NotFound,
    Quota,
    RateLimited,
    Ring,
    SnowflakedError,
    Trace,
    Unauthorized,
)
from snowflaked_client._api.settings import read_addresses
from snowflaked_client._common.address import parse_address


@pytest.fixture
def admin(connect, server, name):
    return connect(server.address, useragent=name, admin_token=server.admin_token)


def test_both_clients_have_every_call_of_the_idl_with_the_same_arguments(idl):
    calls = {*idl.Snowflake.thrift_services, *idl.Snowflaked.thrift_services, "close"}
    calls -= {"put_cluster_quota", "read_quota_grants", "read_quota_rates"}  # a scope, and calls for servers
    calls -= {"read_health", "read_cluster"}  # for `snowflaked health`, and before a repair
    calls = calls - {"read_ring", "change_ring", "get_ring_points"} | {"update_ring_nodes"}
    calls |= {"follow_ring", "get_counter_id"}
    for client in (Client, AsyncClient):
        assert {name for name in dir(client) if not name.startswith("_")} == calls
    for call in calls:
        blocking, awaited = getattr(Client, call), getattr(AsyncClient, call)
        assert inspect.signature(blocking) == inspect.signature(awaited)
        assert inspect.iscoroutinefunction(awaited)
        assert blocking.__doc__ and blocking.__doc__ == awaited.__doc__
        assert blocking.__qualname__ == f"Client.{call}" and "Call[" not in str(inspect.signature(blocking))


def test_the_values_have_the_fields_of_the_idl(idl):
    values = [getattr(package, name) for name in package.__all__ if hasattr(idl, name)]
    for value in filter(dataclasses.is_dataclass, values):
        expected = [spec[1] for spec in getattr(idl, value.__name__).thrift_spec.values()]
        expected += ["down", "zones"] * (value is Ring)  # from its nodes
        assert [field.name for field in dataclasses.fields(value)] == expected
    assert len(values) == 19  # with the eight errors


def test_ids_rise_and_decode_to_the_server_that_gave_them(connect, trio):
    client = connect(trio[2].address)
    before = client.get_timestamp()
    ids = [client.get_id(), *client.get_ids(10_000), *client.get_ids(1), client.get_id()]
    assert ids == sorted(set(ids)) and len(ids) == 10_003
    parts = client.decode_id(ids[0])
    assert (
        (parts.datacenter_id, parts.worker_id)
        == (client.get_datacenter_id(), client.get_worker_id())
        == (2, 3)
    )
    assert before <= parts.timestamp_ms <= client.get_timestamp()
    info = client.describe()
    assert (info.ready, info.reason, info.worker_id, info.cluster_id) == (True, None, 3, None)
    assert info.layout == IdLayout(1288834974657, 5, 5, 12)


def test_a_ring_is_made_changed_read_and_deleted(admin, name, server, stub):
    made = admin.put_ring(name, {"a": 2, "é": 1}, algorithm="crc32", virtual_nodes=20)
    assert made == admin.get_ring(name) == Ring(name, {"a": 2, "é": 1}, "crc32", 20, 1)
    assert admin.add_ring_nodes(name, iter(["c", "d"])).nodes == {"a": 2, "c": 1, "d": 1, "é": 1}
    ring = admin.remove_ring_nodes(name, {"d": 1})
    assert name in admin.list_rings()

    keys = [f"ключ-{number}" for number in range(10_000)]
    owners = admin.lookup_many(name, iter(keys))
    assert owners == stub(server).lookup_many(name, keys) and set(owners) == {"a", "c", "é"}
    assert admin.lookup(name, keys[0]) == admin.lookup_replicas(name, keys[0], 2)[0] == owners[0]

    with pytest.raises(Conflict):
        admin.put_ring(name, ["z"], version=1)
    with pytest.raises(Conflict):
        admin.delete_ring(name, version=1)
    assert admin.delete_ring(name, version=ring.version) is None
    with pytest.raises(NotFound, match=name):
        admin.get_ring(name)


@pytest.mark.parametrize("algorithm", ["ketama", "libmemcached", "fnv1_32", "crc32"])
def test_an_algorithm_has_its_number_in_the_idl(server, stub, idl, name, algorithm):
    with Client(server.address, admin_token=server.admin_token) as client:
        assert client.put_ring(name, ["a"], algorithm=algorithm).algorithm == algorithm
        assert stub(server).get_ring(name).algorithm == getattr(idl.RingAlgorithm, algorithm.upper())
        client.delete_ring(name)


def test_a_quota_is_stored_and_its_refusal_comes_at_once_with_the_wait(connect, admin, relay, name):
    quota = admin.put_quota(name, 0.01, burst_s=200)
    assert quota == Quota(name, 0.01, 200, 0, 0, "stored") and quota in admin.list_quotas()
    client = connect(relay.address, useragent=name, timeout_s=600)
    with pytest.raises(RateLimited) as refusal:
        for _ in range(5):
            relay.calls.clear()
            client.get_id()
    assert relay.methods == ["get_id"]
    assert refusal.value.retry_after_ms > 1000 and "retry_after_ms=" not in refusal.value.message
    with pytest.raises(InvalidRequest) as refusal:
        client.get_ids(5000)
    assert 0 < refusal.value.max_count < 5000
    admin.delete_quota(name)
    assert client.get_id()


def test_the_ledger_names_who_was_given_an_id(admin, name):
    id = admin.get_id()
    wait_for(lambda: admin.trace_id(id) == Trace("issued", name))
    page = wait_for(lambda: (page := admin.read_ledger(useragent=name)).chunks and page)
    assert {(chunk.useragent, type(chunk.bitmap)) for chunk in page.chunks} == {(name, bytes)}


def test_a_missing_or_wrong_token_is_unauthorized(connect, server):
    with pytest.raises(Unauthorized, match="admin_token="):
        connect(server.address).delete_ring("any")
    with pytest.raises(Unauthorized):
        connect(server.address, admin_token="wrong").delete_ring("any")


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda client: client.decode_id(2**63), "id is out of range"),
        (lambda client: client.decode_id("12"), "id must be an int, not str"),
        (lambda client: client.get_ids(0), "from 1 to 10,000"),
        (lambda client: client.get_ids(10_001), "from 1 to 10,000"),
        (lambda client: client.get_ids(10**5000), "count is out of range"),
        (lambda client: client.lookup_replicas("r", "k", 2**31), "32-bit"),
        (lambda client: client.lookup("r", "\udc80"), "key must be valid Unicode"),
        (lambda client: client.lookup_many("r", ["a", "\udc80"]), "Each of keys must be valid Unicode"),
        (lambda client: client.lookup("r", 7), "key must be a str"),
        (lambda client: client.lookup("r", None), "key must be a str"),
        (lambda client: client.lookup("r", "k" * 5_000_000), "too large"),
        (lambda client: client.lookup_many("r", ["k"] * 40_000), "too large"),
        (lambda client: client.lookup_many("r", "key"), "not one str"),
        (lambda client: client.lookup_many("r", ["a", b"b"]), "Each of keys must be a str"),
        (lambda client: client.put_ring("r", "node"), "not one str"),
        (lambda client: client.put_ring("r", {"a": 1.5}), "weight must be an int"),
        (lambda client: client.put_ring("r", ["a"], algorithm="md5"), "ketama, libmemcached"),
        (lambda client: client.put_quota("a", "9"), "rate must be a number"),
        (lambda client: client.put_quota("a", 10**400), "rate is out of range"),
    ],
)
def test_an_argument_that_does_not_fit_is_refused_before_anything_is_sent(connect, relay, call, complaint):
    with pytest.raises(InvalidRequest, match=complaint):
        call(connect(relay.address, admin_token="token"))
    assert not relay.calls


@pytest.mark.parametrize(
    "options",
    [
        {"servers": []},
        {"servers": "host:port"},
        {"servers": 7609},
        {"zookeeper": "a b"},
        {"zookeeper": ["zk:2181"]},
        {"timeout_s": 0},
        {"timeout_s": float("nan")},
        {"timeout_s": None},
        {"attempt_timeout_s": float("inf")},
        {"prefetch": True},
        {"prefetch": 10_001},
        {"prefetch_max_age_s": -1},
        {"max_connections": 0},
        {"datacenter_id": "1"},
        {"max_connection_age_s": 0},
        {"ordered": "false"},
        {"retry": 3},
        {"fail_fast": 1},
        {"discover": True, "zookeeper": "127.0.0.1:2181"},
        {"on_attempt": "print"},
        {"tls": "ca.pem"},
        {"tls_ca": "/no/such/file.pem"},
        {"tls_ca": b"-----BEGIN"},
        {"tls_ca": __file__, "tls": False},
        {"tls_key": __file__},
    ],
    ids=lambda options: str(options).replace(__file__, "a file"),
)
def test_a_bad_option_is_refused_when_the_client_is_made(options):
    with pytest.raises(ValueError, match=r"(?i)address|server|" + next(iter(options))):
        Client(**options)


@pytest.mark.parametrize(
    ("text", "suggested"),
    [("7609", 7609), (" 7610 ", 7610), ("7610.", 7610), ("0:7611", 7611), ("2130706433", 7609), ("0", 7609)],
)
def test_a_host_of_digits_alone_is_refused(text, suggested):
    with pytest.raises(ValueError, match=rf"cannot be a number.* 127\.0\.0\.1:{suggested}\.$"):
        parse_address(text)


def test_a_host_and_port_in_a_tuple_are_refused_and_names_with_digits_are_not():
    with pytest.raises(ValueError, match=r"one string, as in 127\.0\.0\.1:7609"):
        read_addresses(("127.0.0.1", 7609), discovering=False)
    for host in ("10.0.0.1", "7609.example.com", "3com", "402913857261"):  # the last is Docker's kind
        assert parse_address(host) == (host, 7609)


def test_an_admin_token_may_end_in_a_newline(connect, server, name):
    client = connect(server.address, admin_token=(server.state_dir / "admin-token").read_text() + "\r\n")
    assert client.put_ring(name, ["a"]).version == 1
    client.delete_ring(name)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_has_the_options_and_none_of_the_prefetched_ids(server, name, duplicate):
    options = {"useragent": name, "admin_token": server.admin_token, "prefetch_max_age_s": 600}
    with Client(server.address, prefetch=100, **options) as client:
        first = client.get_id()
        with duplicate(client) as twin:
            theirs = twin.get_id()
            wait_for(lambda: twin.trace_id(theirs) == Trace("issued", name))
        assert first < max(client.get_id() for _ in range(99)) < theirs
    assert asyncio.run(duplicate(AsyncClient(server.address, **options)).get_id()) > theirs


def test_a_pickle_holds_every_option():
    client = Client(zookeeper="127.0.0.1:2181/ids", ordered=True, tls_ca=__file__)
    assert client.__getstate__().keys() == inspect.signature(Client).parameters.keys()
    assert pickle.loads(pickle.dumps(client)).__getstate__() == client.__getstate__()


def test_a_client_with_a_context_can_be_copied_and_says_why_it_cannot_be_pickled():
    client = Client(tls=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    assert copy.deepcopy(client)._settings.tls is client._settings.tls
    with pytest.raises(TypeError, match="tls_ca"):
        pickle.dumps(client)


def test_a_bad_useragent_is_refused_when_the_client_is_made():
    with pytest.raises(InvalidUserAgentError):
        Client(useragent="two words")


def test_every_error_survives_pickling():
    kinds = [kind for kind in vars(package).values() if inspect.isclass(kind) and issubclass(kind, Exception)]
    for error in [
        *(kind("why") for kind in kinds),
        RateLimited("why", 7),
        InvalidRequest("why", max_count=3),
    ]:
        twin = pickle.loads(pickle.dumps(error))
        assert isinstance(twin, SnowflakedError)
        assert (type(twin), str(twin), vars(twin)) == (type(error), "why", vars(error))


def test_getting_ids_imports_nothing_heavy(server):
    program = (
        "import sys, snowflaked_client\n"
        f"client = snowflaked_client.Client({server.address!r})\n"
        "print(client.get_id() < client.get_ids(2)[0])\n"
        "print({'thriftpy2', 'kazoo', 'asyncio', 'ssl'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True\nset()\n"


def test_prefetching_leaves_none_of_a_small_quota_unused(connect, admin, server, name):
    admin.put_quota(name, 0.01, burst_s=2500)
    client, ids = connect(server.address, useragent=name, prefetch=1000, prefetch_max_age_s=600), set()
    with pytest.raises(RateLimited):
        for _ in range(100):
            ids.add(client.get_id())
    with pytest.raises(RateLimited):
        admin.get_id()
    assert ids
    admin.delete_quota(name)
