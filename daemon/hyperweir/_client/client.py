"""The one connection that each command uses. Unlike a link, it may block."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from hyperweir._errors import LoginRefused, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.connection import REAL, Outside, make_link
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Event, Lost
from hyperweir._mqtt.outbox import Outbox
from hyperweir._mqtt.session import Acked, Subscribed, Terms

_WINDOW = 64  # messages in flight; arbitrary
_MAX_EVENTS = 256  # in a poll, so that deadlines are seen
_ANSWER_S = 15.0  # for the broker to answer; longer than one try to connect
_UNREACHABLE_S = 2.0  # a wrong address shows at once
_RETAINED_QUIET_S = 0.3  # after this long without one, all retained messages are taken to have come
_NO_SUBSCRIBERS = 0x10


class _Queued(NamedTuple):
    """A message that the broker has not yet taken."""

    topic: str
    payload: bytes
    retain: bool


class Client:
    """Keeps its subscriptions through reconnections, and publishes until the broker answers."""

    def __init__(
        self,
        broker: Broker,
        purpose: str,
        on_message: Callable[[Message], object] = lambda _: None,
        outside: Outside = REAL,
        optional: bool = False,
    ) -> None:
        self.link = make_link(broker, purpose, None, outside, optional=optional)
        self.clock = outside.clock
        self.refused: dict[str, str] = {}  # why the broker refused a topic or a filter
        self.taken = 0  # messages that the broker has taken
        self.unheard = 0  # of those, the ones that an MQTT 5 broker had nobody to give to
        self.hang_ups = 0  # over unanswered messages, since the last one that was answered
        self._on_message = on_message
        self._wait = outside.wait
        self._filters: dict[str, None] = {}
        self._subscribing: dict[int, str] = {}
        self._queue: deque[_Queued] = deque()
        self._outbox: Outbox[_Queued] = Outbox(self.link, _WINDOW)
        self._connected_at = self._retained_at = self.clock()

    @property
    def is_subscribed(self) -> bool:
        return bool(self.link.terms) and not self._subscribing

    @property
    def has_queue(self) -> bool:
        """Whether messages wait for room in the window."""
        return bool(self._queue)

    @property
    def is_flushed(self) -> bool:
        return not (self._queue or self._outbox.in_flight)

    def subscribe(self, filters: Iterable[str]) -> None:
        for topic in filters:
            self._filters[topic] = None
            if self.link.terms:
                self._subscribing[self.link.session.subscribe(topic, 0)] = topic

    def unsubscribe(self, filters: Iterable[str]) -> None:
        for topic in filters:
            self._filters.pop(topic, None)
            if self.link.terms:
                self.link.session.unsubscribe(topic)

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """It goes out in a later `poll`, after the subscriptions that were asked for before."""
        self._queue.append(_Queued(topic, payload, retain))

    def discard_unsent(self) -> None:
        self._queue.clear()

    def poll(self, timeout_s: float) -> None:
        """Handle the events that are waiting, or else the first to come within `timeout_s`."""
        link = self.link
        deadline = self.clock() + timeout_s
        while True:
            count = 0
            while count < _MAX_EVENTS and (event := link.take()) is not None:
                count += 1
                self._handle(event)
            while self._queue and self._outbox.has_room:
                message = self._queue.popleft()
                if not link.fits(message.topic, message.payload):
                    size = len(message.payload)
                    raise ServiceError(f"a message of {size} bytes is over the broker's limit")
                self._outbox.publish(message, *message)
            link.tick()
            if link.terms:
                self._connected_at = self.clock()
            left_s = deadline - self.clock()
            if count or left_s <= 0:
                return
            self._wait(link.watched(), min(left_s, link.sleep_s()))

    def _handle(self, event: Event) -> None:
        if isinstance(event, Message):
            if event.retained:
                self._retained_at = self.clock()
            self._on_message(event)
        elif isinstance(event, Terms):
            self.subscribe(list(self._filters))
        elif isinstance(event, Subscribed):
            topic = self._subscribing.pop(event.mid, "")
            self._retained_at = self.clock()
            if max(event.codes, default=0) >= 0x80:
                self.refused[topic] = "the subscription is denied"
        elif isinstance(event, Acked) and (message := self._outbox.answered(event)):
            self.hang_ups = 0
            self.taken += not event.reason
            self.unheard += event.code == _NO_SUBSCRIBERS
            if event.reason:
                self.refused[message.topic] = event.reason
        elif isinstance(event, Lost):
            self._subscribing.clear()
            self.hang_ups += bool(self._outbox.in_flight)
            self._queue.extendleft(reversed(self._outbox.take_back()))

    def give_up_after(self, seconds: float) -> None:
        """Raise if the broker has been out of reach for this long."""
        link = self.link
        if link.error and not link.negotiating and self.clock() - self._connected_at > seconds:
            kind = LoginRefused if link.is_login_refused else ServiceError
            raise kind(f"{link.broker.url}: {link.error}")

    def until(self, done: Callable[[], object], limit_s: float) -> bool:
        """False if `done` is still false after `limit_s`."""
        deadline = self.clock() + limit_s
        while not done():
            if self.clock() >= deadline:
                return False
            self.poll(0.02)
        return True

    def expect(self, done: Callable[[], object]) -> None:
        """Wait for something that the broker itself must do. Raises ServiceError."""

        def is_done() -> object:
            self.give_up_after(_UNREACHABLE_S)
            return done()

        if not self.until(is_done, _ANSWER_S):
            raise ServiceError(f"{self.link.broker.url}: the broker does not answer")

    def await_retained(self) -> None:
        """Wait for the subscriptions, and for what the broker retains under them."""
        self.expect(lambda: self.is_subscribed)
        self.until(lambda: self.clock() - self._retained_at > _RETAINED_QUIET_S, _ANSWER_S)

    def check_refusals(self) -> None:
        for topic, reason in self.refused.items():
            raise ServiceError(f"the broker refuses {topic!r}: {reason}")

    def close(self) -> None:
        self.link.close()
