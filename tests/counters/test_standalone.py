"""Counters on a standalone server: the calls, the routes, the commands and the state directory."""

import http.client
import json
import shutil
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from thriftpy2.protocol import TCompactProtocolFactory
from thriftpy2.rpc import make_client

from harness.processes import free_port
from snowflaked.counters.journal import WRITE_SLACK_NS
from snowflaked_client import Conflict, InvalidRequest, NotFound, RateLimited, Unavailable

KINDS = pytest.mark.parametrize("ordered", [False, True])


@pytest.fixture
def name():
    return f"c{uuid.uuid4().hex[:8]}"


@pytest.fixture
def client(server, connect):
    return connect(server)


@pytest.fixture
def counter(server, cli):
    def run(*arguments, **options):
        return cli("counter", *arguments, env=places(server), **options)

    return run


def places(server):
    return {"SNOWFLAKED_SERVER": server.address, "SNOWFLAKED_STATE_DIR": str(server.state_dir)}


def fetch(server, path, method="GET"):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=20)
    connection.request(method, path)
    response = connection.getresponse()
    return response.status, response.read().decode()


@KINDS
def test_callers_at_once_get_every_number_once(client, name, ordered):
    client.create_counter(name, ordered=ordered)
    with ThreadPoolExecutor(8) as pool:
        batches = list(pool.map(lambda count: client.get_counter_ids(name, count), [1, 7, 300, 1] * 25))
    assert sorted(number for batch in batches for number in batch) == list(range(1, 7726))


@KINDS
def test_a_counter_stops_at_its_max_until_that_is_raised(client, name, ordered):
    client.create_counter(name, start=5, max_value=9, ordered=ordered)
    assert client.get_counter_ids(name, 3) == [5, 6, 7]
    with pytest.raises(InvalidRequest, match="below its max, 9") as refusal:
        client.get_counter_ids(name, 3)
    assert refusal.value.max_count == 2
    assert client.get_counter_ids(name, 2) == [8, 9]
    client.raise_counter(name, max_value=10)
    assert client.get_counter_ids(name, 1) == [10]


def test_the_largest_number_is_issued_once(client, name):
    client.create_counter(name, start=2**63 - 2)
    assert client.get_counter_ids(name, 2) == [2**63 - 2, 2**63 - 1]
    with pytest.raises(InvalidRequest):
        client.get_counter_ids(name, 1)
    assert client.get_counter(name).next_value == 2**63 - 1


def test_a_counter_never_goes_down(client, name):
    client.create_counter(name)
    assert client.get_counter_ids(name, 1) == [1]
    client.raise_counter(name, next_value=50)
    assert client.get_counter_ids(name, 1) == [50]
    client.raise_counter(name, next_value=2)
    assert client.get_counter_ids(name, 1) == [51]
    with pytest.raises(Conflict):
        client.create_counter(name)
    client.delete_counter(name)
    with pytest.raises(NotFound):
        client.get_counter_ids(name, 1)
    assert client.create_counter(name, start=3, ordered=True).start == client.get_counter_ids(name, 1)[0] > 51


@KINDS
def test_nothing_is_reserved_faster_than_the_rate(client, name, ordered):
    client.create_counter(name, rate=1, burst=100, ordered=ordered)
    with pytest.raises(InvalidRequest) as refusal:
        client.get_counter_ids(name, 101)
    assert refusal.value.max_count == 100
    assert len(client.get_counter_ids(name, 100)) == 100
    with pytest.raises(RateLimited, match="--rate"):
        client.get_counter_ids(name, 90)


def test_bad_calls_are_refused(client, server, stub, idl, name):
    for bad in ("", "a/b", "..", "é", "a" * 129, "a\n"):
        with pytest.raises(InvalidRequest, match="not a counter's name"):
            client.create_counter(bad)
        with pytest.raises(InvalidRequest, match="not a counter's name"):
            client.get_counter_ids(bad, 1)
    for settings in ({"start": 0}, {"rate": -1}, {"start": 5, "max_value": 4}, {"burst": 10**13}):
        with pytest.raises(InvalidRequest):
            client.create_counter(name, **settings)
    with pytest.raises(idl.Unauthorized):
        stub(server).create_counter("wrong", idl.Counter(name=name))
    with pytest.raises(idl.InvalidRequest):
        stub(server).get_counter_ids("a", name, 0)
    with pytest.raises(idl.InvalidUserAgentError):
        stub(server).get_counter_ids("", name, 1)
    with pytest.raises(NotFound):
        client.get_counter(name)


def test_a_quota_applies_and_a_refused_call_costs_none(client, server, connect, name):
    client.create_counter(name)
    client.put_quota(name, 0.01, burst_s=500)
    try:
        limited = connect(server, useragent=name)
        with pytest.raises(NotFound):
            limited.get_counter_ids("unknown", 5)
        assert [limited.get_counter_ids(name, 1) for _ in range(5)] == [[1], [2], [3], [4], [5]]
        with pytest.raises(RateLimited):
            limited.get_counter_ids(name, 1)
        assert fetch(server, f"/api/segment/get/{name}")[0] == 429
    finally:
        client.delete_quota(name)


def test_small_numbers_in_the_compact_protocol(client, server, idl, name):
    client.create_counter(name)
    compact = make_client(idl.Snowflaked, "127.0.0.1", server.port, proto_factory=TCompactProtocolFactory())
    assert compact.get_counter_ids("a", name, 9000) == list(range(1, 9001))
    compact.close()


def test_the_routes(client, server, name):
    client.create_counter(name)
    assert fetch(server, f"/v1/counters/{name}/id") == (200, "1\n")
    assert fetch(server, f"/v1/counters/{name}/id", "HEAD") == (200, "")
    assert fetch(server, f"/api/segment/get/{name}") == (200, "2")
    status, body = fetch(server, f"/v1/counters/{name}/ids?count=1000")
    assert (status, json.loads(body)) == (200, {"ids": [str(number) for number in range(3, 1003)]})
    assert fetch(server, f"/v1/counters/{name}/ids?count=0")[0] == 400
    for path in ("/v1/counters/no/id", "/v1/counters/no/ids?count=2", "/api/segment/get/%C3%A9"):
        assert fetch(server, path)[0] == fetch(server, path, "HEAD")[0] == 404


def test_the_metrics_name_a_bounded_number_of_counters(new_server, connect):
    server = new_server().start()
    client = connect(server)
    for number in range(103):
        client.create_counter(f"c{number}", max_value=100_000)
        client.get_counter_ids(f"c{number}", 1)
    client.raise_counter("c102", next_value=90_001)
    text = server.http("/metrics")[1]
    for gauge in ("reserve_seconds", "used_ratio"):
        assert text.count(f"\nsnowflaked_counters_{gauge}{{") == 100
    assert server.metric("snowflaked_counters") == 103
    assert server.metric("snowflaked_counters_used_ratio", counter="c102") == 0.9


def test_the_commands(counter, name):
    made = counter("create", name, "--start", 7, "--max", 2**31 - 1, "--ordered", "--json")
    settings = {"name": name, "start": "7", "max_value": "2147483647", "ordered": True}
    assert json.loads(made.stdout) == settings | {"rate": 2147, "burst": 21470, "next_value": "7"}
    assert "can only rise" in counter("raise", name, "--max", 100, status=2).stderr
    counter("raise", name, "--to", 100)
    shown = counter("show", name).stdout.splitlines()[1].split()
    assert shown == [name, "ordered", "7", "100", "2147483647", "2147", "21470"]
    assert name in [each["name"] for each in json.loads(counter("list", "--json").stdout)]
    counter("delete", name)
    assert "starts at 100, above the deleted" in counter("create", name).stderr


def test_a_clean_stop_leaves_no_gap_and_a_crash_no_repeat(new_server, connect, take):
    server = new_server().start()
    connect(server).create_counter("plain"), connect(server).create_counter("ordered", ordered=True)
    assert take(server, "plain", 3) == take(server, "ordered", 3) == [1, 2, 3]
    server.stop()
    server.start()
    assert take(server, "plain") == take(server, "ordered") == [4]
    server.kill()
    server.start()
    assert take(server, "plain")[0] > 4
    assert take(server, "ordered") == [5]


def replace_directory(copy, server):
    shutil.rmtree(server.state_dir)
    shutil.copytree(copy, server.state_dir)


def restore_changed_files(copy, server):
    """As rsync does. It skips the lock file, which never changes."""
    time.sleep(WRITE_SLACK_NS / 1e9)
    for name in ("state", "counters"):
        shutil.copy2(copy / name, server.state_dir)


def restore_and_fail_to_join(copy, server):
    replace_directory(copy, server)
    server.flags = ["--zookeeper", f"127.0.0.1:{free_port()}"]
    server.start(ready=False).stop()
    server.flags = []


@pytest.mark.parametrize("restore", [replace_directory, restore_changed_files, restore_and_fail_to_join])
def test_an_old_copy_of_the_state_directory_repeats_nothing(new_server, connect, take, tmp_path, restore):
    server = new_server().start()
    for name in ("plain", "ordered"):
        connect(server).create_counter(name, ordered=name == "ordered", rate=1000, burst=10_000)
    server.stop()
    shutil.copytree(server.state_dir, tmp_path / "copy")
    server.start()
    highest = {name: take(server, name, 10_000)[-1] for name in ("plain", "ordered")}
    server.kill()
    restore(tmp_path / "copy", server)
    server.start()
    for name, number in highest.items():
        assert number < take(server, name)[0] < 200_000
        assert f"Counter {name} jumped by" in server.log()
    assert server.metric("snowflaked_counters_jumps_total") == 2


def test_no_number_is_issued_that_the_disk_has_not_taken(new_server, connect, take):
    server = new_server().start()
    client = connect(server)
    client.create_counter("c", ordered=True)
    assert take(server, "c") == [1]
    file = server.state_dir / "counters"
    file.unlink()
    file.mkdir()
    with pytest.raises(Unavailable, match="Cannot write"):
        client.get_counter_ids("c", 1)
    file.rmdir()
    (last,) = take(server, "c")
    server.kill()
    assert take(server.start(), "c") == [last + 1]
