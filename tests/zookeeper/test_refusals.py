"""A ZooKeeper whose settings keep us out, or limit us. Each message must name the setting."""

import contextlib

import pytest
from kazoo.client import KazooClient

from harness.processes import wait_for
from harness.zookeeper import ZooKeeper, ensemble
from snowflaked_client import Client, InvalidRequest, SnowflakedError

pytestmark = pytest.mark.full

MAX_BUFFER = 20_000
LOCAL_SESSIONS = {"localSessionsEnabled": "true", "standaloneEnabled": "false"}  # a setting of ensembles


@contextlib.contextmanager
def running(node, settings):
    node.settings |= settings
    try:
        yield node.start()
    finally:
        node.kill()


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    """Enforces quotas and a small jute.maxbuffer. It has local sessions too, in the way that we advise."""
    [node] = ensemble(tmp_path_factory.mktemp("limited"), 1)
    node.env["JAVA_TOOL_OPTIONS"] = f"-Djute.maxbuffer={MAX_BUFFER}"
    with running(node, LOCAL_SESSIONS | {"localSessionsUpgradingEnabled": "true", "enforceQuota": "true"}):
        yield node


@pytest.fixture
def set_quota(limited):
    """Does what zkCli's `setquota` does with -N or -B."""
    client = KazooClient(limited.address)
    client.start()

    def set_quota(path, znodes=-1, size=-1):
        client.ensure_path(path)
        limits = f"count=-1,bytes=-1=;byteHardLimit={size};countHardLimit={znodes}"
        client.create(f"/zookeeper/quota{path}/zookeeper_limits", limits.encode(), makepath=True)
        client.create(f"/zookeeper/quota{path}/zookeeper_stats", b"count=0,bytes=0")

    yield set_quota
    client.stop()
    client.close()


def says(server, words):
    try:
        wait_for(lambda: words in server.http("/readyz")[1] and words in server.log(), repr(words))
    except TimeoutError:
        pytest.fail(f"No {words!r} in:\n{server.http('/readyz')}\n{server.log()[-1500:]}")


def why_no_id(client):
    with pytest.raises(SnowflakedError) as caught:
        client.get_id()
    return str(caught.value)


def test_local_sessions_that_cannot_be_upgraded_are_named(new_server, tmp_path):
    with running(*ensemble(tmp_path, 1), LOCAL_SESSIONS) as node:
        says(new_server("--zookeeper", node.address).launch(), "Set localSessionsUpgradingEnabled=true")


def test_required_sasl_is_named_and_the_advice_works(new_server, tmp_path):
    sasl = {"authProvider.1": "org.apache.zookeeper.server.auth.SASLAuthenticationProvider"}
    with running(ZooKeeper(tmp_path), sasl | {"sessionRequireClientSASLAuth": "true"}) as node:
        server = new_server("--zookeeper", node.address, env={"SNOWFLAKED_ZOOKEEPER_AUTH": "a:b"}).launch()
        says(server, "cannot use SASL")
        with Client(zookeeper=node.address, timeout_s=0.5) as client:
            wait_for(lambda: "cannot use SASL" in why_no_id(client))
        assert "Connected to ZooKeeper" not in server.log()
        assert "quorum" not in server.log()
    del node.settings["sessionRequireClientSASLAuth"]
    with running(node, {"enforce.auth.enabled": "true", "enforce.auth.schemes": "sasl,digest"}):
        server.wait_until("/readyz")


def test_a_change_over_a_limit_is_refused_and_not_in_doubt(new_server, limited, set_quota, chroot):
    server = new_server("--zookeeper", limited.address + chroot).start()

    def nodes(count):
        return [f"{n:0100}" for n in range(count)]

    def refused(setting, change, *arguments):
        with pytest.raises(InvalidRequest, match=setting) as caught:
            change(*arguments)
        assert "may have happened" not in str(caught.value)
        # ZooKeeper hangs up on a request that is too large.
        wait_for(lambda: "ZooKeeper: connected" in server.http("/readyz")[1])

    with Client(server.address, admin_token=server.admin_token, timeout_s=20) as client:
        fits = client.put_ring("cache", nodes(100))
        set_quota(f"{chroot}/snowflaked/quotas", znodes=1)
        set_quota(f"{chroot}/snowflaked/counters", znodes=1)
        refused("listquota", client.put_quota, "batch", 100)
        refused("listquota", client.create_counter, "orders")
        refused("jute.maxbuffer", client.put_ring, "cache", nodes(200))
        refused("jute.maxbuffer", client.put_ring, "new", nodes(200))
        assert client.put_ring("cache", nodes(101)).version == fits.version + 1


def test_a_ready_server_that_is_kept_out_of_discovery_logs_why(new_server, limited, set_quota, chroot):
    set_quota(f"{chroot}/snowflaked/servers", znodes=1)
    server = new_server("--zookeeper", limited.address + chroot).start()
    wait_for(lambda: f"no room for {chroot}/snowflaked/servers/" in server.log())


@pytest.mark.parametrize("folder", ["clock", "slots"])
def test_a_quota_that_keeps_a_server_from_starting_is_named(new_server, limited, set_quota, chroot, folder):
    set_quota(f"{chroot}/snowflaked/{folder}", znodes=1)
    says(new_server("--zookeeper", limited.address + chroot).launch(), "listquota")
