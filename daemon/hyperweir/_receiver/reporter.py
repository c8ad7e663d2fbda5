"""Tells the gateways that a named receiver is there, and confirms its records.

A report holds the receipts since the last, so it is small at any K and age. If one is lost,
its records are sent again, and confirmed again.
"""

import json
import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

from hyperweir._mqtt.link import Clock, Event, Link, Lost
from hyperweir._mqtt.session import Acked, Terms
from hyperweir._mqtt.topics import report_topic
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.dedupe import Deduplicator

_REPEAT_S = 5.0  # for brokers that retain nothing, and as a sign of life
_STATE_S = 1.0  # the will of our last connection may come after this one's first `online`
_LISTING_S = 60.0  # between lists of all parts, where one report cannot hold them
# In a report.
_MAX_ACKS = 300
_MAX_PARTS = 600
_MAX_WAITING = 1 << 14  # receipts

_Key = tuple[str, str, int, int]  # epoch, run, part, and the `seq` after the last


class Reporter:
    """Publishes the receiver's state and its acks, one report at a time."""

    def __init__(
        self, link: Link, prefix: str, name: str, dedupe: Deduplicator, clock: Clock
    ) -> None:
        self._link = link
        self._dedupe = dedupe
        self._clock = clock
        self._topics = [report_topic(prefix, name, leaf) for leaf in ("position", "state")]
        self._acks: dict[_Key, tuple[int, int]] = {}  # the batch, and the first `seq`
        self._in_flight: dict[_Key, tuple[int, int]] = {}
        self._unanswered: set[int] = set()
        self._changed: dict[str, set[int]] = {}  # by gateway, the parts to list
        self._reported_at = self._stated_at = self._listed_at = -math.inf
        self._is_off = False
        self._told: dict[str, Any] = {}

    def sign_off(self, told: dict[str, Any]) -> bool:
        """True once the broker has all receipts, and our state."""
        if not self._unanswered and (self._acks or not self._is_off):
            self._is_off = len(self._acks) <= _MAX_ACKS
            self._report(told, b"offline" if self._is_off else b"online")
        return not self._unanswered

    def confirm(self, batches: Iterable[Incoming]) -> None:
        for batch in batches:
            node, epoch, run, part, start, stop = batch.ids
            self._changed.setdefault(node, set()).add(part)
            if batch.floor is not None and len(self._acks) < _MAX_WAITING:
                number, first = self._acks.pop((epoch, run, part, start), (0, start))
                if same_end := self._acks.get((epoch, run, part, stop)):
                    number = max(number, same_end[0])
                    first = min(first, same_end[1])
                self._acks[epoch, run, part, stop] = max(number, batch.number), first

    def hear(self, event: Event) -> None:
        if isinstance(event, Terms | Lost):
            self._acks = self._in_flight | self._acks
            self._in_flight = {}
            self._unanswered.clear()
            self._listed_at = -math.inf
            self.hurry()
        elif isinstance(event, Acked):
            self._unanswered.discard(event.mid)

    def hurry(self) -> None:
        self._reported_at = self._stated_at = -math.inf

    def turn(self, told: dict[str, Any]) -> None:
        """`told` goes into the report."""
        is_due = self._clock() - self._reported_at > _REPEAT_S or told != self._told
        if not self._unanswered and (is_due or self._acks or self._changed):
            self._report(told, b"online")

    def _report(self, told: dict[str, Any], state: bytes) -> None:
        if not (terms := self._link.terms):
            return
        now = self._clock()
        self._told = told
        self._in_flight = dict(islice(self._acks.items(), _MAX_ACKS))
        acks = [
            [epoch, run, batch, part, start, stop]
            for (epoch, run, part, stop), (batch, start) in self._in_flight.items()
        ]
        for key in self._in_flight:
            del self._acks[key]
        report = {"v": 1, **told, "gateways": self._gateways(now), "receipts": acks}
        messages = [json.dumps(report, separators=(",", ":")).encode()]
        if state != b"online" or now - self._stated_at >= _STATE_S:
            messages = [*messages, state]
            self._stated_at = now
        for topic, payload in zip(self._topics, messages, strict=False):
            self._unanswered.add(self._link.session.publish(topic, payload, terms.retain))
        self._reported_at = now

    def _gateways(self, now: float) -> dict[str, Any]:
        """The highest `seq`s, by which a gateway measures lag where it asks for no receipts."""
        latest = list(self._dedupe.latest())
        is_small = sum(len(own.seqs) for own in latest) <= _MAX_PARTS
        if is_small or now - self._listed_at > _LISTING_S:
            self._listed_at = now
            for own in latest:
                self._changed.setdefault(own.node, set()).update(own.seqs)
        found = {}
        room = _MAX_PARTS
        for node, epoch, seqs, missing in latest:
            changed = self._changed.pop(node, set())
            parts = [changed.pop() for _ in range(min(room, len(changed)))]
            room -= len(parts)
            reached = {part: seqs[part][-1] for part in parts if part in seqs}
            found[node] = {"epoch": epoch, "missing": missing, "next": reached}
            self._changed |= {node: changed} if changed else {}
        self._changed = {node: parts for node, parts in self._changed.items() if node in found}
        return found
