"""A link for tools, which may block."""

import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from hyperweir._errors import ServiceError
from hyperweir._mqtt import network
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.link import Clock, Event, Link
from hyperweir._mqtt.session import Login

MAX_PAYLOAD_BYTES = 16 << 20  # far above any message of ours
_MAX_EVENTS = 256  # in a turn, so that deadlines are seen


class Outside(NamedTuple):
    """The network and the clocks, so that a simulation can stand in."""

    dial: network.Dial = network.dial
    clock: Clock = time.monotonic
    wall_clock: Clock = time.time


REAL = Outside()


class Connection(Link):
    """A link with a login of its own."""

    def __init__(
        self,
        broker: Broker,
        purpose: str,
        session_id: str | None = None,
        outside: Outside = REAL,
        max_bytes: int = MAX_PAYLOAD_BYTES,
        **more: Any,
    ) -> None:
        """With a `session_id`, the broker keeps our subscriptions and queues for us."""
        broker.password()  # a file that cannot be read is an error now, not a retry for ever
        broker.tls_context()
        client_id = session_id or f"hyperweir-{purpose}-{os.urandom(4).hex()}"
        login = Login(client_id, max_bytes, persistent=session_id is not None, **more)
        super().__init__(broker, login, outside.dial, outside.clock)
        self._down_since = time.monotonic()

    def events(self, timeout_s: float) -> Iterator[Event]:
        """The events that are waiting, or else the first to come within `timeout_s`."""
        deadline = time.monotonic() + timeout_s
        while True:
            count = 0
            while count < _MAX_EVENTS and (event := self.take()) is not None:
                count += 1
                yield event
            self.tick()
            if self.terms:
                self._down_since = time.monotonic()
            left_s = deadline - time.monotonic()
            if count or left_s <= 0:
                return
            network.wait(self.watched(), min(left_s, self.sleep_s()))

    def give_up_after(self, seconds: float) -> None:
        """Raise if the broker has been out of reach for this long."""
        if self.error and not self.negotiating and time.monotonic() - self._down_since > seconds:
            raise ServiceError(f"{self.broker.url}: {self.error}")
