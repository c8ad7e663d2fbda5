"""Leaves a summary of the store at the broker, so that `where` knows of an absent receiver too.

Its head carries the position that it covers, so an old summary is never taken for a whole one.
It also says whether it is `complete`, and that is withdrawn before a record is stored.
"""

import math
from collections import deque
from collections.abc import Iterator

from hyperweir._mqtt.link import Clock, Event, Link, Lost
from hyperweir._mqtt.outbox import Outbox
from hyperweir._mqtt.session import Acked, Terms
from hyperweir._protocol.questions import (
    MAX_PAGES,
    Head,
    Stretch,
    holds_topic,
    page_prefix,
    page_topic,
)
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.reminders import Reminders
from hyperweir._receiver.sinks.store import indexes
from hyperweir._receiver.sinks.store.files import Store
from hyperweir_core.lines.index import page

_PAGE_BYTES = 48 << 10  # on average; arbitrary
_MAX_DAYS = 400  # at the broker; of older days it has only the span
_MAX_BYTES = 32 << 20  # of pages at the broker, which keeps them in its RAM
_STRETCH_BYTES = 64  # in the head
_QUIET_S = 0.5  # after this long without a record, the summary is completed
_STEADY_S = 60.0  # between summaries in a steady stream
_ASKED_S = 0.02  # between summaries that are asked for, so that intake gets its turn
_BYTES_PER_S = 16 << 10  # that summaries may take when nobody asks
_MAX_ASKERS = 16  # that wait; one that is dropped asks again
_WINDOW = 4  # messages in flight, so that reports are not held up


class SummaryPublisher:
    """Keeps the store's summary at the broker up to date. Pages go out before their head."""

    def __init__(
        self,
        store: Store,
        reminders: Reminders,
        link: Link,
        prefix: str,
        name: str,
        answers: bool,
        clock: Clock,
    ) -> None:
        self._store = store
        self._reminders = reminders
        self._link = link
        self._clock = clock
        self.topic = holds_topic(prefix, name)
        self._head = Head(False, [], answers, [], store.id, limits=store.limits)
        self._at_broker: dict[str, tuple[Stretch, object]] = {}  # each with its edition
        self._sending: Iterator[tuple[str, bytes]] | None = None
        self._outbox: Outbox[None] = Outbox(link, _WINDOW)
        self._askers: deque[str] = deque(maxlen=_MAX_ASKERS)
        self._is_asked = False
        self._as_of: int | None = None  # the store's `changes`
        self._sent_at = self._written_at = self._free_at = -math.inf

    @property
    def is_through(self) -> bool:
        return not (self._sending or self._outbox.in_flight) and self._as_of == self._store.changes

    def hear(self, event: Event) -> None:
        if isinstance(event, Terms | Lost):
            self._outbox.take_back()
            self._sending = self._as_of = None
            self._is_asked = True
            self._at_broker = {name: (kept, None) for name, (kept, _) in self._at_broker.items()}
        if isinstance(event, Terms):
            self._link.session.subscribe(self.topic, 0)  # for the pages that an earlier run left
            self._withdraw()
        elif isinstance(event, Acked):
            self._outbox.answered(event)

    def hear_earlier_head(self, payload: bytes) -> None:
        if head := Head.read(payload):
            for stretch in head.stretches:
                self._at_broker.setdefault(stretch.name, (stretch, None))

    def asked_by(self, asker: str) -> None:
        self._askers.append(asker)
        self._is_asked = True

    def about_to_write(self) -> None:
        self._written_at = self._clock()
        if self._head.is_complete and self._link.terms:
            self._withdraw()

    def _withdraw(self) -> None:
        self._head = self._head._replace(is_complete=False, askers=[])
        self._publish(self.topic, self._head.pack())
        self._link.tick()

    def _publish(self, topic: str, payload: bytes) -> None:
        if not self._link.fits(topic, payload):
            payload = b""  # an asker takes that for "not known"
        self._outbox.publish(None, topic, payload, retain=True)
        self._free_at = max(self._free_at, self._clock() - 10) + len(payload) / _BYTES_PER_S

    def sleep_s(self) -> float:
        is_waiting = self._is_asked and self._link.terms and not self._sending
        return self._sent_at + _ASKED_S - self._clock() if is_waiting else math.inf

    def turn(self, last: bool = False) -> None:
        now = self._clock()
        if not self._link.terms:
            return
        is_quiet = now - self._written_at > _QUIET_S and now >= self._free_at
        is_stale = self._as_of != self._store.changes or not self._head.is_complete
        is_due = is_stale and (last or is_quiet or now - self._sent_at > _STEADY_S)
        if self._sending is None and (is_due or (self._is_asked and self.sleep_s() <= 0)):
            self._sending = self._messages()
            self._sent_at = now
            self._is_asked = False
        while self._sending and self._outbox.has_room:
            if message := next(self._sending, None):
                self._publish(*message)
            else:
                self._sending = None

    def _messages(self) -> Iterator[tuple[str, bytes]]:
        """What the store held at the first step: new pages, then the head, then old pages go."""
        store = self._store
        as_of = store.changes
        head = self._head._replace(
            askers=list(self._askers),
            stretches=[],
            position=store.position | SeqSet(),
            expired=store.expired | SeqSet(),
            has_damage=bool(store.auditor.faults),
            expired_last=store.expired_last,
            remembers=self._reminders.folders(),
        )
        self._askers.clear()
        earlier = dict(self._at_broker)
        yield from self._new_pages(head)
        self._as_of = as_of
        position = head.position & store.position  # a file may have been lost meanwhile
        self._head = head._replace(is_complete=as_of == store.changes, position=position)
        yield self.topic, self._head.pack()
        for name, (stretch, _) in earlier.items():
            now = next((listed for listed in head.stretches if listed.name == name), None)
            for kind, count in enumerate(stretch.pages):
                kept = max(now.pages[kind], 0) if now else 0
                for number in range(kept, count):
                    yield page_topic(self.topic, name, kind, number), b""
            if now is None:
                del self._at_broker[name]

    def _new_pages(self, head: Head) -> Iterator[tuple[str, bytes]]:
        """Also lists the stretches in `head`."""
        store = self._store
        max_payload = self._link.max_payload(self.topic)
        page_bytes = max(min(_PAGE_BYTES, max_payload // 2), 1)
        max_days = min(_MAX_DAYS, (max_payload - len(head.pack())) // _STRETCH_BYTES - 2)
        days = [day for day in reversed(store.days.values()) if day.last >= 0]
        # The open file may be closed between two steps, and the days then have it too.
        if (file := store.open) and file.contents.size:
            index = file.index
            tables = [None if seen.full else seen.packed() for seen in (index.nets, index.vertices)]
            sizes = [-1 if table is None else len(table) for table in tables]
            name = f"{file.entry.number:06}"
            head.stretches.append(_stretch(name, index.first, index.last, sizes, page_bytes))
            yield from self._pages(head.stretches[-1], tables, file.contents.size)
        room = _MAX_BYTES
        for age, day in enumerate(days):
            room -= sum(day.sizes)
            if age >= max_days or room < 0:
                span = min(old.first for old in days[age:]), max(old.last for old in days[age:])
                head.stretches.append(Stretch("older", *span, (-1, -1)))
                break
            stretch = _stretch(day.name, day.first, day.last, day.sizes, page_bytes)
            head.stretches.append(stretch)
            if self._at_broker.get(day.name) != (stretch, day.edition):
                kinds = range(len(indexes.KINDS))
                tables = [indexes.read_sightings(day.summary_path, kind) for kind in kinds]
                yield from self._pages(stretch, tables, day.edition)

    def _pages(
        self, stretch: Stretch, tables: list[bytes | None], edition: int
    ) -> Iterator[tuple[str, bytes]]:
        if self._at_broker.get(stretch.name) == (stretch, edition):
            return
        for kind, (count, packed) in enumerate(zip(stretch.pages, tables, strict=True)):
            for number in range(count):
                payload = b""  # sightings that cannot be read leave no page, and so are unknown
                if packed is not None:
                    payload = page_prefix(count) + page(packed, number, count)
                yield page_topic(self.topic, stretch.name, kind, number), payload
        self._at_broker[stretch.name] = stretch, edition


def _stretch(name: str, first: int, last: int, sizes: list[int], page_bytes: int) -> Stretch:
    counts = (-1 if size < 0 else -(-size // page_bytes) for size in sizes)
    nets, vertices = (count if count <= MAX_PAGES else -1 for count in counts)
    return Stretch(name, first, last, (nets, vertices))
