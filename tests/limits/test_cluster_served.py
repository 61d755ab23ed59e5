"""Cluster quotas on real servers. The rates are so slow that nothing refills during a test."""

import json
import re
import subprocess

import pytest

from harness.certificates import Authority
from harness.processes import wait_for
from harness.release import RELEASES, released_python
from snowflaked_client import Client, InvalidRequest, Quota, RateLimited, UnsupportedCall

SLOW = {"rate": 0.002, "burst_s": 50_000, "scope": "cluster"}  # 100 IDs, and 500 s for each one more


def connect(server, useragent="team-a", **options):
    return Client(
        server.address, useragent=useragent, admin_token=server.admin_token, timeout_s=30, **options
    )


def left(client):
    """How many of the 100 IDs are left, if any is gone. Asking for all is refused, and so costs nothing."""
    with pytest.raises(RateLimited) as refused:
        client.get_ids(100)
    return 100 - round(refused.value.retry_after_ms / 500_000)


def asked(server):
    return server.metric("snowflaked_calls_total", method="read_quota_grants")


def failing(server):
    return server.metric("snowflaked_quota_peers_failing")


def test_peers_debit_each_other_through_a_freeze_a_death_and_a_restart(new_server, hosts, cli):
    one, two = (new_server("--zookeeper", hosts, "--quota", "other=5").launch() for _ in range(2))
    with connect(one.wait_until()) as a, connect(two.wait_until(), "team-b") as b:
        wait_for(lambda: a.get_quota_use().servers_counted == b.get_quota_use().servers_counted == 2, "peers")
        assert asked(one) == asked(two) == 0
        admin = ("--server", one.address, "--state-dir", one.state_dir)
        cli("quota", "set", "team-*", 0.002, "--burst-s", 50_000, "--scope", "cluster", *admin)
        wait_for(lambda: len(b.list_quotas()) == 2, "the quota")
        a.get_ids(30), b.get_ids(20)
        wait_for(lambda: left(a) == left(b) == 50, "the debits")

        two.pause()
        wait_for(lambda: failing(one) == 1, "the frozen peer to be noticed")
        a.get_ids(10)
        assert a.get_quota_use().servers_counted == 1
        two.resume()
        wait_for(lambda: left(b) == 40 and failing(one) == 0, "the thawed peer to catch up")

        two.kill()
        wait_for(lambda: "do not count the IDs of" in one.log() and failing(one) == 1, "the dead peer")
        a.get_ids(10)
        two.start()
        b.get_ids(5)
        wait_for(lambda: (left(a), left(b)) == (25, 45), "the debits after the restart")  # b forgot its 20

        a.put_quota("busy", 1e9)
        wait_for(lambda: len(b.list_quotas()) == 3, "the quota")
        with connect(two, "busy") as busy:
            wait_for(lambda: busy.get_ids(100) and a.get_quota_use().ids_per_s.get("busy"), "the peer's use")
        assert a.get_quota_use().ids_per_s["other"] == 0


def test_peers_debit_each_other_over_mutual_tls(new_server, hosts, tmp_path):
    ca = Authority(tmp_path / "ca")
    identity = ca.issue()
    tls = ("--tls-cert", identity.cert, "--tls-key", identity.key, "--tls-client-ca", ca.cert)
    servers = [new_server("--zookeeper", hosts, *tls).launch() for _ in range(2)]
    a, b = (connect(server.wait_until(), tls=ca.client_context(identity)) for server in servers)
    with a, b:
        a.put_quota("*", **SLOW)
        wait_for(b.list_quotas, "the quota")
        a.get_ids(30), b.get_ids(20)
        wait_for(lambda: left(a) == left(b) == 50, "the debits")


def test_a_server_of_another_cluster_at_a_listed_address_debits_nothing(new_server, hosts, kazoo, chroot):
    ours, stranger = new_server("--zookeeper", hosts).launch(), new_server().launch()
    with connect(ours.wait_until()) as a, connect(stranger.wait_until()) as b:
        for client in (a, b):
            client.put_quota("team-a", **SLOW)
            client.get_ids(30)
        (listed,) = kazoo.get_children(servers := f"{chroot}/snowflaked/servers")
        kazoo.create(f"{servers}/{listed.replace(str(ours.port), str(stranger.port))}", b'{"format": 1}')
        wait_for(lambda: "of another cluster" in ours.log(), "the stranger to be asked")
        assert left(a) == 70 and a.get_quota_use().servers_counted == 1


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_server_refuses_what_is_new_and_shares_the_rest(
    new_server, hosts, kazoo, chroot, cli, release
):
    new, old = new_server("--zookeeper", hosts), new_server("--zookeeper", hosts)
    old.program = [*released_python(release), "-m", "snowflaked", "serve"]
    with connect(old.start()) as to_old, connect(new.start()) as to_new:
        with pytest.raises(UnsupportedCall):
            to_old.put_quota("team-a", **SLOW)
        with pytest.raises(InvalidRequest):
            to_old.put_quota("team-*", 5)
        assert to_old.list_quotas() == []

        to_old.put_quota("theirs", 5), to_new.put_quota("ours", 5)
        stored = [kazoo.get(f"{chroot}/snowflaked/quotas/{name}")[0] for name in ("ours", "theirs")]
        assert len({re.sub(rb'"changed_ms": \d+, ', b"", data) for data in stored}) == 1
        wait_for(lambda: Quota("ours", 5, 1, 0, 0, "stored", "server") in to_old.list_quotas(), "the quota")

        to_new.put_quota("team-a", **SLOW), to_new.put_quota("team-*", 1)
        wait_for(lambda: old.log().count("has format 2") >= 2, "the newer quotas to be left alone")
        wait_for(lambda: failing(new) == 1 and "older release" in new.log(), "the older peer to be noticed")
        assert len(to_old.get_ids(1000) + to_new.get_ids(100)) == 1100 and left(to_new) == 0
    partial = cli("quota", "list", "--server", new.address)
    assert "1 of 2 servers" in partial.stderr and partial.stdout.split()[6:8] == ["scope", "used_per_s"]
    assert "older release" in cli("quota", "list", "--server", old.address).stderr
    listing = [*released_python(release), "-m", "snowflaked", "quota", "list", "--server", new.address]
    assert "team-*" in subprocess.check_output(listing, text=True)


def test_a_backup_keeps_a_cluster_quota_in_its_format(new_server, hosts, kazoo, chroot, cli):
    with connect(new_server("--zookeeper", f"{hosts}/old").start()) as client:
        client.put_quota("team-*", **SLOW)
    saved = cli("backup", "--zookeeper", f"{hosts}/old").stdout
    cli("restore", "-", "--exact", "--zookeeper", f"{hosts}/new", stdin=saved)
    old, new = (
        json.loads(kazoo.get(f"{chroot}/{at}/snowflaked/quotas/team-%2A")[0]) for at in ("old", "new")
    )
    assert (new["format"], new["body"]) == (2, old["body"]) and new["body"]["scope"] == "cluster"
