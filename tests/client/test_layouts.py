import warnings
from dataclasses import astuple, replace
from datetime import UTC, date, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from snowflaked.base.times import format_time
from snowflaked_client import Client, InvalidRequest
from snowflaked_client._common.layouts import LAYOUTS, MAX_ID, bounds, decode

TWEET = 1050118621198921728
TOOT = 103270115826048975
NEW_YEAR = datetime(2026, 1, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("id_", "layout", "time", "fields"),
    [
        (TWEET, None, "2018-10-10T20:19:24.211Z", (10, 27, 0)),
        (f"{TWEET}\n", "Twitter", "2018-10-10T20:19:24.211Z", (10, 27, 0)),
        (2**53 - 1, "js53", "2095-09-07T15:47:35.551Z", (0, 31, 127)),
        (465233541865341384, "sonyflake", "2023-06-15T12:00:00.000Z", (0, 456, 123)),
        (282536111597682687, "sonyflake", "2020-01-02T03:04:05.670Z", (0, 65535, 255)),
        # Baidu's source gives the layout's end as 2024-11-20 21:24:16, at UTC+8.
        (MAX_ID, "baidu", "2024-11-20T13:24:15.000Z", (0, 2**22 - 1, 8191)),
        # The status in Mastodon's API documentation, with created_at 03:48:33.901.
        (TOOT, "mastodon", "2019-12-08T03:48:33.849Z", (0, 0, 40911)),
        (1000 << 23 | 1341 << 10 | 905, "instagram", "2011-08-24T21:07:02.721Z", (0, 1341, 905)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too small")
def test_known_ids_decode_rightly(id_, layout, time, fields):
    ms, *rest = astuple(decode(id_, layout))
    assert (format_time(ms), tuple(rest)) == (time, fields)


def test_an_instagram_post_decodes_to_the_minute_when_it_was_published():
    published = datetime(2013, 6, 20, 17, 15, 45, tzinfo=UTC)
    assert abs(decode("https://instagram.com/p/aye83DjauH/").timestamp_ms / 1000 - published.timestamp()) < 60


def test_an_epoch_is_rounded_down_to_a_tick_as_sonyflake_does():
    assert decode(3 << 24, "sonyflake", epoch_ms=1735689600007).timestamp_ms == 1735689600030


def test_offline_results_agree_with_a_server(new_server):
    server = new_server("--epoch-ms", 1600000000000, "--worker-bits", 7, "--worker-id", 99).start()
    with Client(server.address, useragent="test") as client:
        id_, layout = client.get_id(), client.describe().layout
        parts = client.decode_id(id_)
    assert decode(id_, layout) == parts
    least, greatest = bounds(parts.timestamp_ms, parts.timestamp_ms, layout)
    assert least <= id_ <= greatest == least + 2**24 - 1


@given(st.sampled_from(list(LAYOUTS.values())), st.integers(-(10**12), 2 * 10**12), st.integers(0, MAX_ID))
def test_bounds_hold_every_id_of_a_tick_and_no_other(layout, epoch_ms, id_):
    layout = replace(layout, epoch_ms=epoch_ms)
    ms = layout.split(id_)[0]
    least, greatest = layout.bounds(ms + layout.tick_ms - 1, ms + layout.tick_ms - 1)
    assert least <= id_ <= greatest
    assert layout.split(least - 1)[0] < ms < layout.split(greatest + 1)[0]
    assert layout.span(least, greatest) == (ms, ms + layout.tick_ms - 1)


def test_bounds_take_datetimes_of_any_zone_and_milliseconds():
    start = NEW_YEAR.astimezone(timezone(timedelta(hours=2)))
    assert bounds(start, 1767311999999) == (2006515713438646272, 2006878101304246271)
    assert bounds(start, start, "js53") == (0, 4095)


@pytest.mark.parametrize(
    ("link", "id_", "layout"),
    [
        (f"https://twitter.com/TwitterAPI/status/{TWEET}", TWEET, "twitter"),
        (f"https://mobile.twitter.com/a1/statuses/{TWEET}/photo/1", TWEET, "twitter"),
        (f"http://twitter.com/#!/a/status/{TWEET}", TWEET, "twitter"),
        (f"x.com/i/web/status/{TWEET}?s=20&t=5#1", TWEET, "twitter"),
        (
            "https://ptb.discord.com/channels/@me/41771983423143937/175928847299117063",
            175928847299117063,
            "discord",
        ),
        ("https://discord.com/channels/41771983423143937/175928847299117063", 175928847299117063, "discord"),
        ("https://discord.com/channels/1/2/threads/175928847299117063", 175928847299117063, "discord"),
        (f"https://fixupx.com/a/status/{TWEET}", TWEET, "twitter"),
        (f"https://nitter.example.org/a/status/{TWEET}#m", TWEET, "twitter"),
        ("https://www.ddinstagram.com/p/B1LbfVPlwIA/", 2110901750722920960, "instagram"),
        (f"https://mastodon.social/@Gargron/{TOOT}", TOOT, "mastodon"),
        (f"https://example.org/deck/@a@b.example/{TOOT}/", TOOT, "mastodon"),
        (f"https://mastodon.social/users/Gargron/statuses/{TOOT}", TOOT, "mastodon"),
        ("https://www.instagram.com/p/B1LbfVPlwIA/?igsh=x", 2110901750722920960, "instagram"),
        ("https://www.instagram.com/a.b/reel/B-fKL9qpeab/", 2278584739065882267, "instagram"),
        ("instagram.com/p/CCQQsCXjOaBfS3I2PpqsNkxElV9DXj61vzo5xs0", 2346448800803776129, "instagram"),
    ],
)
def test_a_link_is_decoded_with_its_site_s_layout(link, id_, layout):
    assert decode(link) == decode(link, layout) == decode(id_, layout)


@pytest.mark.parametrize(
    "link",
    [
        "https://t.co/abc123",
        "https://x.com/12345678901234",
        f"https://x.com/a/status/{TWEET}x",
        f"https://netflix.com/a/status/{TWEET}",
        f"https://www.tiktok.com/@a/video/{TWEET}",
        "https://discord.com/channels/41771983423143937",
        "https://www.instagram.com/share/p/B1LbfVPlwIA/",
        "https://www.instagram.com/reels/audio/",
        "https://www.instagram.com/p/B1LbfVPlwIAB/",
    ],
)
def test_any_other_link_is_refused(link):
    with pytest.raises(InvalidRequest, match="not a link to a post"):
        decode(link)


def test_an_id_that_holds_no_time_gets_a_warning():
    with pytest.warns(UserWarning, match="before Snowflake"):
        decode(29700859247, "twitter")
    with pytest.warns(UserWarning, match="not real"):
        decode("https://mastodon.social/@Gargron/1")
    with warnings.catch_warnings(action="error"):
        decode(29700859248, "twitter"), decode(5, "js53"), decode(5, epoch_ms=1767225600000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: decode(float(TWEET)), "must be an int"),
        (lambda: decode(True), "must be an int"),
        (lambda: decode("1_000"), "must be an int"),
        (lambda: decode("9" * 5000), "must be an int"),
        (lambda: decode(-1), "from 0 to"),
        (lambda: decode(2**63), "from 0 to"),
        (lambda: decode(f"x.com/a/status/{2**63}"), "the greatest ID"),
        (lambda: decode(f"x.com/a/status/{TWEET}", epoch_ms=0), "has the layout twitter"),
        (lambda: decode(TWEET, "sony"), "sonyflake"),
        (lambda: decode(TWEET, epoch_ms=1288834974657000), "millennia"),
        (lambda: bounds(datetime(2026, 1, 1), NEW_YEAR), "no time zone"),
        (lambda: bounds(date(2026, 1, 1), NEW_YEAR), "must be a datetime"),
        (lambda: bounds(1767225600, NEW_YEAR), "Give milliseconds"),
        (lambda: bounds(NEW_YEAR, 1767225600 * 10**9), "Give milliseconds"),
        (lambda: bounds(NEW_YEAR, 0), "Swap"),
        (lambda: bounds(NEW_YEAR, NEW_YEAR, "baidu"), "No ID falls"),
    ],
)
def test_a_bad_argument_is_refused(call, message):
    with pytest.raises(InvalidRequest, match=message):
        call()
