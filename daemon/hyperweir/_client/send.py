"""Publishes messages at QoS 1 and waits until the broker has them all."""

import time

from hyperweir._client.client import Client
from hyperweir._mqtt.broker import Broker

_FIRST_TIMEOUT_S = 2.0  # a wrong address shows at once
_LATER_TIMEOUT_S = 60.0  # a broker that has answered before may be restarting
_MAX_HANG_UPS = 20  # in a row; arbitrary


class Sender:
    """Publishes on one topic. It blocks while the window is full, so nothing piles up."""

    def __init__(self, broker: Broker, topic: str) -> None:
        self.client = Client(broker, "send")
        self._topic = topic

    def send(self, payload: bytes) -> None:
        self.client.publish(self._topic, payload)
        self._turn(0)
        while self.client.has_queue:
            self._turn(0.25)

    def pause_until(self, moment: float) -> None:
        while (left_s := moment - time.monotonic()) > 0:
            self._turn(left_s)

    def flush(self) -> None:
        while not self.client.is_flushed:
            self._turn(0.25)

    def close(self) -> None:
        self.flush()
        self.client.close()

    def _turn(self, wait_s: float) -> None:
        client = self.client
        client.poll(wait_s)
        client.check_refusals()
        timeout_s = _LATER_TIMEOUT_S if client.taken else _FIRST_TIMEOUT_S
        client.give_up_after(0 if client.hang_ups > _MAX_HANG_UPS else timeout_s)
