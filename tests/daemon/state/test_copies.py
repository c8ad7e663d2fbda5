"""Restored and cloned state, and renamed hosts: no new record is taken for an old one."""

import json
import shutil
import sys

import pytest

from hyperweir import Receiver
from support import cli, wait_for
from support.daemon import stream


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


@pytest.mark.parametrize("sign", ["copied files", "the broker is ahead", "none"])
def test_a_restored_state(lab, broker, client, tmp_path, sign):
    daemon, backup = lab.daemon(broker), tmp_path / "backup"
    if sign != "copied files":  # as with an image of the card
        patched(daemon, "import hyperweir._daemon.state.disk as d; d.Disk.identity = lambda *_: 1")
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
        assert ("a new epoch begins" in daemon.log) == (sign != "none" and first == 200)
        client.publish_lines(stream(100, first))
        with Receiver(broker.url, node="far", parts="0-7", output=tmp_path / "out") as receiver:
            take(receiver, 100)
        daemon.terminate()
    lines = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    assert sorted(line["vertex"] for line in lines) == list(range(400))
    assert len({(line["epoch"], line["part"], line["seq"]) for line in lines}) == 400
    assert len({epoch for _, epoch, *_ in client.arrivals}) == (1 if sign == "none" else 2)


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


def test_a_new_host_name_takes_the_queue_along_but_a_clone_does_not(lab, broker, client):
    daemon = on_host(lab.daemon(broker), "old").start()
    daemon.terminate()
    client.publish_lines(stream(100))
    on_host(daemon, "new").start()
    client.expect(range(100))
    daemon.terminate()
    clone = lab.daemon(broker, "clone")
    shutil.copytree(daemon.state, clone.state)
    for host in ("old", "third"):  # it is renamed only after its first start
        on_host(clone, host).start().terminate()
    assert "hyperweir-third-in: connected" in clone.log
