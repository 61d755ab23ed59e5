"""Servers that would repeat IDs or numbers, on a simulated clock and scripted servers."""

from dataclasses import replace

import pytest

from client.simulated import REFUSED, finish
from snowflaked_client import errors
from snowflaked_client._api.calls import GET_TIMESTAMP
from snowflaked_client._common.address import Address
from snowflaked_client._failover import clashes


@pytest.mark.parametrize(
    ("same", "words"), [({"worker_id": 0, "datacenter_id": 0}, "slot 0-0"), ({"layout": None}, "in layout")]
)
def test_servers_that_clash_give_no_ids_until_one_is_put_right(world, same, words):
    world.start("ab", prefetch=3, prefetch_max_age_s=60)
    world.fetch(1)
    right, world.b.info = world.b.info, replace(world.b.info, **same)
    for wait_s in 0, 0, 1:
        world.now += wait_s
        assert words in world.fails(errors.ServerMismatch).message
        assert world.session.ids.take() is None
    world.b.info = right
    world.now += 0.5
    world.fails(errors.ServerMismatch)
    world.now += 0.5
    assert world.call() and world.call() and world.session.ids.take() == 101


def test_a_server_that_became_ready_after_it_was_described_is_judged_before_its_id_is_used(world):
    world.start("ab")
    world.call()
    world.b.info = replace(world.a.info, address="b:7609", ready=False)
    world.fails(errors.ServerMismatch)
    assert world.asked == "ab"


def test_a_clash_is_found_behind_other_servers_and_ends_when_one_of_the_pair_leaves(world):
    for leaving in "bc":
        world.start("abc", retry=False)
        world.c.info = replace(world.b.info, address="c:7609")
        assert world.call() and world.call()
        world.fails(errors.ServerMismatch)
        world.servers.replace({Address(host, 7609): None for host in "abc" if host != leaving})
        world.described = ""
        assert world.call() and world.call()
        assert len(world.described) == 3  # the one that stays, and then each connection again


def test_a_server_that_took_over_the_slot_of_one_that_left_is_no_clash(world):
    world.start("ab")
    world.call()
    world.b.info = replace(world.a.info, address="b:7609")
    world.a.info = replace(world.a.info, address="another:7609")
    assert world.call() and world.asked == "ab" and world.states.count("closed") == 4
    assert not any(link.has_failed for link in world.links)


@pytest.mark.parametrize(("one", "other"), [(None, None), ("x", "y"), ("x", "x")])
def test_a_counter_is_taken_only_from_servers_of_one_cluster(world, one, other):
    world.start("ab")
    world.a.info, world.b.info = (
        replace(world.a.info, cluster_id=one),
        replace(world.b.info, cluster_id=other),
    )
    world.call(numbers := world.settings.calls.get_counter_ids("orders", 1))
    world.call(numbers) if one and one == other else world.fails(errors.ServerMismatch, numbers)
    assert world.call()


def test_a_connection_is_checked_once_and_only_for_calls_that_take_ids(world):
    world.start("ab", ordered=True)
    world.call(GET_TIMESTAMP)
    assert world.described == ""
    world.call()
    world.call()
    assert len(world.described) == 1


@pytest.mark.parametrize("rule", [clashes.ids_clash, clashes.counters_clash])
def test_a_server_that_is_not_ready_clashes_with_none(world, rule):
    one, other = world.a.info, replace(world.a.info, address="b:7609")
    assert rule(one, other)
    assert rule(replace(one, ready=False), other) is rule(one, replace(other, ready=False)) is None


def twin(host, of):
    host.info = replace(of.info, address=host.info.address)


def test_a_clash_behind_a_balancer_is_found_and_stays_found(world):
    world.start(["balancer"], max_connection_age_s=1)
    world.call()
    twin(world.b, of=world.a)
    for _ in range(3):
        world.now += 1
        assert "a:7609 (at balancer:7609) and b:7609 (at" in world.fails(errors.ServerMismatch).message
    assert world.asked == "a"


def test_a_frozen_server_costs_half_an_attempt_once_and_is_judged_again_when_it_wakes(world):
    world.start("ab")
    world.call()
    twin(world.b, of=world.a)
    world.a.takes_s = 60
    world.call()
    world.servers.all[0].failed(world.now, silent=False)
    world.call()
    assert (world.asked, world.times) == ("abb", [0, 0.5, 0.5])
    world.a.takes_s = 0
    world.servers.all[1].failed(world.now, silent=True)
    world.fails(errors.ServerMismatch)  # although its connection was open all along
    assert world.asked.count("a") == 1


def test_a_server_that_moved_to_another_slot_is_remembered_by_the_new_one(world):
    world.start("abc")
    world.call()
    twin(world.b, of=world.a)
    twin(world.a, of=world.c)
    world.call()
    assert "slot 2-2" in world.fails(errors.ServerMismatch).message and world.asked == "ab"


def test_when_one_clash_ends_a_server_that_moved_meanwhile_is_judged_again(world):
    world.start("abc")
    world.call()
    world.call()
    twin(world.c, of=world.a)
    world.fails(errors.ServerMismatch)
    twin(world.a, of=world.b)
    world.c.fault = REFUSED
    assert "slot 1-1" in world.fails(errors.ServerMismatch).message


def test_a_clash_that_another_thread_has_just_seen_end_is_no_error(world):
    world.start("ab")
    finish(world.session.caller.attempts.recheck_clash(world.servers.clashes, world.deadline))
    assert not world.links


@pytest.mark.parametrize(("slot", "remembered"), [(1, True), (2, False), (3, True)])
def test_only_the_servers_that_were_described_last_are_remembered(world, monkeypatch, slot, remembered):
    monkeypatch.setattr(clashes, "MAX_REMEMBERED", 2)
    known, asked = clashes.Clashes(clashes.ids_clash), []

    async def describe(address):
        asked.append(address.port)

    for port, worker_id in (1, 1), (2, 2), (1, 1), (3, 3), (4, slot):
        info = replace(world.a.info, address=f"a:{port}", worker_id=worker_id)
        finish(known.admit(Address("a", port), info, describe))
    assert asked == [slot] * remembered
