"""Cuts the bytes from a broker into packets, holding no more than one of bounded size.

paho reads a packet of any size into memory, and drops the connection for ever over a user
property that it dislikes. So PUBLISH packets are decoded here.
"""

from typing import NamedTuple

from hyperweir_core.text.packets import plain_messages

Plain = tuple[str, bytes, int]  # the topic, the payload and the id of an ordinary message

QOS2 = 1 << 16
_PUBLISH = 3
_HEADER_ROOM = 4096  # for a topic and properties beside a payload of the largest size
_MAX_TOPIC_BYTES = 65535  # by the MQTT standard


class ProtocolError(Exception):
    """The broker has sent what is not MQTT."""


class Message(NamedTuple):
    """A message from the broker."""

    topic: str
    payload: memoryview  # only its start, if the message is too large
    size: int  # of the whole payload
    mid: int  # 0 at QoS 0; with QOS2 added at QoS 2, which some brokers send unasked
    retained: bool
    too_large: bool


def _varint(data: bytes | bytearray, at: int) -> tuple[int, int] | None:
    """The value and what follows it, or None if it is not all there."""
    value = 0
    for i, byte in enumerate(data[at : at + 4]):
        value |= (byte & 0x7F) << 7 * i
        if byte < 0x80:
            return value, at + i + 1
    if len(data) >= at + 4:
        raise ProtocolError("a length has more than four bytes")
    return None


def publish_head(topic: str, mid: int, payload_bytes: int, retain: bool, version5: bool) -> bytes:
    """All of a QoS 1 PUBLISH packet but its payload."""
    name = topic.encode()
    fields = len(name).to_bytes(2) + name + mid.to_bytes(2) + b"\0" * version5
    head = [_PUBLISH << 4 | 2 | retain]
    size = len(fields) + payload_bytes
    while size >= 0x80:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size]) + fields


class Framer:
    """Gathers bytes into packets."""

    def __init__(self, max_payload_bytes: int, version5: bool) -> None:
        self._max = max_payload_bytes
        self._version5 = version5
        self._data = b""
        self._at = 0
        # A packet that spans reads: what is kept of it, and how far it has come.
        self._kept: bytearray | None = None
        self._seen = self._size = self._body = 0

    def feed(self, data: bytes) -> None:
        self._data = self._data[self._at :] + data
        self._at = 0

    def take_plain(self) -> list[Plain]:
        """The ordinary messages that come next, for less than `take` would cost."""
        if self._kept is not None:
            return []
        messages, self._at = plain_messages(self._data, self._at, self._version5, self._max)
        return messages

    def take(self) -> Message | bytes | None:
        """The next message or other packet, or None if more bytes are needed."""
        data = self._data
        at = self._at
        if self._kept is None:
            length = _varint(data, at + 1)
            if length is None:
                return None
            self._body = length[1] - at
            self._size = self._body + length[0]
            if at + self._size <= len(data):
                self._at += self._size
                return self._decode(data[at : self._at])
            most = max(self._max, _MAX_TOPIC_BYTES) + _HEADER_ROOM
            self._kept = bytearray(min(self._size, most))
            self._seen = 0
        piece = memoryview(data)[at : at + self._size - self._seen]
        room = max(0, min(len(self._kept) - self._seen, len(piece)))
        self._kept[self._seen : self._seen + room] = piece[:room]
        self._seen += len(piece)
        self._at += len(piece)
        if self._seen < self._size:
            return None
        packet = self._kept
        self._kept = None
        return self._decode(packet)

    def _decode(self, packet: bytes | bytearray) -> Message | bytes:
        cut_short = len(packet) < self._size
        if packet[0] >> 4 != _PUBLISH:
            if cut_short:
                raise ProtocolError(f"a control packet has {self._size} bytes")
            return bytes(packet)
        qos = packet[0] >> 1 & 3
        start = self._body + 2
        if qos > 2:
            raise ProtocolError("a message has QoS 3")
        at = start + int.from_bytes(packet[start - 2 : start])
        topic = packet[start:at].decode(errors="replace")
        mid = int.from_bytes(packet[at : at + 2]) + QOS2 * (qos == 2) if qos else 0
        at += 2 * bool(qos)
        if self._version5:
            properties = _varint(packet, at)
            at = sum(properties) if properties else self._size + 1
        size = self._size - at
        if size < 0:
            raise ProtocolError("a message is shorter than its header")
        too_large = cut_short or size > self._max
        return Message(topic, memoryview(packet)[at:], size, mid, bool(packet[0] & 1), too_large)
