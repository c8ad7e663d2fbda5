"""A receiver with `influx`, against real servers, and a mock for answers that they do not give."""

import json
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from hyperweir import OptionError, Receiver
from support import wait_for
from support.data import FIXTURES


def as_string(text):
    return re.sub("[\0\n\r\ud800-\udfff]", lambda match: json.dumps(match[0])[1:-1], text)


def is_kept_as_a_tag(text):
    return not re.search(r"[\0-\x1f\x7f\ud800-\udfff\\]", text)


def hostile_records(texts):
    for n, text in enumerate(texts):
        nets = [f"l{text}={text}", f"k={text}"]
        yield {"vertex": text, "nets": nets, "payload": {"n": n, "text": text, f"f{text}": 1}}


def test_text_stays_text_in_influxdb(feed, influx, hostile_texts):
    feed.receiver("--influx", influx.create("texts"))
    feed.send(hostile_records(hostile_texts))
    assert not feed.confirmed()["receivers"]["r"]["set_aside"]
    points = sorted(influx.points("texts"), key=lambda point: point["n"])
    assert [(p[""], p["text"]) for p in points] == [
        ("reading", as_string(t)) for t in hostile_texts
    ]
    for point, text in zip(points, hostile_texts, strict=True):
        assert point["vertex"] == point["k"] == text or not is_kept_as_a_tag(text)


def test_text_stays_text_in_victoriametrics(feed, victoria, hostile_texts):
    feed.receiver("--influx", victoria.create("texts"))
    feed.send(hostile_records(hostile_texts))
    feed.confirmed()

    def vertices():
        series = victoria.series("texts")
        assert all(s["metric"]["__name__"].startswith("reading_") for s in series)
        numbered = [s for s in series if s["metric"]["__name__"] == "reading_n"]
        return {n: s["metric"]["vertex"] for s in numbered for n in s["values"]}

    wait_for(lambda: len(vertices()) == len(hostile_texts), 30, lambda: len(vertices()))
    for n, vertex in vertices().items():
        assert vertex == hostile_texts[n] or not is_kept_as_a_tag(hostile_texts[n])


def test_untidy_readings_are_six_points(feed, influx):
    feed.receiver("--influx", influx.create("untidy"))
    for line in (FIXTURES / "untidy.jsonl").read_text().splitlines():
        feed.send([line])
    feed.confirmed()
    points = sorted(influx.points("untidy"), key=lambda point: point.pop("time"))
    assert {point.pop("") for point in points} == {"reading"}
    assert points == [
        {"vertex": "0000000000000101", "room": "küche", "celsius": 21},
        {"vertex": "2000000000001e02", "room": "küche", "celsius": 20.6},
        {"vertex": "a b,c=d", "no_fields": True},
        {"vertex": "probe", "room": "cellar", "celsius_string": "1\\nalarm,room=vault state=1"},
        {"vertex": "probe", "room": "cellar", "Celsius": 4, "note": "=1+1", "raw": "a\\u0000b"},
        {"vertex": "switch", "value": "ON"},
    ]


def test_readings_of_one_time_stay_apart_and_sending_them_again_is_harmless(feed, influx):
    receiver = feed.receiver("--influx", influx.create("twice"))
    record = {"vertex": "a", "nets": [], "measured": "2026-12-19T08:00:00Z"}
    for turn in range(3):
        feed.send({**record, "payload": {"time": 3000 * turn + n}} for n in range(3000))
        time.sleep(0.2)
        receiver.stop()
        (feed.lab.directory / "state").unlink()
        receiver.start()
    feed.confirmed()
    points = influx.points("twice")
    assert sorted(point["time_"] for point in points) == list(range(9000))
    assert {point["time"] // 10**6 for point in points} == {1797667200000}


def test_a_partial_write_sets_aside_only_what_is_refused(feed, influx):
    influx.ask("CREATE DATABASE short WITH DURATION 1d")
    feed.receiver("--influx", influx.url("short"))
    feed.send_numbered(200)
    feed.send([{"vertex": "old", "nets": [], "measured": "2020-01-01T00:00:00Z", "payload": 1}])
    feed.send(['{"vertex":"huge","nets":[],"payload":1e999}'])
    feed.send_numbered(200)
    feed.confirmed()
    assert {entry["record"]["vertex"] for entry in feed.set_aside(2)} == {"old", "huge"}
    assert len(influx.points("short")) == 400


@pytest.mark.parametrize("name", ["absent", ""])
def test_a_wrong_url_sets_nothing_aside(feed, influx, name):
    feed.receiver("--influx", influx.url(name) + "&u=me&p=s3cret")
    feed.send_numbered(20)
    stats = feed.problem("HTTP 404" if name else "HTTP 400")
    assert (stats["receivers"]["r"]["lag"], stats["receivers"]["r"]["set_aside"]) == (20, 0)
    assert "s3cret" not in json.dumps(stats)


def test_a_server_that_is_down_is_named_and_used_again(feed, influx):
    feed.receiver("--influx", influx.create("down"))
    feed.send_numbered(10)
    feed.confirmed()
    influx.kill()
    feed.send_numbered(10)
    assert feed.problem("cannot write to http://127.0.0.1")["receivers"]["r"]["lag"] == 10
    influx.start()
    feed.confirmed()
    assert len(influx.points("down")) == 20


def mock(lab, answer):
    """`answer` gives a status, a text and headers for a request's points."""
    requests, taken = [], set()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            points = self.rfile.read(int(self.headers["Content-Length"])).splitlines()
            status, text, headers = answer(points)
            requests.append((time.monotonic(), status, self.headers["Authorization"]))
            taken.update(points if status == 204 else ())
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    lab.keep(SimpleNamespace(stop=server.shutdown))
    return f"http://127.0.0.1:{server.server_port}", requests, taken


def test_retry_after_a_limit_on_size_and_the_token(feed):
    def answer(points):
        if not requests:
            return 429, "slow down, t0ken", {"Retry-After": "3"}
        return (413 if len(points) > 40 else 204), "", {}

    url, requests, taken = mock(feed.lab, answer)
    (token := feed.lab.directory / "token").write_text("t0ken\n")
    receiver = feed.receiver(
        "--influx", f"{url}/api/v2/write?bucket=b", "--influx-token-file", token
    )
    feed.send_numbered(300)
    stats = feed.problem("HTTP 429 slow down")
    feed.confirmed()
    assert len(taken) == 300 and requests[1][0] - requests[0][0] >= 3
    assert {request[2] for request in requests} == {"Token t0ken"}
    assert "t0ken" not in receiver.log + json.dumps(stats)


def test_a_conflict_as_version_3_words_it(feed):
    complaint = "partial write of line protocol occurred: invalid column type for column 'value'"

    def answer(points):
        return (400, complaint, {}) if any(b'value="' in p for p in points) else (204, "", {})

    url, _, taken = mock(feed.lab, answer)
    feed.receiver("--influx", f"{url}/api/v3/write_lp?db=b")
    feed.send({"vertex": "a", "nets": [], "payload": value} for value in (1, "ON"))
    feed.confirmed()
    assert {point.split()[1] for point in taken} == {b"value=1", b'value_string="ON"'}


@pytest.mark.parametrize(
    "url", ["127.0.0.1:8086", "http://u:s3cret@h", "http://h:s3cret/w", "http://h/w?precision=s"]
)
def test_a_bad_url_is_refused_without_being_shown(url):
    with pytest.raises(OptionError) as caught:
        Receiver(influx=url)
    assert "influx" in str(caught.value) and "s3cret" not in str(caught.value)
