"""A sensor and a subscriber that share no code with hyperweir."""

import json
import os
import socket
import threading
import tty
from collections import defaultdict
from contextlib import suppress

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from support import wait_for


class Client:
    """Publishes at QoS 1, and keeps all that arrives under `topics`. Its session persists."""

    def __init__(self, broker, topics=("hyperweir/part/#", "hyperweir/node/#"), login=None):
        self.messages = defaultdict(list)  # parsed, by topic; part topics are kept below
        self.raw = []
        self.arrivals = []  # (node, epoch, part, seq, record), duplicates included
        self.by_place = {}
        self.vertices = set()
        self._topics, self._ready = topics, threading.Event()
        self._sent = self._acknowledged = 0
        self.paho = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, f"test-{os.urandom(4).hex()}", protocol=mqtt.MQTTv5
        )
        self.paho.on_connect, self.paho.on_message = self._connected, self._heard
        self.paho.on_subscribe = lambda *_: self._ready.set()
        self.paho.on_publish = self._count_acknowledgement
        self.paho.max_inflight_messages = 200
        self.paho.reconnect_delay_set(0.1, 0.2)
        if login:
            self.paho.username_pw_set(*login)
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = 3600, 1000
        self.paho.connect("127.0.0.1", broker.port, clean_start=False, properties=properties)
        self.paho.loop_start()
        assert self._ready.wait(15)

    def _connected(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._ready.set()

    def _count_acknowledgement(self, *_):
        self._acknowledged += 1

    def _heard(self, _client, _data, message):
        if "/part/" not in message.topic:
            text = message.payload.decode(errors="replace")
            with suppress(ValueError):
                text = json.loads(text) if text[:1] == "{" else text
            self.messages[message.topic].append(text)
            return
        self.raw.append(message.payload)
        body = json.loads(message.payload)
        for seq, record in enumerate(body["records"], body["seq"]):
            place = (body["node"], body["epoch"], int(message.topic.rsplit("/", 1)[1]), seq)
            self.arrivals.append((*place, record))
            self.by_place.setdefault(place, record)
            self.vertices.add(record["vertex"])

    def publish(self, payload, topic="hyperweir/in/test", qos=1, **options):
        wait_for(lambda: self._sent - self._acknowledged < 1000, 120)
        self._sent += 1
        self.paho.publish(topic, payload, qos=qos, **options)

    def publish_lines(self, lines, batch=100, **options):
        for start in range(0, len(lines), batch):
            self.publish("\n".join(lines[start : start + batch]), **options)
        self.flush()

    def flush(self):
        wait_for(lambda: self._acknowledged >= self._sent, 120, "the broker's acknowledgements")

    def expect(self, vertices, timeout=60):
        """Wait until all these vertices have arrived."""
        wanted = set(vertices)
        wait_for(
            lambda: len(self.vertices) >= len(wanted) and wanted <= self.vertices,
            timeout,
            lambda: f"{len(wanted - self.vertices)} of {len(wanted)} vertices are missing",
        )

    def records(self):
        return list(self.by_place.values())

    def parts(self):
        """Each vertex's part, after checking the promise: no gap, no reuse, one part a vertex."""
        seqs, parts = defaultdict(set), {}
        for *place, record in list(self.arrivals):
            assert self.by_place[tuple(place)] == record, f"{place} names two records"
            seqs[tuple(place[:3])].add(place[3])
            assert parts.setdefault(record["vertex"], place[2]) == place[2], f"{record}: two parts"
        for stream, seen in seqs.items():
            assert seen == set(range(len(seen))), f"{stream} has a gap"
        return parts

    def node(self, leaf, name="gw"):
        return self.messages[f"hyperweir/node/{name}/{leaf}"]

    def stats(self, condition=bool, name="gw", timeout=30):
        """The next stats that meet `condition`."""
        history = self.node("stats", name)
        seen = len(history)

        def latest_if_met():
            # It is read once, as the client's thread may add another at any time.
            return len(history) > seen and condition(latest := history[-1]) and latest

        return wait_for(latest_if_met, timeout, lambda: history[-1:])

    def stop(self):
        self.paho.disconnect()
        self.paho.loop_stop()


class Pty:
    """A serial sensor behind a symlink, as /dev/serial/by-id has them."""

    def __init__(self, link):
        self.link, self.master = link, None

    def plug(self):
        self.master, self.device = os.openpty()
        tty.setraw(self.device)
        self.link.unlink(missing_ok=True)
        self.link.symlink_to(os.ttyname(self.device))
        return self

    def write(self, data):
        view = memoryview(data.encode() if isinstance(data, str) else data)
        while view:
            view = view[os.write(self.master, view) :]

    def write_lines(self, lines):
        self.write("".join(line + "\n" for line in lines))

    def send_acknowledged(self, lines):
        for start in range(0, len(lines), 50):
            batch, replies = lines[start : start + 50], b""
            self.write_lines(batch)
            while replies.count(b"ACK") < len(batch):
                replies += os.read(self.master, 4096)

    def stop(self):
        if self.master is not None:
            self.link.unlink()
            os.close(self.master)
            os.close(self.device)
            self.master = None
