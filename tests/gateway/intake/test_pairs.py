"""Lines of key:value pairs."""

import json

import pytest

from hyperweir._gateway.intake import pairs
from support import cli, wait_for
from support.daemon import serial_source

pytestmark = pytest.mark.usefixtures("slow")

LINE = "MSG:0, Vrms:231.00, P1:400, E1:90"
PAYLOAD = {"MSG": 0, "Vrms": 231.0, "P1": 400, "E1": 90}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (LINE, PAYLOAD),
        ("a=1\tb=-2.5e3 c:+4,", {"a": 1, "b": -2500.0, "c": 4}),
        ("Temp: 21.5 Hum : 40", {"Temp": 21.5, "Hum": 40}),
        ("at: 12:30:01,id:007,state:ON", {"at": "12:30:01", "id": "007", "state": "ON"}),
        ('a: b:nan, küche:"x\\', {"a": "", "b": None, "küche": '"x\\'}),
    ],
)
def test_a_line_becomes_an_object(line, expected):
    assert json.loads(pairs.as_object(line.encode(), allows_nan=True)) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"31.0, P1:400", "column 1"),
        (b"Vrms:231,5 P1:400", "column 10"),
        (b"Temp: 21.5 C", "column 12"),
        (b"a:1 b:2 a:3", "twice"),
        (b'{"a":1}', "expected key:value"),
        (b"a:\xfc", "UTF-8"),
    ],
)
def test_a_line_with_anything_else_is_refused_whole(line, cause):
    with pytest.raises(ValueError, match=cause):
        pairs.as_object(line, allows_nan=False)


def test_the_advice_for_pairs_leads_to_their_numbers(lab, broker, client):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty)])
    (sample := lab.directory / "sample").write_text(LINE)
    advice = cli("check", "-c", daemon.path, "--sample", sample).stdout
    assert 'format = "pairs"' in advice and 'ids = "any"' not in advice
    mqtt = {"type": "mqtt", "topic": "hyperweir/in/#", "format": "pairs", "nets": "P1"}
    daemon.configure(source=[serial_source(pty, format="pairs"), mqtt])
    daemon.start()
    pty.write(LINE + "\r\n")
    wait_for(client.records)
    client.publish(LINE)
    wait_for(lambda: len(client.records()) == 2)
    by_port, by_mqtt = sorted(client.records(), key=lambda record: record["vertex"])
    assert by_port["payload"] == by_mqtt["payload"] == PAYLOAD
    assert by_port["nets"] == [f"key={key}" for key in PAYLOAD]
    assert (by_mqtt["nets"], by_mqtt["original"]) == (["P1=400"], LINE)
