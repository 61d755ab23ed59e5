"""--max-lead-ms, on real servers whose clocks step back."""

import pytest
from thriftpy2.thrift import TApplicationException

from harness.processes import wait_for
from snowflaked.base.times import wall_ms
from snowflaked.ids.generator import Generator
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ids.lead import Lead
from snowflaked_client import Client

HOUR_MS = 3_600_000
LEAD = ("--max-lead-ms", HOUR_MS)
NOW = 1_800_000_000_000


def stamp(id_):
    return Layout().decompose(id_).timestamp_ms


@pytest.fixture(params=["standalone", "clustered"])
def leading(request, loaded):
    cluster = ("--zookeeper", request.getfixturevalue("hosts")) if request.param == "clustered" else ()
    return loaded(*LEAD, *cluster, "--ledger", steppable_clock=True).start()


def test_a_step_back_within_the_lead_is_served_in_order_and_traced(leading, stub):
    client = stub(leading)
    ids = [client.get_id("a")]
    leading.set_clock(-600_000)
    ids += [client.get_id("a") for _ in range(300)] + client.get_ids("a", 10_000)
    first_ms = stamp(ids[0])
    wait_for(lambda: ids.append(client.get_id("a")) or stamp(ids[-1]) > first_ms + 2500, "the mark to move")
    assert leading.http("/readyz")[0] == 200
    assert 500 < leading.metric("snowflaked_clock_lead_seconds") < 598
    assert leading.metric("snowflaked_clock_rollbacks_total") == 1
    assert abs(client.get_timestamp() - (wall_ms() - 600_000)) < 10_000  # what peers check their clocks by
    with Client(leading.address, admin_token=leading.admin_token) as admin:
        assert [admin.trace_id(id_).useragent for id_ in (ids[1], ids[-1])] == ["a", "a"]

    leading.set_clock(-2 * HOUR_MS)
    with pytest.raises(TApplicationException, match="Clock moved backwards"):
        client.get_id("a")
    leading.set_clock(0)
    ids.append(client.get_id("a"))
    assert ids == sorted(set(ids)) and leading.metric("snowflaked_clock_lead_seconds") == 0


def test_restarts_go_on_above_the_mark_and_the_lead_does_not_grow(leading, stub):
    ids = [stub(leading).get_id("a")]
    leading.set_clock(-600_000)
    leads = []
    for end in (leading.kill, leading.kill, leading.stop, leading.kill, leading.kill):
        end()
        ids.append(stub(leading.start()).get_id("a"))
        leads.append(leading.metric("snowflaked_clock_lead_seconds"))
    assert ids == sorted(set(ids)) and len({Layout().decompose(id_).slot for id_ in ids}) == 1
    assert 500 < leads[-1] < leads[0] <= 602


def test_a_fast_crash_loop_never_adds_to_the_lead():
    elapsed, mark_ms, gaps = 0, NOW + 60_000, []
    for lifetime_ms in (1, 5, 100, 700, 1500, 3000, 9000) * 3:
        generator = Generator(Layout())
        lead = Lead(generator, lambda: elapsed, HOUR_MS, 500)  # noqa: B023
        generator.grant(Slot(0, 0), mark_ms)
        gaps.append(mark_ms - (NOW + elapsed))
        assert lead.timestamp(NOW + elapsed) == mark_ms + 1
        elapsed += lifetime_ms
        mark_ms = lead.mark(NOW + elapsed, 2000)
        assert mark_ms >= lead.timestamp(NOW + elapsed)
        elapsed += 1
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] < gaps[0]


@pytest.mark.parametrize(
    ("max_ms", "behind_ms", "leads"),
    [(0, 501, False), (5000, 500, False), (5000, 501, True), (5000, 4999, True), (5000, 5100, False)],
)
def test_a_lead_starts_past_the_wait_and_ends_when_the_clock_catches_up(max_ms, behind_ms, leads):
    elapsed, generator = 0, Generator(Layout())
    lead = Lead(generator, lambda: elapsed, max_ms, 500)
    generator.grant(Slot(0, 0), NOW - 1)
    generator.limit(NOW + 2000)
    assert generator.take(1, NOW)
    assert lead.timestamp(NOW - behind_ms) == (NOW + 1 if leads else NOW - behind_ms)
    elapsed = 100
    assert lead.timestamp(NOW - behind_ms + elapsed) == (NOW + 51 if leads else NOW - behind_ms + elapsed)
    elapsed = 2 * behind_ms + 10
    assert lead.timestamp(NOW - behind_ms + elapsed) == NOW - behind_ms + elapsed
