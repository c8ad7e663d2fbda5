"""Which readings are copies, when they were measured, and which nets their devices are given."""

import json
import random
import re
import time
import tomllib
from datetime import UTC, datetime, timedelta, timezone

import pytest

from hyperweir._config.reading import Reading
from hyperweir._errors import OptionError
from hyperweir._gateway.intake.decoder import Decoder, Rejected
from hyperweir._schema import build
from hyperweir_core.text.record import Collector
from hyperweir_core.text.scanner import Scanner
from support import cli, wait_for

pytestmark = pytest.mark.usefixtures("slow")

NOW_S = 1_800_000_000


def preset_with_its_suggestions(name):
    text = re.sub(r"(?m)^# (dedupe)", r"\1", cli("preset", name).stdout)
    return {"dedupe": "2s", **tomllib.loads(text)["source"][0]}


def soil(radio, second, moisture, rssi):
    reading = {"model": "Soil-1", "id": "0a", "battery_ok": 1, "moisture": moisture, "rssi": rssi}
    return f"rtl_433/{radio}/events", json.dumps(
        {"time": f"2026-05-02 10:00:{second:02}", **reading}
    )


BY_TOPIC = {"type": "mqtt", "topic": "s/#", "vertex": "topic[1]", "nets": ["topic[0]"]}
BY_FIELD = {"type": "mqtt", "topic": "s/#", "vertex": "id", "nets": ["topic[1]"]}
# A source, its messages, and the positions of those that must pass.
COPIES = {
    "a change back": (
        "zigbee2mqtt",
        [("zigbee2mqtt/hall/door", json.dumps({"contact": c})) for c in (True, True, False, True)],
        [0, 2, 3],
    ),
    "two relays": (
        BY_TOPIC,
        [(f"s/plug/relay/{relay}", "off") for relay in (0, 1, 0, 1)],
        [0, 1],
    ),
    "two relays in JSON": (BY_TOPIC, [(f"s/plug/{n}", '{"on":0}') for n in (0, 1, 1)], [0, 1]),
    "two kinds of bare value": (
        {**BY_TOPIC, "vertex": "topic[2]"},
        [("s/celsius/a", "21"), ("s/percent/a", "21")],
        [0, 1],
    ),
    "a radio before the vertex": (
        {**BY_TOPIC, "vertex": "topic[2]"},
        [("s/roof/a", '{"t":1}'), ("s/shed/a", '{"t":1}')],
        [0],
    ),
    "a radio after the vertex": (
        {**BY_TOPIC, "dedupe_ignore": "topic[2]"},
        [("s/a/roof", "1"), ("s/a/shed", "1"), ("s/a/shed/x", "1")],
        [0, 2],
    ),
    "two radios": (
        "rtl_433",
        [soil("shed", 0, 20, -3), soil("roof", 1, 20, -9), soil("shed", 1, 55, -3)],
        [0, 2],
    ),
    "equal readings that waited in a queue": (
        "rtl_433",
        [soil("shed", 0, 20, -3), soil("shed", 30, 20, -3)],
        [0, 1],
    ),
    "a kind that dedupe_by was not chosen for": (
        {**BY_FIELD, "dedupe_by": ["celsius", "battery"]},
        [("s/a", json.dumps({"id": 1, "battery": 1, "moisture": m})) for m in (20, 55)],
        [0, 1],
    ),
    "paths into lists": (
        {**BY_FIELD, "dedupe_ignore": ["heard[*].rssi", "tail[-1]"]},
        [
            ("s/a", json.dumps({"id": 1, "heard": [{"rssi": rssi, "by": by}], "tail": [0, rssi]}))
            for rssi, by in [(1, "x"), (2, "x"), (2, "y")]
        ],
        [0, 2],
    ),
}


@pytest.mark.parametrize("case", COPIES)
def test_only_copies_are_dropped(lab, broker, client, case):
    source, messages, passing = COPIES[case]
    source = preset_with_its_suggestions(source) if isinstance(source, str) else source
    lab.daemon(broker, source=[{"dedupe": "5s", "name": "s", **source}]).start()
    for topic, message in messages:
        client.publish(message, topic=topic)
    stats = client.stats(
        lambda s: sum(x["messages"] for x in s["sources"].values()) == len(messages)
    )
    assert stats["records"]["accepted"] == len(passing)
    wait_for(lambda: len(client.records()) == len(passing))
    records = sorted(client.records(), key=lambda record: record["received"])
    assert [record["topic"] for record in records] == [messages[i][0] for i in passing]


def read(message, now_s=NOW_S, **keys):
    decoder = Decoder(build(Reading, keys), 4096, False)
    decoder.set_clock(now_s)
    scanner = Scanner(collector := Collector(), 4096, 20)
    if any(isinstance(event, Rejected) for event in list(decoder.read(scanner, message, "a/b"))):
        return None
    ((*_, weight, rest),) = collector.records
    return {**json.loads(b"{%b}" % rest[1:]), "weight": weight}


def measured(value, now_s=NOW_S):
    return read(b'{"t":%b}' % value.encode(), now_s, nets="topic", time="t").get("measured")


@pytest.mark.parametrize(
    "value",
    [
        *["1777716000.25", "1777716000250", "1777716000250000", "1777716000250000999"],
        *['"1777716000.250"', '"2026-05-02T10:00:00.25Z"', '"2026-05-02 05:30:00.25-04:30"'],
    ],
)
def test_each_way_to_write_a_time(value):
    assert measured(value) == "2026-05-02T10:00:00.250000Z"


@pytest.mark.parametrize(
    "value",
    [
        *["0", "123456", "-1777716000", "4102444800", "17777160001", "true", "[1777716000]"],
        *['"1970-01-01T00:00:07"', '"2026-02-30T10:00:00Z"', '"2026-05-02T25:00:00Z"'],
        *['"2026-05-02"', '"2026-05-02T10:00:00+2"', '"yesterday"', '"2000-01-01T00:01:00Z"'],
    ],
)
def test_what_is_no_believable_time_is_left_out(value):
    assert measured(value) is None


def test_a_gateway_whose_clock_is_not_set_believes_its_sensors():
    assert measured("1877716000", now_s=5)
    assert not measured("1877716000")


def test_times_equal_those_of_datetime(monkeypatch):
    rng = random.Random(3)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        for _ in range(300):
            zone = timezone(timedelta(minutes=15 * rng.randrange(-48, 56)))
            moment = datetime.fromtimestamp(rng.uniform(1.1e9, NOW_S), rng.choice([zone, None]))
            right = moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
            assert measured(json.dumps(moment.isoformat(rng.choice("T ")))) == right
    time.tzset()


def test_a_late_reading_is_found_under_its_own_day_and_bad_times_are_counted(
    lab, broker, client, tmp_path
):
    source = {**BY_FIELD, "name": "s", "time": "at"}
    lab.daemon(broker, source=[source], nodes={"r": "0-3"}, partition={"parts": 4}).start()
    receiver = lab.receiver(broker, "r", "--store", tmp_path / "store", "--answer").start()
    for at in (time.time() - 86400, 7, None):
        client.publish(json.dumps({"id": str(at), "at": at}), topic="s/a")
    receiver.expect(3)
    stats = client.stats(lambda s: not s["receivers"]["r"]["lag"] and s["records"]["accepted"] == 3)
    assert stats["sources"]["s"]["bad_times"] == 1
    assert any("no believable time" in note for note in stats["notes"])
    for span, count in (("--until", 1), ("--since", 2)):
        assert len(cli("query", "--url", broker.url, span, "1h").stdout.splitlines()) == count


def test_devices_are_given_their_nets_by_name_or_pattern():
    devices = {"Kitchen *": "room=kitchen", "* light": ["kind=light"], "Plug [2]": "room=hall"}
    for name, nets in [
        ("Kitchen light", ["room=kitchen", "kind=light"]),
        ("Plug [2]", ["room=hall"]),
        ("Other", ["group=id"]),
    ]:
        message = json.dumps({"id": name}).encode()
        assert (
            read(message, vertex="id", nets={"group": "keys(@)"}, devices=devices)["nets"] == nets
        )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"dedupe_ignore": "rssi"}, "dedupe.*is required"),
        ({"dedupe": 2, "dedupe_ignore": "@"}, "whole message"),
        ({"dedupe": 2, "dedupe_ignore": "a || b"}, "must name one place"),
        ({"dedupe": 2, "dedupe_ignore": "a", "dedupe_by": "b"}, "does not go with"),
        ({"devices": {"a": "b"}}, "vertex.*is required"),
        ({"vertex": "id", "devices": ["a"]}, "expected a table"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, cause):
    with pytest.raises(OptionError, match=cause):
        build(Reading, {"nets": "topic", **keys})


@pytest.mark.parametrize(
    ("written", "weight"),
    [
        *[
            ("1e0", 1),
            ("2.50E+1", 25),
            ("300e-2", 3),
            ("0.007e3", 7),
            ("2147483647.000", 2**31 - 1),
        ],
        *[(bad, None) for bad in ("15e-1", "1e10", "0e5", "-1e0", "1e99999999999", "2147483648")],
    ],
)
def test_a_whole_weight_is_taken_however_it_is_written(written, weight):
    record = read(b'{"vertex":1,"nets":[1],"weight":%b}' % written.encode())
    assert (record and record["weight"]) == weight
