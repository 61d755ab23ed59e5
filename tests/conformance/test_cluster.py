"""Discovery, and servers that would repeat each other's IDs."""

import pytest

from conformance.watching import load, outcome, workers
from harness.driver import CallFailed
from harness.processes import wait_for


def test_a_seed_leads_to_the_cluster_and_is_not_needed_after_that(connect, new_server, hosts):
    seed, second, third = (new_server("--zookeeper", hosts, "--worker-id", n) for n in (1, 2, 3))
    seed.launch(), second.start(), seed.wait_until()
    with load(connect(seed, discover=1)) as served_by:
        served_by(1, 2)
        third.start()
        assert seed.stop() == 0
        served_by(2, 3)


@pytest.mark.parametrize(
    ("flags", "named"),
    [(["--worker-id", 1], "0-1"), (["--worker-id", 9, "--sequence-bits", 11], "layout")],
    ids=["slot", "layout"],
)
def test_servers_that_clash_give_no_ids_until_one_is_stopped(connect, trio, new_server, flags, named):
    twin = new_server(*flags).start()
    client = connect(trio[0], twin)
    client.id()
    with pytest.raises(CallFailed) as raised:
        client.id()
    assert raised.value.kind == "ServerMismatch"
    assert all(word in raised.value.message for word in (trio[0].address, twin.address, named))
    assert {outcome(client, *call) for call in [["id"], ["ids", 2]] * 3} == {"ServerMismatch"}
    assert outcome(client, "lookup", "servers", "key") == "ok"
    twin.stop()
    wait_for(lambda: outcome(client, "id") == "ok")


def test_one_server_under_two_names_is_no_clash(connect, trio, relay):
    assert workers(connect(trio[0], relay), 6) == [1] * 6
    assert relay.calls


def test_a_server_that_took_over_a_slot_is_no_clash(connect, trio, new_server):
    successor = new_server("--worker-id", 1)
    client = connect(trio[0], successor)
    client.id()
    trio[0].stop()
    successor.start()
    assert workers(client, 6) == [1] * 6
