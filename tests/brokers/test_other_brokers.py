"""The commands against brokers other than mosquitto. Run `make test-brokers`."""

import json
import os
import subprocess
import sys
import time

import pytest
from paho.mqtt import publish

from support import HYPERWEIR, cli, wait_for
from support.daemon import stream
from support.other_brokers import Aedes, Nats, Rabbit


@pytest.fixture(scope="module", params=[Rabbit, Nats, Aedes], ids=lambda kind: kind.__name__)
def other(request, tmp_path_factory):
    if request.param.missing:
        pytest.skip(request.param.missing)
    server = request.param(tmp_path_factory.mktemp("broker"))
    try:
        yield server.start()
    finally:
        server.stop()


class Site:
    """A gateway and a receiver, under a prefix of their own."""

    def __init__(self, lab, broker, parts=8, **sections):
        self.broker, self.prefix = broker, f"t{os.urandom(3).hex()}"
        self.topic, self.output = f"{self.prefix}/in/x", lab.directory / "out"
        self.daemon = lab.daemon(
            broker,
            partition={"parts": parts, "repeat": "drop"},
            mqtt={"prefix": self.prefix, "client_id": self.prefix},
            source=[{"type": "mqtt", "topic": f"{self.prefix}/in/#"}],
            monitor={"interval": "10s"},
        ).configure(**sections)
        self.flags = "--url", broker.url, "--prefix", self.prefix
        words = "receive", *self.flags, "--node", "far", "--parts", f"0-{parts - 1}"
        self.receiver = subprocess.Popen(
            [*HYPERWEIR, *words, "-o", self.output], stderr=subprocess.PIPE
        )
        lab.keep(self)
        assert any(b"subscribed" in line for line in self.receiver.stderr)

    def send(self, lines, *flags):
        words = "send", "-", *self.flags, "--topic", self.topic, *flags
        assert cli(*words, input="\n".join(lines).encode()).returncode == 0

    def vertices(self):
        return sorted(
            json.loads(line)["vertex"] for line in self.output.read_bytes().split(b"\n")[:-1]
        )

    def expect(self, count, timeout=60):
        wait_for(lambda: len(self.vertices()) >= count, timeout, lambda: self.daemon.log)
        assert self.vertices() == list(range(count))

    def status(self):
        return cli("status", *self.flags)

    def stop(self):
        self.receiver.kill()
        self.receiver.communicate()


def test_run_send_receive_status_and_a_kill(lab, other):
    site, lines = Site(lab, other, parts=64), stream(3000)
    site.daemon.start()
    site.send(lines[:1500], "--batch", 10)
    site.daemon.stop()
    site.send(lines[1500:], "--batch", 10)
    site.daemon.start()
    site.expect(3000)
    done = site.status()
    assert done.returncode == 0 and "healthy" in done.stdout, done.stdout + site.daemon.log


@pytest.mark.parametrize("spool", [{}, {"commit_interval": "60s"}], ids=["default", "60s"])
def test_a_small_window_does_not_limit_the_rate(lab, other, spool):
    site = Site(lab, other, spool=spool)
    site.daemon.start()
    site.send(stream(600), "--batch", 1, "--rate", 200)
    wait_for(lambda: len(site.vertices()) > 300, 20, lambda: len(site.vertices()))


def test_a_host_name_with_a_dot(lab, other):
    site = Site(lab, other)
    del site.daemon.config["node"]["name"], site.daemon.config["mqtt"]["client_id"]
    start = "import os; os.uname = lambda: os.uname_result(('Linux', 'pi.lan', '', '', '')); "
    site.daemon.command = [sys.executable, "-c", start + "import hyperweir.__main__"]
    site.daemon.configure().start()
    site.send(stream(10))
    site.expect(10)
    assert "pi-lan " in site.status().stdout


def test_qos_2_and_queued_messages_that_are_retained(lab, other):
    site = Site(lab, other)
    site.daemon.start().terminate()
    for vertex in range(30):
        qos = 2 if isinstance(other, Aedes) and vertex % 2 else 1  # the others take no QoS 2
        publish.single(site.topic, f"{vertex} 1", qos, True, "127.0.0.1", other.port)
    site.daemon.start()
    site.expect(30)


def test_a_denied_publish_is_not_taken_for_a_limit_on_size(lab, other):
    if not isinstance(other, Aedes):
        pytest.skip("only aedes is set up to deny")
    site = Site(lab, other, parts=1)
    site.daemon.start()
    (other.directory / "deny").touch()
    try:
        site.send(stream(2000))
        site.daemon.expect_log("check its ACL")
        time.sleep(1)
        assert site.status().returncode == 1
    finally:
        (other.directory / "deny").unlink()
    site.expect(2000)
    assert "max_bytes" not in site.daemon.log
    wait_for(lambda: site.status().returncode == 0)


def test_where_and_query(lab, other):
    prefix = f"t{os.urandom(3).hex()}"
    flags, topic = ("--url", other.url, "--prefix", prefix), f"{prefix}/in/x"
    lab.daemon(
        other,
        partition={"parts": 2, "repeat": "follow"},
        nodes={"north": 0, "south": 1},
        mqtt={"prefix": prefix, "client_id": prefix},
        source=[{"type": "mqtt", "topic": topic}],
    ).start()
    stores = {
        name: lab.store(other, name, "--answer", *flags).start() for name in ("north", "south")
    }
    text = "".join(f"{number % 40} {number % 10}\n" for number in range(2000)).encode()
    assert cli("send", "-", *flags, "--topic", topic, input=text).returncode == 0
    wait_for(lambda: sum(store.count() for store in stores.values()) == 2000, 60)
    holders = [name for name, own in stores.items() if any(r["nets"] == [3] for r in own.records())]
    done = cli("query", 3, *flags)
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 200), done.stderr
    stores[holders[0]].terminate()
    done = cli("where", 3, *flags)
    assert (done.returncode, done.stdout.split()) == (0, holders), done.stderr
