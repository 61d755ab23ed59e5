"""Which server gets the next attempt, with the time passed in."""

from collections import Counter

import pytest

from snowflaked_client import Unavailable
from snowflaked_client._common.address import Address
from snowflaked_client._failover.servers import Outage, Servers

A, B, C = (Address(host, 7609) for host in "abc")


@pytest.fixture
def servers():
    return Servers(dict.fromkeys([A, B, C]), None)


def chosen(servers, now):
    return Counter(servers.choose(servers.all, now).address for _ in range(12))


def test_one_call_tries_a_failed_server_while_the_others_keep_away(servers):
    servers.all[0].failed(100, silent=True)
    assert [chosen(servers, now)[A] for now in (111, 116, 127, 132)] == [0, 1, 0, 1]
    servers.all[0].recovered()
    assert chosen(servers, 132) == {A: 4, B: 4, C: 4}


def test_the_least_busy_servers_share_the_calls(servers):
    servers.all[0].requests.append("one")
    assert chosen(servers, 1) == {B: 6, C: 6}


@pytest.mark.parametrize(
    ("waited_s", "least_s", "most_s"), [(0.009, -100, -100), (0.05, 0.07, 0.1), (0.11, 11, 15)]
)
def test_a_cancelled_attempt_counts_by_how_long_it_waited(servers, waited_s, least_s, most_s):
    servers.all[0].abandoned(100 - waited_s, 100)
    assert least_s <= servers.all[0].avoid_until - 100 <= most_s


def test_a_seed_that_is_not_listed_is_asked_only_once_all_listed_servers_have_failed(servers):
    servers.replace(dict.fromkeys([B, C]), spares=[A, B])
    listed = servers.all[:2]
    assert chosen(servers, 1) == {B: 6, C: 6}
    listed[0].failed(1, silent=False)
    assert chosen(servers, 1) == {C: 12}
    listed[1].failed(1, silent=False)
    assert chosen(servers, 1) == {A: 12}


def test_in_an_outage_one_call_each_half_second_tries_the_addresses_in_turn(servers):
    outage, tried = Outage("all refused", 0), []
    for eighths in range(17):
        try:
            tried.append((eighths / 8, outage.probe(servers.all, eighths / 8, has_tried=False).address))
        except Unavailable as error:
            assert "all refused" in error.message
    assert tried == [(0.5, A), (1, B), (1.5, C), (2, A)]


def test_a_new_list_keeps_what_is_known_and_only_a_new_address_ends_an_outage(servers):
    first, servers.outage = servers.all[0], Outage("all refused", 0)
    servers.replace({A: 3, B: None})
    servers.replace({A: None, B: None})
    assert servers.all[0] is first and first.datacenter_id == 3 and servers.outage
    servers.replace({C: None})
    assert not servers.outage


def test_when_all_have_failed_the_least_avoided_is_asked(servers):
    for server, silent in zip(servers.all, (True, False, True), strict=True):
        server.failed(1, silent=silent)
    assert chosen(servers, 1) == {B: 12}


def test_another_datacenter_is_better_than_none():
    assert chosen(Servers({A: 1, B: 2}, 3), 1) == {A: 6, B: 6}


def test_a_client_does_not_stay_with_a_server_that_has_failed(servers):
    (last := servers.all[0]).failed(1, silent=True)
    assert servers.choose(servers.all, 1, last) is not last
