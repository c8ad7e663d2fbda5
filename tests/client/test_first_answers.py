"""What a newcomer asks first: which names there are, and their records in a form that is usable."""

import csv
import io
import json
import os
import random
import re
import subprocess
import time
from datetime import datetime
from pathlib import Path

import pytest

import hyperweir
from hyperweir._client import ordering
from hyperweir._protocol.times import micros_of, read_moment, show_time
from support import HYPERWEIR, cli
from support.site import SmallSite

pytestmark = pytest.mark.usefixtures("slow")

UNTIDY = (Path(__file__).parents[1] / "fixtures/untidy.jsonl").read_text().splitlines()
NOW = datetime(2026, 12, 20, 9, 30)


@pytest.fixture
def site(lab, broker, client):
    return SmallSite(lab, broker, client, {"north": 0, "south": 1}, partition={"parts": 2})


def test_list_names_the_nets_and_the_devices(site):
    site.send(120)
    site.close_files("north")
    since = show_time(int(time.time() * 1e6))
    site.send(3)
    assert site.run("list").stdout.split() == [f"room={room}" for room in range(4)]
    assert site.run("list", "--vertices", "d1*").stdout.split() == ["d1", "d10", "d11"]
    assert site.run("list", "--since", since).stdout == "room=0\n"
    found = json.loads(site.run("list", "room=3", "--json").stdout)
    last = list(hyperweir.query("room=3", url=site.broker.url))[-1].received
    holders = hyperweir.where("room=3", url=site.broker.url).receivers
    assert found == {"name": "room=3", "last": last, "receivers": holders}
    assert list(hyperweir.list_names("room=3", url=site.broker.url)) == [hyperweir.Name(**found)]


def test_an_empty_answer_says_why(site):
    site.client.publish(json.dumps({"vertex": "lamp", "nets": ["room=kitchen", "room=küche"]}))
    site.sent += 1
    site.send(12)
    for words, hint in {
        ("Kitchen",): "no store holds the net 'Kitchen'; did you mean 'room=kitchen'?",
        ("room=ku\u0308che",): "another Unicode form",
        ("lamp",): "did you mean --vertex 'lamp'?",
        ("--vertex", "lampe"): "no store holds the device 'lampe'",
        ("room=kitchen", "--until", "2026-01-01T00:00Z"): "until 2026-01-01T00:00:00.000000Z",
    }.items():
        code, found, said = site.answer(*words)
        assert (code, found, said.count("\n")) == (0, [], 1) and hint in said
    code, found, said = site.answer("room=1", "room=9000")
    assert (code, len(found)) == (0, 3) and "'room=9000'" in said and "net 'room=1'" not in said


def test_records_come_in_order_of_their_own_time(site):
    site.send(120)
    late = {"vertex": "d1", "nets": ["room=0"], "payload": -1, "measured": "2026-01-01T00:00:00Z"}
    site.client.publish(json.dumps(late))
    site.sent += 1
    site.send(0)
    assert site.answer() == (0, list(range(-1, 120)), "")
    assert site.answer("--until", "2026-02-01")[1] == [-1]
    assert site.answer("--latest")[1] == list(range(108, 120))
    assert site.answer("--vertex", "d1", "--vertex", "d7", "--latest")[1] == [109, 115]


def test_text_stays_text_in_a_csv(site):
    site.client.publish_lines(UNTIDY)
    site.sent += len(UNTIDY)
    site.send(0)
    text = site.run("query", "--csv").stdout
    rows = list(csv.DictReader(io.StringIO(text, newline="")))
    assert [row["vertex"] for row in rows] == [json.loads(line)["vertex"] for line in UNTIDY]
    assert [row["payload.celsius"] for row in rows[:4]] == [
        "21",
        "20.6",
        "",
        "1\nalarm,room=vault state=1",
    ]
    assert (rows[4]["payload.note"], rows[4]["payload.Celsius"]) == ("'=1+1", "4")
    assert rows[5]["payload"] == "ON" and json.loads(rows[2]["nets"]) == ["gw=1", "gw=2"]
    assert text.startswith("time,vertex,nets,payload.celsius,") and '"0000000000000101"' in text


@pytest.mark.parametrize("latest", [False, True])
def test_any_amount_is_sorted_and_each_record_is_given_once(monkeypatch, latest):
    monkeypatch.setattr(ordering, "_RUN_BYTES", 500)
    monkeypatch.setattr(ordering, "_MERGE_BYTES", 3000)
    line = '{"node":"%s","epoch":"%s","part":0,"seq":%d,"run":"r","vertex":%d,"received":"%s"}\n'
    records = [(seq, seq % 50, show_time(seq // 3)) for seq in range(1000)]
    lines = [line % (*names, *record) for names in (("a", "e"), ("b", "e_r")) for record in records]
    random.Random(1).shuffle(lines)
    sorter = ordering.Sorter(latest)
    for text in lines:
        sorter.add("", text.encode())
    found = [json.loads(text)["seq"] for text in b"".join(sorter.lines()).splitlines()]
    assert found == list(range(950 * latest, 1000))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("20261201", datetime(2026, 12, 1)),
        ("202612011430", datetime(2026, 12, 1, 14, 30)),
        ("2026-12-01 14:30", datetime(2026, 12, 1, 14, 30)),
        ("today", datetime(2026, 12, 20)),
        ("Yesterday", datetime(2026, 12, 19)),
        ("1800", datetime(2026, 12, 20, 9)),
        ("1h30m", datetime(2026, 12, 20, 8)),
        *((str(int(NOW.timestamp()) * 1000**power), NOW) for power in range(4)),
    ],
)
def test_a_time_is_read_as_it_is_meant(text, meant):
    assert read_moment(text, NOW.timestamp()) == micros_of(meant)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("2026-12-01 14.30", "with colons"), ("12/01/2026", "expected")],
)
def test_a_time_in_doubt_is_refused(text, cause):
    with pytest.raises(hyperweir.OptionError, match=f"since: .*{cause}"):
        hyperweir.where(since=text)


@pytest.mark.parametrize("flags", [(), ("--csv",)])
def test_a_sensors_escape_sequences_do_not_reach_a_terminal(lab, broker, client, flags):
    site = SmallSite(lab, broker, client, {"north": 0})
    text = "\x1b]0;title\x07 \x9b2J \x7f\r°C"
    client.publish(
        json.dumps({"vertex": text, "nets": [], "payload": {text: text}}, ensure_ascii=False)
    )
    site.stores["north"].expect(1)
    screen, terminal = os.openpty()
    subprocess.run([*HYPERWEIR, "query", *flags, "--url", broker.url], stdout=terminal, check=True)
    os.close(terminal)
    shown = os.read(screen, 4096).decode()
    os.close(screen)
    assert "°C" in shown and re.sub("\r*\n", "", shown).isprintable()
    assert flags or json.loads(shown)["vertex"] == text


def test_a_capital_m_in_a_question_is_minutes_with_a_warning():
    with pytest.warns(UserWarning, match="mo for months"):
        assert read_moment("5M", 1000) == 700 * 10**6


def test_too_many_nets_are_refused_with_the_limit():
    done = cli("query", *range(65), "--url", "mqtt://127.0.0.1:1")
    assert (done.returncode, "--nets" in done.stderr) == (2, False) and "at most 64" in done.stderr


def test_a_long_question_is_refused_with_the_limit():
    done = cli("query", "x" * 5000, "--url", "mqtt://127.0.0.1:1")
    assert done.returncode == 2 and "4,096 bytes, not 5,000" in done.stderr


def test_brackets_in_a_pattern_are_text(lab, broker, client):
    site = SmallSite(lab, broker, client, {"north": 0})
    client.publish_lines([json.dumps({"vertex": name, "nets": []}) for name in ("[EG] a", "E a")])
    site.stores["north"].expect(2)
    assert site.run("list", "--vertices", "[EG] *").stdout == "[EG] a\n"
