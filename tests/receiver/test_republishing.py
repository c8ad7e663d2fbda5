"""A receiver gives another broker what the sensors sent."""

import json

import pytest

from hyperweir._receiver.sinks.republish_loops import EchoTest
from support import cli, wait_for
from support.daemon import MQTT_SOURCE

pytestmark = pytest.mark.usefixtures("slow")

ALL = {"all": "0-7"}
BY_TOPIC = {"type": "mqtt", "topic": "site/#", "vertex": "topic[2]", "nets": ["topic[1]"]}
MESSAGES = [
    b'{ "t": 21.50,\n "big": 12345678901234567890, "\\u00e9": 1e2 }',
    b"21.5",
    b"ON",
    b'"x"',
    "21 °C".encode(),
]


def listen(lab, broker):
    client, heard = lab.client(broker, topics=["#"]), []
    client.paho.on_message = lambda _, __, message: heard.append((message.topic, message.payload))
    return heard


@pytest.mark.parametrize(
    ("more", "messages"),
    [({}, MESSAGES), ({"format": "binary"}, [b"\0\xff\n", b"{}"])],
    ids=["text", "binary"],
)
def test_topic_and_bytes_are_the_sensors_own(lab, broker, client, more, messages):
    local = lab.broker(name="local")
    heard = listen(lab, local)
    lab.daemon(broker, nodes=ALL, source=[BY_TOPIC | more]).start()
    lab.receiver(broker, "all", "--republish", local.url).start()
    sent = [(f"site/küche/d{number}", payload) for number, payload in enumerate(messages)]
    for topic, payload in sent:
        client.publish(payload, topic)
    wait_for(lambda: len(heard) >= len(sent))
    assert sorted(heard) == sent


def test_records_wait_while_the_other_broker_is_down(lab, broker, client):
    local = lab.broker(name="local", start=False)
    lab.daemon(broker, nodes=ALL, source=[BY_TOPIC]).start()
    receiver = lab.receiver(
        broker, "all", "--republish", local.url, "-o", lab.directory / "all.jsonl"
    ).start()
    client.publish(b"1", "site/a/b")
    client.stats(lambda s: any("cannot republish" in line for line in s["problems"]))
    assert receiver.count() == 0
    local.start()
    receiver.expect(1)
    client.stats(lambda s: s["healthy"])


@pytest.mark.parametrize("way", ["the same URL", "another name", "a source's own broker"])
def test_a_loop_is_refused(lab, broker, client, way):
    fed = lab.broker(name="other") if way == "a source's own broker" else broker
    source = BY_TOPIC | ({"url": fed.url} if fed is not broker else {})
    lab.daemon(broker, nodes=ALL, source=[source, MQTT_SOURCE]).start()
    target = lab.proxy(fed).url if way == "another name" else fed.url
    lab.client(fed).publish(b"1", "site/a/b")
    flags = "receive", "--url", broker.url, "--node", "all", "--state", lab.directory / "state"
    done = cli(*flags, "--republish", target, "--idle", "20s")
    assert done.returncode and "go round for ever" in done.stderr
    heard = listen(lab, fed)
    done = cli(*flags, "--republish", target, "--republish-prefix", "copy/", "--count", 1)
    assert done.returncode == 0, done.stderr
    wait_for(lambda: ("copy/site/a/b", b"1") in heard)
    assert client.stats()["records"]["accepted"] == 1


def test_every_valid_topic_is_kept(lab, broker, client):
    heard = listen(lab, local := lab.broker(name="local"))
    lab.daemon(broker, nodes=ALL, source=[BY_TOPIC]).start()
    lab.receiver(broker, "all", "--republish", local.url).start()
    topics = [f"site/a{mark}b/c" for mark in "\xa0\u3000\u200c\U0001fae9"] + ["site/a/b//"]
    for topic in topics:
        client.publish(b"1", topic)
    wait_for(lambda: len(heard) == len(topics))
    assert {topic for topic, _ in heard} == set(topics)


@pytest.mark.parametrize("stamp", [True, False])
def test_a_records_own_topic_counts_only_from_a_trusted_source(lab, broker, client, stamp):
    heard = listen(lab, broker)
    replays = {"type": "mqtt", "topic": "replay", "trust_topic": True}
    sources = [BY_TOPIC, MQTT_SOURCE | {"stamp": stamp}, replays]
    lab.daemon(broker, nodes=ALL, source=sources).start()
    receiver = lab.receiver(broker, "all", "--republish", broker.url, "--republish-prefix", "x/")
    receiver.start()
    record = b'{"vertex":1,"nets":[],"topic":"%b","payload":"%b"}'
    client.publish(record % (b"door/set", b"forged"))
    client.publish(record % (b"door/state", b"replayed"), "replay")
    wait_for(lambda: sum(topic.startswith("x/") for topic, _ in heard) == 2)
    topics = sorted(topic.rstrip("01234567") for topic, _ in heard if topic.startswith("x/"))
    assert topics == ["x/door/state", "x/hyperweir/record/"]
    assert "does not have trust_topic" in receiver.log


def test_no_topic_of_a_record_stops_the_receiver(lab, broker, client):
    lab.daemon(broker, nodes=ALL, source=[MQTT_SOURCE | {"trust_topic": True}]).start()
    receiver = lab.receiver(
        broker, "all", "--republish", broker.url, "-o", lab.directory / "all.jsonl"
    )
    receiver.start()
    for topic in (b'"hyperweir/in/x"', b'"a/#"', b'"\\u0000"', b'"\\ud800"', b'""', b"7"):
        client.publish(b'{"vertex":1,"nets":[],"topic":%b,"payload":1}' % topic)
    receiver.expect(6)
    assert client.stats(lambda s: s["healthy"])["records"]["accepted"] == 6


def test_a_record_over_the_other_brokers_limit_blocks_nothing(lab, broker, client):
    heard = listen(lab, local := lab.broker("max_packet_size 2000", name="local"))
    lab.daemon(broker, nodes=ALL, source=[BY_TOPIC]).start()
    flags = "--republish", local.url, "--store", lab.directory / "store"
    receiver = lab.receiver(broker, "all", *flags).start()
    for payload in (b"1", b"x" * 3000, b"2"):
        client.publish(payload, "site/a/b")
    receiver.expect(3)
    wait_for(lambda: [payload for _, payload in heard] == [b"1", b"2"])
    stats = client.stats(lambda s: s["receivers"]["all"]["set_aside"] == 1)
    with open(stats["receivers"]["all"]["set_aside_in"]) as file:
        assert json.load(file)["record"]["payload"] == "x" * 3000


def test_a_bridge_that_carries_the_topics_back_is_noticed(lab, broker, client):
    bridge = "connection back", f"address 127.0.0.1:{broker.port}", "topic site/# out 1"
    local = lab.broker(*bridge, name="local")
    lab.daemon(broker, nodes=ALL, source=[BY_TOPIC]).start()
    lab.receiver(broker, "all", "--republish", local.url).start()
    client.publish(b"1", "site/a/b")
    stats = client.stats(lambda s: any("as over a bridge" in line for line in s["problems"]))
    assert stats["records"]["accepted"] < 20


@pytest.mark.parametrize("burst", [1000, 10])
def test_a_sensor_that_repeats_itself_is_no_echo(burst):
    now_s, paused_s = 0.0, 0.0
    test = EchoTest(lambda: now_s)
    for number in range(1000):
        now_s += 0.5 if number % burst else 3.0
        paused_s += test.pause_before(7, now_s)
    assert not test.has_found_loop and 0 < paused_s < 10
