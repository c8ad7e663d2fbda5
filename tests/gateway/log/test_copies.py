"""Restored and cloned state, and renamed hosts: no new record is taken for an old one."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from hyperweir import Receiver
from support import cli, fleets, wait_for
from support.daemon import serial_source, stream


def patched(daemon, patch):
    daemon.command = [sys.executable, "-c", f"{patch}; import hyperweir.__main__"]
    return daemon


def on_host(daemon, name):
    daemon.config["node"].pop("name", None)
    uname = f"lambda: os.uname_result(('Linux', {name!r}, '', '', ''))"
    return patched(daemon.configure(), f"import os; os.uname = {uname}")


def take(receiver, count):
    records = []
    wait_for(lambda: records.extend(receiver.poll(0.05)) or len(records) >= count)
    return records


@pytest.mark.parametrize("sign", ["copied files", "the broker is ahead", "a receiver is ahead"])
def test_a_restored_state(lab, broker, client, tmp_path, sign):
    daemon, backup = lab.daemon(broker), tmp_path / "backup"
    if sign != "copied files":  # as with an image of the card
        patched(daemon, "import hyperweir._gateway.log.disk as d; d.Disk.identity = lambda *_: 1")
    with Receiver(broker.url, node="far", parts="0-7", output=tmp_path / "out") as receiver:
        wait_for(lambda: not receiver.poll(0.02) and receiver.subscribed)
        for first in (0, 100):
            daemon.start()
            client.publish_lines(stream(100, first))
            take(receiver, 100)
            daemon.terminate()
            if not first:
                shutil.copytree(daemon.state, backup)
    shutil.rmtree(daemon.state)
    shutil.copytree(backup, daemon.state)
    if sign != "the broker is ahead":
        client.publish("", topic="hyperweir/node/gw/stats", retain=True)
        client.flush()
    for first in (200, 300):
        daemon.start()
        client.publish_lines(stream(100, first))
        with Receiver(broker.url, node="far", parts="0-7", output=tmp_path / "out") as receiver:
            take(receiver, 100)
        daemon.terminate()
        assert ("a new epoch begins" in daemon.log) == (first == 200)
    lines = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    assert sorted(line["vertex"] for line in lines) == list(range(400))
    assert len({(line["epoch"], line["part"], line["seq"]) for line in lines}) == 400
    assert len({epoch for _, epoch, *_ in client.arrivals}) == 2


def test_two_gateways_with_one_name_are_unhealthy_and_lose_nothing(lab, broker, client):
    first = lab.daemon(broker, mqtt={"client_id": "a"}).start()
    first.terminate()
    source = [{"type": "mqtt", "topic": "other"}]
    clone = lab.daemon(broker, "clone", mqtt={"client_id": "b"}, source=source)
    shutil.copytree(first.state, clone.configure(node={"name": "gw"}).state)
    with Receiver(broker.url) as receiver:
        wait_for(lambda: not receiver.poll(0.02) and receiver.subscribed)
        first.start(), clone.start()
        client.publish_lines(stream(100))
        client.publish_lines(stream(100, 100), topic="other")
        assert sorted(record.vertex for record in take(receiver, 200)) == list(range(200))
    first.expect_log("another gateway has the name"), clone.expect_log("another gateway has")
    done = cli("status", "--url", broker.url)
    assert done.returncode == 1 and "same name" in done.stdout


def same_files(daemon):
    """As in a clone of an overlay image."""
    patch = "import hyperweir._gateway.log.disk as d; d.Disk.identity = lambda *_: 1"
    return patched(daemon, f"{daemon.command[2].rpartition(';')[0]}; {patch}")


@pytest.mark.parametrize("touch", [None, "before", "after"])
def test_a_new_host_name_takes_the_queue_along(lab, broker, client, touch):
    def chown():
        subprocess.run(["chown", "-R", str(os.getuid()), daemon.state], check=True)

    daemon = on_host(lab.daemon(broker), "old").start()
    daemon.terminate()
    if touch == "before":
        chown()
        daemon.start().terminate()
    client.publish_lines(stream(100))
    if touch == "after":
        chown()
    on_host(daemon, "new").start()
    client.expect(range(100))
    wait_for(lambda: cli("status", "--url", broker.url).returncode == 0)


def test_a_clone_leaves_the_queue_to_its_original(lab, broker, client):
    original = on_host(lab.daemon(broker), "old").start()
    original.terminate()
    client.publish_lines(stream(100))
    clone = lab.daemon(broker, "clone")
    shutil.copytree(original.state, clone.state)
    on_host(clone, "third").start()
    assert "hyperweir-old" in client.stats(lambda s: s["problems"], "third")["problems"][0]
    original.start()
    client.expect(range(100))
    assert {node for node, *_ in client.arrivals} == {"old"}
    client.stats(lambda s: s["healthy"], "third")


@pytest.mark.parametrize("topic", ["in", "$share/g/in"])
@pytest.mark.parametrize("into", [["--into", "new"], []], ids=["taken over", "ended"])
def test_a_session_that_was_left_behind(lab, broker, client, into, topic):
    old = lab.daemon(broker, "old", source=[{"type": "mqtt", "topic": topic}]).start()
    old.terminate()
    client.publish_lines(stream(50), batch=1, topic="in")
    new = lab.daemon(broker, "new", source=old.config["source"])
    subprocess.run(["cp", "-a", old.state, new.state], check=True)
    new.start()
    advice = client.stats(lambda s: s["problems"], "new")["problems"][0]
    assert "hyperweir retire hyperweir-old --into new" in advice
    assert cli("retire", "hyperweir-old", *into, "--url", broker.url).returncode == 0
    client.publish_lines(stream(50, 50), batch=1, topic="in")
    client.expect(range(0 if into else 50, 100))
    assert len(client.arrivals) == (100 if into else 50)
    wait_for(lambda: cli("status", "--url", broker.url).returncode == 0)


def test_clones_of_an_overlay_image_end_in_sessions_of_their_own(lab, broker, client):
    image = same_files(on_host(lab.daemon(broker), "image")).start()
    image.terminate()
    clones = [same_files(on_host(lab.daemon(broker, name), name)) for name in ("a", "b")]
    for clone in clones:
        shutil.copytree(image.state, clone.state)
        clone.start(wait=False)
    wait_for(lambda: len({client.stats(name=name)["session"]["id"] for name in "ab"}) == 2)
    for name in "ab":
        client.stats(lambda s: s["healthy"], name)
    client.publish_lines(stream(20))
    wait_for(lambda: len(client.by_place) == 40)


def test_twins_with_different_topics_discard_nothing(lab, broker, client):
    for name in ("one", "two"):
        source = [{"type": "mqtt", "topic": name}]
        lab.daemon(broker, name, node={"name": "gw"}, source=source).start()
    for number, line in enumerate(stream(80)):
        client.publish(line, topic=("one", "two")[number % 2])
        time.sleep(0.02)
    client.expect(range(80), timeout=120)
    assert not client.node("rejected")


def test_unsent_records_keep_the_name_that_they_were_made_under(lab):
    broker, pty = lab.broker(start=False), lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty, ack=True)]).start()
    pty.send_acknowledged(stream(100))
    daemon.stop()
    client = lab.client(broker.start())
    daemon.configure(node={"name": "new"}).start()
    client.expect(range(100))
    assert {node for node, *_ in client.arrivals} == {"gw"}


@pytest.mark.parametrize("state", ["restored", "empty"])
def test_tables_drop_the_places_that_the_gateway_has_forgotten(lab, broker, client, state):
    def rows():
        found = []
        for name in nodes:
            with closing(sqlite3.connect(lab.directory / name)) as table:
                found += [int(v) for (v,) in table.execute("SELECT vertex FROM vertices")]
        return sorted(found)

    def send(lines):
        daemon.start()
        client.publish_lines(lines)
        client.stats(lambda s: s["records"]["published"] >= len(lines))
        client.stats(lambda s: not any(own["lag"] for own in s["receivers"].values()))

    nodes, lines = {"a": "0-3", "b": "4-7"}, fleets.periodic(20_000).lines()
    daemon = lab.daemon(broker, partition={"repeat": "follow"}, nodes=nodes)
    for name in nodes:
        lab.receiver(broker, name, "--table", lab.directory / name).start(wait=False)
    send(lines[:1000])
    daemon.terminate()
    shutil.copytree(daemon.state, backup := lab.directory / "backup")
    send(lines[1000:])
    daemon.terminate()
    shutil.rmtree(daemon.state)
    if state == "restored":
        shutil.copytree(backup, daemon.state)
    send([f"{device} {device % 3}" for device in range(200)])
    wait_for(lambda: rows() == list(range(200)), what=lambda: len(rows()))
