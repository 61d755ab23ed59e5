"""What a peer's grants cost one server's buckets. With one peer, news may be a second late."""

import pytest

from snowflaked.limits import quotas as quotas_module
from snowflaked.limits.quota import Quota

JOB = Quota(100, scope="cluster")


@pytest.mark.parametrize(
    ("own", "reports", "left"),
    [
        (0, [(100, 1)], 100),  # the last second's refill pays for it
        (0, [(150, 1)], 50),
        (60, [(120, 1)], 20),
        (0, [(250, 2)], 50),
        (0, [(150, 1), (1, 60)], 50),
        (0, [(150, 1), (-20, 60)], 70),
    ],
)
def test_only_what_cannot_have_refilled_is_debited(story, own, reports, left):
    s = story({"job": JOB})
    s.waits("job", own, 30)
    s.quotas.refund("job", 30)
    for count, age_s in reports:
        s.hear("job", count, age_s)
    assert s.drain("job") == left


def test_a_report_debits_only_a_cluster_bucket_of_the_very_same_name(story, monkeypatch):
    monkeypatch.setattr(quotas_module, "MAX_BUCKETS", 1)
    s = story({"local": Quota(100), "team-*": JOB})
    for name in "unlimited", "local", "team-a":
        s.hear(name, 1000)
    assert s.drain("local") == s.drain("team-a") == 100
    s.put("*", JOB)
    for name in "*", "newcomer":  # there is no room, so it shares the bucket `*`
        s.hear(name, 1000)
    assert s.drain("newcomer") == 100


@pytest.mark.parametrize(("servers", "overdraft_s"), [(2, 2 * 2), (17, 17 * 2), (65, 32 * 2.75)])
def test_an_overdraft_is_at_most_a_burst_and_the_lag_for_each_server(story, servers, overdraft_s):
    s = story({"job": JOB})
    s.quotas.grants.set_peers([f"host-{n}" for n in range(servers - 1)])
    s.hear("job", 10**9)  # as from a peer that still has a far higher quota
    assert s.refusal("job", 100).retry_after_ms == pytest.approx(overdraft_s * 1000, abs=1)


def test_the_bound_on_an_overdraft_forgives_no_promised_wait(story):
    s = story({"job": Quota(100, max_wait_ms=60_000, scope="cluster")})
    s.hear("job", 10**9)
    assert s.waits("job", 100, 100) == [4, 5]
    s.hear("job", 1)
    assert s.waits("job", 100) == [6]


@pytest.mark.parametrize(("heard", "left"), [(50, 4000), (200, 2100), (10**9, 100)])
def test_changing_a_quota_keeps_the_share_that_peers_spent_but_no_overdraft(story, heard, left):
    s = story({"job": Quota(100, burst_s=2, scope="cluster")})
    s.hear("job", heard)
    s.put("job", Quota(1000, burst_s=4, scope="cluster"))
    s.now += 0.1005
    assert s.quotas.admit("job", left) and s.drain("job") == 0


def test_changing_a_quota_that_is_not_spent_keeps_the_allowance_for_late_news(story):
    s = story({"job": Quota(100, burst_s=10, scope="cluster")})
    s.hear("job", 50)
    s.put("job", JOB)
    s.hear("job", 100)
    assert s.drain("job") == 100


def test_changing_one_quota_forgives_no_overdraft_of_another(story):
    s = story({})
    s.put("job", JOB)
    s.hear("job", 400)
    s.put("other", JOB)
    assert s.refusal("job", 100).retry_after_ms == 3000
