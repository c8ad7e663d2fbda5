"""A receiver's second connection: for reports, summaries, answers and the gateways' stats.

A broker may deny these topics, or hang up over them, and that must cost no record.
"""

import json
import logging
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from hyperweir._config.receiver import ReceiverSettings
from hyperweir._errors import ODD_MESSAGE
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.connection import Outside, make_link
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.session import Subscribed, Terms
from hyperweir._mqtt.topics import node_topic, poll_topic, report_topic
from hyperweir._protocol.questions import holds_topic, is_asker
from hyperweir._protocol.stores import Position
from hyperweir._receiver.query.answering import Answerer
from hyperweir._receiver.query.summaries import SummaryPublisher
from hyperweir._receiver.reminders import Reminders
from hyperweir._receiver.reporter import Reporter
from hyperweir._receiver.sinks.local import LocalSinks
from hyperweir._receiver.standby import Standby

log = logging.getLogger(__name__)

_MAX_MESSAGE_BYTES = 1 << 20  # a gateway's stats are the largest that it needs
_MAX_EVENTS = 256  # in a turn, so that records get theirs
_RETURN_S = 6.0  # for this connection to follow the other back to a broker
_LISTEN_S = 1.5  # at the start, for the broker to say whether our name is in use


class ReceiverControl:
    """Says nothing in the receiver's name while another receiver has that name's store."""

    def __init__(
        self,
        broker: Broker,
        prefix: str,
        settings: ReceiverSettings,
        sinks: LocalSinks,
        positions: Callable[[], Mapping[str, Position]],
        on_stats: Callable[[dict[str, Any]], None],
        outside: Outside,
    ) -> None:
        name = settings.name
        clock = outside.clock
        self._prefix = prefix
        self._name = name
        self._table = sinks.table
        self._on_stats = on_stats
        self._needs_whole_devices = settings.needs_whole_devices if name else ""
        self._store = store = sinks.store
        self._clock = clock
        self._machine = outside.machine()
        will = (report_topic(prefix, name, "state"), b"offline") if name else None
        self.link = link = make_link(
            broker, "report", None, outside, _MAX_MESSAGE_BYTES, will=will, optional=True
        )
        dedupe = sinks.state_file.dedupe
        self._reminders = reminders = Reminders(store.root, clock) if name and store else None
        self.reporter = (
            Reporter(link, prefix, name, dedupe, positions, reminders, clock) if name else None
        )
        self.standby = Standby(name or "", clock)
        self._summaries = self._answerer = None
        if name and store and reminders:
            self._summaries = SummaryPublisher(
                store, reminders, link, prefix, name, settings.answer, clock
            )
            self._answerer = Answerer(store, link, prefix, name, clock) if settings.answer else None
        self._listen_until = clock() + _LISTEN_S if name else -math.inf
        self._last_subscription: int | None = None
        self._is_serving = False  # whether this connection has begun to speak for the store
        self._awaited_until = -math.inf
        self._more = False

    @property
    def _is_listening(self) -> bool:
        has_failed = self.link.error and not self.link.negotiating
        return self._clock() < self._listen_until and not has_failed

    @property
    def may_receive(self) -> bool:
        return not (self._is_listening or self.standby.reason)

    def expect_back(self) -> None:
        """The other connection has come up."""
        self._awaited_until = self._clock() + _RETURN_S

    def may_write(self) -> bool:
        """Call before records are kept. A summary at the broker must first be withdrawn."""
        if self._summaries:
            if not self._is_serving and self._clock() < self._awaited_until:
                return False
            self._summaries.about_to_write()
        if self._answerer:
            self._answerer.records_have_come()
        return True

    def sleep_s(self) -> float:
        waits = [self.link.sleep_s()]
        if self._is_serving:
            waits += [part.sleep_s() for part in (self._summaries, self._answerer) if part]
        return 0.0 if self._more else min(waits)

    def listen(self, store_ids: dict[str, str]) -> None:
        for _ in range(_MAX_EVENTS):
            event = self.link.take()
            self._more = event is not None
            if event is None:
                break
            if self.reporter:
                self.reporter.hear(event)
            if isinstance(event, Terms):
                self._is_serving = False
                self._subscribe()
            elif isinstance(event, Subscribed) and event.mid == self._last_subscription:
                self._listen_until = -math.inf  # the retained stats have come before this
            elif isinstance(event, Message) and not event.too_large:
                with suppress(OSError, *ODD_MESSAGE):
                    self._hear(event)
            elif self._summaries:
                self._summaries.hear(event)
        self.standby.turn(store_ids)
        was_serving = self._is_serving
        self._is_serving = self.may_receive and self.link.terms is not None
        if self._is_serving and not was_serving:
            self._begin_serving()

    def _subscribe(self) -> None:
        session = self.link.session
        if self._name or self._table:
            session.subscribe(node_topic(self._prefix, "+", "stats"), 0)
        if self._answerer:
            session.subscribe(self._answerer.topic, 0)
        self._last_subscription = session.subscribe(poll_topic(self._prefix), 0)

    def _begin_serving(self) -> None:
        assert self.link.terms
        if self.reporter:
            self.reporter.hurry()
        if self._summaries:
            self._summaries.hear(self.link.terms)
        elif self._name and self.link.terms.retain:  # it may have had a store
            self.link.session.subscribe(holds_topic(self._prefix, self._name), 0)

    def _hear(self, message: Message) -> None:
        payload = bytes(message.payload)
        summaries = self._summaries
        if self._name and message.topic == holds_topic(self._prefix, self._name):
            if message.retained and summaries:
                summaries.hear_earlier_head(payload)
            elif message.retained and payload and self._is_serving:
                self.link.publish(message.topic, b"", retain=True)
        elif message.topic.endswith("/stats"):
            self._hear_stats(json.loads(payload), message.retained)
        elif message.retained:
            return
        elif message.topic == poll_topic(self._prefix):
            if self.reporter:
                self.reporter.hurry()
            if summaries and is_asker(asker := payload.decode().removeprefix("where ")):
                summaries.asked_by(asker)
        elif self._answerer and self._is_serving:
            self._answerer.hear(payload)

    def _hear_stats(self, stats: dict[str, Any], retained: bool) -> None:
        self._on_stats(stats)
        if self._table and not retained:
            self._table.follow_history(stats["node"], stats["history"])
        self.standby.hear(stats, retained)
        if self._needs_whole_devices and "gather" in stats:
            log.warning(
                '%s, but gateway %r splits them under repeat = "gather": set "follow" there',
                self._needs_whole_devices,
                stats["node"],
            )
            self._needs_whole_devices = ""  # it is said once
        is_witness = stats["clock_is_set"] and stats["machine"] != self._machine
        if self._store and is_witness and not retained:
            self._store.age.witness(float(stats["time"]))
        if retained or not self.reporter:
            return
        if self._reminders and self._reminders.hear(stats):
            self.reporter.hurry()
        told = stats["receivers"].get(self._name, {})
        is_awaited = told.get("state") == "online" and not told.get("is_compared", True)
        if is_awaited and not self.standby.reason:
            self.reporter.show_positions()

    def ask_for_probes(self) -> bool:
        """Have each gateway show itself at the brokers that feed it."""
        if self.link.terms:
            self.link.publish(poll_topic(self._prefix), b"probe")
        return bool(self.link.terms)

    def speak(self, status: dict[str, Any] | None) -> None:
        """With no `status`, no report is sent, as the receiver has not yet subscribed."""
        if self.reporter and status is not None and not self._is_listening:
            self.reporter.turn(status, is_standing_by=bool(self.standby.reason))
        if self._summaries and self._is_serving:
            self._summaries.turn()
        if self._answerer and self._is_serving:
            self._answerer.turn()
        if self._reminders:
            self._reminders.save()
        self.link.tick()

    def sign_off(self, status: dict[str, Any]) -> bool:
        """True once all is said."""
        self.listen(status["stores"])
        if self._reminders:
            self._reminders.save(is_last=True)
        is_through = not self._is_serving
        if self._summaries and not is_through:
            self._summaries.turn(last=True)
        if not is_through and (self._summaries is None or self._summaries.is_through):
            is_through = self.reporter is None or self.reporter.sign_off(status)
        self.link.tick()
        return is_through

    def close(self) -> None:
        self.link.close()
        if self._answerer:
            self._answerer.close()
