"""Listens to the receivers, the other gateways and the operator.

It has a connection of its own: a broker may deny these subscriptions, or hang up over them.
"""

import json
import logging
import math
from collections import deque
from contextlib import suppress
from typing import Any

from hyperweir._config import Config
from hyperweir._errors import ODD_MESSAGE
from hyperweir._gateway.delivery.acks import AckTracker
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.memory_plan import report_bytes
from hyperweir._gateway.peers.neighbours import Neighbours, alive_until
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Clock, Link, Lost
from hyperweir._mqtt.network import Dial
from hyperweir._mqtt.session import Login, Subscribed, Terms
from hyperweir._mqtt.topics import node_topic, order_topic, poll_topic, report_topic

log = logging.getLogger(__name__)

_MAX_NAMED = 16  # receivers to ask for by name, for brokers that retain for no wildcard
_MAX_EVENTS = 64  # in a turn
_MAX_ORDERS = 16  # that wait; an operator gives them one at a time


class GatewayControl:
    """The gateway's connection for acks, orders and other gateways' stats. It carries no record."""

    def __init__(
        self, config: Config, commit_log: CommitLog, acks: AckTracker, dial: Dial, clock: Clock
    ) -> None:
        self.neighbours = Neighbours(clock)
        self.orders: deque[dict[str, Any]] = deque(maxlen=_MAX_ORDERS)  # for the owner to take
        self.has_news = False  # for the monitor to report at once, and to clear
        self.is_asked = False  # a question waits for the next stats; for the monitor to clear
        self.wants_probe = False  # a receiver asks which brokers feed us; for the owner to clear
        self.name_was_taken = False  # the broker had our name as online before we were
        self._commit_log = commit_log
        self._acks = acks
        self._clock = clock
        self._prefix = config.mqtt.output.prefix
        self._name = config.node.name
        self._receivers = [name for name, _ in config.nodes[:_MAX_NAMED]]
        max_bytes = report_bytes(config.partition.options.parts)
        login = Login(f"{config.client_id}-{commit_log.run}", max_bytes, optional=True)
        self.link = Link(config.mqtt.broker, login, dial, clock)
        self._last_asked: int | None = None
        self._answered = self._more = False
        self._twin_until = -math.inf

    @property
    def has_started(self) -> bool:
        """Whether what the broker retains has been seen, if it can be."""
        return self._answered or bool(self.link.error and not self.link.negotiating)

    @property
    def has_twin(self) -> bool:
        return self._clock() < self._twin_until

    def expect_parts(self, parts: int) -> None:
        """Reports grow with the parts, and a connection's buffer is sized as it begins."""
        self.link.login = self.link.login._replace(max_payload_bytes=report_bytes(parts))
        self.link.drop("")

    def sleep_s(self) -> float:
        return 0.0 if self._more else self.link.sleep_s()

    def turn(self) -> None:
        for _ in range(_MAX_EVENTS):
            event = self.link.take()
            self._more = event is not None
            if isinstance(event, Message):
                with suppress(*ODD_MESSAGE):
                    self._hear(event)
            elif isinstance(event, Terms):
                self._subscribe()
            elif isinstance(event, Subscribed):
                self._answered |= event.mid == self._last_asked
            elif isinstance(event, Lost):
                self._acks.lost_touch()
            elif event is None:
                break
        if self.link.error:
            self._acks.lost_touch()
        self.link.tick()

    def _subscribe(self) -> None:
        prefix = self._prefix
        subscribe = self.link.session.subscribe
        for leaf in ("state", "stats"):
            subscribe(node_topic(prefix, self._name, leaf), 0)
            subscribe(node_topic(prefix, "+", leaf), 0)
        for name in ("+", *self._receivers):
            for leaf in ("position", "state"):
                subscribe(report_topic(prefix, name, leaf), 0)
        subscribe(order_topic(prefix), 0)
        self._last_asked = subscribe(poll_topic(prefix), 0)

    def _hear(self, message: Message) -> None:
        kind, name, leaf = message.topic.split("/")[-3:]
        payload = b"" if message.too_large else bytes(message.payload)
        if message.topic == poll_topic(self._prefix):
            self.has_news = True
            self.is_asked |= payload.startswith(b"where ")
            self.wants_probe |= payload == b"probe"
        elif message.topic == order_topic(self._prefix):
            if not message.retained:
                self.orders.append(dict(json.loads(payload)))
        elif message.too_large:
            return
        elif kind == "remote":
            self.has_news |= self._acks.hear(name, leaf, payload, not message.retained)
        elif name != self._name and leaf == "state":
            self.neighbours.hear_state(name, payload)
        elif name != self._name:
            self.neighbours.hear_stats(name, json.loads(payload), message.retained)
        elif leaf == "state":
            self.name_was_taken |= payload == b"online" and not self._answered
        elif (stats := json.loads(payload)).get("run") not in self._commit_log.own_runs:
            self._hear_own_name(stats, message.retained)

    def _hear_own_name(self, stats: dict[str, Any], retained: bool) -> None:
        commit_log = self._commit_log
        if retained:
            if stats["spool"]["batch"] > commit_log.began_at:
                commit_log.begin_epoch("the broker knows of later records than the state does")
            return
        if not self.has_twin:
            self.has_news = True
            log.error("another gateway has the name %r", self._name)
        self._twin_until = alive_until(stats, self._clock())
        if stats["epoch"] == commit_log.epoch:
            commit_log.begin_epoch("another gateway has a copy of this state")
