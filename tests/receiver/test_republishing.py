"""A receiver gives another broker what the sensors sent."""

import pytest

from support import cli, wait_for
from support.daemon import MQTT_SOURCE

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
