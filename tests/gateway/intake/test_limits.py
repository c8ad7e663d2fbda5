"""Hostile and extreme input, inside the smallest budget."""

import json
import os
import re

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from support import cli, wait_for
from support.daemon import MQTT_SOURCE, serial_source, stream

SMALLEST = {"ram_budget": "32MiB"}
MAPPED = {"type": "mqtt", "topic": "mapped/#", "vertex": "id", "nets": ["n"]}


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_hostile_input_is_refused_once(lab, broker, client, protocol):
    pty = lab.pty().plug()
    sources = [MQTT_SOURCE, MAPPED, serial_source(pty)]
    daemon = lab.daemon(broker, node=SMALLEST, mqtt={"protocol": protocol}, source=sources).start()
    for topic in ("hyperweir/in/x", "mapped/x"):
        client.publish(b"1 2\n" * 12_500_000, topic=topic)
        for payload in (
            b'{"nets":[],"payload":' + b"[" * 10_000,
            b'{"id":"\xff"}',
            b'{"id":1,"n":nan}',
        ):
            client.publish(payload, topic=topic)
    pty.write(b"7" * 1_000_000)
    pty.write(" 1\n2 3\n")
    client.publish("4 5")
    client.expect([2, 4])
    expected = {"too_large": 3, "bad_json": 6}
    client.stats(lambda s: s["rejects"] == expected)
    assert daemon.peak_mib() < 32
    daemon.terminate()
    daemon.start()
    client.publish("6 7")
    client.expect([6])
    assert client.stats()["rejects"] == {} and client.vertices == {2, 4, 6}


def test_retained_empty_and_odd_messages(lab, broker, client):
    daemon = lab.daemon(broker, partition={"repeat": "new"}).start()
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("note", "\ufeff")
    client.publish("1 2", retain=True)
    client.publish("", topic="hyperweir/in/cleared", retain=True)
    client.publish("2 3", properties=properties)
    client.publish("3 4", qos=0)
    client.publish("4 5", qos=2)
    client.expect([1, 2, 3, 4])
    daemon.terminate()
    daemon.start()
    stats = client.stats(
        lambda s: s["sources"]["hyperweir/in/#"]["ignored"] == 1 and not s["records"]["published"]
    )
    assert stats["records"]["accepted"] == len(client.arrivals) == 4 and not client.node("rejected")


@pytest.mark.parametrize(
    ("budget", "largest", "partition"),
    [(32, 256 << 10, {}), (48, 1 << 20, {"parts": 4096}), (32, 256 << 10, {"refine": "ref-rlx"})],
    ids=str,
)
def test_floods_of_the_largest_and_smallest_messages(lab, broker, budget, largest, partition):
    client, pty = lab.client(broker, topics=["hyperweir/node/#"]), lab.pty().plug()
    sources = [MQTT_SOURCE, MAPPED, serial_source(pty)]
    partition = {"repeat": "new", **partition}
    daemon = lab.daemon(
        broker, node={"ram_budget": f"{budget}MiB"}, partition=partition, source=sources
    ).start()
    daemon.terminate()  # the broker queues it all, and sends it at once
    wide = "1 " + " ".join(map(str, range(10**5, 10**5 + 8192))) + "\n"
    fat = json.dumps({"nets": [], "payload": "x" * 65_000}) + "\n"
    bushy = (
        json.dumps({"id": 1, "n": list(range(1000)), "x": [{"k": i} for i in range(1500)]}) + "\n"
    )
    count = 0
    for record, topic in (("1 2\n", "in"), (wide, "in"), (fat, "in"), (bushy, "mapped")):
        for _ in range(6):
            client.publish(
                record * (largest // len(record)),
                topic={"in": "hyperweir/in/x"}.get(topic, "mapped/x"),
            )
            count += largest // len(record)
    client.publish_lines(["1 2"] * 20_000, batch=1)
    daemon.start()
    pty.write(wide * 5 + fat * 5)
    stats = client.stats(
        lambda s: (
            s["records"]["accepted"] + s["records"]["rejected"] == count + 20_010
            and not s["backlog"]["records"]
        ),
        timeout=200,
    )
    assert stats["rejects"] == {} and daemon.peak_mib() < budget
    assert "numpy" not in open(f"/proc/{daemon.process.pid}/maps").read()  # noqa: SIM115


def test_a_restart_with_a_backlog_ten_times_the_budget(lab):
    inward, outward = (
        lab.broker("persistence false", name="in"),
        lab.broker(name="out", start=False),
    )
    sensor = lab.client(inward, topics=[])
    source = [{**MQTT_SOURCE, "url": inward.url}]
    daemon = lab.daemon(outward, node=SMALLEST, spool={"max_size": "1GiB"}, source=source).start()
    for vertex in range(5300):
        sensor.publish(
            json.dumps({"vertex": vertex, "nets": [vertex % 50], "payload": "x" * 64_000})
        )
    wait_for(lambda: (daemon.state / "spool.db").stat().st_size > 320 << 20, 200)
    assert daemon.peak_mib() < 32
    daemon.stop()
    watcher = lab.client(outward.start(), topics=["hyperweir/node/#"])
    daemon.configure(partition={"refine": "ref"}).start()  # so that all of it is replayed
    watcher.stats(
        lambda s: s["records"]["published"] >= 5300 and not s["backlog"]["records"], timeout=200
    )
    assert daemon.peak_mib() < 32


def test_a_budget_that_is_too_small_names_one_that_works(lab, broker, client):
    daemon = lab.daemon(broker, node={"ram_budget": "16MiB"})
    done = cli("run", "-c", daemon.path)
    assert done.returncode == 78 and "node.ram_budget" in done.stderr and not daemon.state.exists()
    least = int(re.search(r"at least (\d+)MiB", done.stderr)[1])
    assert least <= 32
    daemon.configure(node={"ram_budget": f"{least}MiB"}).start()
    client.publish_lines(stream(50_000), batch=5000)
    client.expect(range(50_000))
    assert daemon.peak_mib() < least


def test_an_idle_daemon_writes_nothing(lab, broker, client):
    daemon = lab.daemon(broker, source=[MQTT_SOURCE, serial_source(lab.pty().plug())]).start()
    client.publish("1 2")
    commits = client.stats(lambda s: s["records"]["published"])["spool"]["commits"]

    def files():
        return {entry.name: entry.stat().st_mtime_ns for entry in os.scandir(daemon.state)}

    before = files(), daemon.log
    for _ in range(10):  # each report shows that its loop has had more turns
        client.stats()
    assert client.stats()["spool"]["commits"] == commits
    assert (files(), daemon.log) == before
