import tomllib

import pytest

from snowflaked.base.errors import UserError
from snowflaked.limits.quota import (
    Quota,
    format_number,
    from_document,
    parse_quotas,
    quota_name_for,
    to_document,
)


def test_flags_give_rates_and_the_later_one_wins():
    flags = ["web=1", " * = 0.5 ", "", "Web=1e3", "web=2_000"]
    assert parse_quotas(flags) == {"web": Quota(2000), "*": Quota(0.5), "Web": Quota(1000)}


def test_a_table_gives_rates_or_all_the_settings():
    table = tomllib.loads('"*" = 10\njob = { rate = 5, burst_s = 2, warmup-s = 3.5, max_wait_ms = 40 }')
    assert parse_quotas(table) == {"*": Quota(10), "job": Quota(5, 2, 3.5, 40)}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (5, "Write AGENT=RATE"),
        (["web"], "Write AGENT=RATE"),
        ([5], "Write AGENT=RATE"),
        (["=5"], "is not a useragent"),
        *(([f"{name}=5"], "is not a useragent") for name in ("*-web", "web**", "**", "w*b")),
        ({"web": {"rate": 1, "scope": "world"}}, "Give server or cluster"),
        ({"web": {"rate": 1, "scope": "cluster", "warmup_s": 1}}, "only with the scope server"),
        ({"web": {"rate": 1, "format": 2}}, "unknown setting"),
        *(([f"web={rate}"], "has rate") for rate in ("", "0", "-1", "nan", "inf", "1,000", "5/s")),
        ({"web": True}, "has rate True"),
        ({"web": 10**400}, "has rate 1000"),
        ({"web": [1]}, "from 0.000001 to 1000000000, in IDs a second"),
        ({"web": {"burst_s": 1}}, "has no rate"),
        ({"web": {"rate": 1, "burst": 2}}, "Did you mean burst_s"),
        ({"web": {"rate": 1, "burst_s": 2, "burst-s": 3}}, "gives burst_s twice"),
        ({"web": {"rate": 1, "zzz": 2}}, "rate, burst_s, warmup_s, max_wait_ms"),
        ({"web": {"rate": 1, "warmup_s": -1}}, "has warmup_s -1"),
        ({"web": {"rate": 1, "max_wait_ms": 0.5}}, "whole milliseconds"),
        ({"web": {"rate": 1, "max_wait_ms": 60_001}}, "from 0 to 60000"),
        ([f"a{n}=1" for n in range(1001)], "the limit is 1,000"),
    ],
)
def test_a_bad_quota_is_refused_with_its_cause(value, message):
    with pytest.raises(UserError, match=message):
        parse_quotas(value)


def test_the_limits_themselves_are_allowed():
    largest = {"rate": 1e9, "burst_s": 86_400, "warmup_s": 86_400, "max_wait_ms": 60_000}
    assert list(parse_quotas({f"a{n}": largest for n in range(1000)}).values()) == [Quota(**largest)] * 1000
    least = parse_quotas({"a": {"rate": 0.000001, "burst_s": -0.0}})["a"]
    assert (format_number(least.rate), format_number(least.burst_s)) == ("0.000001", "0")
    assert format_number(123456789.1) == "123456789.1"


@pytest.mark.parametrize("name", ["job", "job*", "jo*", "j*", "*"])
def test_a_name_matches_itself_and_each_of_its_prefixes(name):
    assert quota_name_for("job", {name, "*", "jobs*", "jo"}) == name


@pytest.mark.parametrize(
    ("name", "scope", "extra"),
    [
        ("job", "server", {}),
        ("*", "server", {}),
        ("job", "cluster", {"scope": "cluster", "format": 2}),
        ("team-*", "server", {"scope": "server", "format": 2}),
    ],
)
def test_a_quota_is_stored_in_format_1_unless_an_older_server_would_misread_it(name, scope, extra):
    quota = Quota(5, 2, 0, 40, scope)
    body = to_document(name, quota)
    assert body == {"rate": 5, "burst_s": 2, "warmup_s": 0, "max_wait_ms": 40, **extra}
    assert from_document(name, body) == quota
