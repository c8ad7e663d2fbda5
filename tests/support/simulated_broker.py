"""A broker for MQTT 3.1.1 and 5, with sessions, short queues, retained messages and wills."""

import copy
from collections import deque
from dataclasses import dataclass, field
from functools import cache

from hyperweir._mqtt.topics import overlap as _overlap
from support.simulation import Wire, next_packet, packet, take

WINDOW = 20


@dataclass
class Session:
    persistent: bool
    filters: dict = field(default_factory=dict)  # with their QoS
    queue: deque = field(default_factory=deque)  # (topic, payload, retained)
    in_flight: dict = field(default_factory=dict)


def strings(data):
    while data:
        size = int.from_bytes(data[:2])
        yield data[2 : 2 + size]
        data = data[2 + size :]


def after_properties(wire, data):
    """What follows the properties, which only MQTT 5 has. Ours are always short."""
    return data[1 + data[0] :] if wire.version5 else data


def text(value):
    return len(value.encode()).to_bytes(2) + value.encode()


overlap = cache(_overlap)


class Broker:
    def __init__(self, rng, queue_length):
        self.rng, self.queue_length = rng, queue_length
        self.up, self.drops_parts = True, False  # as under an ACL, it then still acknowledges
        self.wires, self.sessions, self.retained = [], {}, {}
        self.saved = ({}, {})

    def dialer(self, owner):
        def dial(_broker):
            def result():
                if not self.up:
                    raise ConnectionRefusedError("refused")
                wire = Wire(self.rng)
                wire.owner, wire.client, wire.will, wire.version5 = owner, None, None, False
                self.wires.append(wire)
                return wire

            return result

        return dial

    def cut(self, owner):
        for wire in self.wires:
            wire.alive &= wire.owner != owner

    def save(self):
        kept = {name: session for name, session in self.sessions.items() if session.persistent}
        self.saved = copy.deepcopy((kept, self.retained))

    def kill(self, forget):
        """It comes back with its last save, or with nothing."""
        for wire in self.wires:
            wire.alive = False
        self.up, self.wires = False, []
        self.sessions, self.retained = ({}, {}) if forget else copy.deepcopy(self.saved)

    def publish(self, topic, payload, retain=False):
        if self.drops_parts and "/part/" in topic:
            return
        if retain:
            self.retained = {k: v for k, v in {**self.retained, topic: payload}.items() if v}
        for name, session in self.sessions.items():
            levels = [qos for own, qos in session.filters.items() if overlap(own, topic)]
            if levels:
                self._deliver(name, max(levels), topic, payload, False)

    def _deliver(self, name, qos, topic, payload, retained):
        session = self.sessions[name]
        if qos and (len(session.queue) < self.queue_length or topic == "in"):
            session.queue.append((topic, payload, retained))
        for wire in () if qos else self.wires:
            if wire.client == name:
                wire.down += packet(0x30 | retained, text(topic) + b"\0" * wire.version5 + payload)

    def step(self):
        for wire in list(self.wires):
            wire.arrived += take(self.rng, wire.up)
            while wire.alive and (found := next_packet(wire.arrived)):
                self._serve(wire, *found)
            if not wire.alive:
                self._hang_up(wire)
            elif wire.client:
                session = self.sessions[wire.client]
                while session.queue and len(session.in_flight) < WINDOW:
                    mid = min(set(range(1, WINDOW + 1)) - session.in_flight.keys())
                    topic, payload, retained = session.in_flight[mid] = session.queue.popleft()
                    head = text(topic) + mid.to_bytes(2) + b"\0" * wire.version5
                    wire.down += packet(0x32 | retained, head + payload)

    def _hang_up(self, wire):
        if wire in self.wires:
            self.wires.remove(wire)
            wire.alive = False
            if wire.client and not self.sessions[wire.client].persistent:
                del self.sessions[wire.client]
            if wire.will:
                self.publish(*wire.will, retain=True)

    def _connect(self, wire, body):
        flags, wire.version5 = body[7], body[6] == 5
        name = next(strings(rest := after_properties(wire, body[10:])))
        will = list(strings(after_properties(wire, rest[2 + len(name) :]))) if flags & 4 else []
        for other in [other for other in self.wires if other.client == name]:
            self._hang_up(other)
        if flags & 2:
            self.sessions.pop(name, None)
        wire.down += packet(0x20, bytes([name in self.sessions, 0]) + b"\0" * wire.version5)
        session = self.sessions.setdefault(name, Session(not flags & 2))
        session.queue.extendleft(reversed(session.in_flight.values()))
        session.in_flight = {}
        wire.client, wire.will = name, will and (will[0].decode(), will[1])

    def _serve(self, wire, first, body):
        kind, session = first >> 4, self.sessions.get(wire.client)
        if kind == 1:
            self._connect(wire, body)
        elif kind == 3:
            end = 2 + int.from_bytes(body[:2])
            self.publish(body[2:end].decode(), after_properties(wire, body[end + 2 :]), first & 1)
            wire.down += packet(0x40, body[end : end + 2])
        elif kind == 4:
            session.in_flight.pop(int.from_bytes(body), None)
        elif kind == 8:
            own, qos = after_properties(wire, body[2:])[2:-1].decode(), body[-1] & 3
            session.filters[own] = qos
            wire.down += packet(0x90, body[:2] + b"\0" * wire.version5 + bytes([qos]))
            for topic, payload in self.retained.items():
                if overlap(own, topic):
                    self._deliver(wire.client, qos, topic, payload, True)
        elif kind == 10:
            session.filters.pop(after_properties(wire, body[2:])[2:].decode(), None)
            wire.down += packet(0xB0, body[:2] + b"\0\0" * wire.version5)
        elif kind == 12:
            wire.down += packet(0xD0, b"")
        elif kind == 14:
            wire.will, wire.alive = None, False
