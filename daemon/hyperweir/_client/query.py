"""Finds out from their summaries which receivers hold something, and fetches it from them."""

import json
import logging
import os
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from hyperweir._client.client import Client
from hyperweir._errors import ODD_MESSAGE
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.topics import check_level, node_topic, poll_topic, report_topic
from hyperweir._protocol import questions
from hyperweir._protocol.questions import PageStart, Question, Request, Stretch
from hyperweir_core.store.index import holds, page_of

log = logging.getLogger(__name__)

_GATEWAYS_S = 1.5  # for a gateway to answer, where nothing is retained for a wildcard
_SUMMARY_S = 5.0  # for a receiver that is online to bring its summary up to date
_PAGES_S = 2.0  # without a page, before those that are missing are given up
_PAGES_AT_ONCE = 32  # some brokers allow a session few filters
# A question may be lost; then the receiver is named as silent.
_ASK_AGAIN_S = 2.0
_ANSWER_S = 10.0
_MAX_ANSWER_BYTES = 32 << 20  # once unpacked, whatever a message claims


class Unanswered(Exception):
    """A receiver has not given all its records. The text says why."""


class Asker:
    """Puts one question to the gateways and the receivers."""

    def __init__(self, broker: Broker, prefix: str) -> None:
        self._heard: dict[str, bytes] = {}  # the latest message on each topic
        self.client = Client(broker, "ask", self._hear)
        self._prefix = prefix
        self._id = os.urandom(8).hex()
        self._fresh: dict[str, dict[str, Any]] = {}  # the heads that were up to date, by name

    def _hear(self, message: Message) -> None:
        self._heard[message.topic] = bytes(message.payload)

    def _subscribe(self, filters: Iterable[str]) -> None:
        self.client.subscribe(filters)
        self.client.expect(lambda: self.client.is_subscribed)

    def _named(self, kind: str, leaf: str) -> dict[str, bytes]:
        start = f"{self._prefix}/{kind}/"
        end = f"/{leaf}"
        return {
            topic[len(start) : -len(end)]: payload
            for topic, payload in self._heard.items()
            if payload and topic.startswith(start) and topic.endswith(end)
        }

    def survey(self) -> list[str]:
        """The receivers, each of which has then had its chance to report."""
        prefix = self._prefix
        own = [report_topic(prefix, "+", leaf) for leaf in ("state", "holds")]
        self._subscribe([*own, node_topic(prefix, "+", "stats")])
        self.client.publish(poll_topic(prefix), b"where " + self._id.encode())
        self.client.await_retained()
        self.client.until(lambda: self._named("node", "stats"), _GATEWAYS_S)
        names = {*self._named("remote", "state"), *self._named("remote", "holds")}
        for payload in self._named("node", "stats").values():
            with suppress(*ODD_MESSAGE):
                listed = json.loads(payload)["receivers"].items()
                for name, own in listed:
                    if own.get("lag") and own["state"] != "online":
                        log.warning("%d records still wait for %r, which is away", own["lag"], name)
                # A plain subscriber never reports, and has nothing that we could ask for.
                names |= {
                    check_level(name)
                    for name, own in listed
                    if own.get("confirms", True) or own["state"] != "unknown"
                }
        self.client.unsubscribe([node_topic(prefix, "+", "stats")])
        for name in sorted(names - self._named("remote", "holds").keys()):
            own = [report_topic(prefix, name, leaf) for leaf in ("state", "holds")]
            self._subscribe(own)  # some brokers show what they retain to no wildcard
            self.client.await_retained()
            self.client.unsubscribe(own)
        self.client.until(lambda: not any(map(self._is_awaited, names)), _SUMMARY_S)
        return sorted(names)

    def _head(self, name: str) -> dict[str, Any]:
        with suppress(*ODD_MESSAGE):
            head = json.loads(self._heard[questions.holds_topic(self._prefix, name)])
            if head["v"] == 1:
                is_fresh = bool(head["complete"]) or self._id in head["askers"]
                stretches = list(map(Stretch.read, head["stretches"]))
                return {"is_fresh": is_fresh, "answers": head["answers"], "stretches": stretches}
        return {}

    def _is_online(self, name: str) -> bool:
        return self._heard.get(report_topic(self._prefix, name, "state")) == b"online"

    def _is_awaited(self, name: str) -> bool:
        if (head := self._head(name)) and head["is_fresh"]:
            self._fresh[name] = head  # a later head may be for another asker
        return bool(head) and name not in self._fresh and self._is_online(name)

    def holds(self, name: str, question: Question) -> bool | None:
        """None if it cannot be known."""
        verdict = self._look(name, question)
        if verdict is None and self._is_online(name) and self._head(name):
            self._id = os.urandom(8).hex()
            self._fresh.pop(name, None)  # a file may have been closed while we looked
            self.client.publish(poll_topic(self._prefix), b"where " + self._id.encode())
            self.client.until(lambda: not self._is_awaited(name), _SUMMARY_S)
            verdict = self._look(name, question)
        return verdict

    def _look(self, name: str, question: Question) -> bool | None:
        self._is_awaited(name)
        if not (head := self._fresh.get(name) or self._head(name)):
            return None
        topic = questions.holds_topic(self._prefix, name)
        is_sure = head["is_fresh"]
        stretches = [s for s in reversed(head["stretches"]) if question.overlaps(s.first, s.last)]
        while stretches:
            wanted: dict[Stretch, list[list[str]]] = {}
            while (
                stretches
                and sum(len(own) for both in wanted.values() for own in both) < _PAGES_AT_ONCE
            ):
                stretch = stretches.pop()
                wanted[stretch] = _pages_for(topic, stretch, question)
            pages = self._fetch([page for both in wanted.values() for own in both for page in own])
            for stretch, both in wanted.items():
                verdict = _verdict(
                    stretch, [[pages[page] for page in own] for own in both], question
                )
                if verdict:
                    return True
                is_sure &= verdict is not None
        return False if is_sure else None

    def _has_heard(self, topics: list[str]) -> bool:
        return all(topic in self._heard for topic in topics)

    def _fetch(self, topics: list[str]) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        for start in range(0, len(topics), _PAGES_AT_ONCE):
            some = topics[start : start + _PAGES_AT_ONCE]
            self._subscribe(some)
            self.client.until(partial(self._has_heard, some), _PAGES_S)
            self.client.unsubscribe(some)
            found |= {topic: self._heard.pop(topic, b"") for topic in some}
        return found

    def records(self, name: str, question: Question) -> Iterator[bytes]:
        """Pages of lines. Raises Unanswered."""
        if not (head := self._head(name)):
            raise Unanswered("it has left no summary of a store")
        if not self._is_online(name):
            raise Unanswered("it is away")
        if not head["answers"]:
            raise Unanswered("its `answer` is off")
        topic = questions.answer_topic(self._prefix, name, self._id)
        self._subscribe([topic])
        place: PageStart | None = PageStart()
        while place is not None:
            lines, place = self._page(name, topic, Request(self._id, question, place))
            yield lines
        self.client.unsubscribe([topic])

    def _page(self, name: str, topic: str, request: Request) -> tuple[bytes, PageStart | None]:
        deadline = time.monotonic() + _ANSWER_S
        while time.monotonic() < deadline:
            self.client.publish(questions.ask_topic(self._prefix, name), request.pack())
            while self.client.until(lambda: topic in self._heard, _ASK_AGAIN_S):
                text, _, body = self._heard.pop(topic).partition(b"\n")
                with suppress(*ODD_MESSAGE, zlib.error):
                    head = json.loads(text)
                    unpacker = zlib.decompressobj()
                    if PageStart(*head["at"]) != request.place:  # to a request that we sent twice
                        continue
                    if "error" in head:
                        raise Unanswered(str(head["error"]))
                    lines = unpacker.decompress(body, _MAX_ANSWER_BYTES)
                    if unpacker.eof:
                        return lines, head["next"] and PageStart(*head["next"])
        raise Unanswered("it does not answer")


def _pages_for(topic: str, stretch: Stretch, question: Question) -> list[list[str]]:
    """The topics, for nets and for vertices."""
    return [
        [
            questions.page_topic(topic, stretch.name, kind, number)
            for number in sorted({page_of(key, count) for key in keys if count > 0})
        ]
        for kind, (count, keys) in enumerate(zip(stretch.pages, question[:2], strict=True))
    ]


def _verdict(stretch: Stretch, pages: list[list[bytes]], question: Question) -> bool | None:
    is_sure = True
    for count, keys, own in zip(stretch.pages, question[:2], pages, strict=True):
        prefix = questions.page_prefix(max(count, 0))
        whole = [page[len(prefix) :] for page in own if page.startswith(prefix)]
        if keys and not any(holds(page, keys, question.since, question.until) for page in whole):
            if count >= 0 and len(whole) == len(own):
                return False
            is_sure = False
    return True if is_sure else None
