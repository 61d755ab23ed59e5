"""The handlers in this process, on their real parts and a clock that stands still."""

import asyncio
import inspect
import struct

import pytest
from pyroaring import BitMap

from snowflaked.counters.journal import Journal
from snowflaked.counters.keeper import Keeper
from snowflaked.counters.keeper import LocalStore as CounterStore
from snowflaked.counters.service import Counters
from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ids.status import ServerStatus
from snowflaked.ledger import archive, pages
from snowflaked.ledger.ledger import Ledger
from snowflaked.limits.quota import Quota
from snowflaked.limits.quotas import Quotas
from snowflaked.rings.service import RingService
from snowflaked.rpc.handlers.counters import CounterHandlers
from snowflaked.rpc.handlers.ids import IdHandlers, check_count
from snowflaked.rpc.handlers.ledger import LedgerHandlers
from snowflaked.rpc.handlers.quotas import QuotaHandlers
from snowflaked.rpc.handlers.rings import RingHandlers
from snowflaked.store import documents
from snowflaked.store.local import LocalStore
from snowflaked_client._common.address import Address
from snowflaked_client.errors import (
    Conflict,
    InvalidRequest,
    InvalidUserAgentError,
    NotFound,
    RateLimited,
    Unavailable,
)

T, SLOT = 1_800_000_000_000, Slot(1, 2)
FIRST = Layout().compose(T, SLOT, 0)


@pytest.fixture
def issuer():
    issuer = Issuer(Generator(Layout()), 500, lambda: issuer.now_ms * 1_000_000)
    issuer.now_ms = T
    issuer.grant(SLOT, T - 1)
    issuer.limit(T + 100)
    return issuer


@pytest.fixture
def store(tmp_path):
    return LocalStore(tmp_path / "store")


def id_handlers(issuer, store, **quotas):
    status = ServerStatus(issuer, Address("a", 1), 1, lambda: None, version="1")
    return IdHandlers(issuer, Quotas(quotas, store, clock=lambda: 5.0), status)


async def refused(kind, words, call, *arguments):
    with pytest.raises(kind, match=words):
        if inspect.isawaitable(answer := call(*arguments)):
            await answer


async def after_a_wait(call):
    task = asyncio.ensure_future(call)
    await asyncio.sleep(0)
    assert not task.done()
    return await task


def test_the_arguments_of_the_calls_for_ids_are_checked(issuer, store):
    async def story(calls):
        assert (check_count(1), check_count(10_000), calls.decode_id(0).sequence) == (1, 10_000, 0)
        for count in 0, 10_001:
            await refused(InvalidRequest, "Ask for 1 to 10,000", calls.get_ids, "a", count)
        await refused(InvalidUserAgentError, None, calls.get_ids, "no spaces", 1)
        await refused(InvalidRequest, "negative", calls.decode_id, -1)

    asyncio.run(story(id_handlers(issuer, store)))


def test_a_server_describes_its_slot_or_says_why_it_has_none(issuer, store):
    calls = id_handlers(issuer, store)
    assert (calls.get_worker_id(), calls.describe().worker_id, calls.describe().ready) == (2, 2, True)
    issuer.revoke()
    issuer.problem = lambda: "No slot is free."
    assert (calls.describe().worker_id, calls.describe().ready) == (None, False)
    with pytest.raises(Unavailable, match="No slot is free"):
        calls.get_worker_id()


def test_every_way_to_ids_is_charged_to_the_quota(issuer, store):
    async def story(calls):
        assert (calls.get_id("job"), calls.take_now("job", 9)) == (FIRST, FIRST + 1)
        assert calls.take_now("job", 5) == calls.take_one_each(["job"]) == 0
        waits = [calls.get_id("job") for _ in range(4)]
        assert await after_a_wait(waits.pop()) > FIRST + 9
        await refused(RateLimited, None, calls.get_ids, "job", 10)
        await asyncio.gather(*filter(inspect.isawaitable, waits))

    asyncio.run(story(id_handlers(issuer, store, job=Quota(1000, burst_s=0.01, max_wait_ms=5))))


def test_with_no_quota_a_call_waits_only_for_the_clock(issuer, store):
    async def story(calls):
        assert calls.take_one_each(["a"] * 4096) == FIRST
        waiting = calls.get_id("a")
        issuer.now_ms += 1
        assert await waiting == Layout().compose(T + 1, SLOT, 0)

    asyncio.run(story(id_handlers(issuer, store)))


def test_the_ledger_answers_up_to_the_present_a_page_at_a_time(issuer, idl, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "READ_TIMEOUT_S", 30)
    monkeypatch.setattr(pages, "MAX_PAGE_ITEMS", 2)

    async def story():
        ledger = issuer.recorder = Ledger(tmp_path, Layout(), days=1, max_bytes=1 << 20)
        await ledger.start()
        ledger.begin(SLOT, T)
        calls = LedgerHandlers(ledger, issuer)
        issuer.take("a", 1)
        issuer.now_ms += 5
        assert (await calls.trace_id(FIRST)).useragent == "a"
        assert (await calls.trace_id(FIRST + 1)).status == idl.TraceStatus.NOT_ISSUED
        issuer.now_ms += 5
        first = await calls.read_ledger(idl.LedgerQuery(useragent="a"))
        (chunk,), (last,) = first.chunks, (await calls.read_ledger(None, first.cursor)).covered
        tick = chunk.segment << 32 | BitMap.deserialize(chunk.bitmap).min()
        assert (tick, chunk.worker_id) == (T - Layout().epoch_ms << 12, 2)
        assert (last.first_id, last.last_id) == (FIRST + 1, Layout().compose(T + 9, SLOT, 4095))
        await ledger.close()

    asyncio.run(story())


def test_the_ledgers_arguments_are_checked_even_when_it_is_off(issuer, idl):
    async def story(calls):
        assert (await calls.trace_id(0)).status == idl.TraceStatus.UNKNOWN
        for times in {"from_ms": 5}, {"to_ms": 5}, {"from_ms": 5, "to_ms": 5}:
            assert (await calls.read_ledger(idl.LedgerQuery(**times), "")).cursor is None
        await refused(InvalidRequest, "negative", calls.trace_id, -1)
        await refused(InvalidRequest, "Swap", calls.read_ledger, idl.LedgerQuery(from_ms=6, to_ms=5))
        await refused(InvalidRequest, "seragent", calls.read_ledger, idl.LedgerQuery(useragent="no spaces"))
        await refused(InvalidRequest, "not a cursor", calls.read_ledger, None, "8" * 16)

    asyncio.run(story(LedgerHandlers(None, issuer)))


@pytest.fixture
def with_rings(store, idl):
    """Runs `story(calls, service)`, once there is a ring `r` of the nodes a and b."""

    async def live(story):
        calls = RingHandlers(service := RingService(store))
        await store.start()
        await calls.put_ring(idl.Ring("r", [idl.RingNode("a"), idl.RingNode("b", 2)], virtual_nodes=4))
        await story(calls, service)
        await service.close()
        await store.close()

    return lambda story: asyncio.run(live(story))


def test_each_change_to_a_ring_is_made_and_checked(with_rings, idl):
    node, update = idl.RingNode, idl.RingAction.UPDATE

    async def story(calls, _):
        assert (await calls.add_ring_nodes("r", [node("c", 3)])).nodes[2] == node("c", 3)
        assert (await calls.remove_ring_nodes("r", ["b"])).nodes == [node("a", 1), node("c", 3)]
        await refused(NotFound, "no node 'b'", calls.remove_ring_nodes, "r", ["b"])
        await refused(NotFound, "no ring named", calls.add_ring_nodes, "other", [node("a")])
        await refused(NotFound, "no ring named", calls.delete_ring, "other")
        for call in calls.add_ring_nodes, calls.remove_ring_nodes:
            await refused(InvalidRequest, "No node was given", call, "r", [])
        await refused(InvalidRequest, "No node was given", calls.change_ring, update, idl.Ring("r", []), 2)
        await refused(InvalidRequest, "'nodes' is missing", calls.put_ring, idl.Ring("r"))
        for name in None, "no/such":
            await refused(InvalidRequest, "name", calls.put_ring, idl.Ring(name, [node("a")]))
        await refused(InvalidRequest, "name", calls.put_ring, idl.Ring("r", [node()]))
        await refused(InvalidRequest, "not an algorithm", calls.put_ring, idl.Ring("r", [node("a")], 99))
        for name, version, kind, words in [
            ("r", -1, InvalidRequest, "not a version"),
            ("r", 0, Conflict, "at version 3, not 0. Read it again"),
            ("new", 1, Conflict, "does not exist"),
        ]:
            await refused(kind, words, calls.put_ring, idl.Ring(name, [node("a")], version=version))
        new = await calls.put_ring(idl.Ring("new", [node("a")], idl.RingAlgorithm.CRC32, version=0))
        assert (new.algorithm, new.version) == (idl.RingAlgorithm.CRC32, 1)
        await refused(Conflict, "not 2", calls.delete_ring, "r", 2)
        await calls.delete_ring("r", 0)
        assert calls.list_rings() == ["new", "servers"]

    with_rings(story)


def test_the_calls_of_format_1_refuse_a_ring_that_they_would_misread(with_rings, idl):
    async def story(calls, _):
        down = idl.Ring("r", [idl.RingNode("a", down=True, zone="east")])
        await calls.change_ring(idl.RingAction.UPDATE, down, 2)
        kept = await calls.change_ring(idl.RingAction.ADD, idl.Ring("r", [idl.RingNode("c")]), 2)
        assert kept.nodes[:2] == [idl.RingNode("a", 1, True, "east"), idl.RingNode("b", 2)]
        await refused(InvalidRequest, "format 2", calls.get_ring, "r")
        await refused(InvalidRequest, "format 2", calls.put_ring, kept)
        await refused(InvalidRequest, "format 2", calls.add_ring_nodes, "r", [idl.RingNode("d")])
        await refused(InvalidRequest, "format 2", calls.remove_ring_nodes, "r", ["c"])

    with_rings(story)


def test_lookups_are_bounded_and_counted_and_points_are_sent_once(with_rings):
    async def story(calls, service):
        for call in calls.lookup, lambda r, key: calls.lookup_replicas(r, key, 1):
            await refused(InvalidRequest, "Shorten it", call, "r", "k" * 4097)
        await refused(InvalidRequest, "Shorten it", calls.lookup_many, "r", ["k", "k" * 4097])
        await refused(InvalidRequest, "in batches", calls.lookup_many, "r", ["k"] * 10_001)
        await refused(InvalidRequest, "name", calls.lookup, "no/such", "k")
        key = "k" * 4096
        for _ in range(2):
            assert await calls.lookup_many("r", [key]) == await calls.lookup_replicas("r", key, 1)
            assert calls.lookup("r", key) in "ab" and await calls.lookup_many("r", []) == []
        assert service.keys_looked_up == 6
        sent = calls.get_ring_points("r")
        assert [it for (it,) in struct.iter_unpack(">I", sent.points)] == list(
            service.find("r").continuum.points
        )
        assert calls.get_ring_points("r", sent.digest).points is None

    with_rings(story)


def test_quotas_are_stored_listed_and_deleted(store, idl, monkeypatch):
    monkeypatch.setattr(documents, "MAX_BACKOFF_S", 0)  # so that a wrong retry fails at once

    async def story(calls):
        await refused(Unavailable, "not yet read", calls.list_quotas)
        await store.start()
        assert (await calls.put_cluster_quota(idl.Quota("job", 5))).scope == "cluster"
        assert [(it.useragent, it.source) for it in calls.list_quotas()] == [
            ("a", "settings"),
            ("job", "stored"),
        ]
        await refused(InvalidRequest, "scope", calls.put_cluster_quota, idl.Quota("job", 5, scope="server"))
        await refused(InvalidRequest, "rate", calls.put_quota, idl.Quota("job", -1))
        await refused(InvalidRequest, None, calls.put_quota, idl.Quota(None, 1))
        await refused(InvalidRequest, None, calls.delete_quota, "no spaces")
        await calls.delete_quota("job")
        await refused(NotFound, "no stored quota", calls.delete_quota, "job")
        await refused(NotFound, "this server's settings", calls.delete_quota, "a")
        await store.close()

    asyncio.run(story(QuotaHandlers(Quotas({"a": Quota(1)}, store), None)))


@pytest.fixture
def with_counter(store, idl, tmp_path):
    """Runs `story(calls, quotas)`, once there is a counter `c`. The useragent `job` has ten numbers."""

    async def live(story, quotas):
        journal = Journal(tmp_path)
        counters = Counters(Keeper(CounterStore(journal, lambda: T), journal, 0), lambda: 0)
        calls = CounterHandlers(counters, quotas, lambda: True)
        await calls.create_counter(idl.Counter("c"))
        await story(calls, quotas)
        await counters.stop()
        journal.close()

    quotas = {"job": Quota(1000, burst_s=0.01, max_wait_ms=5)}
    return lambda story, quotas=quotas: asyncio.run(live(story, Quotas(quotas, store, clock=lambda: 5.0)))


def test_a_counters_numbers_are_charged_to_the_quota_unless_the_call_fails(with_counter):
    async def story(calls, quotas):
        assert calls.take_now("job", "c", 10) == 0
        await refused(NotFound, None, calls.get_counter_ids, "job", "other", 10)
        await calls.get_counter_ids("job", "c", 8)
        assert [calls.take_now("job", "c", count) for count in (1, 9)] == [9, 0]
        await after_a_wait(calls.get_counter_ids("job", "c", 5))
        await refused(RateLimited, None, calls.get_counter_ids, "job", "c", 5)
        assert [calls.take_now(useragent, "c", 1) for useragent in ("job", "free")] == [0, 15]

    with_counter(story)


def test_counters_that_are_stopped_or_not_yet_read_are_unavailable_and_cost_nothing(with_counter):
    async def story(calls, quotas):
        await calls._counters.stop()
        await refused(Unavailable, "stopping", calls.get_counter_ids, "job", "c", 10)
        await refused(InvalidRequest, "name", calls.get_counter_ids, "job", "/", 1)
        assert quotas.admit("job", 10)
        await refused(Unavailable, "not yet read", CounterHandlers(None, quotas, lambda: False).list_counters)

    with_counter(story)


def test_a_counter_that_has_given_its_last_number_can_still_be_read(with_counter, idl):
    async def story(calls, _):
        await calls.create_counter(idl.Counter("last", start=2**63 - 1))
        await calls.get_counter_ids("a", "last", 1)
        assert (await calls.get_counter("last")).next_value == 2**63 - 1

    with_counter(story)


def test_a_counter_is_not_read_from_a_replica_that_lags(with_counter, monkeypatch):
    async def story(calls, _):
        store = calls._counters.keeper.store
        stale = await store.read("c", fresh=True)

        async def read(name, *, fresh):  # another server has reserved numbers
            return stale._replace(record=stale.record._replace(next=500)) if fresh else stale

        monkeypatch.setattr(store, "read", read)
        assert (await calls.get_counter("c")).next_value == 500

    with_counter(story)


def test_the_arguments_of_the_counter_calls_are_checked(with_counter, idl):
    async def story(calls, _):
        await refused(InvalidUserAgentError, None, calls.get_counter_ids, "no spaces", "c", 1)
        await refused(InvalidRequest, "Ask for 1", calls.get_counter_ids, "a", "c", 0)
        await refused(InvalidRequest, "name", calls.get_counter_ids, "a", "/", 1)
        await refused(InvalidRequest, "name", calls.create_counter, idl.Counter())
        for name in "ab":
            await calls.create_counter(idl.Counter(name, start=7))
        await calls.delete_counter("b")
        assert [[it.name for it in calls.list_counters(after)] for after in ("", "a")] == [["a", "c"], ["c"]]
        assert (await calls.get_counter("a")).next_value == 7

    with_counter(story, {})
