"""A real Node-RED behind a receiver, as docs/tasks.md sets it up."""

import json

import pytest

from support import wait_for
from support.node_red import IS_MISSING, node_red

SOURCE = [{"type": "mqtt", "topic": "home/#", "vertex": "topic[1:]", "nets": ["topic[1]"]}]


def send(client, numbers):
    for number in numbers:
        client.publish(json.dumps({"celsius": number}), f"home/room{number % 8}/d{number % 32}")
    client.flush()


@pytest.mark.skipif(IS_MISSING, reason="Node-RED needs Node.js 20 and npm")
def test_a_flow_gets_one_receivers_share_through_a_kill(lab, broker, client):
    local, seen = lab.broker(name="local"), lab.directory / "seen"
    seen.touch()
    node_red(
        lab,
        local,
        {"type": "mqtt in", "topic": "home/+/+", "datatype": "json"},
        {"type": "file", "filename": str(seen), "appendNewline": True, "overwriteFile": "false"},
    )
    partition = {"parts": 2, "repeat": "follow"}
    lab.daemon(broker, source=SOURCE, partition=partition, nodes={"north": 0, "south": 1}).start()
    flags = "--republish", local.url, "--state", lab.directory / "north.state"
    north = lab.receiver(broker, "north", *flags).start()
    send(client, range(1000))
    wait_for(seen.read_text)
    north.stop()
    send(client, range(1000, 2000))
    north.start()
    client.stats(lambda s: s["records"]["accepted"] == 2000 and not s["receivers"]["north"]["lag"])
    share = {
        r["payload"]["celsius"] for _, _, part, _, r in client.arrivals if part == 0 and "nets" in r
    }
    assert 500 < len(share) < 1500
    wait_for(
        lambda: {json.loads(line)["celsius"] for line in seen.read_text().split("\n")[:-1]} == share
    )
