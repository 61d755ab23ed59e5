import asyncio
from types import SimpleNamespace

import pytest

from simulation.counters import VirtualLoop
from snowflaked.ids.generator import Generator
from snowflaked.ids.issuer import Issuer
from snowflaked.ids.layout import Layout, Slot
from snowflaked.ids.lead import Lead
from snowflaked_client.errors import InvalidSystemClock, Unavailable

T = 1_800_000_000_000


class Scene:
    """An issuer on a wall clock that moves only when the test says so."""

    def __init__(self, layout=None, floor_ms=T - 1, now_ms=T, patience_ms=500):
        self.now_ms = now_ms
        self.recorded = []
        self.issuer = Issuer(Generator(layout or Layout()), patience_ms, lambda: self.now_ms * 1_000_000)
        self.issuer.grant(Slot(0, 0), floor_ms)
        self.issuer.limit(T + 2000)
        self.issuer.recorder = self

    def record(self, *run):
        self.recorded.append(run)

    record_each = record

    def begin(self, slot, since_ms):
        self.since_ms = since_ms

    def advance(self, until_ms):
        self.until_ms = until_ms

    def end(self):
        self.recorded.append("end")


def in_loop(test):
    """On a loop that skips its sleeps, so a call that is not answered within 100 ticks fails at once."""

    def run():  # pytest cannot put a mark on a lambda
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(asyncio.wait_for(test(), 0.1))

    return run


@pytest.fixture
def monotonic(monkeypatch):
    """Stops the issuer's monotonic clock at `ms`, so that a slow machine makes no call overdue."""
    clock = SimpleNamespace(ms=0)
    monkeypatch.setattr("snowflaked.ids.issuer.time", SimpleNamespace(monotonic=lambda: 5 + clock.ms / 1000))
    return clock


async def tick():
    """Timers fire in order, so this outlasts one of the issuer's own."""
    await asyncio.sleep(0.003)


def time_of(id_):
    return Layout().decompose(id_).timestamp_ms


@pytest.mark.usefixtures("monotonic")
@in_loop
async def test_calls_wait_out_a_small_rollback_and_are_answered_in_order():
    scene = Scene()
    before = scene.issuer.take("a", 1)
    scene.now_ms -= 500
    waiting = [scene.issuer.issue("a", count) for count in (5000, 1, 1)]
    assert scene.issuer.why_not_ready() is None
    scene.now_ms = T
    waiting.append(scene.issuer.issue("late", 1))
    scene.now_ms = T + 2
    firsts = [runs[0][0] for runs in await asyncio.gather(*waiting)]
    assert before < firsts[0] < firsts[1] < firsts[2] < firsts[3]
    assert (scene.issuer.rollbacks, sum(scene.issuer.rollback_waits.buckets)) == (1, 3)
    assert scene.issuer.rollback_waits.total_s == 0


@in_loop
async def test_a_larger_rollback_is_refused_at_once_in_the_words_of_2010():
    scene = Scene()
    before = scene.issuer.take("a", 1)
    scene.now_ms -= 501
    with pytest.raises(InvalidSystemClock) as refused:
        scene.issuer.issue("a", 1)
    assert refused.value.message == "Clock moved backwards.  Refusing to generate id for 501 milliseconds"
    scene.now_ms = T
    assert scene.issuer.issue("a", 1) == [(before + 1, 1)]


def test_a_wait_ends_when_the_wall_clock_stands_still(monotonic):
    async def run():
        waiting = Scene().issuer.issue("a", 5000)
        monotonic.ms = 1501
        await tick()
        assert "clock is not advancing" in waiting.exception().message

    asyncio.run(run())


def test_a_wait_ends_on_the_monotonic_clock_when_the_wall_clock_never_catches_up(monotonic):
    async def run():
        scene = Scene()
        scene.issuer.take("a", 1)
        scene.now_ms -= 100
        waiting = scene.issuer.issue("a", 1)
        monotonic.ms = 551
        await tick()
        with pytest.raises(InvalidSystemClock, match="100 milliseconds"):
            waiting.result()

    asyncio.run(run())


@in_loop
async def test_a_single_id_passes_a_waiting_batch_which_loses_nothing_else():
    scene = Scene()
    batch = scene.issuer.issue("batch", 8191)
    single = scene.issuer.take("single", 1)
    assert time_of(single) == T
    scene.now_ms += 2
    assert [(time_of(first), count) for first, count in await batch] == [(T, 4095), (T + 1, 4096)]
    assert [(agent, count) for agent, _, count in scene.recorded] == [
        ("single", 1),
        ("batch", 4095),
        ("batch", 4096),
    ]
    assert scene.issuer.full_milliseconds == 2


@in_loop
async def test_the_queue_holds_one_second_of_ids():
    scene = Scene(Layout(sequence_bits=4))
    first = scene.issuer.issue("a", 10_000)
    with pytest.raises(Unavailable, match="Add a server"):
        scene.issuer.issue("a", 10_000)
    scene.issuer.revoke()
    with pytest.raises(Unavailable, match="given up its slot"):
        await first


@in_loop
async def test_past_the_ceiling_a_call_waits_for_the_mark_unless_the_disk_has_failed():
    scene = Scene()
    scene.now_ms += 3000
    waiting = scene.issuer.issue("a", 1)
    assert scene.issuer.ceiling_wanted.is_set()
    scene.issuer.limit(T + 3000)
    assert time_of((await waiting)[0][0]) == T + 3000
    scene.now_ms += 1
    scene.issuer.problem = lambda: "The disk is broken."
    with pytest.raises(Unavailable, match="The disk is broken"):
        scene.issuer.issue("a", 1)


@in_loop
async def test_below_the_floor_the_server_is_not_ready_and_says_when_it_will_be():
    scene = Scene(floor_ms=T + 1500)
    with pytest.raises(Unavailable) as refused:
        scene.issuer.issue("a", 1)
    assert refused.value.retry_after_ms == 1501
    scene.now_ms = T + 1400
    assert "Waiting 100 ms" in scene.issuer.why_not_ready()
    assert scene.issuer.rollbacks == 0


@pytest.mark.usefixtures("monotonic")
@in_loop
async def test_after_a_rollback_no_call_passes_one_that_waits_until_the_queue_is_empty():
    for queued_before in (True, False):
        scene = Scene()
        scene.issuer.take("a", 1)
        scene.now_ms -= not queued_before
        batch = scene.issuer.issue("batch", 9000)
        scene.now_ms = T - 1
        await tick()
        scene.now_ms = T
        await tick()
        later = [scene.issuer.issue("later", 1) for _ in range(2)]
        scene.now_ms += 3
        last = scene.issuer.take("last", 1)
        runs = [run for runs in await asyncio.gather(batch, *later) for run in runs]
        assert runs == sorted(runs) and runs[-1][0] < last and time_of(last) == T + 3
        batch = scene.issuer.issue("batch", 9000)
        assert scene.issuer.take("single", 1)
        scene.now_ms += 3
        await batch


@pytest.mark.usefixtures("monotonic")
@in_loop
async def test_calls_that_pass_a_batch_leave_it_the_past_and_half_of_the_present():
    scene = Scene()
    batch = scene.issuer.issue("batch", 9000)
    scene.now_ms += 1
    assert [bool(scene.issuer.take("small", count)) for count in (2049, 2048, 1)] == [False, True, False]
    scene.now_ms += 2
    assert [(time_of(first) - T, count) for first, count in await batch] == [(0, 4096), (1, 2048), (2, 2856)]


@pytest.mark.usefixtures("monotonic")
@in_loop
async def test_ids_that_were_served_or_refused_no_longer_count_against_the_queue():
    scene = Scene(Layout(sequence_bits=4))
    served = scene.issuer.issue("a", 160)
    scene.now_ms += 10
    await served
    scene.issuer.issue("a", 160).cancel()
    await tick()
    waiting = [scene.issuer.issue("a", count) for count in (8000, 7000, 1000)]
    with pytest.raises(Unavailable, match="Add a server"):
        scene.issuer.issue("a", 17)
    scene.now_ms += 1000
    assert sum(count for runs in await asyncio.gather(*waiting) for _, count in runs) == 16_000


def test_a_revoked_slot_issues_nothing_and_ends_its_record_once():
    scene = Scene()
    for _ in range(2):
        scene.issuer.revoke()
        assert scene.recorded == ["end"]
    with pytest.raises(Unavailable, match="holds no slot"):
        scene.issuer.issue("a", 1)


def test_the_recorder_hears_of_exactly_the_time_that_this_process_could_stamp():
    scene, heard = Scene(), []
    scene.issuer.grant(Slot(0, 1), T - 5)
    scene.issuer.limit(T + 20)
    scene.issuer.take("a", 1)
    for now_ms in (T - 3, T + 10, T + 30):
        scene.now_ms = now_ms
        scene.issuer.limit(T + 20)
        heard.append(scene.until_ms)
    assert (scene.since_ms, heard) == (T - 4, [T, T + 10, T + 20])


@pytest.mark.parametrize("now_ms", [Layout().epoch_ms, Layout().last_ms + 1])
def test_a_clock_outside_the_layout_is_refused(now_ms):
    scene = Scene()
    scene.now_ms = now_ms
    with pytest.raises(InvalidSystemClock, match="the layout runs from"):
        scene.issuer.issue("a", 1)


def test_a_lead_stamps_at_once_and_ends_with_its_slot():
    scene = Scene()
    scene.issuer.lead = Lead(scene.issuer.generator, lambda: 0, 60_000, 500)
    scene.issuer.take("a", 1)
    scene.now_ms -= 5000
    assert (time_of(scene.issuer.take("a", 1)), scene.issuer.lead_ms) == (T + 1, 5001)
    scene.issuer.clock_ns = lambda: scene.now_ms * 1_000_000 + 600_000
    assert scene.issuer.lead_ms == 5001
    scene.issuer.grant(Slot(0, 1), T - 9000)
    scene.issuer.limit(T + 2000)
    assert time_of(scene.issuer.take("a", 1)) == T - 5000


@pytest.mark.parametrize(("patience_ms", "wait_ms"), [(0, 550), (2000, 2050)])
def test_a_call_waits_for_the_mark_for_half_a_second_or_as_long_as_for_a_rollback(
    monotonic, patience_ms, wait_ms
):
    async def run():
        waiting = Scene(patience_ms=patience_ms, now_ms=T + 2001).issuer.issue("a", 1)
        monotonic.ms = wait_ms - 1
        await tick()
        assert not waiting.done()
        monotonic.ms = wait_ms + 0.1
        await tick()
        assert "has not reached the disk" in waiting.exception().message

    asyncio.run(run())


def test_a_batch_that_makes_progress_is_never_overdue(monotonic):
    async def run():
        scene = Scene()
        batch = scene.issuer.issue("a", 3 * 4096)
        for _ in range(3):
            scene.now_ms += 1
            monotonic.ms += 1400
            await tick()
        assert len(batch.result()) == 3

    asyncio.run(run())


@pytest.mark.usefixtures("monotonic")
@in_loop
async def test_only_a_small_rest_of_a_batch_is_taken_from_the_present_millisecond():
    for bits, small in (12, 256), (2, 1):
        for rest in small, small + 1:
            scene = Scene(Layout(sequence_bits=bits))
            batch = scene.issuer.issue("a", (1 << bits) + rest)
            scene.now_ms += 1
            await tick()
            assert batch.done() == (rest == small)


@pytest.mark.usefixtures("monotonic")
@in_loop
async def test_a_waiting_call_follows_a_clock_that_is_put_back_from_past_the_ceiling():
    scene = Scene(now_ms=T + 9000)
    waiting = scene.issuer.issue("a", 1)
    scene.now_ms = T
    await tick()
    assert time_of(waiting.result()[0][0]) == T


@pytest.mark.usefixtures("monotonic")
@in_loop
async def test_one_timer_serves_the_queue_and_stops_when_it_is_empty():
    scene, loop, timers = Scene(), asyncio.get_running_loop(), []
    loop.call_later = lambda _, callback: timers.append(callback) or callback
    batches = [scene.issuer.issue("a", 5000) for _ in range(2)]
    scene.now_ms += 3
    timers.pop()()
    assert all(batch.done() for batch in batches) and not timers


@in_loop
async def test_an_empty_queue_takes_a_batch_that_is_larger_than_its_bound():
    scene = Scene(Layout(sequence_bits=2))
    batch = scene.issuer.issue("a", 4004)
    scene.now_ms += 1001
    assert len(await batch) == 1001


@in_loop
async def test_ids_for_several_useragents_are_counted_and_recorded_but_never_pass_the_queue():
    scene = Scene(Layout(sequence_bits=2))
    for full in 1, 2:
        first = scene.issuer.take_one_each(["a"])
        assert scene.issuer.take("b", 2) == first + 1
        assert scene.issuer.take_one_each(["c", "d"]) == 0
        assert scene.issuer.full_milliseconds == full - 1
        assert scene.issuer.take_one_each(["c"]) == first + 3
        assert scene.recorded[-2:] == [("b", first + 1, 2), (["c"], first + 3)]
        assert scene.issuer.full_milliseconds == full
        scene.now_ms += 1
    assert dict(scene.issuer.issued.counts) == {"a": 2, "b": 4, "c": 2}
    scene.issuer.issue("batch", 9)
    assert scene.issuer.take_one_each(["a"]) == 0


def test_a_probe_counts_each_rollback_once_but_not_a_wait_for_the_floor():
    scene = Scene()
    for rollbacks in 1, 2:
        scene.issuer.take("a", 1)
        scene.now_ms -= 1
        assert scene.issuer.why_not_ready() is scene.issuer.why_not_ready() is None
        assert scene.issuer.rollbacks == rollbacks
        scene.now_ms += 1
    scene.issuer.grant(Slot(0, 1), T + 100)
    assert scene.issuer.why_not_ready() and scene.issuer.rollbacks == 2


def test_a_server_is_ready_up_to_its_ceiling_and_then_asks_for_a_higher_one():
    scene = Scene()
    scene.issuer.take("a", 1)
    scene.issuer.limit(T - 1)
    scene.now_ms = T - 1
    assert scene.issuer.why_not_ready() is None and not scene.issuer.ceiling_wanted.is_set()
    scene.now_ms = T
    assert "has not reached the disk" in scene.issuer.why_not_ready()
    assert scene.issuer.ceiling_wanted.is_set()


def test_with_no_slot_no_progress_is_reported_and_no_recorder_is_needed():
    scene = Scene()
    scene.issuer.revoke()
    scene.issuer.report_progress()
    assert not hasattr(scene, "until_ms")
    scene.issuer.recorder = None
    scene.issuer.grant(Slot(0, 1), T)
    scene.issuer.revoke()
    assert scene.recorded == ["end"]
