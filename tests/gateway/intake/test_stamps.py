"""When a record came and where from, and which records are copies."""

import json
import sys
import time
from array import array
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperweir import Partitioner
from hyperweir_core.stream.packing import Packer
from hyperweir_core.stream.router import Router
from hyperweir_core.text.scanner import Scanner
from support import cli, wait_for
from support.daemon import MQTT_SOURCE, serial_source, stream

pytestmark = pytest.mark.usefixtures("slow")

BY_TOPIC = {"type": "mqtt", "topic": "home/#", "vertex": "topic[1:3]", "nets": "topic[1]"}


def seconds(record):
    return datetime.fromisoformat(record["received"]).timestamp()


@given(st.integers(1, 253_402_300_799 * 10**6))
def test_any_time_is_written_as_python_would(micros):
    placer = Partitioner(1, memory="1MiB", repeat="sticky")._placer
    sizes = {"batch_bytes": 999, "pending_bytes": 0, "max_bytes": 99, "max_nets": 9}
    router = Router(placer, array("Q", [0]), hold=False, **sizes)
    router.set_clocks(micros, 0, 0)
    (scanner := Scanner(router, 99, 9)).start(b"1 2", "text", False)
    scanner.run()
    expected = datetime.fromtimestamp(micros // 10**6, UTC).replace(microsecond=micros % 10**6)
    received = json.loads(Packer(router.take_batch()[0]).take(1, 99)[3])["received"]
    assert received == expected.strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def test_each_record_has_its_own_time_and_its_origin(lab, broker, client):
    pty, started = lab.pty().plug(), time.time()
    lab.daemon(broker, source=[MQTT_SOURCE, BY_TOPIC, serial_source(pty)]).start()
    client.publish_lines(stream(500), batch=500)
    client.publish("21.5", topic='home/hall/t"1/temperature')
    pty.write('900 1\n{"vertex":901,"nets":[],"source":5,"received":"then"}\n')
    client.expect([*range(500), 'hall/t"1', 900, 901])
    records = {record["vertex"]: record for record in client.records()}
    assert records.pop(901) == {"vertex": 901, "nets": [], "source": 5, "received": "then"}
    assert b"".join(client.raw).count(b'"source"') == 2 and records[900]["source"] == "tty"
    assert records['hall/t"1']["topic"] == 'home/hall/t"1/temperature' and "topic" not in records[0]
    assert len({record["received"] for record in records.values()}) == 502
    assert all(started < seconds(record) < time.time() for record in records.values())


def test_a_replayed_file_keeps_its_times(lab, broker, client):
    lab.daemon(broker).start()
    receiver = lab.receiver(broker, "all", "--parts", "0-7").start()
    client.publish_lines(stream(20))
    first = receiver.expect(20)
    (copy := lab.directory / "copy").write_bytes(receiver.output.read_bytes())
    assert cli("send", copy, "--url", broker.url).returncode == 0
    again = receiver.expect(40)[20:]
    assert sorted((r["vertex"], r["received"]) for r in again) == sorted(
        (r["vertex"], r["received"]) for r in first
    )


def test_the_time_follows_a_clock_that_is_set_back(lab, broker, client):
    (clock := lab.directory / "clock").write_text("2000000000")
    daemon = lab.daemon(broker, nodes={"only": "0-7"})
    patch = f"import time; time.time = lambda: float(open({str(clock)!r}).read() or 5)"
    daemon.command = [sys.executable, "-c", f"{patch}; import hyperweir.__main__"]
    daemon.start()
    receiver = lab.receiver(broker, "only").start()
    for number, now in enumerate([2e9, 5, 2e9]):
        clock.write_text(str(now))
        stats = client.stats(lambda s, now=now: s["time"] == now)
        assert any("clock is not set" in note for note in stats["notes"]) == (now == 5)
        client.publish(f"{number} 1")
        assert abs(seconds(receiver.expect(number + 1)[-1]) - now) < 1
    assert len({(r["run"], r["received"]) for r in receiver.records()}) == 3
    client.stats(lambda s: s["healthy"] and not s["receivers"]["only"]["lag"])


def test_copies_are_dropped_within_their_time(lab, broker, client):
    radio = {"type": "mqtt", "vertex": "id", "nets": {"radio": "topic[1]"}, "dedupe": "1h"}
    sources = [{**radio, "topic": "a/+"}, {**radio, "topic": "b/+", "dedupe_by": "t"}]
    sources.append({**radio, "topic": "brief/+", "dedupe": "0.05s"})
    lab.daemon(broker, source=sources).start()
    for reading in range(3):
        for copy in range(6):
            client.publish(json.dumps({"id": 1, "t": reading}), topic=f"a/{copy % 2}")
            client.publish(json.dumps({"id": 2, "t": reading, "rssi": copy}), topic=f"b/{copy % 2}")
            client.publish(json.dumps({"id": 3, "other": 3 * copy + reading}), topic="b/0")
    stats = client.stats(lambda s: sum(own["messages"] for own in s["sources"].values()) == 54)
    assert (stats["records"]["accepted"], stats["records"]["duplicates"]) == (3 + 3 + 18, 30)
    for count in 25, 26:
        client.publish(json.dumps({"id": 4, "t": 2}), topic="brief/0")
        wait_for(lambda count=count: len(client.records()) == count)
        time.sleep(0.1)  # a longer wait only takes it further past the window
