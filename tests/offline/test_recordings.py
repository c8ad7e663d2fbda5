"""`compare --config` on the sensors' own messages."""

import json

import pytest

from support import cli, fleets

pytestmark = pytest.mark.usefixtures("slow")

CONFIG = """
[partition]
parts = 4
[[source]]
type = "mqtt"
topic = "site/#"
exclude = ["site/bridge"]
vertex = "topic[1]"
nets = ["room"]
"""


def compare(folder, text, *flags):
    (folder / "c.toml").write_text(CONFIG)
    (folder / "messages.txt").write_text(text, "utf-16", newline="\r\n")  # as PowerShell saves it
    return cli("compare", folder / "messages.txt", "-c", folder / "c.toml", "--no-plot", *flags)


def test_messages_are_read_as_the_gateway_would(tmp_path):
    stream = fleets.periodic(4000)
    lines = [
        f"site/lamp {device} {json.dumps({'room': room}, indent=2 if device % 2 else None)}\n"
        for device, room in zip(stream.devices.tolist(), stream.nets.tolist(), strict=True)
    ]
    done = compare(tmp_path, "site/bridge online\nother/x 1\n" + "".join(lines))
    assert f"4,000 records of {len(set(stream.devices))} devices" in done.stdout
    assert "no source took 2 messages" in done.stderr and "site/bridge" in done.stderr
    (row,) = [line.split() for line in done.stdout.splitlines() if "first-net hash" in line]
    assert row[2] == "1.00"  # each room is in one part, by definition


def test_a_recording_without_topics_says_how_to_make_one(tmp_path):
    done = compare(tmp_path, '{"room":1}\n')
    assert done.returncode == 2 and "mosquitto_sub -v" in done.stderr


def test_a_recording_that_is_not_utf8_is_refused_by_line(tmp_path):
    compare(tmp_path, 'site/a {"room":1}\n')
    (recording,) = [path for path in tmp_path.iterdir() if path.suffix != ".toml"]
    recording.write_bytes('site/a {"room":1}\nsite/Küche {"room":1}\n'.encode("cp1252"))
    done = cli("compare", recording, "--config", next(tmp_path.glob("*.toml")))
    assert done.returncode == 2 and ":2: the topic is not UTF-8" in done.stderr
