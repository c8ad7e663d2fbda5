"""What ordinary devices send."""

import base64
import json

import pytest

from hyperweir._config.reading import Reading
from hyperweir._gateway.intake.decoder import Decoder, Rejected
from hyperweir._schema import build
from hyperweir_core.text.record import Collector
from hyperweir_core.text.scanner import Scanner

ROOMS = {"vertex": "id", "nets": "room"}
BY_TOPIC = {"vertex": "topic[2]", "nets": {"room": "topic[1]"}}


def decode(data, topic="home/hall/t1", by_line=False, **reading):
    """The records as they are published, and the causes of the refusals."""
    decoder = Decoder(build(Reading, reading), 4096, by_line)
    scanner = Scanner(collector := Collector(), 4096, 100)
    causes = [e.cause for e in decoder.read(scanner, data, topic) if isinstance(e, Rejected)]
    texts = [b'{"vertex":%b%b}' % (name or b"null", rest) for name, *_, rest in collector.records]
    return texts, causes


@pytest.mark.parametrize("end", [b"\0", b"\0\0\0", b"\0\n", b"\r\n\0", b" \0"])
@pytest.mark.parametrize(
    ("message", "reading"),
    [
        (b"1 2 3", {}),
        (b"a b", {"ids": "any"}),
        (b'{"nets":[1]}', {}),
        (b'[{"nets":[1]}]', {}),
        (b'{"id":1,"room":"a"}', ROOMS),
        (b'{"id":1,"room":nan}', {**ROOMS, "nan": "null"}),
        (b"1,a", {**ROOMS, "format": "csv", "columns": ["id", "room"]}),
        (b"21.5", BY_TOPIC),
    ],
)
def test_the_end_of_a_c_string_is_no_part_of_the_record(message, reading, end):
    expected = decode(message, **reading)
    assert decode(message + end, **reading) == expected and len(expected[0]) == 1


def test_a_nul_in_mid_line_is_still_noise():
    assert decode(b"7 12\x00 34\n7 1\x002\n8 1\n\x009 1")[0] == decode(b"8 1\n9 1")[0]


def test_another_encoding_is_named_and_then_read():
    message = '{"id":1,"room":"°C"}'.encode("latin-1")
    assert "encoding" in decode(message, **ROOMS)[1][0]
    assert "encoding" in decode(b'{"nets":["\xb0"]}')[1][0]
    assert json.loads(decode(message, **ROOMS, encoding="latin-1")[0][0])["nets"] == ["room=°C"]
    assert "not cp1252" in decode(b"\x81", encoding="windows-1252")[1][0]


@pytest.mark.parametrize(("value", "payload"), [(b"21.50", b"21.50"), (b"ON\n", b'"ON"')])
def test_a_bare_value_is_a_record_where_the_topic_says_it_all(value, payload):
    assert decode(value, **BY_TOPIC)[0] == [
        b'{"vertex":"t1","nets":["room=hall"],"payload":%b}' % payload
    ]
    assert decode(value, **ROOMS)[0] == []


def test_each_makes_a_record_of_every_reading():
    message = b'[{"id":1,"room":"a","t":1.50},{"id":2,"room":"b"},7]'
    records, causes = decode(message, **ROOMS, each="@")
    assert records[0] == b'{"vertex":1,"nets":["room=a"],"payload":{"id":1,"room":"a","t":1.50}}'
    assert len(records) == 2 and causes == ["no vertex at id"]
    assert decode(b'{"all":%b}' % message, **ROOMS, each="all")[0] == records
    assert 'each = "@"' in decode(message, **ROOMS)[1][0]
    assert decode(b"{}", **ROOMS, each="all")[1] == ["no list of readings at all"]


@pytest.mark.parametrize("data", [b"\1\x2c\0\0", b"\0\x31", b"\0\0", b"\x08\x96\1\0", b"\x90\1"])
@pytest.mark.parametrize(
    "reading",
    [
        {},
        ROOMS,
        BY_TOPIC,
        {**BY_TOPIC, "encoding": "latin-1"},
        {**BY_TOPIC, "bare": "ignore"},
        {"ids": "any"},
        {**ROOMS, "format": "csv", "columns": "id"},
    ],
    ids=str,
)
def test_bytes_are_refused_with_a_hint_and_never_altered(data, reading):
    records, causes = decode(data, **reading)
    assert not records and 'format = "binary"' in causes[0]
    (record,) = decode(data, **BY_TOPIC, format="binary")[0]
    assert base64.b64decode(json.loads(record)["payload_base64"]) == data


@pytest.mark.parametrize("value", ["[W] low", "[1] low", "{x}", "\x1b[0;32m[I] up"])
def test_a_bare_value_may_begin_with_a_bracket(value):
    assert json.loads(decode(value.encode(), **BY_TOPIC)[0][0])["payload"] == value
    assert decode(b'{"cut":', **BY_TOPIC)[0] == decode(b'[{"cut"', **BY_TOPIC)[0] == []
