"""The commands of the guide and the README, with plain processes in place of systemd's."""

import json
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

from support import HYPERWEIR, fleets, wait_for
from support.manual import block_with, blocks


class Shell:
    def __init__(self, lab, broker):
        self.lab, self.url, self.folder, self.services = lab, broker.url, lab.directory, {}
        (self.folder / "etc").mkdir()
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        }

    def run(self, script):
        for old, new in {
            "sudo ": "",
            "/etc/hyperweir": "etc",
            "mqtt://north.local": self.url,
        }.items():
            script = script.replace(old, new)
        script = re.sub(r"(?m)^(systemctl|mosquitto_sub) .*", "", script)
        options = {"cwd": self.folder, "env": self.environment, "text": True}
        return subprocess.check_output(["sh", "-ec", script], **options)

    def start(self, name, *words):
        if old := self.services.get(name):
            old.terminate()
            old.wait()
        self.services[name] = process = subprocess.Popen([*HYPERWEIR, *words], cwd=self.folder)
        self.lab.keep(SimpleNamespace(stop=lambda: (process.kill(), process.wait())))

    def start_gateway(self):
        text = (self.folder / "etc/hyperweir.toml").read_text()
        (self.folder / "own.toml").write_text(f'{text}[node]\nname = "gw"\nstate_dir = "state"\n')
        self.start("gateway", "run", "--config", "own.toml")

    def start_receiver(self, script, name):
        script = script.replace('"south"', f'"{name}"').replace("/var/lib/hyperweir-receiver", name)
        self.run(script.replace("receiver.toml", f"{name}.toml"))
        self.start(name, "receive", "--config", f"etc/{name}.toml", "--service")


def confirmed(client, count, receivers):
    def is_through():
        client.publish("now", "hyperweir/node/all/poll")
        time.sleep(0.2)
        if not (stats := (client.node("stats") or [None])[-1]):
            return False
        lags = [own["lag"] for own in stats["receivers"].values()]
        return (
            stats["healthy"] and stats["records"]["accepted"] == count and lags == [0] * receivers
        )

    wait_for(is_through, 60)


def test_the_guide(lab, broker, client):
    trying, gateway, receiver, asking, adding = blocks("docs/guide.md", "sh")
    shell, stream = Shell(lab, broker), fleets.periodic(3000, devices=40, rooms=6)
    rooms = ["kitchen", *(f"room{number}" for number in range(5))]
    topics = [
        f"zigbee2mqtt/{rooms[n]}/d{d}" for d, n in zip(stream.devices, stream.nets, strict=True)
    ]
    (lab.directory / "recording.txt").write_text("".join(f'{own} {{"t":1}}\n' for own in topics))
    assert "first-net hash" in shell.run(trying)
    shell.run(gateway)
    shell.start_gateway()
    for name in ("north", "south"):
        shell.start_receiver(receiver, name)
    confirmed(client, 0, 2)
    for topic in topics:
        client.publish('{"t":1}', topic)
    confirmed(client, 3000, 2)
    printed = shell.run(asking)
    assert "healthy" in printed and re.search(r"(?m)^(north|south)$", printed)
    assert printed.count('"group=kitchen"') == sum("/kitchen/" in topic for topic in topics) > 0

    shell.start_receiver(receiver, "west")
    shell.run(adding)
    shell.start_gateway()
    for topic in topics:
        client.publish('{"t":2}', topic)
    confirmed(client, 6000, 3)
    assert list(lab.directory.glob("etc/west/*/*.jsonl*"))
    assert shell.run(asking).count('"group=kitchen"') == 2 * printed.count('"group=kitchen"')


def test_the_readme(lab, broker, client):
    shell = Shell(lab, broker)
    config = block_with("README.md", "toml", "[nodes]").replace("[node]\n", '[node]\nname = "gw"\n')
    (lab.directory / "hyperweir.toml").write_text(f'{config}[mqtt]\nurl = "{broker.url}"\n')
    lines = block_with("README.md", "sh", "hyperweir query").splitlines()
    for line in lines[:3]:
        shell.start(line, *shlex.split(line)[1:], *["--url", broker.url] * ("receive" in line))
    confirmed(client, 0, 2)
    shell.run(f"{lines[3]} --url {broker.url}")
    confirmed(client, 1, 2)
    assert json.loads(shell.run(f"{lines[4]} --url {broker.url}"))["payload"] == 21.5
    assert "healthy" in shell.run(f"{lines[5]} --url {broker.url}")
