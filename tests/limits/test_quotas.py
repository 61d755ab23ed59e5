"""Quotas on a fake clock, with a real store."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from snowflaked.base.counts import MAX_LABELS
from snowflaked.limits import quotas as quotas_module
from snowflaked.limits.quota import Quota
from snowflaked.limits.quotas import MAX_BUCKETS
from snowflaked.limits.use import Meter
from snowflaked_client.errors import InvalidRequest, RateLimited


def test_a_quota_starts_full_and_refills_up_to_its_burst(story):
    s = story({"job": Quota(100, burst_s=2)})
    assert s.drain("job") == 200
    s.now += 0.25
    assert s.drain("job") == 25
    s.now += 1000
    assert s.drain("job") == 200
    assert s.drain("web") == 10_000 and s.waits("web", 10**6) == [0] and s.quotas.bucket_count == 1


def test_the_star_gives_every_other_useragent_a_bucket_of_its_own(story):
    s = story({"*": Quota(5), "job": Quota(50)})
    assert [s.drain(name) for name in ("a", "b", "job", "a")] == [5, 5, 50, 0]


def test_a_batch_costs_its_size_and_a_refusal_nothing(story):
    s = story({"job": Quota(100)})
    assert s.quotas.reserve("job", 70) == 0
    assert not s.quotas.admit("job", 31) and not s.quotas.refusals.counts
    assert s.refusal("job", 50).retry_after_ms == 200
    assert s.refusal("job", 101, InvalidRequest).max_count == 100
    assert s.drain("job") == 30 and s.quotas.refusals.counts == {"job": 2}


@pytest.mark.parametrize(
    ("quota", "max_count"),
    [
        (Quota(0.001), 1),
        (Quota(1e9, burst_s=0), 1),
        (Quota(100, burst_s=0.29), 29),
        (Quota(2.5), 2),
        (Quota(1, warmup_s=100), 1),
        (Quota(300, warmup_s=1000), 100),
        (Quota(300, burst_s=0.1, warmup_s=1), 10),
    ],
)
def test_the_largest_batch_is_named_and_fits_and_is_at_least_one(story, quota, max_count):
    s = story({"job": quota})
    assert s.refusal("job", max_count + 1, InvalidRequest).max_count == max_count
    assert s.quotas.reserve("job", max_count) == 0


def test_calls_wait_in_turn_up_to_the_longest_wait(story):
    s = story({"job": Quota(10, max_wait_ms=250)})
    assert [s.quotas.reserve("job", n) for n in (10, 1, 1)] == pytest.approx([0, 0.1, 0.2], abs=1e-4)
    assert s.refusal("job").retry_after_ms == 50
    assert not s.quotas.admit("job", 1)
    assert s.quotas.waits.counts == {"job": 2}
    assert s.quotas.waited_us.counts == {"job": pytest.approx(300_000, abs=100)}
    assert "job is over its quota of 10 IDs a second on this server. Slow" in s.refusal("job").message


def test_retry_after_ms_is_never_rounded_down(story):
    s = story({"*": Quota(10)})
    for n in range(40):
        assert s.quotas.admit(f"job-{n}", 10)
        s.now += 0.001 - n * 0.5e-6
        s.now += s.refusal(f"job-{n}").retry_after_ms / 1000
        assert s.quotas.admit(f"job-{n}", 1)


def test_a_warm_up_goes_from_a_third_of_the_rate_to_all_of_it_and_cools_when_idle(story):
    s = story({"job": Quota(300, burst_s=0.1, warmup_s=10)})

    def flood_for_a_second():
        taken = 0
        for _ in range(100):
            s.now += 0.01
            taken += s.drain("job")
        return taken

    for _ in range(2):
        assert s.drain("job") == 10
        seconds = [flood_for_a_second() for _ in range(12)]
        assert 100 <= seconds[0] <= 105 and seconds[:10] == sorted(seconds[:10])
        assert seconds[8] < 250 and seconds[11] == pytest.approx(300, abs=1)
        s.now += 10.2


# From cold, its IDs cost 2.5, 1.5, 1 and 1 seconds. Each idle second cools it by one ID.
WARMING = Quota(1, burst_s=0, warmup_s=4, max_wait_ms=60_000)
COLD, HALF_COLD, WARM = [0, 1.5, 2.5, 3.5], [0, 0, 1, 2], [0, 0, 0.5, 1.5]


@pytest.mark.parametrize(("idle_s", "waits"), [(0, WARM), (2, WARM), (3, HALF_COLD), (4, COLD), (99, COLD)])
def test_a_bucket_cools_only_while_it_is_full_however_long_it_was_used(story, idle_s, waits):
    s = story({"job": WARMING})
    s.waits("job", *[1] * 10)
    s.now += 12 + idle_s
    assert s.waits("job", 1, 1, 1, 1) == waits


@pytest.mark.parametrize(
    ("taken", "later_s", "refunded", "waits"),
    [(1, 0, 9, COLD), (2, 0, 1, [1.5, 2.5, 3.5, 4.5]), (3, 5, 2, HALF_COLD), (4, 9, 1, COLD)],
)
def test_a_refund_returns_only_its_own_share_of_the_warm_up(story, taken, later_s, refunded, waits):
    s = story({"job": WARMING})
    s.waits("job", *[1] * taken)
    s.now += later_s
    s.quotas.refund("job", refunded)
    assert s.waits("job", 1, 1, 1, 1) == waits
    assert s.quotas.taken() == {"job": taken - refunded + 4}


@pytest.mark.parametrize("quota", [Quota(100), Quota(100, warmup_s=2), Quota(100, warmup_s=0.1)])
def test_a_refund_undoes_a_call_and_never_overfills(story, quota):
    s = story({"*": quota})
    for _ in range(20):
        s.quotas.reserve("failed", 30)
        s.quotas.refund("failed", 30)
    s.quotas.refund("failed", 1000)
    s.quotas.refund("unseen", 1)
    assert s.drain("failed") == s.drain("fresh") > 30


quotas = st.builds(
    Quota,
    rate=st.floats(0.01, 1e6),
    burst_s=st.floats(0, 10),
    warmup_s=st.just(0) | st.floats(0, 10),
    max_wait_ms=st.just(0) | st.integers(0, 2000),
)
calls = st.lists(st.tuples(st.just(0) | st.floats(0, 2), st.floats(0, 1)), min_size=5, max_size=30)


def play(s, calls):
    """Lets the time pass, and yields the size of each call."""
    max_count = s.refusal("job", 2**31, InvalidRequest).max_count
    for idle_s, share in calls:
        s.now += idle_s
        yield max(1, int(share * max_count))


@given(quota=quotas, calls=calls)
def test_a_retry_succeeds_after_retry_after_ms_and_not_much_sooner(story, quota, calls):
    s = story({"job": quota})
    for count in play(s, calls):
        try:
            s.quotas.reserve("job", count)
        except RateLimited as error:
            refused_at = s.now
            if error.retry_after_ms > 2:
                s.now += (error.retry_after_ms - 2) / 1000
                s.refusal("job", count)
            s.now = refused_at + error.retry_after_ms / 1000
            assert s.quotas.reserve("job", count) <= quota.max_wait_ms / 1000


@given(quota=quotas, calls=calls)
def test_the_fast_path_answers_as_the_general_path_does(story, quota, calls):
    fast, general = story({"job": quota}), story({"job": quota})
    for count, _ in zip(play(fast, calls), play(general, calls), strict=True):
        try:
            wait_s = general.quotas.reserve("job", count)
        except RateLimited:
            wait_s = None
        assert fast.quotas.admit("job", count) == (wait_s == 0)
        if wait_s:
            assert fast.quotas.reserve("job", count) == wait_s


@given(quota=quotas, calls=calls)
def test_no_stretch_of_time_gets_more_than_the_rate_and_one_burst(story, quota, calls):
    s, served = story({"job": quota}), []
    for count in play(s, calls):
        with contextlib.suppress(RateLimited):
            served.append((s.now + s.quotas.reserve("job", count), count))
    for first, (start, _) in enumerate(served):
        total = 0
        for end, count in served[first:]:
            total += count
            assert total <= max(quota.rate * quota.burst_s, 3) + quota.rate * (end - start) + 0.1


def test_a_stored_quota_wins_until_it_is_removed(story):
    s = story({"job": Quota(10), "*": Quota(20)})
    s.put("job", Quota(30))
    s.put("*", Quota(40))
    assert [s.drain("job"), s.drain("web")] == [30, 40]
    s.put("job", None)
    s.now += 1
    assert s.drain("job") == 10


def test_quotas_are_active_only_while_there_is_one(story):
    s = story({})
    assert not s.quotas.active
    s.put("*", Quota(1))
    assert s.quotas.active and s.drain("job") == 1
    s.put("*", None)
    assert not s.quotas.active and s.drain("job") == 10_000 and s.quotas.bucket_count == 0


def test_changing_a_quota_refills_no_bucket(story):
    s = story({"job": Quota(100), "*": Quota(100)})
    for name in ("job", "web", "cron"):
        s.quotas.reserve(name, 90)
    s.put("job", Quota(100))
    s.put("cron", Quota(1000))
    assert [s.drain(name) for name in ("job", "web", "cron")] == [10, 10, 100]
    s.put("*", Quota(10, burst_s=100))
    assert s.drain("web") == 0
    s.put("*", Quota(20))
    s.now += 0.5
    assert s.drain("web") == 10


def test_a_new_quota_of_its_own_applies_to_a_useragent_from_the_moment_of_the_change(story):
    s = story({"*": Quota(1, burst_s=100)})
    assert s.quotas.admit("job", 100)
    s.put("job", Quota(100))
    s.now += 0.5
    assert s.drain("job") == 50


def test_changing_a_quota_keeps_the_waits_that_were_promised(story):
    s = story({"job": Quota(10, max_wait_ms=5000)})
    assert s.waits("job", 10, 10, 10) == [0, 1, 2]
    s.put("job", Quota(100, burst_s=5, max_wait_ms=5000))
    assert s.waits("job", 1) == [2.01]


@pytest.mark.parametrize(
    ("old", "idle_s", "later_s", "waits"),
    [
        (Quota(8, burst_s=100, warmup_s=1), 1.25, 0, HALF_COLD),  # 0.25 s after it was full
        (Quota(8, burst_s=2), 1.25, 2, WARM),
        (Quota(8, burst_s=2), 99, 3, HALF_COLD),
    ],
)
def test_changing_a_quota_keeps_the_share_of_the_warm_up(story, old, idle_s, later_s, waits):
    s = story({"job": old})
    assert s.quotas.admit("job", 4)
    s.now += idle_s
    s.put("job", WARMING)
    s.now += later_s
    assert s.waits("job", 1, 1, 1, 1) == waits


def test_a_damaged_quota_is_counted_and_its_last_good_version_applies(story):
    s = story({})
    assert (s.quotas.loaded, s.quotas.damaged) == (False, 0)
    s.put("job", Quota(5))
    assert (s.quotas.loaded, s.quotas.damaged) == (True, 0)
    s.put("job", Quota(-1))
    assert s.quotas.damaged == 1 and s.drain("job") == 5


@pytest.mark.parametrize(
    ("quota", "use", "later_s", "kept"),
    [
        (Quota(10), lambda s: s.waits("old", 1), 0, False),
        (Quota(10), lambda s: s.waits("old", 2), 0, True),
        (Quota(10, burst_s=0), lambda s: (s.waits("old", 1), s.refusal("old")), 0, True),
        (Quota(10, warmup_s=10), lambda s: s.waits("old", 1), 0, False),
        (Quota(10, warmup_s=10), lambda s: s.waits("old", 2), 0.6, True),  # full again, but warmer
        (Quota(10, scope="cluster"), lambda s: s.hear("old", 15), 0, True),
    ],
)
def test_a_bucket_makes_room_only_if_one_id_at_most_is_lost(story, monkeypatch, quota, use, later_s, kept):
    monkeypatch.setattr(quotas_module, "MAX_BUCKETS", 1)
    s = story({"*": quota})
    use(s)
    s.now += later_s
    assert s.quotas.admit("new", 1) and s.quotas.bucket_count == 1 + kept


@pytest.mark.parametrize("quota", [Quota(0.01), Quota(100), Quota(100, warmup_s=60)])
def test_churn_of_useragents_is_bounded_and_resets_no_busy_bucket(story, quota):
    s = story({"*": quota, "named": Quota(0.01)})
    busy = [f"busy-{n}" for n in range(40)]
    for name in busy:
        s.drain(name)
        s.refusal(name)
    s.quotas.reserve("named", 1)
    admitted = sum(s.quotas.admit(f"a{n}", 1) for n in range(3 * MAX_BUCKETS))
    assert admitted >= 3 * MAX_BUCKETS - 10 and s.quotas.bucket_count <= MAX_BUCKETS + 1
    assert not any(s.drain(name) for name in [*busy, "named"])


def test_ever_new_useragents_leave_buckets_and_labels_bounded(story):
    s = story({"*": Quota(1)})
    for n in range(30_000):
        s.quotas.admit(f"a{n}", 1)
        if n % 15 == 0:
            s.refusal(f"a{n}")
    assert s.quotas.bucket_count <= MAX_BUCKETS + 1
    assert len(s.quotas.refusals.counts) == MAX_LABELS and sum(s.quotas.refusals.counts.values()) == 2000


def test_newcomers_share_one_bucket_while_every_other_is_busy(story, monkeypatch):
    monkeypatch.setattr(quotas_module, "MAX_BUCKETS", 3)
    s = story({"*": Quota(10), "named": Quota(7)})
    assert [s.drain(name) for name in ("a", "b", "c", "d", "e", "named")] == [10, 10, 10, 10, 0, 7]
    s.quotas.refund("d", 4)
    assert s.drain("e") == 4
    s.now += 1
    assert [s.drain(name) for name in ("d", "e")] == [10, 10]


def test_an_exact_name_wins_then_the_longest_prefix_then_the_star(story):
    s = story({"*": Quota(1), "team-*": Quota(2), "team-a*": Quota(3), "team-ab": Quota(4)})
    names = ("team-ab", "team-abc", "team-a", "team-b", "team-", "team", "Team-b")
    assert [s.drain(name) for name in names] == [4, 3, 0, 2, 0, 1, 1]
    assert "all of team-* share" in s.refusal("team-c").message
    s.quotas.refund("team-d", 1)
    assert s.drain("team-e") == 1
    assert s.quotas.taken() == {"*": 2, "team-*": 2, "team-a*": 3, "team-ab": 4}


def test_a_useragent_follows_prefixes_that_come_and_go(story):
    s = story({})
    s.put("team-a", Quota(1))
    assert s.drain("team-a") == 1
    s.put("team-*", Quota(5))
    s.put("team-a", None)
    assert s.drain("team-a") == 5 and s.quotas.bucket_count == 1
    s.put("team-*", Quota(50))
    assert s.drain("team-b") == 0 and s.quotas.taken()["team-*"] == 5
    s.put("team-*", None)
    assert s.drain("team-a") == 10_000 and s.quotas.bucket_count == 0


def test_endless_useragents_fill_no_cache(story, monkeypatch):
    monkeypatch.setattr(quotas_module, "MAX_MATCHES", 10)
    s = story({"team-*": Quota(100)})
    assert sum(s.quotas.admit(f"team-{n}", 1) for n in range(200)) == 100
    assert len(s.quotas._matches) <= 10 and s.quotas.bucket_count == 1


def test_a_change_of_scope_does_not_refill_the_bucket(story):
    s = story({"job": Quota(10)})
    assert s.drain("job") == 10
    for scope in ("cluster", "server"):
        s.put("job", Quota(10, scope=scope))
        assert s.drain("job") == 0 and s.quotas.any_for_cluster == (scope == "cluster")


def test_the_use_is_the_rate_of_the_last_ten_seconds():
    meter = Meter(0)
    for second in range(1, 31):
        meter.sample({"steady": 100 * second, "stopped": 100 * min(second, 20)}, second)
    assert meter.rates({"steady": 3100, "stopped": 2000, "new": 50}, 31) == {
        "steady": 100,
        "stopped": 0,
        "new": 5,
    }


def test_the_use_is_never_negative_and_does_not_spike_at_the_start():
    meter = Meter(100)
    assert meter.rates({"job": 5}, 100.001) == {"job": 5}
    assert [meter.is_due(now) for now in (100.9, 101)] == [False, True]
    for second in range(101, 111):
        meter.sample({"job": 50}, second)
    assert meter.rates({"job": 0}, 111) == {"job": 0}
