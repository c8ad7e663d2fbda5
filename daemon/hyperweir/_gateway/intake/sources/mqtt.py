"""The MQTT sources that share one connection, with a persistent session and late acks."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from hyperweir._config import MqttSource
from hyperweir._gateway.intake.rejects import Rejects
from hyperweir._gateway.intake.sources import Delivery, Feed
from hyperweir._gateway.intake.sources.subscriptions import Subscriptions
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.framing import Message, Plain
from hyperweir._mqtt.link import Clock, Event, Link, Lost
from hyperweir._mqtt.pacing import Window
from hyperweir._mqtt.session import NEVER_EXPIRES_S, Session, Subscribed, Terms, Unsubscribed
from hyperweir._mqtt.topics import matcher

log = logging.getLogger(__name__)

_MAX_SKIPPED = 256  # messages that give no delivery, before the loop gets a turn
# With so many unacknowledged, a short wait makes reads larger.
_HEAVY = 64
_GATHER_S = 0.002
_LOSS_SHOWN_S = 600.0  # long enough for a monitor to see it
_STATES = ("denied", "subscribing", "up")  # of a filter, the worst first
_ALONE_S = 12.0  # a twin with our client id would have taken the connection by then
_MAX_HELD = 4096  # messages; they must fit the budget
_MAX_HELD_CHARACTERS = 200  # of each one's topic


class Surroundings(NamedTuple):
    """What all MQTT inputs share."""

    commit_log: CommitLog
    rejects: Rejects
    max_record: int
    clock: Clock
    own_broker: Broker  # that the gateway publishes to
    canary: str
    probe: str  # a filter for what gateways themselves send to their inputs' brokers
    may_have_twin: Callable[[], bool]  # there is a sign that another gateway has our client id
    has_twin: Callable[[], bool]


class _Route(NamedTuple):
    """Leads the messages of one filter to their source."""

    topic: str
    matches: Callable[[str], object]
    excludes: Callable[[str], object]
    feed: Feed


class MqttInput:
    """One connection for input. A message is acknowledged only on the connection that gave it."""

    def __init__(self, link: Link, around: Surroundings, only_empties: bool = False) -> None:
        """One that `only_empties` unsubscribes, and reads only what is queued."""
        self.sessions_lost = 0
        self.window = Window()
        self._link = link
        self._around = around
        self._only_empties = only_empties
        self._rejects = around.rejects
        self._clock = around.clock
        key = f"{link.broker.urls[0]} {link.login.client_id}"
        self._subscriptions = Subscriptions(around.commit_log, key, around.canary, around.clock)
        self._sources: dict[MqttSource, Feed] = {}
        self._session: Session | None = None  # the one that `_unacknowledged` came on
        self._unacknowledged: list[int] = []
        self._in_hand: list[int] = []
        self._plain: deque[Plain] = deque()  # taken from the link, and not yet delivered
        # Ids and topics of messages that no source takes. Unacknowledged, they reach a twin.
        self._held: list[tuple[int, str]] = []
        self._doubt_until: float | None = None  # while a twin may be sharing the session
        self._lost_at = self._read_at = -math.inf
        self._more = self._stopped = False

    def configure(self, sources: Sequence[MqttSource]) -> None:
        self._sources = {
            source: self._sources.get(source) or Feed(source, self._around.max_record, self._clock)
            for source in sources
        }
        self._routes = [
            _Route(
                topic, matcher([topic]), matcher([*subscription.exclude, self._around.probe]), feed
            )
            for source, feed in self._sources.items()
            for subscription in [source.subscription]
            for topic in subscription.topic
        ]
        for feed in self._sources.values():
            feed.counts.setdefault("at_qos0", 0)
        if self._session and self._link.terms and not self._only_empties:
            spare = self._doubt_until is not None
            self._subscriptions.change(self._session, self._filters(), spare)

    def _filters(self) -> dict[str, int]:
        subscriptions = (source.subscription for source in self._sources)
        return {
            topic: subscription.qos
            for subscription in subscriptions
            for topic in subscription.topic
        }

    def _connected(self, terms: Terms) -> None:
        self._session = self._link.session
        self.window = Window()
        if self._only_empties:
            self._subscriptions.drop_all(self._session, self._filters())
            return
        if not terms.resumed and self._subscriptions.known:
            self._note_loss("our session", "Turn on the broker's persistence")
        if terms.expiry_s < NEVER_EXPIRES_S:
            log.warning(
                "%s keeps our session, and what is queued for it, for only %d s while we are away",
                self._link.broker.url,
                terms.expiry_s,
            )
        doubt = self._around.may_have_twin()
        self._doubt_until = self._clock() + _ALONE_S if doubt else None
        self._subscriptions.begin(self._session, self._filters(), terms.resumed, doubt)

    def _end_doubt(self, session: Session) -> None:
        self._doubt_until = None
        held = self._held
        self._held = []
        self._subscriptions.drop_spared(session)
        for mid, topic in held:
            if self._discards(mid, topic):
                self._unacknowledged.append(mid)

    def _discards(self, mid: int, topic: str) -> bool:
        """Of a message that no source takes. Only one for a filter of our own may go."""
        if mid and (self._doubt_until is not None or not self._subscriptions.was_ours(topic)):
            if len(self._held) < _MAX_HELD:
                self._held.append((mid, topic[:_MAX_HELD_CHARACTERS]))
            return False
        cause = "the broker had queued it for a filter that is no longer configured"
        self._rejects.add(self._link.login.client_id, "no_source", cause, b"", topic, 1)
        return True

    @property
    def is_idle(self) -> bool:
        """Connected, with all that has come acknowledged."""
        return bool(self._session and self._link.flushed) and not (
            self._unacknowledged or self._held
        )

    def _note_loss(self, what: str, remedy: str) -> None:
        self.sessions_lost += 1
        self._lost_at = self._clock()
        log.warning(
            "%s has forgotten %s: messages sent while we were away are lost. %s",
            self._link.broker.url,
            what,
            remedy,
        )

    @property
    def has_started(self) -> bool:
        failed = self._link.error and not self._link.negotiating
        return bool(failed or (self._session and self._subscriptions.is_answered))

    def take(self) -> Delivery | None:
        self._more = False
        due = self._doubt_until is not None and self._clock() > self._doubt_until
        if due and self._session and not self._around.has_twin():
            self._end_doubt(self._session)
        for _ in range(_MAX_SKIPPED):
            if not self._plain and self._subscriptions.is_answered:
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
                if self._session and not self._subscriptions.is_answered:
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
                self._session = None
                self._unacknowledged = []
                self._held = []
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

    def _route_for(self, topic: str) -> _Route | None:
        for route in self._routes:
            if route.matches(topic):
                return route
        return None

    def _feed_for(self, topic: str) -> Feed | None:
        route = self._route_for(topic)
        return route.feed if route and not route.excludes(topic) else None

    def _deliver_plain(self) -> Delivery | None:
        """As many as go to one source."""
        plain = self._plain
        messages = []
        mids = []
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
        if not self._subscriptions.is_answered:
            self._subscriptions.heard(message.retained)
        if (route := self._route_for(topic)) is None:
            if not self._discards(message.mid, topic):
                self._in_hand = []
            return None
        # A replay is of a message that came, or would have come, when it was new.
        feed = route.feed
        replayed = message.retained and self._subscriptions.replays(route.topic)
        if replayed or route.excludes(topic) or not (message.size or message.too_large):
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

    def sleep_s(self) -> float:
        due_s = self._subscriptions.due_at - self._clock() if self._session else math.inf
        if self._read_at > -math.inf:
            due_s = min(due_s, self._read_at - self._clock())
        return 0.0 if self._more else min(self._link.sleep_s(), due_s)

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        terms = self._link.terms
        error = self._link.error
        for source, feed in self._sources.items():
            topics = source.subscription.topic
            known = self._subscriptions.states
            state = min((known.get(topic, "subscribing") for topic in topics), key=_STATES.index)
            status = feed.describe(state if terms else "down" if error else "connecting")
            if error:
                status["error"] = error
            if terms and terms.expiry_s < NEVER_EXPIRES_S:
                status["session_expiry_s"] = terms.expiry_s
            if source.subscription.qos and self._clock() - self._lost_at < _LOSS_SHOWN_S:
                status["session_lost"] = True
            if self._held and self._doubt_until is None:
                status["foreign_topic"] = self._held[0][1]
            status |= {"topics": topics, "mapped": bool(source.reading.nets)}
            status["own_broker"] = self._link.broker.shares_a_server(self._around.own_broker)
            yield feed.name, {"type": "mqtt", **status}

    def stop(self) -> None:
        self._stopped = True
        self._read_at = -math.inf

    def close(self) -> None:
        self._link.close()
