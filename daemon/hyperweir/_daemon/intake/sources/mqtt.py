"""The MQTT sources that share one connection, with a persistent session and late acks."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

from hyperweir._config import MqttSource
from hyperweir._daemon.intake.decoder import Decoder
from hyperweir._daemon.intake.rejects import Rejects
from hyperweir._daemon.intake.sources import Delivery, Feed
from hyperweir._daemon.state.store import Store
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Link, Lost
from hyperweir._mqtt.session import Session, Subscribed, Terms
from hyperweir._mqtt.topics import overlap

log = logging.getLogger(__name__)

_MOST_SKIPPED = 256  # messages that give no delivery, before the loop gets a turn


class MqttInput:
    def __init__(self, link: Link, store: Store, rejects: Rejects, max_record: int) -> None:
        self.sessions_lost = 0
        self._link, self._store, self._rejects, self._max_record = link, store, rejects, max_record
        self._key = f"{link.broker.url} {link.login.client_id}"
        self._sources: dict[MqttSource, Feed] = {}
        self._states: dict[str, str] = {}  # by filter
        self._asked: dict[int, str] = {}
        self._session: Session | None = None  # the one that `_unacknowledged` came on
        self._unacknowledged: list[int] = []
        self._in_hand = 0
        self._last: tuple[str | None, Feed | None] = (None, None)
        self._more = self._stopped = False

    def configure(self, sources: Sequence[MqttSource]) -> None:
        self._sources = {
            source: self._sources.get(source)
            or Feed(source.name, Decoder(source.reading, self._max_record, by_line=False))
            for source in sources
        }
        self._last = (None, None)
        if self._session and self._link.terms:
            self._subscribe(self._session)

    def _filters(self) -> dict[str, int]:
        return {source.subscription.topic: source.subscription.qos for source in self._sources}

    def _subscribe(self, session: Session) -> None:
        # A session keeps filters that the config no longer has, so we remember them for it.
        wanted, held = self._filters(), self._store.subscriptions().get(self._key, [])
        self._store.keep_subscriptions(self._key, sorted({*held, *wanted}))
        for topic in held:
            if topic not in wanted:
                log.info("unsubscribing from %r, which is no longer configured", topic)
                session.unsubscribe(topic)
        self._states = dict.fromkeys(wanted, "subscribing")
        self._asked = {session.subscribe(topic, qos): topic for topic, qos in wanted.items()}

    def _subscribed(self, answer: Subscribed) -> None:
        topic = self._asked.pop(answer.mid, None)
        if topic is None or not answer.codes:
            return
        self._states[topic] = "up" if answer.codes[0] < 0x80 else "denied"
        if answer.codes[0] >= 0x80:
            log.error("the broker denied the subscription to %r", topic)
        elif answer.codes[0] < self._filters()[topic]:
            log.warning("the broker grants only QoS 0 on %r: its messages can be lost", topic)
        if not self._asked:  # the broker answers in order, so it has unsubscribed too
            self._store.keep_subscriptions(self._key, sorted(self._filters()))

    def _connected(self, terms: Terms) -> None:
        self._session = self._link.session
        if not terms.resumed and self._key in self._store.subscriptions():
            self.sessions_lost += 1
            log.warning(
                "%s has forgotten our session: messages sent while we were away are lost. "
                "Turn on the broker's persistence",
                self._link.broker.url,
            )
        self._subscribe(self._session)

    @property
    def settled(self) -> bool:
        return bool(self._link.error) or (self._session is not None and not self._asked)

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
                return None
            elif isinstance(event, Terms):
                self._connected(event)
            elif isinstance(event, Subscribed):
                self._subscribed(event)
            elif isinstance(event, Lost):
                # On the next connection the same ids name other messages.
                self._session, self._unacknowledged = None, []
        self._more = True
        return None

    def _deliver(self, message: Message) -> Delivery | None:
        feed = self._last[1] if message.topic == self._last[0] else self._feed_of(message.topic)
        if feed is None:
            return None
        # A retained message is a replay of one that came, or would have come, when it was new.
        if message.retained or not (message.size or message.too_large):
            feed.counts["ignored"] += 1
        elif message.too_large:
            feed.counts["rejected"] += 1
            cause = f"the message has {message.size} bytes, more than max_message"
            self._rejects.add(feed.name, "too_large", cause, message.payload, message.topic, 1)
        else:
            return Delivery(feed, message.payload, message.topic)
        return None

    def _feed_of(self, topic: str) -> Feed | None:
        for source, feed in self._sources.items():
            if overlap(source.subscription.topic, topic):
                if any(overlap(excluded, topic) for excluded in source.subscription.exclude):
                    feed.counts["ignored"] += 1
                    return None
                self._last = (topic, feed)
                return feed
        cause = "the broker had queued it for a filter that is no longer configured"
        self._rejects.add(self._link.login.client_id, "no_source", cause, b"", topic, 1)
        return None

    def finish(self, refused: bool, vertex: bytes) -> None:
        if self._in_hand:
            self._unacknowledged.append(self._in_hand)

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
        return 0.0 if self._more else self._link.patience_s()

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for source, feed in self._sources.items():
            state = self._states.get(source.subscription.topic, "subscribing")
            status = {"state": state} if self._link.terms else {"state": "connecting"}
            if self._link.error:
                status = {"state": "down", "error": self._link.error}
            yield feed.name, {"type": "mqtt", **status, **feed.counts}

    def stop(self) -> None:
        self._stopped = True

    def close(self) -> None:
        self._link.close()
