"""The window of messages that were published at QoS 1, and that the broker has not answered."""

from typing import Generic, TypeVar

from hyperweir._mqtt.link import Link
from hyperweir._mqtt.session import Acked

T = TypeVar("T")


class Outbox(Generic[T]):
    """Holds an item of its owner's for each unanswered message.

    Each item comes back once: from `answered`, or from `take_back` after a lost connection.
    """

    def __init__(self, link: Link, max_messages: int) -> None:
        self._link = link
        self._max_messages = max_messages
        self.in_flight: dict[int, T] = {}  # by the message's id, the oldest first

    @property
    def has_room(self) -> bool:
        terms = self._link.terms
        return terms is not None and len(self.in_flight) < min(self._max_messages, terms.window)

    def publish(self, item: T, topic: str, payload: bytes, retain: bool = False) -> None:
        self.in_flight[self._link.publish(topic, payload, retain)] = item

    def answered(self, answer: Acked) -> T | None:
        """None if the message is another's on the same link."""
        return self.in_flight.pop(answer.mid, None)

    def take_back(self) -> list[T]:
        items = list(self.in_flight.values())
        self.in_flight.clear()
        return items
