"""The MQTT sources that share one connection, with a persistent session and late acks."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from hyperweir._config import MqttSource
from hyperweir._daemon.intake.rejects import Rejects
from hyperweir._daemon.intake.sources import Delivery, Feed
from hyperweir._daemon.intake.sources.subscriptions import Subscriptions
from hyperweir._daemon.state.store import Store
from hyperweir._mqtt.framing import Message, Plain
from hyperweir._mqtt.link import Clock, Event, Link, Lost
from hyperweir._mqtt.pacing import Window
from hyperweir._mqtt.session import NEVER_EXPIRES_S, Session, Subscribed, Terms, Unsubscribed
from hyperweir._mqtt.topics import matcher

log = logging.getLogger(__name__)

_MOST_SKIPPED = 256  # messages that give no delivery, before the loop gets a turn
_HEAVY, _GATHER_S = 64, 0.002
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
        self._in_hand: list[int] = []
        self._plain: deque[Plain] = deque()  # taken from the link, and not yet delivered
        self._lost_at = self._read_at = -math.inf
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
            if not self._plain and self._subscriptions.settled:
                self._plain += self._link.take_plain()
            if self._plain and (delivery := self._deliver_plain()):
                return delivery
            event = self._unwanted() if self._plain else self._next_event()
            if isinstance(event, Message):
                self._in_hand = [event.mid] if event.mid else []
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

    def _next_event(self) -> Event | None:
        """In a heavy stream, messages are left to gather for a moment, as each read is costly."""
        now = self._clock()
        if (
            (event := self._link.take(read=False)) is not None
            or self._stopped
            or now < self._read_at
        ):
            return event
        event = self._link.take()
        gathers = event and len(self._unacknowledged) >= _HEAVY and self._link.is_read_out
        self._read_at = now + _GATHER_S if gathers else -math.inf
        return event

    def _feed_for(self, topic: str) -> Feed | None:
        for _, matches, excluded, feed in self._routes:
            if matches(topic):
                return None if excluded(topic) else feed
        return None

    def _deliver_plain(self) -> Delivery | None:
        """As many as go to one source."""
        plain, messages, mids = self._plain, [], []
        last = plain[0][0]
        if not (feed := self._feed_for(last)):
            return None
        while plain and (plain[0][0] == last or self._feed_for(plain[0][0]) is feed):
            last, payload, mid = plain.popleft()
            messages.append((last, payload))
            mids.append(mid)
        self._in_hand = list(filter(None, mids))
        feed.counts["at_qos0"] += len(mids) - len(self._in_hand)
        return Delivery(feed, messages)

    def _unwanted(self) -> Message:
        topic, payload, mid = self._plain.popleft()
        return Message(topic, memoryview(payload), len(payload), mid, False, False)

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
                return Delivery(feed, [(topic, message.payload)])
            return None
        cause = "the broker had queued it for a filter that is no longer configured"
        self._rejects.add(self._link.login.client_id, "no_source", cause, b"", topic, 1)
        return None

    def finish(self, refused: bool, vertex: bytes) -> None:
        if self._in_hand:
            self._unacknowledged += self._in_hand
            self.window.took(self._clock(), len(self._in_hand))

    def committed(self) -> None:
        # An earlier session's buffer goes nowhere, so its acks cannot reach a later connection.
        if self._session:
            for mid in self._unacknowledged:
                self._session.acknowledge(mid)
        self._unacknowledged.clear()

    def tick(self) -> None:
        self._link.tick()

    def watched(self, reading: bool) -> list[tuple[int, int]]:
        return self._link.watched(reading and not self._stopped and self._read_at == -math.inf)

    def patience_s(self) -> float:
        due_s = self._subscriptions.due_at - self._clock() if self._session else math.inf
        if self._read_at > -math.inf:
            due_s = min(due_s, self._read_at - self._clock())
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
        self._stopped, self._read_at = True, -math.inf

    def close(self) -> None:
        self._link.close()
