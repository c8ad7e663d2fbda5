"""What an operator tells the gateways, and clears away at the broker."""

import json
import os
import time
from collections.abc import Iterable, Mapping, Sequence

from hyperweir._client.client import Client
from hyperweir._errors import ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Link
from hyperweir._mqtt.network import dial
from hyperweir._mqtt.session import Login
from hyperweir._mqtt.topics import order_topic

_TIMEOUT_S = 10.0  # for the broker to answer
_ECHO_S = 3.0  # for our own message to come back; arbitrary


class Admin:
    """Gives an operator's orders, and waits for the broker to take each."""

    def __init__(self, broker: Broker, prefix: str) -> None:
        self._prefix = prefix
        self._heard: dict[str, bytes] = {}
        self.client = Client(broker, "order", self._note)

    def _note(self, message: Message) -> None:
        if message.size:
            self._heard[message.topic] = bytes(message.payload)

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        client = self.client
        client.poll(0)  # so that a connection that ended while it was idle is not held against this
        client.refused.clear()
        client.publish(topic, payload, retain)
        client.expect(lambda: client.is_flushed or client.hang_ups > 1)
        if not client.is_flushed:
            raise ServiceError(f"the broker hangs up over {topic!r}: check its ACL")
        client.check_refusals()

    def order(
        self, order: str, name: str = "", gateway: str | None = None, filters: Sequence[str] = ()
    ) -> str:
        """Returns a token by which a gateway's stats may refer to it."""
        token = os.urandom(4).hex()
        fields = {"order": order, "name": name, "gateway": gateway, "filters": filters}
        self.publish(order_topic(self._prefix), json.dumps(fields | {"token": token}).encode())
        return token

    def check_permission(self) -> None:
        """Raise unless this login may give orders. A broker may deny one without a word."""
        topic = order_topic(self._prefix)
        self.client.subscribe([topic])
        token = self.order("nothing").encode()
        if not self.client.until(lambda: token in self._heard.get(topic, b""), _ECHO_S):
            raise ServiceError(
                f"the broker does not let this login read and write {topic!r}, so nothing was "
                "changed: give it the role `operator` of hyperweir's mosquitto.acl"
            )

    def retained(self, filters: Iterable[str]) -> Mapping[str, bytes]:
        self._heard = {}
        self.client.subscribe(filters)
        self.client.await_retained()
        return dict(self._heard)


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
