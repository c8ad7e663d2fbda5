"""A receiver with `influx`, against real servers, and a mock for answers that they do not give."""

import json
import re
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from hyperweir import OptionError, Receiver
from hyperweir._receiver.sinks.influx.names import Names
from support import wait_for
from support.data import FIXTURES
from support.databases import InfluxServer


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


def test_a_limit_of_the_server_makes_records_wait(feed):
    influx = feed.lab.keep(InfluxServer(data_settings="max-values-per-tag = 20\n").start())
    feed.receiver("--influx", influx.create("limited"))
    for _ in range(2):  # the limit is looked at before each request
        feed.send_numbered(30)
        wait_for(lambda: influx.points("limited"))
    stats = feed.problem("limit exceeded")
    assert stats["receivers"]["r"]["lag"] and not stats["receivers"]["r"]["set_aside"]
    influx.kill()
    influx.data_settings = ""
    influx.start()
    feed.confirmed()
    assert len(influx.points("limited")) == 60


def in_week(week, payload, nets=()):
    measured = f"2026-11-{2 + 7 * week:02}T08:00:00Z"
    return {"vertex": "a", "nets": nets, "measured": measured, "payload": payload}


@pytest.mark.parametrize("witness", ["the file", "the server"])
def test_numbers_keep_their_field_across_shards_and_restarts(feed, influx, witness):
    name = witness.replace(" ", "_")
    url = influx.create(name)
    if witness == "the file":  # as with a login that may only write
        url = mock(feed.lab, lambda points: (influx.write(name, points), "", {}))[0] + "/write"
    receiver = feed.receiver("--influx", url)
    for week, celsius in [(0, 21.5), (1, "unavailable"), (1, 22), (2, "unavailable"), (2, 23)]:
        feed.send([in_week(week, {"celsius": celsius})])
        feed.confirmed()
        receiver.terminate()
        if witness == "the server":
            (feed.lab.directory / "state.fields").unlink()
        receiver.start()
    ((series),) = influx.ask("SELECT celsius FROM reading", name)["series"]
    assert [celsius for _, celsius in series["values"]] == [21.5, 22, 23]


def test_a_shard_that_began_with_text_takes_the_name_only_for_its_week(feed, influx):
    url = influx.create("upgraded")
    influx.write("upgraded", [b"reading celsius=1 1793606400000000000"])
    influx.write("upgraded", [b'reading celsius="unavailable" 1794211200000000000'])
    feed.receiver("--influx", url)
    for week in (1, 2):
        feed.send([in_week(week, {"celsius": 20 + week})])
        feed.confirmed()
    points = [point for point in influx.points("upgraded") if "vertex" in point]
    assert [(p.get("celsius"), p.get("celsius_number")) for p in points] == [(None, 21), (22, None)]


def test_a_field_does_not_hide_the_tag_of_its_name(feed, influx):
    feed.receiver("--influx", influx.create("rooms"))
    for record in in_week(0, {"n": 1}, ["room=kitchen"]), in_week(0, {"room": "attic"}):
        feed.send([record])
        feed.confirmed()
    assert influx.ask("SELECT n FROM reading WHERE room = 'kitchen'", "rooms")["series"]
    assert "attic" in [point.get("room_string") for point in influx.points("rooms")]


def test_no_text_becomes_a_number_in_victoriametrics_and_vertex_stays(feed, victoria):
    feed.receiver("--influx", victoria.create("numbers"))
    nets = [f"label{n}=x" for n in range(40)]
    values = [21.5, "unavailable", "007", [1], "22"]
    feed.send({"vertex": "a", "nets": nets, "payload": {"celsius": v, "n": 1}} for v in values)
    feed.confirmed()
    wait_for(lambda: len(victoria.series("numbers")) >= 2)
    found = {s["metric"]["__name__"]: s for s in victoria.series("numbers")}
    assert set(found) == {"reading_celsius", "reading_n"}
    assert sorted(found["reading_celsius"]["values"]) == [21.5, 22]
    assert found["reading_celsius"]["metric"]["vertex"] == "a"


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
    ("status", "text"),
    [
        (200, ""),
        (202, "{}"),
        (413, ""),
        (400, '{"error":"something that no release knows"}'),
        (400, '{"error":"Expected a database name"}'),
        (422, '{"error":"Update to schema would exceed number of columns per table limit"}'),
        (400, '{"data":[{"line_number":1,"error_message":"would exceed the limit of tags"}]}'),
        (400, '{"data":[{"line_number":1,"error_message":"the table is being deleted"}]}'),
    ],
)
def test_an_answer_that_blames_no_record_confirms_none(feed, status, text):
    url, _, _ = mock(feed.lab, lambda _: (status, text, {}))
    feed.receiver("--influx", f"{url}/write?db=b")
    feed.send_numbered(100)
    told = feed.problem(f"HTTP {status}")["receivers"]["r"]
    assert (told["lag"], told["set_aside"]) == (100, 0)


@pytest.mark.parametrize(
    "complaint", ["Could not parse float", "Unable to parse floating-point value `limit`"]
)
def test_version_3_is_asked_again_only_without_the_lines_that_it_names(feed, complaint):
    def answer(points):
        bad = [n for n, point in enumerate(points, 1) if b"1e999" in point]
        data = [{"line_number": n, "error_message": complaint} for n in bad]
        text = json.dumps({"error": "partial write of line protocol occurred", "data": data})
        return (400, text, {}) if bad else (204, "", {})

    url, requests, taken = mock(feed.lab, answer)
    feed.receiver("--influx", f"{url}/api/v3/write_lp?db=b")
    feed.send('{"vertex":1,"nets":[],"payload":%s}' % (n % 100 or "1e999") for n in range(1000))
    feed.confirmed()
    assert (len(taken), len(feed.set_aside(10))) == (990, 10)
    assert sum(status == 400 for _, status, _ in requests) <= 10


@pytest.mark.parametrize(
    "url", ["127.0.0.1:8086", "http://u:s3cret@h", "http://h:s3cret/w", "http://h/w?precision=s"]
)
def test_a_bad_url_is_refused_without_being_shown(url):
    with pytest.raises(OptionError) as caught:
        Receiver(influx=url)
    assert "influx" in str(caught.value) and "s3cret" not in str(caught.value)


def test_a_releases_kinds_of_fields_still_count(tmp_path):
    archive = FIXTURES / "format-3-099773a.tar.xz"
    subprocess.run(["tar", "-xf", archive, "-C", tmp_path, "--no-same-owner"], check=True)
    names = Names(str(tmp_path / "influx-state.fields"))
    assert not names.would_learn("level", "string") and names.would_learn("other", "string")
