"""A disk and a broker in memory, driven by one seed, for the real pipeline to run against."""

import contextlib
import io
import sqlite3


class PowerCut(BaseException):
    pass


class SimulatedDisk:
    """Keeps only what was synced, and may lose power just before or after any write."""

    def __init__(self, rng, honest=True):
        self.rng, self.honest, self.risk = rng, honest, 0.0
        self.files, self.marks, self.full = {}, [b""], False
        self.notes = [b""]

    def maybe_cut(self):
        if self.rng.random() < self.risk:
            raise PowerCut

    def power_on(self):
        self.marks = [self.rng.choice([self.marks[-1], self.rng.choice(self.marks), b"\xff" * 20])]
        self.notes = [self.rng.choice([self.notes[-1], self.rng.choice(self.notes), b""])]

    def connect(self, name):
        disk = self

        class Connection(sqlite3.Connection):
            def execute(self, sql, *values):
                if "journal_mode" in sql:  # `serialize` would leave a log out
                    sql = "SELECT 1"
                if sql != "COMMIT":
                    return super().execute(sql, *values)
                disk.maybe_cut()
                if disk.full:
                    error = sqlite3.OperationalError("database or disk is full")
                    error.sqlite_errorcode = sqlite3.SQLITE_FULL
                    raise error
                super().execute(sql)
                synced = super().execute("PRAGMA synchronous").fetchone()[0] >= 2
                if synced and (disk.honest or disk.rng.random() < 0.5):
                    disk.files[name] = self.serialize()
                return disk.maybe_cut()

        connection = sqlite3.connect(":memory:", isolation_level=None, factory=Connection)
        if name in self.files:
            connection.deserialize(self.files[name])
        return connection

    @contextlib.contextmanager
    def replace(self, name):
        draft = io.BytesIO()
        yield draft
        self.maybe_cut()
        self.files[name] = draft.getvalue()
        self.maybe_cut()

    def open(self, name):
        if name not in self.files:
            raise FileNotFoundError(name)
        return io.BytesIO(self.files[name])

    def size(self, name):
        return len(self.files.get(name, b""))

    def read_mark(self):
        return self.marks[-1]

    def write_mark(self, data):
        self.marks = [*self.marks[-20:], data]
        self.maybe_cut()

    def read_ack_cache(self):
        return self.notes[-1]

    def write_ack_cache(self, data):
        self.notes = [*self.notes[-20:], data]

    def free_bytes(self):
        return 0 if self.full else 1 << 40

    def hold_reserve(self, _size):
        return not self.full

    def release_reserve(self):
        pass

    def set_aside(self, *_names, copy=False):
        return "nowhere"


def packet(first, body):
    size, length = len(body), b""
    while size > 127:
        size, length = size >> 7, length + bytes([size & 127 | 128])
    return bytes([first]) + length + bytes([size]) + body


def next_packet(data):
    """Takes the first byte and the body of a whole packet off `data`, if it has one."""
    size, at = 0, 1
    while True:
        if at >= len(data):
            return None
        size |= (data[at] & 127) << 7 * (at - 1)
        at += 1
        if data[at - 1] < 128:
            break
    if len(data) < at + size:
        return None
    found = data[0], bytes(data[at : at + size])
    del data[: at + size]
    return found


class Wire:
    """One connection. Bytes cross it late and in pieces, and are lost when it is cut."""

    def __init__(self, rng):
        self.rng, self.alive = rng, True
        self.up, self.down, self.arrived = bytearray(), bytearray(), bytearray()
        self.subscribed, self.unacknowledged = False, {}

    def read(self):
        if not self.alive:
            raise ConnectionResetError("cut")
        return take(self.rng, self.down)

    def write(self, data):
        if not self.alive:
            raise BrokenPipeError("cut")
        count = self.rng.choice([len(data), self.rng.randint(0, len(data))])
        self.up += data[:count]
        return count

    def has_input(self):
        return bool(self.down) or not self.alive

    def fileno(self):
        return -1

    def close(self):
        self.alive = False


def take(rng, buffer):
    count = rng.choice([0, len(buffer), len(buffer), rng.randint(0, len(buffer))])
    data = bytes(buffer[:count])
    del buffer[:count]
    return data


class SimulatedBroker:
    """MQTT 3.1.1. Each connection numbers its messages from 1, so a stale ack hits a new one."""

    def __init__(self, rng):
        self.rng, self.wires = rng, []
        self.queue = {}  # sensors' messages that the daemon has not acknowledged, in order
        self.published = []

    def dial(self, _broker):
        self.wires.append(wire := Wire(self.rng))
        return lambda: wire

    def cut(self, share=1.0):
        for wire in self.wires:
            wire.alive &= self.rng.random() >= share

    def step(self):
        self.wires = [wire for wire in self.wires if wire.alive]
        for wire in self.wires:
            wire.arrived += take(self.rng, wire.up)
            while self._serve(wire):
                pass
            waiting = [key for key in self.queue if key not in wire.unacknowledged.values()]
            for key in waiting[: 20 - len(wire.unacknowledged)] if wire.subscribed else ():
                mid = min(set(range(1, 22)) - wire.unacknowledged.keys())
                wire.unacknowledged[mid] = key
                wire.down += packet(0x32, b"\0\2in" + mid.to_bytes(2) + self.queue[key])

    def _serve(self, wire):
        if not (found := next_packet(wire.arrived)):
            return False
        kind, body = found[0] >> 4, found[1]
        if kind == 1:
            wire.down += packet(0x20, b"\1\0")
        elif kind == 3:
            end = 2 + int.from_bytes(body[:2])
            self.published.append((body[2:end].decode(), body[end + 2 :]))
            wire.down += packet(0x40, body[end : end + 2])
        elif kind == 4:
            self.queue.pop(wire.unacknowledged.pop(int.from_bytes(body), None), None)
        elif kind == 8:
            wire.subscribed |= body.endswith(b"\0\2in\1")
            wire.down += packet(0x90, body[:2] + b"\1")
        elif kind == 12:
            wire.down += packet(0xD0, b"")
        return True
