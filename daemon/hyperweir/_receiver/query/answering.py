"""Answers `query`, a page for each request. The asker holds the place, so nothing piles up here."""

import json
import logging
import math
import zlib
from collections import deque
from collections.abc import Iterator
from typing import IO, NamedTuple

from hyperweir._mqtt.link import Clock, Link
from hyperweir._protocol.questions import PageStart, Question, Request, answer_topic, ask_topic
from hyperweir._receiver.sinks.store import indexes
from hyperweir._receiver.sinks.store.days import DAMAGE, INDEX, open_records, read_lines
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.indexes import Segment
from hyperweir_core.store.index import holds, matching

log = logging.getLogger(__name__)

_MAX_WAITING = 8  # requests; more are dropped, and their askers ask again
_MAX_OPEN_FILES = 4  # each has buffers, and memory must not grow with the askers
_PAGE_BYTES = 128 << 10  # of records; a page ends with the piece that passes this
_PAGE_S = 0.05  # of searching for one page
_MIN_APART_S = 0.005  # between pages, so that intake gets its turn


class _File(NamedTuple):
    """A file that may hold matching records."""

    day: str
    stem: str
    segment: Segment


class Answerer:
    """Serves the askers' requests, in at most half the time."""

    def __init__(self, store: Store, link: Link, prefix: str, name: str, clock: Clock) -> None:
        self._store = store
        self._link = link
        self._clock = clock
        self._prefix = prefix
        self._name = name
        self.topic = ask_topic(prefix, name)
        self._waiting: deque[Request] = deque()
        self._readers: dict[PageStart, IO[bytes]] = {}  # a gzipped file is slow to seek in
        self._free_at = -math.inf

    def hear(self, payload: bytes) -> None:
        """Raises ValueError, TypeError or LookupError over what is not a request."""
        if (
            len(self._waiting) < _MAX_WAITING
            and (new := Request.read(payload)) not in self._waiting
        ):
            self._waiting.append(new)

    def sleep_s(self) -> float:
        return self._free_at - self._clock() if self._waiting and self._link.flushed else math.inf

    def turn(self) -> None:
        """Answering takes at most half the time."""
        started = self._clock()
        terms = self._link.terms
        if not terms:
            self._waiting.clear()
        if not (terms and self._waiting and self._link.flushed and started >= self._free_at):
            return
        request = self._waiting.popleft()
        try:
            found, place = self._page(request.question, request.place)
            head: dict[str, object] = {"next": place}
        except (OSError, *DAMAGE) as error:
            log.error("a query has failed: %s", error)
            found = b""
            head = {"error": "it cannot read a file of its store"}
        body = zlib.compress(found, 1)
        if len(body) + 2048 > terms.packet_bytes:
            body = zlib.compress(b"")
            head = {"error": "its answers are too large for the broker"}
        payload = json.dumps({"at": request.place, **head}).encode() + b"\n" + body
        topic = answer_topic(self._prefix, self._name, request.asker)
        self._link.session.publish(topic, payload, False)
        self._free_at = self._clock() + max(self._clock() - started, _MIN_APART_S)

    def _page(self, question: Question, start: PageStart) -> tuple[bytes, PageStart | None]:
        """With where to go on, unless that was all."""
        if not self._store.is_indexed:
            self._store.catch_up()
        deadline = self._clock() + _PAGE_S
        size = 0
        found: list[bytes] = []
        for day, stem, segment in self._files(question, start):
            is_first = (day, segment.number) == start[:2]
            place = start if is_first else PageStart(day, segment.number, 0)
            if not is_first and self._clock() > deadline:
                return b"".join(found), place
            if not (place.offset or self._may_hold(stem, question)):
                continue
            timeless = question.overlaps(segment.opened, segment.closed)
            reader = self._reader(stem, place)
            while lines := read_lines(reader):
                keys = question.net_keys, question.vertex_keys
                found.append(matching(lines, *keys, question.since, question.until, timeless))
                size += len(found[-1])
                if size >= _PAGE_BYTES or self._clock() > deadline:
                    place = place._replace(offset=reader.tell())
                    self._keep(place, reader)
                    return b"".join(found), place
            reader.close()
        return b"".join(found), None

    def _files(self, question: Question, start: PageStart) -> Iterator[_File]:
        own = self._store.open
        for name, day in self._store.days.items():
            is_open = own is not None and own.day is day
            if name < start.day or not (is_open or question.overlaps(day.first, day.last)):
                continue
            segments = day.segments() + (
                [own.segment(self._store.now_us())] if own and is_open else []
            )
            for segment in segments:
                is_due = (name, segment.number) >= start[:2]
                if is_due and question.overlaps(segment.first, segment.last):
                    yield _File(name, day.stem(segment.name), segment)

    def _may_hold(self, stem: str, question: Question) -> bool:
        """The open file has no index on disk, so it is read."""
        for kind, keys in enumerate((question.net_keys, question.vertex_keys)):
            packed = indexes.read_sightings(stem + INDEX, kind) if keys else None
            if packed is not None and not holds(packed, keys, question.since, question.until):
                return False
        return True

    def _reader(self, stem: str, place: PageStart) -> IO[bytes]:
        if place in self._readers:
            return self._readers.pop(place)
        reader = open_records(stem)
        reader.seek(place.offset)
        return reader

    def _keep(self, place: PageStart, reader: IO[bytes]) -> None:
        if place in self._readers or len(self._readers) >= _MAX_OPEN_FILES:
            self._readers.pop(
                place if place in self._readers else next(iter(self._readers))
            ).close()
        self._readers[place] = reader

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()
