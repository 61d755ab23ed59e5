import json

import pytest
from pyroaring import BitMap64

TWEET = "1050118621198921728"


@pytest.mark.parametrize(
    ("id_", "flags", "ms", "time", "fields"),
    [
        (TWEET, "--layout twitter", 1539202764211, "2018-10-10T20:19:24.211Z", (10, 27, 0)),
        (TWEET, "--layout leaf", 1539202764211, "2018-10-10T20:19:24.211Z", (0, 347, 0)),
        ("175928847299117063", "--layout discord", 1462015105796, "2016-04-30T11:18:25.796Z", (1, 0, 7)),
        (
            "3125927076831231",
            "--epoch-ms 1596211200000",
            1596956479092,
            "2020-08-09T07:01:19.092Z",
            (1, 1, 4095),
        ),
        ("6698247966366502912", "--epoch-ms -28800000", 1596957962611, "2020-08-09T07:26:02.611Z", (1, 1, 0)),
        (  # the example in the README of Baidu's UidGenerator, whose clock is at UTC+8
            "180363646902239241",
            "--layout baidu --epoch-ms 1474300800000 --worker-bits 21",
            1484799346000,
            "2017-01-19T04:15:46.000Z",
            (0, 4, 9),
        ),
    ],
)
def test_known_ids_decode_rightly(cli, id_, flags, ms, time, fields):
    assert json.loads(cli("decode", id_, "--json", *flags.split()).stdout) == {
        "id": id_,
        "timestamp_ms": ms,
        "time": time,
        **dict(zip(["datacenter_id", "worker_id", "sequence"], fields, strict=True)),
    }


def test_ids_come_from_standard_input_in_their_order(cli):
    done = cli("decode", stdin=f"name;id\r\na;{TWEET}\r\nb;NULL\r\nc;5\r\n".encode("utf-16"))
    assert [line.split() for line in done.stdout.splitlines()] == [
        ["ID", "Time", "Datacenter", "Worker", "Sequence"],
        [TWEET, "2018-10-10T20:19:24.211Z", "10", "27", "0"],
        ["5", "2010-11-04T01:42:54.657Z", "0", "0", "5"],
    ]
    assert "1 NULL" in done.stderr


def test_ids_come_from_a_roaring_file(cli, tmp_path):
    (tmp_path / "ids").write_bytes(BitMap64([int(TWEET)]).serialize())
    assert json.loads(cli("decode", "-f", "ids", "--json").stdout)["id"] == TWEET
    assert "--file" in cli("decode", "ids", status=2).stderr


def test_arguments_are_held_to_the_rules_of_files(cli):
    done = cli("decode", TWEET, "1.2316E+18", status=2)
    assert done.stdout == "" and "spreadsheet" in done.stderr
    assert "spreadsheet" in cli("decode", "1294030472427830000").stderr


def test_each_link_brings_its_own_layout_whatever_the_variables_say(cli):
    links = [f"https://x.com/a/status/{TWEET}?s=20", "https://discord.com/channels/1/2/175928847299117063"]
    done = cli("decode", "--json", *links, 4096, env={"SNOWFLAKED_LAYOUT": "js53"})
    times = [json.loads(line)["time"] for line in done.stdout.splitlines()]
    assert times == ["2018-10-10T20:19:24.211Z", "2016-04-30T11:18:25.796Z", "2026-01-01T00:00:00.001Z"]
    assert done.stderr == ""
    done = cli("decode", "--layout", "twitter", *links, status=2)
    assert done.stdout == "" and "has the layout discord" in done.stderr


def test_links_come_from_a_list_or_a_column(cli):
    links = [f"https://fxtwitter.com/a/status/{TWEET}", "https://discord.com/channels/1/175928847299117063"]
    expected = cli("decode", *links, TWEET).stdout
    assert "2016-04-30" in expected
    assert cli("decode", "-f", "-", stdin="\n".join([*links, TWEET])).stdout == expected
    table = "url,likes\n" + "".join(f"{value},3\n" for value in [*links, "", TWEET])
    assert cli("decode", "--column", "url", stdin=table).stdout == expected
    assert "line 2: 'https://t.co/a'" in cli("decode", stdin=f"{links[0]}\nhttps://t.co/a", status=2).stderr


def test_a_time_in_the_future_gets_one_warning(cli):
    done = cli("decode", TWEET, 2**63 - 1, 2**63 - 2)
    assert done.stderr.count("in the future, so the layout is probably wrong") == 1


def test_a_variable_does_not_change_a_named_layout_silently(cli):
    done = cli("decode", "--layout", "discord", TWEET, env={"SNOWFLAKED_EPOCH_MS": "5"})
    assert "SNOWFLAKED_EPOCH_MS=5 changes --layout discord" in done.stderr


def test_a_bad_layout_variable_is_named_and_a_flag_wins_over_it(cli):
    env = {"SNOWFLAKED_LAYOUT": "js"}
    assert "SNOWFLAKED_LAYOUT='js'" in cli("decode", TWEET, env=env, status=2).stderr
    assert "2018-10-10" in cli("decode", "--layout", "twitter", TWEET, env=env).stdout


def test_a_tweet_from_before_snowflake_gets_one_warning(cli):
    assert cli("decode", 13179370605, 20).stderr.count("before Snowflake") == 1
    assert "before Snowflake" in cli("decode", "--layout", "twitter", stdin=f"{TWEET}\n20\n").stderr
    assert "before Snowflake" in cli("decode", "--layout", "twitter", "twitter.com/jack/status/20").stderr
    assert cli("decode", "--layout", "js53", 13179370605).stderr == ""


def test_bounds_are_widened_to_whole_ticks(cli):
    done = cli("bounds", "--layout", "baidu", "--json", "2016-05-19T16:00:01.5", "2016-05-19T16:00:02.5")
    assert json.loads(done.stdout) == {
        "least": str(1 << 35),
        "greatest": str((3 << 35) - 1),
        "from": "2016-05-19T16:00:01.000Z",
        "to": "2016-05-19T16:00:02.999Z",
    }


def test_bounds_include_both_ends_and_no_more(cli):
    done = cli("bounds", "2018-10-10T20:19:24.211Z", "2018-10-10T22:19:25+02:00")
    least, greatest = map(int, done.stdout.split())
    assert "both included" in done.stderr
    decoded = cli("decode", least - 1, least, greatest, greatest + 1, "--json").stdout.splitlines()
    seconds = [json.loads(line)["time"][17:] for line in decoded]
    assert seconds == ["24.210Z", "24.211Z", "25.000Z", "25.001Z"]


def test_bounds_are_cut_to_the_layout(cli):
    assert json.loads(cli("bounds", "2000-01-01", "2200-01-01", "--json").stdout) == {
        "least": "0",
        "greatest": str(2**63 - 1),
        "from": "2010-11-04T01:42:54.657Z",
        "to": "2080-07-10T17:30:30.208Z",
    }


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("2026-02-01", "2026-01-01", "is after TO"),
        ("2001-01-01", "2002-01-01", "No ID falls"),
        ("2101-01-01", "2102-01-01", "No ID falls"),
    ],
)
def test_a_span_with_no_ids_is_an_error(cli, start, end, message):
    assert message in cli("bounds", start, end, status=2).stderr
