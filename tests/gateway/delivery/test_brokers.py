"""Brokers that are away, slow, strict or forgetful."""

import json
import signal
import subprocess
import time
from pathlib import Path

import pytest

from support import cli, wait_for
from support.broker import SEARCH_PATH, free_port
from support.daemon import MQTT_SOURCE, serial_source, stream


def test_70000_serial_records_wait_for_a_broker_that_is_absent_at_boot(lab):
    broker, pty = lab.broker(start=False), lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty)]).start()
    lines = stream(70_000)
    pty.write_lines(lines[:20_000])
    early = daemon.peak_mib()
    pty.write_lines(lines[20_000:])
    assert daemon.peak_mib() < early + 1.5
    daemon.process.send_signal(signal.SIGSTOP)  # only so that the subscriber is there first
    client = lab.client(broker.start())
    daemon.process.send_signal(signal.SIGCONT)
    client.expect(range(70_000))
    parts = client.parts()
    for part in range(8):
        order = [record["vertex"] for _, _, p, _, record in client.arrivals if p == part]
        assert order == sorted(vertex for vertex in parts if parts[vertex] == part)
    assert daemon.peak_mib() < 40


def test_restarts_under_load(lab, broker, client):
    lab.daemon(broker).start()
    lines = stream(30_000)
    for start in range(0, len(lines), 10_000):
        client.publish_lines(lines[start : start + 10_000], batch=10)
        broker.restart()
    client.expect(range(30_000))
    assert len(client.parts()) == 30_000
    assert client.stats(lambda s: s["healthy"])["sessions_lost"] == 0


def test_a_frozen_broker_is_noticed(lab, broker, client):
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, mqtt={"keepalive": 1}, source=[serial_source(pty)]).start()
    broker.signal(signal.SIGSTOP)
    pty.write_lines(stream(20_000) + ["bad"] * 5000)
    daemon.expect_log("no answer from the broker")
    broker.signal(signal.SIGCONT)
    client.expect(range(20_000))
    assert len(client.parts()) == 20_000 and daemon.peak_mib() < 40


def test_a_forgotten_session_is_reported(lab, broker):
    daemon = lab.daemon(broker).start()
    broker.restart(forget=True)
    daemon.expect_log("forgotten our session")
    client = lab.client(broker)
    client.stats(
        lambda s: s["sessions_lost"] == 1 and s["sources"]["hyperweir/in/#"]["state"] == "up"
    )
    client.publish("1 2")
    client.expect([1])


def test_connections_that_are_cut_at_any_moment(lab, broker, client):
    proxy = lab.proxy(broker)
    lab.daemon(proxy).start()
    lines = stream(12_000)
    for start in range(0, len(lines), 4000):
        client.publish_lines(lines[start : start + 4000], batch=2)
        proxy.cut()
        client.stats(lambda s: s["healthy"])
    client.expect(range(12_000))
    assert len(client.parts()) == 12_000


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""], ids=["says so", "hangs up"])
def test_falling_back_to_mqtt_311(lab, broker, client, refusal):
    daemon = lab.daemon(lab.proxy(broker, refuse_version5=refusal)).start()
    daemon.expect_log("(MQTT 3.1.1)", count=2)
    client.stats(lambda s: s["sources"]["hyperweir/in/#"]["state"] == "up")
    client.publish_lines(stream(500), batch=1)
    client.expect(range(500))


def test_the_brokers_receive_maximum(lab):
    broker = lab.broker("max_inflight_messages 3")
    client, proxy, pty = lab.client(broker), lab.proxy(broker), lab.pty().plug()
    source = [serial_source(pty, ack=True)]
    daemon = lab.daemon(proxy, monitor={"interval": "1h"}, source=source).start()
    wait_for(lambda: client.node("state"))
    time.sleep(0.3)  # for the acknowledgements of its state and stats to pass
    proxy.to_client = lambda data: b""  # no acknowledgement gets through
    for line in stream(100):
        pty.send_acknowledged([line])  # each answer shows that its loop has had another turn
    wait_for(lambda: len(client.raw) >= 3)
    daemon.stop()
    wait_for(lambda: client.node("state")[-1] == "offline")  # this follows all that it sent
    assert len(client.raw) == 3
    proxy.to_client = bytes
    daemon.start()
    client.expect(range(100))


@pytest.mark.parametrize(
    ("limit", "protocol"),
    [
        ("max_packet_size 3000", "5"),
        ("message_size_limit 3000", "5"),
        ("max_packet_size 3000", "3.1.1"),
    ],
)
def test_the_brokers_size_limit(lab, limit, protocol):
    broker, pty = lab.broker(limit), lab.pty().plug()
    client = lab.client(broker)
    mqtt = {"protocol": protocol, "max_bytes": "8KiB"}
    daemon = lab.daemon(
        broker, mqtt=mqtt, partition={"parts": 1}, source=[serial_source(pty)]
    ).start()
    pty.write_lines(stream(3000))
    client.expect(range(3000))
    assert len(client.parts()) == 3000
    assert ("WARNING" in daemon.log) == (limit.startswith("message") or protocol != "5")
    if protocol == "5":  # a record that can never pass is kept, and stops no other
        pty.write_lines(["9000" + " 1234567" * 500, "9001 1"])
        client.expect([9001])
        client.stats(lambda s: s["rejects"].get("undeliverable"))
        kept = json.loads((daemon.state / "undeliverable.jsonl").read_text())
        assert (kept["seq"], kept["records"][0]["vertex"]) == (3000, 9000)


def test_a_rate_limit(lab, broker, client):
    lab.daemon(broker, mqtt={"max_rate": 20, "max_records": 1}, monitor={"interval": "1h"}).start()
    started = time.monotonic()
    client.publish_lines(stream(30))
    client.expect(range(30))
    assert time.monotonic() - started >= 29 / 20


def test_a_broker_with_only_qos_0_gets_no_records(lab):
    pty = lab.pty().plug()
    daemon = lab.daemon(lab.broker("max_qos 0"), source=[serial_source(pty)]).start()
    pty.write("1 2\n")
    daemon.expect_log("QoS")
    daemon.terminate()
    assert "1 records stay" in daemon.log


def test_a_wrong_password(lab, tmp_path):
    users, secret, pty = tmp_path / "users", tmp_path / "secret", lab.pty().plug()
    subprocess.run(
        ["mosquitto_passwd", "-c", "-b", users, "gw", "s3cret"],
        check=True,
        env={"PATH": SEARCH_PATH},
    )
    broker = lab.broker("allow_anonymous false", f"password_file {users}")
    client = lab.client(broker, login=("gw", "s3cret"))
    secret.write_text("wr0ng\n")
    mqtt = {"username": "gw", "password_file": secret}
    daemon = lab.daemon(
        broker, mqtt=mqtt, node={"log_level": "debug"}, source=[serial_source(pty)]
    ).start()
    pty.write_lines(stream(10))
    daemon.expect_log("login refused")
    secret.write_bytes(b"s3cret\r\n")
    client.expect(range(10))
    assert "wr0ng" not in daemon.log and "s3cret" not in daemon.log


def certificate(directory, name, signer=None):
    key, cert = directory / f"{name}.key", directory / f"{name}.crt"
    command = [
        "openssl",
        "req",
        "-x509",
        "-nodes",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
    ]
    command += [
        "-keyout",
        key,
        "-out",
        cert,
        "-subj",
        f"/CN={name}",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    if signer:
        command += ["-CA", signer[0], "-CAkey", signer[1]]
    subprocess.run(command, check=True, capture_output=True)
    return cert, key


def test_tls_with_client_certificates_in_32_mib(lab, tmp_path):
    authority, stranger, port = (
        certificate(tmp_path, "ca"),
        certificate(tmp_path, "other"),
        free_port(),
    )
    server, own = (certificate(tmp_path, name, authority) for name in ("server", "gw"))
    broker = lab.broker(
        f"listener {port} 127.0.0.1",
        *(f"cafile {authority[0]}", f"certfile {server[0]}", f"keyfile {server[1]}"),
        "require_certificate true",
    )
    client, pty = lab.client(broker), lab.pty().plug()
    mqtt = {"url": f"mqtts://127.0.0.1:{port}", "ca_file": stranger[0]}
    sources = [MQTT_SOURCE, serial_source(pty)]
    daemon = lab.daemon(broker, mqtt=mqtt, node={"ram_budget": "32MiB"}, source=sources).start()
    pty.write("1 2\n")
    daemon.expect_log("its certificate is refused")
    daemon.terminate()
    daemon.configure(mqtt={"ca_file": authority[0]}).start().expect_log("client certificate")
    daemon.terminate()
    daemon.configure(mqtt={"cert_file": own[0], "key_file": own[1]}).start()
    client.publish_lines(stream(50_000, first=2), batch=5000)
    client.expect(range(1, 50_002))
    assert daemon.peak_mib() < 32


def test_a_duplicate_client_id_is_named(lab, broker):
    first = lab.daemon(broker).start()
    lab.daemon(broker, name="twin", node={"name": "gw"}).start()
    first.expect_log("same client id")


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_an_edited_filter_stops_the_old_topics(lab, broker, client, protocol):
    daemon = lab.daemon(broker, mqtt={"protocol": protocol}).start()
    daemon.terminate()
    client.publish("1 1")  # queued under the old filter
    client.flush()
    daemon.configure(source=[{"type": "mqtt", "topic": "new/+"}]).start()
    client.publish("2 1")
    client.publish("3 1", topic="new/x")
    client.expect([3])
    assert client.stats(lambda s: s["records"]["accepted"])["rejects"] == {"no_source": 1}
    assert client.vertices == {3}


def test_a_source_on_another_broker(lab, broker, client):
    other = lab.broker(name="other")
    lab.daemon(
        broker, source=[MQTT_SOURCE, {"type": "mqtt", "topic": "#", "url": other.url}]
    ).start()
    lab.client(other, topics=[]).publish("1 2", topic="any")
    client.publish("3 4")
    client.expect([1, 3])


def test_a_311_broker_that_forbids_retain(lab):
    broker = lab.broker("retain_available false")
    client = lab.client(broker)
    lab.daemon(broker, mqtt={"protocol": "3.1.1"}, monitor={"interval": "1h"}).start()
    client.publish_lines(stream(100))
    client.expect(range(100))
    assert cli("status", "--url", broker.url).returncode == 0


def test_a_shared_subscription_that_the_broker_lost_is_reported(lab, broker, client):
    daemon = lab.daemon(broker, source=[{"type": "mqtt", "topic": "$share/g/in"}])
    daemon.start().terminate()
    daemon.start()
    assert client.stats(lambda s: s["healthy"])["sessions_lost"] == 0
    daemon.terminate()
    broker.restart()
    daemon.start()
    stats = client.stats(lambda s: s["sessions_lost"] == 1)
    assert "may have been lost" in stats["problems"][0]


def test_with_our_snippet_qos_0_sensors_lose_nothing_to_a_kill(lab):
    snippet = (Path(__file__).parents[3] / "systemd/mosquitto.conf").read_text().splitlines()
    broker = lab.broker(*(line for line in snippet if line[:1].isalpha()))
    client, daemon = (
        lab.client(broker),
        lab.daemon(broker, spool={"commit_interval": "60s"}).start(),
    )
    for line in stream(40):
        client.publish(line, qos=0)
        time.sleep(0.005)
    daemon.stop()
    daemon.configure(spool={"commit_interval": "0s"}).start()
    client.expect(range(40))


def test_without_it_qos_0_is_noted(lab, broker, client):
    lab.daemon(broker).start()
    client.publish("1 2", qos=0)
    assert "upgrade_outgoing_qos" in client.stats(lambda s: s["records"]["accepted"])["notes"][0]


def test_a_short_session_expiry_is_shown(lab, broker, client):
    def with_expiry(data):
        if data[0] != 0x20:
            return data
        head = bytes([0x20, data[1] + 5, *data[2:4], data[4] + 5])
        return head + b"\x11" + (3600).to_bytes(4) + data[5:]

    proxy = lab.proxy(broker)
    proxy.to_client = with_expiry
    lab.daemon(proxy).start()
    stats = client.stats(lambda s: s["notes"])
    assert stats["sources"]["hyperweir/in/#"]["session_expiry_s"] == 3600


@pytest.mark.parametrize("secure", [False, True], ids=["ws", "wss"])
def test_websockets(lab, tmp_path, secure):
    port, lines, mqtt = free_port(), ["protocol websockets", "socket_domain ipv4"], {}
    if secure:
        cert, key = certificate(tmp_path, "server")
        lines += [f"certfile {cert}", f"keyfile {key}"]
        mqtt["ca_file"] = cert
    broker = lab.broker(f"listener {port} 127.0.0.1", *lines)
    mqtt["url"] = f"{'wss' if secure else 'ws'}://127.0.0.1:{port}/mqtt"
    client = lab.client(broker)
    daemon = lab.daemon(broker, mqtt=mqtt, node={"ram_budget": "32MiB"}).start()
    client.publish_lines(stream(20_000), batch=5000)
    client.publish_lines(stream(500, 20_000), batch=1)
    client.expect(range(20_500))
    assert len(client.parts()) == 20_500 and daemon.peak_mib() < 32
    assert cli("status", "-c", daemon.path).returncode == 0
