"""A receiver's second connection: for reports, summaries, answers and the gateways' stats.

A broker may deny these topics, or hang up over them, and that must cost no record.
"""

import json
import math
from contextlib import suppress
from typing import Any

from hyperweir._config.receiver import ReceiverSettings
from hyperweir._errors import ODD_MESSAGE
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.connection import Outside, make_link
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.session import Terms
from hyperweir._mqtt.topics import node_topic, poll_topic, report_topic
from hyperweir._protocol.questions import holds_topic, is_asker
from hyperweir._receiver.query.answering import Answerer
from hyperweir._receiver.query.summaries import SummaryPublisher
from hyperweir._receiver.reporter import Reporter
from hyperweir._receiver.sinks.local import LocalSinks

_MAX_MESSAGE_BYTES = 256 << 10  # a gateway's stats are the largest that it needs
_MAX_EVENTS = 256  # in a turn
_RETURN_S = 6.0  # for this connection to follow the other back to a broker


class ReceiverControl:
    """The receiver's connection for reports, summaries and answers. It carries no record in."""

    def __init__(
        self,
        broker: Broker,
        prefix: str,
        settings: ReceiverSettings,
        sinks: LocalSinks,
        outside: Outside,
    ) -> None:
        name = settings.name
        store = sinks.store
        clock = outside.clock
        self._prefix = prefix
        self._name = name
        self._table = sinks.table
        self._clock = clock
        will = (report_topic(prefix, name, "state"), b"offline") if name else None
        self.link = link = make_link(
            broker, "report", None, outside, _MAX_MESSAGE_BYTES, will=will, optional=True
        )
        dedupe = sinks.state_file.dedupe
        self.reporter = Reporter(link, prefix, name, dedupe, clock) if name else None
        self._summaries = self._answerer = None
        if name and store:
            self._summaries = SummaryPublisher(store, link, prefix, name, settings.answer, clock)
            self._answerer = Answerer(store, link, prefix, name, clock) if settings.answer else None
        self._awaited_until = -math.inf
        self._more = False

    def expect_back(self) -> None:
        """The other connection has come up."""
        self._awaited_until = self._clock() + _RETURN_S

    def may_write(self) -> bool:
        """Call before records are kept. A summary at the broker must first be withdrawn."""
        if self._summaries:
            if not self.link.terms and self._clock() < self._awaited_until:
                return False
            self._summaries.about_to_write()
        return True

    def sleep_s(self) -> float:
        answering_s = self._answerer.sleep_s() if self._answerer else math.inf
        return 0.0 if self._more else min(self.link.sleep_s(), answering_s)

    def listen(self) -> None:
        for _ in range(_MAX_EVENTS):
            event = self.link.take()
            self._more = event is not None
            if event is None:
                return
            if self.reporter:
                self.reporter.hear(event)
            if self._summaries:
                self._summaries.hear(event)
            if isinstance(event, Terms):
                self._subscribe(event)
            elif isinstance(event, Message) and not event.too_large:
                with suppress(OSError, *ODD_MESSAGE):
                    self._hear(event)

    def _subscribe(self, terms: Terms) -> None:
        session = self.link.session
        prefix = self._prefix
        session.subscribe(poll_topic(prefix), 0)
        if self._table:
            session.subscribe(node_topic(prefix, "+", "stats"), 0)
        if self._answerer:
            session.subscribe(self._answerer.topic, 0)
        if self._name and not self._summaries and terms.retain:  # it may have had a store
            session.subscribe(holds_topic(prefix, self._name), 0)

    def _hear(self, message: Message) -> None:
        payload = bytes(message.payload)
        summaries = self._summaries
        if self._name and message.topic == holds_topic(self._prefix, self._name):
            if message.retained and summaries:
                summaries.hear_earlier_head(payload)
            elif message.retained and payload:
                self.link.session.publish(message.topic, b"", True)
        elif message.retained:
            return
        elif message.topic == poll_topic(self._prefix):
            if self.reporter:
                self.reporter.hurry()
            if summaries and is_asker(asker := payload.decode().removeprefix("where ")):
                summaries.asked_by(asker)
        elif self._answerer and message.topic == self._answerer.topic:
            self._answerer.hear(payload)
        elif self._table:
            stats = json.loads(payload)
            self._table.follow_history(stats["node"], stats["history"])

    def ask_for_probes(self) -> bool:
        """Have each gateway show itself at the brokers that feed it."""
        if self.link.terms:
            self.link.session.publish(poll_topic(self._prefix), b"probe", False)
        return bool(self.link.terms)

    def speak(self, told: dict[str, Any] | None) -> None:
        """Without `told`, the receiver is not yet one to report."""
        if self.reporter and told is not None:
            self.reporter.turn(told)
        if self._summaries:
            self._summaries.turn()
        if self._answerer:
            self._answerer.turn()
        self.link.tick()

    def sign_off(self, told: dict[str, Any]) -> bool:
        """True once all is said."""
        self.listen()
        through = not self.link.terms
        if self._summaries and not through:
            self._summaries.turn(last=True)
        if not through and (self._summaries is None or self._summaries.is_through):
            through = self.reporter is None or self.reporter.sign_off(told)
        self.link.tick()
        return through

    def close(self) -> None:
        self.link.close()
        if self._answerer:
            self._answerer.close()
