"""Quotas on real servers. The rates are so slow that nothing refills during a test."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from thriftpy2.thrift import TApplicationException

from harness.processes import wait_for


def listed(client):
    return {quota.useragent: (quota.rate, quota.source) for quota in client.list_quotas()}


def test_a_quota_limits_single_ids_and_batches_and_nobody_else(server, stub, idl):
    client = stub(server)
    client.put_quota(server.admin_token, idl.Quota("limited", 0.001, burst_s=20_000))
    with pytest.raises(idl.InvalidRequest) as too_large:
        client.get_ids("limited", 21)
    assert too_large.value.max_count == 20
    assert len({*client.get_ids("limited", 12), *(client.get_id("limited") for _ in range(8))}) == 20
    with pytest.raises(TApplicationException, match=r"^RateLimited.*retry_after_ms=\d+$"):
        client.get_id("limited")
    with pytest.raises(idl.RateLimited) as limited:
        client.get_ids("limited", 2)
    assert 1_900_000 < limited.value.retry_after_ms <= 2_000_000
    assert len(client.get_ids("unlimited", 1000)) == 1000
    assert server.metric("snowflaked_quota_refusals_total", useragent="limited") == 3
    client.delete_quota(server.admin_token, "limited")
    assert client.get_id("limited") > 0


def test_a_call_over_its_quota_waits_where_the_quota_allows(server, stub, idl):
    client = stub(server)
    client.put_quota(server.admin_token, idl.Quota("patient", 100, burst_s=0.2, max_wait_ms=5000))
    started = time.monotonic()
    for _ in range(3):
        client.get_ids("patient", 20)
    assert time.monotonic() - started >= 0.39
    assert server.metric("snowflaked_quota_refusals_total", useragent="patient") == 0
    client.delete_quota(server.admin_token, "patient")


def test_a_waiting_call_holds_up_no_other_connection(new_server, stub, idl):
    server = new_server().start()
    client, waiter = stub(server), stub(server)
    client.put_quota(server.admin_token, idl.Quota("waiter", 1, burst_s=50, max_wait_ms=55_000))
    waiter.get_ids("waiter", 50)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(waiter.get_ids, "waiter", 50)
        wait_for(lambda: server.metric("snowflaked_quota_waits_total", useragent="waiter") == 1, "the wait")
        assert client.get_id("bystander") > 0 and not waiting.done()
        assert 30 < server.metric("snowflaked_quota_wait_seconds_total", useragent="waiter") <= 50
        server.kill()


def test_a_bad_change_is_refused_and_stores_nothing(server, stub, idl):
    client = stub(server)
    before = listed(client)
    for quota in (idl.Quota(), idl.Quota("job"), idl.Quota("../x", 1), idl.Quota("job", float("nan"))):
        with pytest.raises(idl.InvalidRequest):
            client.put_quota(server.admin_token, quota)
    with pytest.raises(idl.Unauthorized):
        client.put_quota("wrong", idl.Quota("job", 1))
    with pytest.raises(idl.NotFound):
        client.delete_quota(server.admin_token, "job")
    assert listed(client) == before


def test_the_commands_change_quotas_which_outlast_a_restart(new_server, cli):
    server = new_server("--quota", "job=5").start()
    admin = ("--server", server.address, "--state-dir", server.state_dir)
    assert "settings" in cli("quota", "remove", "job", *admin, status=2).stderr
    assert "stored" in cli("quota", "set", "job=0.5", *admin).stdout
    cli("quota", "set", "*", 100, "--max-wait-ms", 20, *admin)
    server.kill()
    server.start(ready=False)
    defaults = {"burst_s": 1, "warmup_s": 0, "source": "stored", "scope": "server"}
    defaults |= {"used_per_s": 0, "servers": 1, "servers_counted": 1}
    assert json.loads(cli("quota", "list", "--json", "--server", server.address).stdout) == [
        {"useragent": "*", "rate": 100, "max_wait_ms": 20, **defaults},
        {"useragent": "job", "rate": 0.5, "max_wait_ms": 0, **defaults},
    ]
    last_row = cli("quota", "remove", "job", *admin).stdout.splitlines()[-1]
    assert last_row.split() == ["job", "5", "1", "0", "0", "settings", "server"]


def test_a_stored_quota_reaches_every_server_and_counts_on_each(new_server, hosts, stub, idl, kazoo, chroot):
    servers = [new_server("--zookeeper", hosts).launch() for _ in range(2)]
    here, there = (stub(server.wait_until()) for server in servers)
    here.put_quota(servers[0].admin_token, idl.Quota("*", 0.001, burst_s=5000))
    wait_for(lambda: listed(there) == {"*": (0.001, "stored")}, "the quota")
    assert len(here.get_ids("job", 5) + there.get_ids("job", 5)) == 10

    kazoo.set(f"{chroot}/snowflaked/quotas/%2A", b'{"format": 1, "body": {"rate": -1}}')
    wait_for(lambda: servers[1].metric("snowflaked_quotas_damaged") == 1, "the damage")
    with pytest.raises(idl.RateLimited):
        there.get_ids("job", 1)
    here.delete_quota(servers[0].admin_token, "*")
    wait_for(lambda: listed(there) == {}, "the removal")
