"""What an operator tells the gateways, and clears away at the broker."""

import json
import time
from collections.abc import Callable, Iterable, Mapping

from hyperweir._errors import ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.connection import Connection
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Event, Link, Lost
from hyperweir._mqtt.network import dial
from hyperweir._mqtt.session import Acked, Login, Subscribed, Terms
from hyperweir._mqtt.topics import order_topic

_TIMEOUT_S = 10.0  # for the broker to answer
_QUIET_S = 0.3  # after this long without one, all retained messages have come


class Admin:
    """Gives an operator's orders, and waits for the broker to take each."""

    def __init__(self, broker: Broker, prefix: str) -> None:
        self.link = Connection(broker, "order")
        self._prefix = prefix
        self._until(lambda event: isinstance(event, Terms))

    def _until(self, is_last: Callable[[Event], bool]) -> None:
        deadline = time.monotonic() + _TIMEOUT_S
        done = False
        while not done:
            for event in self.link.events(0.1):
                if isinstance(event, Lost):
                    raise ServiceError("the broker hung up: check its ACL")
                done |= is_last(event)
            self.link.give_up_after(1)
            if time.monotonic() > deadline:
                raise ServiceError(f"{self.link.broker.url}: the broker does not answer")

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        def is_answer(event: Event) -> bool:
            if isinstance(event, Acked) and event.reason:
                raise ServiceError(f"the broker refuses {topic!r}: {event.reason}")
            return isinstance(event, Acked)

        terms = self.link.terms
        self.link.session.publish(topic, payload, retain and bool(terms and terms.retain))
        self._until(is_answer)

    def order(self, order: str, name: str = "", gateway: str | None = None) -> None:
        fields = {"order": order, "name": name, "gateway": gateway}
        self.publish(order_topic(self._prefix), json.dumps(fields).encode())

    def retained(self, filters: Iterable[str]) -> Mapping[str, bytes]:
        found: dict[str, bytes] = {}
        asked = {self.link.session.subscribe(topic, 0) for topic in filters}

        def note(event: Event) -> bool:
            if isinstance(event, Message) and event.size:
                found[event.topic] = bytes(event.payload)
            elif isinstance(event, Subscribed):
                asked.discard(event.mid)
            return not asked

        self._until(note)
        count = -1
        while count < len(found):
            count = len(found)
            deadline = time.monotonic() + _QUIET_S
            while (left_s := deadline - time.monotonic()) > 0:
                for event in self.link.events(left_s):
                    note(event)
        return found


def end_session(broker: Broker, client_id: str) -> None:
    """A login that does not ask for its session ends it."""
    link = Link(broker, Login(client_id, 0, optional=True), dial, time.monotonic)
    deadline = time.monotonic() + _TIMEOUT_S
    while not link.terms:
        link.tick()
        link.take()
        if (link.error and not link.negotiating) or time.monotonic() > deadline:
            cause = link.error or "no answer"
            raise ServiceError(f"cannot end the session {client_id} at {broker.url}: {cause}")
        time.sleep(0.01)
    link.close()
