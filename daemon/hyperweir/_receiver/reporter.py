"""Tells the gateways that a named receiver is there, and how far it has got.

It has a connection of its own, so that a broker that denies these topics costs no record.
"""

import json
import math
import time
from collections.abc import Callable
from typing import Any

from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.link import Lost
from hyperweir._mqtt.session import Acked, Terms
from hyperweir._mqtt.topics import report_topic
from hyperweir._remote.connection import Connection

_LEAST_INTERVAL_S = 0.5
_REPEAT_S = 10.0  # for brokers that retain nothing
_CLOSING_S = 1.0


class Reporter:
    def __init__(
        self, broker: Broker, prefix: str, name: str, describe: Callable[[], dict[str, Any]]
    ) -> None:
        self.stale = True  # for the receiver to set when it has got further
        self._state, self._position = (report_topic(prefix, name, t) for t in ("state", "position"))
        self._link = Connection(broker, "report", will=(self._state, b"offline"), optional=True)
        self._describe, self._reported_at = describe, -math.inf
        self._unanswered: set[int] = set()

    def turn(self) -> None:
        self._take(0)
        waited_s = time.monotonic() - self._reported_at
        if not self._unanswered and waited_s > (_LEAST_INTERVAL_S if self.stale else _REPEAT_S):
            self._report(b"online")

    def _take(self, timeout_s: float) -> None:
        for event in self._link.events(timeout_s):
            if isinstance(event, Terms | Lost):
                self._unanswered, self._reported_at = set(), -math.inf
            elif isinstance(event, Acked):
                self._unanswered.discard(event.mid)

    def _report(self, state: bytes) -> None:
        if terms := self._link.terms:
            position = json.dumps({"v": 1, **self._describe()}, separators=(",", ":")).encode()
            for topic, payload in ((self._position, position), (self._state, state)):
                self._unanswered.add(self._link.session.publish(topic, payload, terms.retain))
            self.stale, self._reported_at = False, time.monotonic()
            self._link.tick()

    def close(self) -> None:
        self._report(b"offline")
        deadline = time.monotonic() + _CLOSING_S
        while self._unanswered and time.monotonic() < deadline:
            self._take(0.05)
        self._link.close()
