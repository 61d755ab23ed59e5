import time

from hypothesis import given
from hypothesis import strategies as st

from harness.processes import wait_for
from snowflaked.ids.layout import Layout, Slot
from trials.chaos.load import Load
from trials.id_log import IdLog
from trials.number_log import NumberLog

RUNS = st.builds(
    lambda first, count: list(range(first, first + count)), st.integers(0, 200), st.integers(0, 30)
)
BATCHES = st.lists(RUNS, max_size=4).map(lambda runs: [id_ for run in runs for id_ in run])


@given(st.lists(BATCHES | st.lists(st.integers(0, 6)), max_size=6))
def test_the_log_counts_repeats_exactly_as_a_set_does(batches):
    log = IdLog()
    for batch in batches:
        log.add(batch)
    found, every = log.check(), [id_ for batch in batches for id_ in batch]
    assert found.ids.total() == log.count == len(every)
    assert found.duplicates.total() == len(every) - len(set(every))
    assert all(every.count(id_) > 1 for id_ in found.examples)
    assert bool(found.failures()) == (len(every) > len(set(every)))


def test_a_repeat_is_found_in_a_batch_whose_ends_look_consecutive():
    log = IdLog()
    log.add([1, 2, 2, 4])
    assert log.check().examples == [2]


def test_a_repeat_belongs_to_the_phase_in_which_it_came_back():
    log = IdLog()
    log.add([5, 6, 7], phase=1)
    log.add([4, 5, 6], phase=2)
    log.add([7, 8], phase=3)
    assert log.check().duplicates == {2: 2, 3: 1}


def test_a_hand_over_is_another_server_stamping_the_same_slot():
    layout, log = Layout(), IdLog()
    for ms, (worker_id, server) in enumerate([(0, 0), (1, 1), (0, 0), (0, 2), (1, 1), (0, 2), (0, 0)]):
        log.add([layout.compose(layout.epoch_ms + ms, Slot(0, worker_id), 0)], phase=ms, server=server)
    assert log.check().handovers == {3: 1, 6: 1}


def test_a_call_is_out_of_order_only_below_one_of_its_scope_that_had_returned():
    log, early_s = NumberLog("c"), time.monotonic()
    log.add([10, 11], early_s, "a")
    log.add([5], early_s, "a")
    log.add([6], time.monotonic(), "b")
    log.add([7], time.monotonic(), None)
    assert log.check().failures() == []
    log.add([8, 12], time.monotonic(), "a")
    log.add([21, 20], time.monotonic(), None)
    log.add([11], time.monotonic(), None)
    assert log.check().failures() == ["Counter c had 1 repeats and 2 calls out of order, as at 8."]


def test_the_chaos_load_catches_two_real_servers_that_share_a_slot(new_server):
    servers = [new_server("--worker-id", 7, "--sequence-start", "zero").start() for _ in range(2)]
    load = Load()
    load.aim_at(servers, batch=500)
    try:
        wait_for(lambda: load.ids.count > 50_000 and load.ids.check().examples, "a duplicate", 60)
    finally:
        load.stop()
    found = load.ids.check()
    assert Layout().decompose(found.examples[0]).slot == Slot(0, 7)
    assert "were repeats" in found.failures()[0]
    assert not load.pacer.failures()
