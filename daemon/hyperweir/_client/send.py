"""Publishes messages at QoS 1 and waits until the broker has them all."""

import time
from collections import deque

from hyperweir._errors import ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.connection import Connection
from hyperweir._mqtt.link import Lost
from hyperweir._mqtt.session import Acked

_WINDOW = 64  # messages in flight; enough to keep a link busy
_NO_SUBSCRIBERS = 0x10
# A wrong address shows at once; a broker may restart.
_FIRST_TIMEOUT_S = 2.0
_LATER_TIMEOUT_S = 60.0
_MAX_LOSSES = 20  # in a row, with no acknowledgement between them


class Sender:
    """Publishes on one topic, and sends again what a lost connection left unanswered."""

    def __init__(self, broker: Broker, topic: str) -> None:
        self.unheard = 0  # messages that an MQTT 5 broker had nobody to give to
        self._link = Connection(broker, "send")
        self._topic = topic
        self._waiting: deque[bytes] = deque()
        self._in_flight: dict[int, bytes] = {}
        self._timeout_s = _FIRST_TIMEOUT_S
        self._losses = 0

    def send(self, payload: bytes) -> None:
        self._waiting.append(payload)
        self._turn(0)
        while self._waiting:
            self._turn(0.25)

    def pause_until(self, moment: float) -> None:
        while (left_s := moment - time.monotonic()) > 0:
            self._turn(left_s)

    def flush(self) -> None:
        while self._waiting or self._in_flight:
            self._turn(0.25)

    def close(self) -> None:
        self.flush()
        self._link.close()

    def _turn(self, wait_s: float) -> None:
        link = self._link
        for event in link.events(wait_s):
            if isinstance(event, Acked):
                if event.reason:
                    raise ServiceError(f"the broker refuses {self._topic!r}: {event.reason}")
                self._in_flight.pop(event.mid, None)
                self.unheard += event.code == _NO_SUBSCRIBERS
                self._timeout_s = _LATER_TIMEOUT_S
                self._losses = 0
            elif isinstance(event, Lost):
                self._waiting.extendleft(reversed(self._in_flight.values()))
                self._in_flight.clear()
                self._losses += 1
        link.give_up_after(0 if self._losses > _MAX_LOSSES else self._timeout_s)
        while (
            self._waiting and link.terms and len(self._in_flight) < min(_WINDOW, link.terms.window)
        ):
            payload = self._waiting.popleft()
            if len(payload) + len(self._topic.encode()) + 10 > link.terms.packet_bytes:
                raise ServiceError(f"a message of {len(payload)} bytes is over the broker's limit")
            self._in_flight[link.session.publish(self._topic, payload, False)] = payload
        link.tick()
