"""Answers `query` and `list`, a page for each request. The first page says what it covers."""

import json
import math
import zlib
from collections import deque
from typing import Any

from hyperweir._mqtt.link import Clock, Link
from hyperweir._protocol.questions import PageStart, Question, Request, answer_topic, ask_topic
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.times import END_US
from hyperweir._receiver.query.pages import FileChanged, PageReader
from hyperweir._receiver.sinks.store import hours
from hyperweir._receiver.sinks.store.adopting import UNKNOWN_US
from hyperweir._receiver.sinks.store.auditing import GONE
from hyperweir._receiver.sinks.store.files import Store

_MAX_WAITING = 8  # requests; more are dropped, and their askers ask again
_PAGE_BYTES = 512 << 10  # of records; fewer, larger pages spare round trips
_MAX_TRIES = 8  # to read a page from a store whose files keep turning out to be damaged
_MAX_NAMED = 8  # damaged files in an answer
_BUSY_S = 1.0  # after a record has come, answering takes at most half the time for this long
_LAST_PAGE = PageStart("", END_US, 0)


class Answerer:
    """Serves the askers' requests. It holds no state that an answer depends on."""

    def __init__(self, store: Store, link: Link, prefix: str, name: str, clock: Clock) -> None:
        self._store = store
        self._link = link
        self._clock = clock
        self._prefix = prefix
        self._name = name
        self.topic = ask_topic(prefix, name)
        self._pages = PageReader(store, clock)
        self._waiting: deque[Request] = deque()
        self._free_at = self._busy_until = -math.inf

    def hear(self, payload: bytes) -> None:
        """Raises ValueError, TypeError or LookupError over what is not a request."""
        request = Request.read(payload)
        if len(self._waiting) < _MAX_WAITING and request not in self._waiting:
            self._waiting.append(request)

    def records_have_come(self) -> None:
        self._busy_until = self._clock() + _BUSY_S

    def sleep_s(self) -> float:
        return self._free_at - self._clock() if self._waiting and self._link.flushed else math.inf

    def turn(self) -> None:
        started = self._clock()
        if not self._link.terms:
            self._waiting.clear()
        if not (self._waiting and self._link.flushed and started >= self._free_at):
            return
        request = self._waiting.popleft()
        topic = answer_topic(self._prefix, self._name, request.asker)
        # A page ends with the piece that fills it, so it may come to twice its size, and a line.
        page_bytes = max(min(_PAGE_BYTES, self._link.max_payload(topic) // 3), 64)
        payload = _packed(request, *self._answer(request, page_bytes))
        if not self._link.fits(topic, payload):
            payload = _packed(request, {"error": "its answers are too large for the broker"}, b"")
        self._link.publish(topic, payload)
        now = self._clock()
        self._free_at = now + (now - started) * (now < self._busy_until)

    def _answer(self, request: Request, page_bytes: int) -> tuple[dict[str, Any], bytes]:
        store = self._store
        if store.open and store.open.is_tampered_with:
            store.turn_over()
        for _ in range(_MAX_TRIES):
            try:
                lines, place = self._pages.read(request, page_bytes)
                break
            except FileChanged:
                if not request.wants_proof and request.place != PageStart():
                    return {"error": "a file of its store is damaged"}, b""
        else:
            return {"error": "it cannot read the files of its store"}, b""
        head: dict[str, Any] = {"next": place, "store": store.id, "count_id": store.count_id}
        if request.wants_proof and request.place == PageStart():
            head |= self._coverage(request.question)
        elif not (request.wants_proof or place) and self._coverage(request.question)["damaged"]:
            if request.place == _LAST_PAGE:  # an asker of release 0.3.0 knows only errors
                return {"error": "a file of its store is damaged"}, b""
            head["next"] = _LAST_PAGE
        return head, lines

    def _coverage(self, question: Question) -> dict[str, Any]:
        """The records that the answer speaks for, and the files that it lacks."""
        store = self._store
        may_have_expired = question.since <= store.expired_last
        covered = store.position - (store.expired if may_have_expired else SeqSet())
        unreadable = SeqSet()
        gone = SeqSet()
        damaged = []
        is_counted = True
        for number, fault in store.auditor.faults.items():
            for entry in store.catalog.entries("number = ?", number):
                if not question.overlaps(entry.first, entry.last):
                    covered.update(store.records_of(entry))
                elif fault == GONE:
                    gone.update(store.records_of(entry))
                else:
                    unreadable.update(store.records_of(entry))
                    damaged.append(hours.path_of(entry.stem(store.root)))
                    is_counted &= entry.last != UNKNOWN_US
        return {
            "covered": covered.pack(),
            "expired": store.expired.pack(),
            "unreadable": unreadable.pack(),
            "gone": gone.pack(),
            "damaged": damaged[:_MAX_NAMED],
            "is_counted": is_counted,
        }

    def close(self) -> None:
        self._pages.close()


def _packed(request: Request, head: dict[str, Any], lines: bytes) -> bytes:
    return json.dumps({"at": request.place, **head}).encode() + b"\n" + zlib.compress(lines, 1)
