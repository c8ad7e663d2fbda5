"""An MQTT 3.1.1 client light enough not to be what a benchmark measures."""

import contextlib
import re
import socket
import threading
import time

from support import wait_for
from support.simulation import packet

_VERTEX = re.compile(rb'"vertex":(\d+)')


def _text(value):
    return len(value).to_bytes(2) + value.encode()


class Wire:
    """Publishes at QoS 1, and counts the records that arrive on the part topics."""

    def __init__(self, broker, subscribe=False, note_times=False, mark=b'"vertex"'):
        self._mark = mark
        self.records = self.sent = self.acknowledged = 0
        self.last_at, self.times = 0.0, {} if note_times else None
        self._ready = threading.Event()
        self._socket = socket.create_connection(("127.0.0.1", broker.port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(packet(0x10, _text("MQTT") + b"\4\2\0\0" + _text("")))
        topic = "hyperweir/part/#" if subscribe else "nothing"
        self._socket.sendall(packet(0x82, b"\0\1" + _text(topic) + b"\1"))
        threading.Thread(target=self._read, daemon=True).start()
        assert self._ready.wait(10)

    def publish(self, payloads, topic="hyperweir/in/x"):
        packets = []
        for payload in payloads:
            packets.append(
                packet(0x32, _text(topic) + (self.sent % 65535 + 1).to_bytes(2) + payload)
            )
            self.sent += 1
        self._socket.sendall(b"".join(packets))

    def expect(self, count, timeout=600):
        wait_for(lambda: self.records >= count, timeout, lambda: f"{self.records} of {count}")

    def _read(self):
        with contextlib.suppress(ConnectionError):  # `stop` ends it
            self._read_packets()

    def _read_packets(self):
        data = b""
        while more := self._socket.recv(1 << 20):
            data, at, acks, now = data + more, 0, [], time.perf_counter()
            while len(data) - at >= 2:
                start, size = at + 1, 0
                while start < len(data) and data[start] > 127:
                    size, start = size | (data[start] & 127) << 7 * (start - at - 1), start + 1
                if start == len(data):
                    break
                end = start + 1 + (size | data[start] << 7 * (start - at - 1))
                if end > len(data):
                    break
                self._handle(data[at] >> 4, data[start + 1 : end], acks, now)
                at = end
            data = data[at:]
            if acks:
                self._socket.sendall(b"".join(acks))

    def _handle(self, kind, body, acks, now):
        if kind == 3:
            mid_at = 2 + int.from_bytes(body[:2])
            acks.append(b"\x40\2" + body[mid_at : mid_at + 2])
            if self.times is not None:
                self.times.update(dict.fromkeys(map(int, _VERTEX.findall(body)), now))
            self.last_at = now
            self.records += body.count(self._mark)
        self.acknowledged += kind == 4
        if kind == 9:
            self._ready.set()

    def stop(self):
        self._socket.shutdown(socket.SHUT_RDWR)
