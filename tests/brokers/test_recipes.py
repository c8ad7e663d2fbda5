"""The recipes of docs/receivers.md, with the real tools."""

import json
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace
from urllib.parse import quote
from urllib.request import urlopen

import pytest

from support import cli, wait_for
from support.broker import free_port, listens
from support.manual import block_with
from support.node_red import IS_MISSING, node_red

PAGE = "docs/receivers.md"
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


def test_duckdb_and_pandas(lab, broker, client):
    lab.daemon(broker, source=SOURCE, nodes={"north": "0-7"}).start()
    north = lab.receiver(broker, "north", "--store", lab.directory / "north", "--answer").start()
    send(client, range(64))
    north.expect(64)
    (lab.directory / "answer.jsonl").write_text(
        cli("query", "topic[1]=room1", "--url", broker.url).stdout
    )
    script = (
        block_with(PAGE, "python", "duckdb")
        + "print(len(frame), frame.received.dt.year.min() > 2020)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=lab.directory, text=True)
    assert "room1/d1" in printed and printed.endswith("8 True\n")


@pytest.mark.skipif(not shutil.which("influxd"), reason="InfluxDB is not installed")
def test_influxdb_gets_a_point_for_each_reading(lab, broker, client):
    port, folder = free_port(), lab.directory
    (folder / "influx.conf").write_text(
        f'reporting-enabled = false\nbind-address = "127.0.0.1:{free_port()}"\n'
        f'[meta]\ndir = "{folder}/meta"\n[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\n'
        f'[http]\nbind-address = "127.0.0.1:{port}"\n'
    )
    server = subprocess.Popen(
        ["influxd", "-config", folder / "influx.conf"], stderr=subprocess.DEVNULL
    )
    lab.keep(SimpleNamespace(stop=server.kill))
    wait_for(lambda: listens(port))
    time.sleep(0.5)

    def ask(question):
        with urlopen(
            f"http://127.0.0.1:{port}/query?db=sensors&q={quote(question)}", b""
        ) as answer:
            return json.load(answer)["results"][0].get("series", [{"values": []}])[0]["values"]

    ask("CREATE DATABASE sensors")
    lab.daemon(broker, source=SOURCE, nodes={"north": "0-7"}).start()
    script = block_with(PAGE, "python", "8086").replace("8086", str(port))
    script = script.replace('"mqtt://127.0.0.1"', repr(broker.url))
    lab.keep(
        SimpleNamespace(stop=subprocess.Popen([sys.executable, "-c", script], cwd=folder).kill)
    )
    client.publish(
        "\n".join(json.dumps({"celsius": number}) for number in range(10)), "home/hall/a lamp"
    )
    wait_for(lambda: len(ask("SELECT * FROM reading")) == 10, 60)
