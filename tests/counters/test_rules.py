"""The rules and the file of counters, with no server."""

import asyncio
import itertools
import logging
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from simulation.__main__ import main as simulate
from simulation.counters import Broken, History, run_history
from snowflaked.base.errors import UserError
from snowflaked.counters import journal as journal_module
from snowflaked.counters import rules, service
from snowflaked.counters.journal import Journal
from snowflaked.counters.keeper import Copies, Keeper, LocalStore
from snowflaked.counters.record import LARGEST, NewerFormat, Record
from snowflaked.counters.service import Counters
from snowflaked_client.errors import InvalidRequest, NotFound, Unavailable

NOW = 1_800_000_000_000
SKEW = 1000


def new(**settings):
    return rules.create("c", None, NOW, **settings)


@settings(max_examples=60)
@given(
    st.integers(1, 5000),
    st.integers(1, 5000),
    st.lists(st.tuples(st.integers(0, 700), st.integers(0, SKEW)), min_size=2, max_size=30),
    st.data(),
)
def test_greedy_servers_with_skewed_clocks_stay_below_the_bound(rate, burst, steps, data):
    record, true_ms, states = new(rate=rate, burst=burst), NOW, []
    for pause_ms, offset_ms in steps:
        true_ms += pause_ms
        states.append((record, true_ms))
        record = rules.refilled(record, true_ms + offset_ms, SKEW)
        record = rules.reserve(record, rules.allowed(record))
    known, known_ms = data.draw(st.sampled_from(states))
    assert record.next <= rules.bound(known, known_ms + SKEW, true_ms, SKEW)


def test_a_clock_that_was_far_ahead_does_not_stop_a_counter_for_good():
    record = rules.refilled(new(rate=10, burst=10), NOW + 10**9, SKEW)
    record = rules.refilled(rules.reserve(record, 10), NOW, SKEW)
    assert rules.allowed(record) == 0
    assert rules.allowed(rules.refilled(record, NOW + 500, SKEW)) == 5


def test_the_jump_of_an_idle_counter_counts_from_when_it_was_last_known():
    old, year_ms = new(rate=1000, burst=10), 365 * 86_400_000
    jumped = rules.recover(old, old, NOW + year_ms, 5, NOW + year_ms + 3000, SKEW)
    assert (jumped.next, jumped.floor, jumped.fence_ms) == (1 + 20 + 5000, 5021, 5)
    assert rules.recover(jumped, old, NOW, 5, NOW + 2 * year_ms, SKEW) == jumped


def test_a_server_that_knows_a_later_state_makes_a_counter_jump_again():
    old = new(rate=10, burst=10)
    jumped = rules.recover(old, None, 0, 5, NOW, SKEW)
    raised = rules.raise_("c", old, NOW, to=10**6, rate=20)
    again = rules.recover(jumped, raised, NOW, 5, NOW, SKEW)
    assert (again.next, again.rate) == (10**6 + 20 + 40, 20)


def test_the_same_old_state_can_be_restored_twice():
    old = new(rate=10, burst=1000)
    used = rules.refilled(rules.jump_alone(old, NOW, NOW + 5000, SKEW), NOW + 6000, SKEW)
    used = rules.reserve(used, rules.allowed(used))
    assert used.floor < used.next <= rules.jump_alone(old, NOW, NOW + 6000, SKEW).next


def test_a_jump_stops_after_the_max():
    jumped = rules.recover(new(max=50), None, 0, 5, NOW, SKEW)
    assert (jumped.next, rules.left(jumped)) == (51, 0)
    assert Record.from_json(jumped.to_json()) == jumped


def test_a_range_is_given_back_only_if_it_is_the_last_and_never_below_a_raise():
    record = rules.reserve(new(), 200)
    assert rules.give_back(record, range(50, 101), NOW) == record
    assert rules.give_back(record, range(150, 201), NOW).next == 150
    assert rules.give_back(rules.raise_("c", record, NOW, to=180), range(150, 201), NOW).next == 180


def test_a_day_of_lost_data_costs_a_32_bit_counter_under_a_tenth():
    record = new(max=2**31 - 1)
    assert rules.bound(record, NOW, NOW + 86_400_000, 40_000) < 2**31 / 10


@pytest.mark.parametrize("field", Record._fields)
def test_a_record_with_a_wrong_field_is_damaged(field):
    for value in (None, "1", -1, 1.0):
        with pytest.raises(ValueError, match="is damaged"):
            Record.from_dict(new().to_dict() | {field: value})


def test_a_newer_record_is_refused():
    with pytest.raises(NewerFormat):
        Record.from_dict(new().to_dict() | {"format": 2})


def test_a_standalone_counter_refills_after_its_clock_was_far_ahead():
    async def run():
        copies, times = Copies(), itertools.count(NOW, 10)
        copies.put("c", rules.reserve(rules.create("c", None, NOW + 10**9, rate=1000, burst=10), 10))
        counters = Counters(Keeper(LocalStore(copies, times.__next__), copies, SKEW), lambda: 0)
        assert await counters.take("c", 1) == [(11, 1)]

    asyncio.run(run())


class StuckStore(LocalStore):
    async def read(self, name, *, fresh):
        await asyncio.Event().wait()


def test_calls_that_wait_for_a_stuck_store_are_bounded_in_time_and_number(monkeypatch):
    monkeypatch.setattr(service, "WAIT_S", 0.01)
    monkeypatch.setattr(service, "MAX_WAITING", 3)

    async def run():
        copies = Copies()
        counters = Counters(Keeper(StuckStore(copies, lambda: NOW), copies, SKEW), lambda: 0)
        calls = [counters.take("c", 1) for _ in range(3)]
        with pytest.raises(Unavailable, match="3 calls are waiting"):
            counters.take("c", 1)
        errors = await asyncio.gather(*calls, return_exceptions=True)
        assert {str(error) for error in errors} == {"The disk is too slow for counter c."}
        assert counters.in_use["c"].calls == []

    asyncio.run(run())


def test_names_are_bounded_and_unknown_ones_leave_nothing_behind(monkeypatch):
    monkeypatch.setattr(service, "MAX_COUNTERS", 2)

    async def run():
        copies = Copies()
        counters = Counters(Keeper(LocalStore(copies, lambda: NOW), copies, SKEW), lambda: 0)

        async def create(name):
            return await counters.create(name, lambda old, now: rules.create(name, old, now))

        await create("a"), await create("b")
        await counters.edit("b", lambda old, now: rules.delete("b", old, now))
        with pytest.raises(InvalidRequest, match="2 counters, with the deleted ones"):
            await create("c")
        for name in "bc":
            with pytest.raises(NotFound):
                await counters.take(name, 1)
        assert counters.in_use == {}
        await create("b")

    asyncio.run(run())


@pytest.fixture
def state_dir(tmp_path):
    (tmp_path / "lock").touch()
    return tmp_path


def save(state_dir, *states, cluster_id=None):
    async def run():
        journal = Journal(state_dir)
        journal.cluster_id = cluster_id
        for record in states:
            journal.put("c", record)
            await journal.save()
        journal.close()

    asyncio.run(run())


def test_a_file_that_a_crash_cut_at_any_byte_of_its_last_write_opens(state_dir):
    first, second = new(), new(start=500)
    save(state_dir, first, second)
    whole = (state_dir / "counters").read_bytes()
    *earlier, latest, _ = whole.splitlines(keepends=True)
    for size in range(start := len(b"".join(earlier)), len(whole)):
        (state_dir / "counters").write_bytes(whole[:size])
        expected = second if size >= start + len(latest) else first
        assert Journal(state_dir).records == {"c": expected}
    save(state_dir, new(start=LARGEST))
    assert Journal(state_dir).records["c"].start == LARGEST


def test_a_damaged_or_newer_file_is_refused_untouched(state_dir):
    save(state_dir, new(start=500))
    file = state_dir / "counters"
    damaged = file.read_bytes().replace(b'"next":500', b'"next":100')
    for data, problem in [(damaged, "damaged at line 2"), (journal_module._line({"format": 2}), "upgrade")]:
        file.write_bytes(data)
        with pytest.raises(UserError, match=problem):
            Journal(state_dir)
        assert file.read_bytes() == data


def test_damaged_copies_do_not_keep_a_clustered_server_from_starting(state_dir):
    save(state_dir, new(start=5), new(start=500), cluster_id="one")
    file = state_dir / "counters"
    file.write_bytes(file.read_bytes().replace(b'"next":500', bytes(10)))
    assert Journal(state_dir).records == {"c": new(start=5)}


def test_format_1_opens(state_dir):
    shutil.copy(Path(__file__).with_name("format-1"), state_dir / "counters")
    journal = Journal(state_dir)
    assert (journal.cluster_id, journal.known_ms, journal.was_copied) == ("one", NOW + 9, True)
    assert journal.records == {
        "c": Record(5, 900, True, 10, 20, 70, 60, 3000, NOW, NOW + 1, 8, False, 30, NOW + 2, 40)
    }


def test_the_file_does_not_grow_without_bound(state_dir, monkeypatch):
    monkeypatch.setattr(journal_module, "SPARE_LINES", 4)
    save(state_dir, *(new(start=start) for start in range(1, 13)))
    assert len((state_dir / "counters").read_bytes().splitlines()) <= 10
    assert Journal(state_dir).records["c"].start == 12


@pytest.fixture
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def test_the_simulation_keeps_every_promise():
    result = CliRunner().invoke(simulate, ["--counters", "--histories", "8"])
    assert result.exit_code == 0, result.output
    for fault in ("crash", "stop", "lost reply", "loss and restore", "loss that servers notice"):
        assert f"  {fault}  " in result.output


def test_the_simulation_says_how_to_replay_a_violation(monkeypatch):
    monkeypatch.setattr(rules, "bound", lambda record, *times: record.next)
    seed = next(seed for seed in range(30) if run_history(seed).violations)
    result = CliRunner().invoke(simulate, ["--counters", "--seed", str(seed)])
    assert result.exit_code == 1
    assert " issues " in result.output and f"scripts/simulate --counters --seed {seed}: " in result.output


def any_range_is_given_back(record, unused, now_ms):
    return record._replace(next=max(unused.start, record.floor), changed_ms=record.changed_ms + 1)


@pytest.mark.parametrize(
    ("rule", "without_it", "seed"),
    [
        ("shows_loss", lambda *states: False, 0),
        ("allowed", rules.left, 6),
        ("give_back", any_range_is_given_back, 0),
    ],
)
def test_the_simulation_fails_without_each_rule(quiet, monkeypatch, rule, without_it, seed):
    monkeypatch.setattr(rules, rule, without_it)
    if rule == "allowed":
        monkeypatch.setattr(rules, "reserve", lambda record, count: record._replace(next=record.next + count))
    with pytest.raises(Broken, match="issued"):
        for tried in range(seed, seed + 30):
            History(tried).run()
