"""The daemon at work: sources, formats, output, monitoring, stopping and reloading."""

import json
import os
import socket
import threading
import time
from collections import Counter

import pytest

from hyperweir import Partitioner
from hyperweir._demo import sensors
from support import cli, data, wait_for
from support.daemon import MQTT_SOURCE, serial_source, stream
from support.models import Rule

pytestmark = pytest.mark.usefixtures("slow")


def nets_of(line):
    return line.split()[1:]


@pytest.mark.parametrize("algorithm", ["weir", "minmax-l", "minmax-bf", "minmax-mh"])
def test_mqtt_and_serial_at_once(lab, broker, client, algorithm):
    lines = data.load("uji-wifi").lines() if "uji-wifi" in data.names() else stream(19_861)
    pty = lab.pty().plug()
    partition = {"parts": 32, "algorithm": algorithm}
    daemon = lab.daemon(
        broker, partition=partition, source=[MQTT_SOURCE, serial_source(pty)]
    ).start()
    serial = threading.Thread(target=pty.write_lines, args=(lines[1::2],))
    serial.start()
    client.publish_lines(lines[::2], batch=20)
    serial.join()
    client.expect(range(len(lines)))
    daemon.terminate()
    loads = Counter(client.parts().values())
    assert len(client.arrivals) == len(lines)
    assert all(
        " ".join(map(str, [r["vertex"], *r["nets"]])) == lines[r["vertex"]]
        for r in client.records()
    )
    assert max(loads.values()) <= max(-(-len(lines) * 11 // 320), min(loads.values()) + 32)
    wait_for(lambda: client.node("state") == ["online", "offline"])


def test_it_decides_as_the_library_does_and_keeps_the_rule_at_every_record(lab, broker, client):
    lines = stream(3000)
    lab.daemon(broker, partition={"algorithm": "minmax-n2p", "burst": 3}).start()
    client.publish_lines(lines, batch=7)
    client.expect(range(3000))
    parts, core, rule = client.parts(), Partitioner(8, "minmax-n2p", burst=3), Rule(8, burst=3)
    for vertex, line in enumerate(lines):
        assert parts[vertex] == core.assign(nets_of(line))
        rule.admit(parts[vertex])


def test_the_messages_and_their_limits(lab, broker, client):
    mqtt, source = {"max_records": 5, "max_bytes": 300}, [{**MQTT_SOURCE, "stamp": False}]
    lab.daemon(broker, partition={"parts": 1}, mqtt=mqtt, source=source).start()
    client.publish("7 12 34")
    client.expect([7])
    epoch = client.arrivals[0][1]
    assert client.raw == [
        b'{"v":1,"node":"gw","epoch":"%b","part":0,"seq":0,"records":[{"vertex":7,"nets":[12,34]}],'
        b'"run":"%b","batch":1}' % (epoch.encode(), client.stats()["run"].encode())
    ]
    client.publish('[{"nets":[],"weight":3,"payload":1.50},{"vertex":"a/#\\"","nets":["7"]}]')
    client.publish_lines(
        [f"{i} 1" for i in range(100, 140)] + [f"{i}" + " 12345" * 15 for i in range(140, 150)]
    )
    client.expect([1, 'a/#"', *range(100, 150)])
    assert b'{"vertex":1,"nets":[],"weight":3,"payload":1.50}' in b"".join(client.raw)
    assert max(len(json.loads(raw)["records"]) for raw in client.raw) == 5
    assert max(map(len, client.raw)) <= 300
    assert client.stats(lambda s: s["records"]["accepted"] == 53)["loads"]["total"] == 55


@pytest.mark.parametrize(
    ("rule", "published", "load"), [("sticky", 4, 3), ("drop", 3, 3), ("new", 4, 4)]
)
def test_a_vertex_seen_again(lab, broker, client, rule, published, load):
    partition = {"repeat": rule, "algorithm": "minmax-n2p", "burst": 32}
    lab.daemon(broker, partition=partition, source=[{**MQTT_SOURCE, "stamp": False}]).start()
    client.publish('1 10\n2 20\n{"vertex":"1","nets":[30]}\n3 30')
    stats = client.stats(
        lambda s: s["sources"]["hyperweir/in/#"]["messages"] and not s["backlog"]["records"]
    )
    wait_for(lambda: len(client.arrivals) == published)
    assert stats["loads"]["total"] == load
    again = [(part, record) for _, _, part, _, record in client.arrivals if 30 in record["nets"]]
    if rule == "sticky":  # and vertex 3 follows the net that the repeat taught
        assert again == [
            (0, {"vertex": "1", "nets": [30], "repeat": True}),
            (0, {"vertex": 3, "nets": [30]}),
        ]
    else:
        assert [part for part, record in again if "repeat" not in record] == [2] * (published - 2)


def test_bad_records_are_reported_and_the_rest_go_on(lab, broker, client):
    daemon = lab.daemon(broker).start()
    client.publish(b"1 2\nboot \x1b[2J\xff\n3 4")
    client.publish("x\n" * 5000 + "5 6")
    client.expect([1, 3, 5])
    stats = client.stats(lambda s: s["records"]["rejected"] == 5001)
    assert stats["rejects"] == {"bad_text": 5001} and stats["healthy"]
    first = client.node("rejected")[0]
    assert (first["source"], first["reason"], first["line"]) == ("hyperweir/in/#", "bad_text", 2)
    assert first["excerpt"] == "boot \x1b[2J\\xff"
    assert len(client.node("rejected")) < 200 and daemon.log.count("rejected") <= 11
    assert "\x1b" not in daemon.log


def test_sigterm_drains_and_the_stream_goes_on(lab, broker, client):
    daemon = lab.daemon(broker).start()
    lines = stream(30_000)
    client.publish_lines(lines)
    daemon.terminate()
    assert "0 records stay" in daemon.log
    daemon.start()
    client.expect(range(30_000))
    assert len(client.parts()) == len(client.arrivals) == 30_000


def test_stats_at_a_large_k_are_small_and_go_to_dashboards(lab, broker, tmp_path):
    client = lab.client(broker, topics=["hyperweir/node/#", "homeassistant/#"])
    monitor = {"home_assistant": True, "prometheus_file": tmp_path / "node.prom"}
    source = [{**MQTT_SOURCE, "name": 'a "b" \\', "topic": "in/#"}]
    daemon = lab.daemon(
        broker,
        partition={"parts": 65_536},
        node={"ram_budget": "48MiB"},
        monitor=monitor,
        source=source,
    ).start()
    client.publish('{"nets":[1]}\n{"nets":[]}\n[1]', topic="in/x")
    stats = client.stats(lambda s: s["records"]["accepted"] == 2)
    assert len(json.dumps(stats)) < 3000 and len(stats["loads"]["bars"]) == 64
    assert daemon.peak_mib() < 48
    text = wait_for(lambda: "bad_record" in (t := (tmp_path / "node.prom").read_text()) and t)
    assert 'hyperweir_records_accepted_total{node="gw"} 2\n' in text
    assert 'hyperweir_source_up{node="gw",source="a \\"b\\" \\\\"} 1\n' in text
    entities = {t: m[0] for t, m in client.messages.items() if t.startswith("homeassistant/")}
    assert len(entities) == 10
    for topic, entity in entities.items():
        assert entity["state_topic"] == "hyperweir/node/gw/stats"
        path = entity["value_template"].split("value_json.")[1].split()[0].replace("['in']", ".in")
        section, _, key = path.partition(".")
        assert isinstance(stats[section][key] if key else stats[section], int | float), topic
    daemon.reload(monitor={"home_assistant": False})
    wait_for(lambda: all(client.messages[topic][-1] == "" for topic in entities))


@pytest.mark.parametrize(
    "keys", [{}, {"repeat": "gather"}, {"refine": "multilevel", "moves": "hold"}], ids=str
)
def test_a_reload_adds_parts_and_misses_no_input_at_qos_0(lab, broker, client, keys):
    partition, nodes = {"parts": 1, **keys}, {"a": 0}
    daemon = lab.daemon(broker, partition=partition, nodes=nodes, fleet={"learn": True}).start()
    sensor = threading.Thread(
        target=lambda: [(client.publish(f"{n} {n}", qos=0), time.sleep(0.002)) for n in range(2000)]
    )
    sensor.start()
    client.stats(lambda s: s["records"]["accepted"])
    daemon.reload(partition={"parts": 2}, nodes={"b": 1})
    sensor.join()
    client.expect(range(2000))
    assert "restart" not in daemon.log and daemon.peak_mib() < 40
    parts = client.parts()
    daemon.stop()
    daemon.start()
    assert "WARNING" not in daemon.log and "ERROR" not in daemon.log
    receiver = lab.receiver(broker, "b").start()
    assert len(receiver.expect(sum(parts.values()))) == sum(parts.values()) > 100


def test_a_mirror_shows_the_gateway_at_its_sources_broker(lab, broker, client):
    theirs = lab.broker(name="theirs")
    source = [{"type": "mqtt", "name": "z", "topic": "z/#", "url": theirs.url}]
    daemon = lab.daemon(broker, source=source, monitor={"mirror": "y"})
    assert "no MQTT source is named 'y'" in cli("check", "-c", daemon.path).stderr
    daemon.configure(monitor={"mirror": "z", "home_assistant": True}).start()
    theirs.restart(forget=True)
    dashboard = lab.client(theirs, topics=["#"])
    dashboard.stats()
    wait_for(lambda: sum(t.startswith("homeassistant/") for t in list(dashboard.messages)) == 10)
    wait_for(lambda: dashboard.node("state")[-1:] == ["online"])
    daemon.terminate()
    wait_for(lambda: dashboard.node("state")[-1] == "offline")
    daemon.configure(source=[source[0] | {"topic": "#"}])
    assert "itself publishes" in cli("check", "-c", daemon.path).stderr


def test_reload(lab, broker, client):
    daemon, pty = lab.daemon(broker).start(), lab.pty().plug()
    daemon.reload(
        source=[{"type": "mqtt", "topic": "other/#"}, serial_source(pty)], partition={"parts": 7}
    )
    assert "a restart is needed for [partition]" in daemon.log
    client.stats(
        lambda s: (
            [v["state"] for v in s["sources"].values()] == ["up", "up"] and "tty" in s["sources"]
        )
    )
    client.publish("1 1")
    client.publish("2 1", topic="other/x")
    pty.write("3 1\n")
    client.expect([2, 3])
    daemon.reload(monitor={"intervall": 1})
    assert "reload refused" in daemon.log and "did you mean 'interval'" in daemon.log
    del daemon.config["monitor"]["intervall"]
    pty.write("4 1\n")
    client.expect([4])
    daemon.reload(source=[serial_source(pty, baud=9600)], node={"log_level": "debug"})
    stats = client.stats(
        lambda s: (
            s["sources"].keys() == {"tty"}
            and s["sources"]["tty"]["state"] == "up"
            and not s["sources"]["tty"]["records"]
        )
    )
    pty.write("5 1\n")
    client.expect([5])
    assert client.vertices == {2, 3, 4, 5} and stats["loads"]["parts"] == 8
    daemon.expect_log("DEBUG")


def test_reloading_a_sources_login_loses_nothing(lab, broker, client):
    daemon = lab.daemon(broker).start()
    for vertex in range(400):
        client.publish(f"{vertex} 1")
        time.sleep(0.003)
        if vertex == 100:
            daemon.reload(source=[{**MQTT_SOURCE, "keepalive": 20}])
    client.expect(range(400))
    assert daemon.log.count("-in: connected") == 2


@pytest.fixture
def notices(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        name = f"@hyperweir-test-{os.urandom(4).hex()}"
        listener.bind("\0" + name[1:])
        listener.settimeout(20)
        yield listener, {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "400000"}


def test_systemd_hears_ready_status_and_the_watchdog_with_no_broker(lab, notices):
    listener, environment = notices
    daemon = lab.daemon(lab.broker(start=False))
    daemon.environment = environment
    daemon.start()
    heard = []
    while heard.count("WATCHDOG=1") < 3 or not any("waiting for the broker" in h for h in heard):
        heard.append(listener.recv(4096).decode())
    assert "READY=1" in heard
    daemon.process.terminate()
    while listener.recv(4096) != b"STOPPING=1":
        pass
    assert daemon.process.wait(30) == 0


def test_under_systemd_without_systemd_python_it_names_the_package(lab, notices, tmp_path):
    (tmp_path / "systemd.py").write_text("raise ImportError")
    daemon = lab.daemon(lab.broker(start=False))
    done = cli(
        "run", "-c", daemon.path, env=os.environ | notices[1] | {"PYTHONPATH": str(tmp_path)}
    )
    assert done.returncode == 78 and "systemd-python" in done.stderr


@pytest.mark.parametrize("path", ["/usr/bin", "/nonexistent"], ids=["mosquitto", "amqtt"])
def test_the_demo(path):
    done = cli("demo", "--records", 5000, env=os.environ | {"PATH": path})
    assert done.returncode == 0, done.stderr
    assert ("amqtt" in done.stderr) == (path == "/nonexistent")
    devices = len({device for device, _ in sensors.reports(5000)})
    assert f"5,000 arrived, of {devices} devices" in done.stdout
    assert "a hash of the device" in done.stdout and "of a budget of 64MiB" in done.stdout
