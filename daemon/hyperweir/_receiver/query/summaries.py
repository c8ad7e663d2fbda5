"""Leaves a summary of the store at the broker, so that `where` knows of an absent receiver too.

Its head says whether it is `complete`. That is withdrawn before a record is stored, so a
receiver that was killed is never believed to lack what it holds.
"""

import json
import math
from collections import deque
from collections.abc import Iterator

from hyperweir._mqtt.link import Clock, Event, Link, Lost
from hyperweir._mqtt.session import Acked, Terms
from hyperweir._protocol.questions import Stretch, holds_topic, page_prefix, page_topic
from hyperweir._receiver.sinks.store import indexes
from hyperweir._receiver.sinks.store.files import Store
from hyperweir_core.store.index import page

_PAGE_BYTES = 48 << 10  # on average
# At the broker; of older days it has only the span.
_MAX_DAYS = 400
_MAX_BYTES = 32 << 20
_QUIET_S = 0.5  # after this long without a record, the summary is completed
_STEADY_S = 60.0  # between summaries in a steady stream
_ASKED_S = 0.2  # between summaries that are asked for
_BYTES_PER_S = 16 << 10  # that summaries may take when nobody asks
_MAX_ASKERS = 16  # that wait; one that is dropped asks again
_WINDOW = 4  # messages in flight, so that reports are not held up


class SummaryPublisher:
    """Keeps the store's summary at the broker up to date."""

    def __init__(
        self, store: Store, link: Link, prefix: str, name: str, answers: bool, clock: Clock
    ) -> None:
        self._store = store
        self._link = link
        self._clock = clock
        self._answers = answers
        self.topic = holds_topic(prefix, name)
        self._at_broker: dict[str, tuple[Stretch, object]] = {}  # each with its edition
        self._listed: list[Stretch] = []
        self._sending: Iterator[tuple[str, bytes]] | None = None
        self._unanswered: set[int] = set()
        self._askers: deque[str] = deque(maxlen=_MAX_ASKERS)
        self._is_asked = self._is_complete = False
        self._as_of: int | None = None  # the store's `changes`
        self._sent_at = self._written_at = self._free_at = -math.inf

    @property
    def is_through(self) -> bool:
        return not (self._sending or self._unanswered) and self._as_of == self._store.changes

    def hear(self, event: Event) -> None:
        if isinstance(event, Terms | Lost):
            self._unanswered.clear()
            self._sending = None
            self._as_of = None
            self._is_asked = True
            self._at_broker = {key: (own, None) for key, (own, _) in self._at_broker.items()}
        if isinstance(event, Terms):
            self._link.session.subscribe(self.topic, 0)  # for the pages that an earlier run left
            self._is_complete = True
            self._withdraw()
        elif isinstance(event, Acked):
            self._unanswered.discard(event.mid)

    def hear_earlier_head(self, payload: bytes) -> None:
        for fields in json.loads(payload)["stretches"]:
            stretch = Stretch.read(fields)
            self._at_broker.setdefault(stretch.name, (stretch, None))

    def asked_by(self, asker: str) -> None:
        self._askers.append(asker)
        self._is_asked = True

    def about_to_write(self) -> None:
        self._written_at = self._clock()
        self._withdraw()

    def _withdraw(self) -> None:
        if self._is_complete and self._link.terms:
            self._publish(self.topic, self._head(False, []))
            self._link.tick()

    def _publish(self, topic: str, payload: bytes) -> None:
        assert self._link.terms
        self._unanswered.add(self._link.session.publish(topic, payload, self._link.terms.retain))
        self._free_at = max(self._free_at, self._clock() - 10) + len(payload) / _BYTES_PER_S

    def _head(self, complete: bool, askers: list[str]) -> bytes:
        self._is_complete = complete
        head = {"v": 1, "complete": complete, "askers": askers, "answers": self._answers}
        return json.dumps({**head, "stretches": self._listed}, separators=(",", ":")).encode()

    def turn(self, last: bool = False) -> None:
        now = self._clock()
        if not self._link.terms:
            return
        if self._sending is None and self._store.is_indexed:
            is_quiet = now - self._written_at > _QUIET_S and now >= self._free_at
            is_stale = self._as_of != self._store.changes or not self._is_complete
            if (self._is_asked and now - self._sent_at > _ASKED_S) or (
                is_stale and (last or is_quiet or now - self._sent_at > _STEADY_S)
            ):
                self._sending = self._messages()
                self._sent_at = now
                self._is_asked = False
        while self._sending and len(self._unanswered) < min(_WINDOW, self._link.terms.window):
            if message := next(self._sending, None):
                self._publish(*message)
            else:
                self._sending = None

    def _messages(self) -> Iterator[tuple[str, bytes]]:
        """What the store held at the first step: new pages, then the head, then old pages go."""
        store = self._store
        askers = list(self._askers)
        as_of = self._store.changes
        self._askers.clear()
        listed = []
        gone = dict(self._at_broker)
        room = _MAX_BYTES
        days = [day for day in reversed(store.days.values()) if day.last >= 0]
        if (own := store.open) and own.size:
            tables = [None if t.full else t.packed() for t in (own.index.nets, own.index.vertices)]
            sizes = [-1 if table is None else len(table) for table in tables]
            listed.append(_stretch(own.name[3:], own.index.first, own.index.last, sizes))
            yield from self._pages(listed[-1], tables, own.size)
        for age, day in enumerate(days):
            room -= sum(day.sizes)
            if age >= _MAX_DAYS or room < 0:
                span = min(old.first for old in days[age:]), max(old.last for old in days[age:])
                listed.append(_stretch("older", *span, [-1, -1]))
                break
            listed.append(_stretch(day.name, day.first, day.last, day.sizes))
            if self._at_broker.get(day.name) != (listed[-1], day.edition):
                kinds = range(len(indexes.KINDS))
                tables = [indexes.read_sightings(day.summary_path, kind) for kind in kinds]
                yield from self._pages(listed[-1], tables, day.edition)
        self._listed = listed
        self._as_of = as_of
        yield self.topic, self._head(as_of == store.changes, askers)
        for name, (stretch, _) in gone.items():
            now = next((own for own in listed if own.name == name), None)
            for kind, count in enumerate(stretch.pages):
                for number in range(max(now.pages[kind], 0) if now else 0, count):
                    yield page_topic(self.topic, name, kind, number), b""
            if now is None:
                del self._at_broker[name]

    def _pages(
        self, stretch: Stretch, tables: list[bytes | None], edition: int
    ) -> Iterator[tuple[str, bytes]]:
        if self._at_broker.get(stretch.name) == (stretch, edition):
            return
        for kind, (count, packed) in enumerate(zip(stretch.pages, tables, strict=True)):
            for number in range(count):
                # Sightings that cannot be read leave no page, and so count as unknown.
                payload = (
                    b"" if packed is None else page_prefix(count) + page(packed, number, count)
                )
                yield page_topic(self.topic, stretch.name, kind, number), payload
        self._at_broker[stretch.name] = stretch, edition


def _stretch(name: str, first: int, last: int, sizes: list[int]) -> Stretch:
    nets, vertices = (-1 if size < 0 else -(-size // _PAGE_BYTES) for size in sizes)
    return Stretch(name, first, last, (nets, vertices))
