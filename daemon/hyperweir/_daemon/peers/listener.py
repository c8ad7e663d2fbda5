"""Listens to what the broker knows of this gateway and of the receivers.

It has a connection of its own: a broker may deny these subscriptions, or hang up over them.
"""

import json
import logging
import math
from contextlib import suppress

from hyperweir._config import Config
from hyperweir._daemon.output.receivers import Receivers
from hyperweir._daemon.state.store import Store
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Clock, Link
from hyperweir._mqtt.network import Dial
from hyperweir._mqtt.session import Login, Subscribed, Terms
from hyperweir._mqtt.topics import node_topic, poll_topic, report_topic

log = logging.getLogger(__name__)

_MOST_MESSAGE_BYTES = 64 << 10
_MOST_NAMED = 16  # receivers to ask for by name, for brokers that retain for no wildcard
_MOST_EVENTS = 64
_TWIN_MARGIN_S = 15.0  # twins evict each other, so their stats come seldom


class Listener:
    def __init__(self, config: Config, store: Store, dial: Dial, clock: Clock) -> None:
        self.receivers = Receivers(store, config.node.name, clock)
        self.has_news = False  # for the monitor to report at once, and to clear
        self._config, self._store, self._clock = config, store, clock
        self._stats_topic = node_topic(config.mqtt.output.prefix, config.node.name, "stats")
        login = Login(f"{config.client_id}-{store.run}", _MOST_MESSAGE_BYTES, optional=True)
        self.link = Link(config.mqtt.broker, login, dial, clock)
        self._last_asked: int | None = None
        self._answered = False
        self._twin_until = -math.inf

    @property
    def settled(self) -> bool:
        """Whether our retained stats have been seen, if they can be."""
        return self._answered or bool(self.link.error and not self.link.negotiating)

    @property
    def has_twin(self) -> bool:
        return self._clock() < self._twin_until

    def turn(self) -> None:
        for _ in range(_MOST_EVENTS):
            event = self.link.take()
            if event is None:
                break
            if isinstance(event, Terms):
                self._subscribe()
            elif isinstance(event, Subscribed):
                self._answered |= event.mid == self._last_asked
            elif isinstance(event, Message):
                with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError):
                    self._hear(event)
        self.link.tick()

    def _subscribe(self) -> None:
        prefix = self._config.mqtt.output.prefix
        names = ["+", *(name for name, _ in self._config.nodes[:_MOST_NAMED])]
        reports = [report_topic(prefix, n, leaf) for n in names for leaf in ("state", "position")]
        for topic in (self._stats_topic, poll_topic(prefix), *reports):
            self._last_asked = self.link.session.subscribe(topic, 0)

    def _hear(self, message: Message) -> None:
        if message.topic == self._stats_topic:
            self._hear_stats(bytes(message.payload), message.retained)
        elif message.topic == poll_topic(self._config.mqtt.output.prefix):
            self.has_news = True
        elif not message.too_large:
            name, leaf = message.topic.split("/")[-2:]
            self.has_news |= self.receivers.hear(name, leaf, bytes(message.payload))

    def _hear_stats(self, payload: bytes, retained: bool) -> None:
        store = self._store
        if store.run.encode() in payload:
            return
        stats = json.loads(payload)
        if retained:
            if stats["spool"]["batch"] > store.began_at:
                store.begin_epoch("the broker knows of later records than the state does")
            return
        if not self.has_twin:
            self.has_news = True
            log.error("another gateway has the name %r", self._config.node.name)
        self._twin_until = self._clock() + 3 * min(stats["interval_s"], 600) + _TWIN_MARGIN_S
        if stats["epoch"] == store.epoch:
            store.begin_epoch("another gateway has a copy of this state")
