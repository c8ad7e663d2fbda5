"""The MQTT sources that share one connection, with a persistent session and late acks."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

from hyperweir._config import MqttSource
from hyperweir._daemon.intake.pacing import Window
from hyperweir._daemon.intake.rejects import Rejects
from hyperweir._daemon.intake.sources import Delivery, Feed
from hyperweir._daemon.intake.sources.subscriptions import Subscriptions
from hyperweir._daemon.state.store import Store
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Clock, Link, Lost
from hyperweir._mqtt.session import NEVER_EXPIRES_S, Session, Subscribed, Terms, Unsubscribed
from hyperweir._mqtt.topics import matcher

log = logging.getLogger(__name__)

_MOST_SKIPPED = 256  # messages that give no delivery, before the loop gets a turn
_LOSS_SHOWN_S = 600.0


class MqttInput:
    def __init__(
        self, link: Link, store: Store, rejects: Rejects, max_record: int, clock: Clock, canary: str
    ) -> None:
        self.sessions_lost = 0
        self.window = Window()
        self._link, self._rejects, self._max_record, self._clock = link, rejects, max_record, clock
        key = f"{link.broker.url} {link.login.client_id}"
        self._subscriptions = Subscriptions(store, key, canary, clock)
        self._sources: dict[MqttSource, Feed] = {}
        self._session: Session | None = None  # the one that `_unacknowledged` came on
        self._unacknowledged: list[int] = []
        self._in_hand = 0
        self._lost_at = -math.inf
        self._more = self._stopped = False

    def configure(self, sources: Sequence[MqttSource]) -> None:
        self._sources = {
            source: self._sources.get(source) or Feed(source, self._max_record, self._clock)
            for source in sources
        }
        self._routes = [
            (source.subscription, matcher([source.subscription.topic]), excluded, feed)
            for source, feed in self._sources.items()
            for excluded in [matcher(source.subscription.exclude)]
        ]
        for feed in self._sources.values():
            feed.counts.setdefault("at_qos0", 0)
        if self._session and self._link.terms:
            self._subscriptions.change(self._session, self._filters())

    def _filters(self) -> dict[str, int]:
        return {source.subscription.topic: source.subscription.qos for source in self._sources}

    def _connected(self, terms: Terms) -> None:
        self._session, self.window = self._link.session, Window()
        if not terms.resumed and self._subscriptions.known:
            self._note_loss("our session", "Turn on the broker's persistence")
        if terms.expiry_s < NEVER_EXPIRES_S:
            log.warning(
                "%s keeps our session, and what is queued for it, for only %d s while we are away",
                *(self._link.broker.url, terms.expiry_s),
            )
        self._subscriptions.begin(self._session, self._filters(), terms.resumed)

    def _note_loss(self, what: str, remedy: str) -> None:
        self.sessions_lost += 1
        self._lost_at = self._clock()
        log.warning(
            "%s has forgotten %s: messages sent while we were away are lost. %s",
            *(self._link.broker.url, what, remedy),
        )

    @property
    def settled(self) -> bool:
        failed = self._link.error and not self._link.negotiating
        return bool(failed or (self._session and self._subscriptions.settled))

    def take(self) -> Delivery | None:
        self._more = False
        for _ in range(_MOST_SKIPPED):
            event = self._link.take(read=not self._stopped)
            if isinstance(event, Message):
                self._in_hand = event.mid
                if delivery := self._deliver(event):
                    return delivery
                self.finish(False, b"")
            elif event is None:
                if self._session and not self._subscriptions.settled:
                    self._subscriptions.ask_if_due(self._session, bool(self._unacknowledged))
                return None
            elif isinstance(event, Terms):
                self._connected(event)
            elif isinstance(event, Subscribed):
                self._subscriptions.answered(event)
            elif isinstance(event, Unsubscribed):
                if self._subscriptions.shows_loss(event):
                    self._note_loss("our shared subscription", "mosquitto does so at each restart")
            elif isinstance(event, Lost):
                # On the next connection the same ids name other messages.
                self._session, self._unacknowledged = None, []
        self._more = True
        return None

    def _deliver(self, message: Message) -> Delivery | None:
        topic = message.topic
        if not self._subscriptions.settled:
            self._subscriptions.heard(message.retained)
        for subscription, matches, excluded, feed in self._routes:
            if not matches(topic):
                continue
            # A replay is of a message that came, or would have come, when it was new.
            replayed = message.retained and self._subscriptions.replays(subscription.topic)
            if replayed or excluded(topic) or not (message.size or message.too_large):
                feed.counts["ignored"] += 1
            elif message.too_large:
                feed.counts["rejected"] += 1
                feed.note(0, 1)
                cause = f"the message has {message.size} bytes, more than max_message"
                self._rejects.add(feed.name, "too_large", cause, message.payload, topic, 1)
            else:
                feed.counts["at_qos0"] += not message.mid
                return Delivery(feed, message.payload, topic)
            return None
        cause = "the broker had queued it for a filter that is no longer configured"
        self._rejects.add(self._link.login.client_id, "no_source", cause, b"", topic, 1)
        return None

    def finish(self, refused: bool, vertex: bytes) -> None:
        if self._in_hand:
            self._unacknowledged.append(self._in_hand)
            self.window.took(self._clock())

    def committed(self) -> None:
        # An earlier session's buffer goes nowhere, so its acks cannot reach a later connection.
        if self._session:
            for mid in self._unacknowledged:
                self._session.acknowledge(mid)
        self._unacknowledged.clear()

    def tick(self) -> None:
        self._link.tick()

    def watched(self, reading: bool) -> list[tuple[int, int]]:
        return self._link.watched(reading and not self._stopped)

    def patience_s(self) -> float:
        due_s = self._subscriptions.due_at - self._clock() if self._session else math.inf
        return 0.0 if self._more else min(self._link.patience_s(), due_s)

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        terms, error = self._link.terms, self._link.error
        for source, feed in self._sources.items():
            state = self._subscriptions.states.get(source.subscription.topic, "subscribing")
            status = feed.describe(state if terms else "down" if error else "connecting")
            if error:
                status["error"] = error
            if terms and terms.expiry_s < NEVER_EXPIRES_S:
                status["session_expiry_s"] = terms.expiry_s
            if source.subscription.qos and self._clock() - self._lost_at < _LOSS_SHOWN_S:
                status["session_lost"] = True
            yield feed.name, {"type": "mqtt", **status}

    def stop(self) -> None:
        self._stopped = True

    def close(self) -> None:
        self._link.close()
