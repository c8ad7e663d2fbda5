"""One MQTT connection as bytes in and events out.

paho logs in, subscribes and disconnects, on buffers instead of a socket. PUBLISH and PUBACK
bypass it: it would keep a copy of each message, and spend 100 microseconds on it.
A session is never reused, so no acknowledgement that was due can leak into the next connection.
"""

import itertools
from collections import deque
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from hyperweir._mqtt.framing import QOS2, Framer, Message, Plain, ProtocolError, publish_head

PINGREQ = b"\xc0\x00"
NEVER_EXPIRES_S = 0xFFFFFFFF
_RECEIVE_MAXIMUM = 4096  # unacknowledged messages wait in the socket, not in our memory
_NO_LIMIT = 1 << 28  # the largest packet that MQTT can frame
_PUBACK = 0x40
_PUBREL = 0x62
_NO_SUBSCRIPTION = 0x11
_DENIALS = {0x87: "not authorized", 0x90: "bad topic", 0x95: "too large", 0x97: "quota exceeded"}


class Login(NamedTuple):
    """Who we are to the broker, and what we ask of it."""

    client_id: str
    max_payload_bytes: int
    persistent: bool = False
    will: tuple[str, bytes] | None = None
    optional: bool = False  # all works without this connection, so its troubles are not logged


class Terms(NamedTuple):
    """What the broker granted."""

    resumed: bool
    window: int
    packet_bytes: int
    qos: int
    retain: bool
    keepalive_s: float
    expiry_s: int  # of the session, once we are away


class Refused(NamedTuple):
    """The broker turned the connection down, or ended it."""

    code: int
    reason: str


class Acked(NamedTuple):
    """The broker has taken a message, or refuses it for `reason`."""

    mid: int
    code: int
    reason: str


class Subscribed(NamedTuple):
    """The broker's answer to a subscription."""

    mid: int
    codes: list[int]


class Unsubscribed(NamedTuple):
    """The broker has ended a subscription."""

    mid: int
    existed: bool  # true too where the broker does not say


Event = Message | Terms | Refused | Acked | Subscribed | Unsubscribed


class _Client(paho.Client):
    """paho with two buffers in place of its socket."""

    inbound = b""
    outbound: bytearray

    def _create_socket(self) -> Any:
        return _NoSocket()

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self.inbound:
            raise BlockingIOError
        data = self.inbound[:bufsize]
        self.inbound = self.inbound[bufsize:]
        return data

    def _sock_send(self, buf: bytes | bytearray) -> int:
        self.outbound += buf
        return len(buf)


class _NoSocket:
    """Stands in for the socket that paho expects."""

    def setblocking(self, flag: bool) -> None:
        pass

    def close(self) -> None:
        pass


class Session:
    """The state of one connection, from its login to its end."""

    def __init__(
        self,
        login: Login,
        credentials: tuple[str | None, str | None],
        keepalive_s: float,
        *,
        version5: bool,
        retain_will: bool,
    ) -> None:
        self.version5 = version5
        self.outbound = bytearray()
        self._framer = Framer(login.max_payload_bytes, version5)
        self.feed = self._framer.feed
        self._in_flight: set[int] = set()
        self._mids = (0xF000 | count & 0xFFF for count in itertools.count())  # paho's start at 1
        events: deque[Event] = deque()
        self._events = events
        self._client = client = _Client(
            CallbackAPIVersion.VERSION2,
            login.client_id,
            clean_session=None if version5 else not login.persistent,
            userdata=(events, keepalive_s),
            protocol=paho.MQTTv5 if version5 else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        client.outbound = self.outbound
        client.on_connect = _on_connect
        client.on_disconnect = _on_disconnect
        client.on_subscribe = _on_subscribe
        client.on_unsubscribe = _on_unsubscribe
        if credentials[0]:
            client.username_pw_set(*credentials)
        if login.will:
            client.will_set(*login.will, qos=1, retain=retain_will)
        if version5:
            # Maximum Packet Size is left out: mosquitto 2.0 stalls on messages that exceed it.
            properties: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            properties.SessionExpiryInterval = NEVER_EXPIRES_S if login.persistent else 0
            client.connect(
                "-", 1, round(keepalive_s), clean_start=not login.persistent, properties=properties
            )
        else:
            client.connect("-", 1, round(keepalive_s))

    def take(self) -> Event | None:
        """The next event, or None if more bytes are needed. Raises ProtocolError."""
        while not self._events:
            packet = self._framer.take()
            if not isinstance(packet, bytes):
                return packet
            if packet[0] == _PUBACK:
                acked = _read_puback(packet)
                self._in_flight.discard(acked.mid)
                return acked
            if packet[0] == _PUBREL:
                self.outbound += b"\x70\x02" + _read_puback(packet).mid.to_bytes(2)
                continue
            self._client.inbound = packet
            try:
                failure = self._client.loop_read()
            except Exception as error:  # paho meets a malformed packet with errors of any type
                raise ProtocolError(f"a packet is malformed ({error!r})") from None
            if failure and not self._events:
                raise ProtocolError(f"a packet of type {packet[0] >> 4} is not valid here")
        return self._events.popleft()

    def take_plain(self) -> list[Plain]:
        return [] if self._events else self._framer.take_plain()

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """At QoS 1. Returns the id that its `Acked` will carry."""
        while (mid := next(self._mids)) in self._in_flight:
            pass
        self._in_flight.add(mid)
        self.outbound += publish_head(topic, mid, len(payload), retain, self.version5)
        self.outbound += payload
        return mid

    def subscribe(self, topic: str, qos: int) -> int:
        return self._client.subscribe(topic, qos)[1] or 0

    def unsubscribe(self, topic: str) -> int:
        return self._client.unsubscribe(topic)[1] or 0

    def acknowledge(self, mid: int) -> None:
        self.outbound += (b"\x40\x02" if mid < QOS2 else b"\x50\x02") + (mid % QOS2).to_bytes(2)

    def disconnect(self) -> None:
        self._client.disconnect()


def _read_puback(packet: bytes) -> Acked:
    body = packet[2 if packet[1] < 0x80 else 3 if packet[2] < 0x80 else 4 :]  # after the length
    code = body[2] if len(body) > 2 else 0
    reason = _DENIALS.get(code, f"reason code {code:#x}") if code >= 0x80 else ""
    return Acked(int.from_bytes(body[:2]), code, reason)


# These only note what happened: an exception inside a callback would be paho's to lose.
def _on_connect(_client: Any, data: Any, flags: Any, code: Any, properties: Any) -> None:
    events, keepalive_s = data
    if code.is_failure:
        events.append(Refused(code.value, str(code)))
        return
    events.append(
        Terms(
            flags.session_present,
            getattr(properties, "ReceiveMaximum", 65535),
            getattr(properties, "MaximumPacketSize", _NO_LIMIT),
            getattr(properties, "MaximumQoS", 1),
            bool(getattr(properties, "RetainAvailable", True)),
            getattr(properties, "ServerKeepAlive", 0) or keepalive_s,
            getattr(properties, "SessionExpiryInterval", NEVER_EXPIRES_S),
        )
    )


def _on_disconnect(_client: Any, data: Any, flags: Any, code: Any, _properties: Any) -> None:
    if flags.is_disconnect_packet_from_server:
        data[0].append(Refused(code.value, str(code)))


def _on_subscribe(_client: Any, data: Any, mid: int, codes: Any, _properties: Any) -> None:
    data[0].append(Subscribed(mid, [code.value for code in codes]))


def _on_unsubscribe(_client: Any, data: Any, mid: int, codes: Any, _properties: Any) -> None:
    data[0].append(Unsubscribed(mid, all(code.value != _NO_SUBSCRIPTION for code in codes)))
