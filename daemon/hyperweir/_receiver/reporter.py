"""Tells the gateways that a named receiver is there, what its stores hold, and what it acks.

A report holds the acks since the last, so it is small at any K and age. If one is lost, its
records are sent again, and acked again.
"""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

from hyperweir._mqtt.link import Clock, Event, Link, Lost
from hyperweir._mqtt.outbox import Outbox
from hyperweir._mqtt.session import Acked, Terms
from hyperweir._mqtt.topics import report_topic
from hyperweir._protocol.seqs import MAX_RANGES
from hyperweir._protocol.stores import MAX_REPORT_BYTES, Position, pages_of
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.dedupe import Deduplicator
from hyperweir._receiver.reminders import Reminders

_REPEAT_S = 5.0  # for brokers that retain nothing, and as a sign of life
_STATE_S = 1.0  # the will of our last connection may come after this one's first `online`
_LISTING_S = 60.0  # between lists of all parts, where one report cannot hold them
_MAX_ACKS = 300  # in a report, which a gateway reads with a buffer of 64 KiB
_MAX_PARTS = 600  # whose highest `seq`s are in a report, for the same reason
_ACK_BYTES = 128  # of a report's room for each ack, with its share of the parts
_PART_BYTES = 8  # of a position, that a gateway has room for beside that
_MAX_WAITING = 1 << 14  # acks; further records are sent again, and acked then
_TOO_LARGE = (
    "its store's position is over the broker's packet limit, so a loss from that store would go "
    "unnoticed: raise the limit"
)
_TOO_SCATTERED = (
    "its store has too many holes for a report, so a loss from that store would go unnoticed: "
    "`hyperweir merge` the records that belong into them"
)

_Key = tuple[str, str, int, int]  # epoch, run, part, and the `seq` after the last


class Reporter:
    """Publishes one report at a time. A position is read as it is sent, so it covers all acks."""

    def __init__(
        self,
        link: Link,
        prefix: str,
        name: str,
        dedupe: Deduplicator,
        positions: Callable[[], Mapping[str, Position]],
        reminders: Reminders | None,
        clock: Clock,
    ) -> None:
        self._link = link
        self._dedupe = dedupe
        self._positions = positions
        self._reminders = reminders
        self._clock = clock
        self._report_topic = report_topic(prefix, name, "position")
        self._state_topic = report_topic(prefix, name, "state")
        self._acks: dict[_Key, tuple[int, int]] = {}  # the batch, and the first `seq`
        self._sent_acks: dict[_Key, tuple[int, int]] = {}  # those of the last report
        self._outbox: Outbox[None] = Outbox(link, 1)
        self._changed: dict[str, set[int]] = {}  # by gateway, the parts to list
        self._reported_at = self._stated_at = self._listed_at = self._shown_at = -math.inf
        self._is_off = False
        self._unreported = ""  # why a position could not be sent
        self._status: dict[str, Any] = {}

    def sign_off(self, status: dict[str, Any]) -> bool:
        """True once the broker has all acks, and our state."""
        if not self._outbox.in_flight and (self._acks or not self._is_off):
            self._is_off = len(self._acks) <= self._ack_room()
            state = b"offline" if self._is_off else b"online"
            self._report(status | {"last": self._is_off}, state)
        return not self._outbox.in_flight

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

    def drop_acks(self) -> None:
        """For when a store has lost records, as these may be among them."""
        self._acks.clear()
        self._sent_acks.clear()
        self.show_positions()

    def show_positions(self) -> None:
        self._shown_at = -math.inf
        self.hurry()

    def hear(self, event: Event) -> None:
        if isinstance(event, Terms | Lost):
            self._acks = self._sent_acks | self._acks
            self._sent_acks = {}
            self._outbox.take_back()
            self._listed_at = self._shown_at = -math.inf
            self.hurry()
        elif isinstance(event, Acked):
            self._outbox.answered(event)

    def hurry(self) -> None:
        self._reported_at = self._stated_at = -math.inf

    def turn(self, status: dict[str, Any], is_standing_by: bool) -> None:
        """`status` goes into the report. One that stands by leaves nothing at the broker."""
        is_due = self._clock() - self._reported_at > _REPEAT_S or status != self._status
        if not self._outbox.in_flight and (is_due or self._acks or self._changed):
            self._report(status, None if is_standing_by else b"online")

    def _ack_room(self) -> int:
        room = self._link.max_payload(self._report_topic) if self._link.terms else 0
        return max(min(_MAX_ACKS, (room - 1024) // _ACK_BYTES), 1)

    def _report(self, status: dict[str, Any], state: bytes | None) -> None:
        if not self._link.terms:
            return
        now = self._clock()
        has_other_stores = status["stores"] != self._status.get("stores")
        self._status = status
        report = {"v": 1, **status, "gateways": self._gateways(now), "receipts": []}
        reminders = self._reminders
        report["remembers"] = reminders.runs() if reminders else {}
        if has_other_stores or now - self._shown_at > _REPEAT_S:
            self._shown_at = now
            self._publish_positions(report)
        report["alert"] = status["alert"] or self._unreported
        if reminders:
            for reminder in reminders.take_due():
                fields = {"reminder": reminder, "past": reminders.past_of(reminder)}
                self._publish(report | fields, retain=False)
        self._sent_acks = dict(islice(self._acks.items(), self._ack_room()))
        report["receipts"] = [
            [epoch, run, batch, part, start, stop]
            for (epoch, run, part, stop), (batch, start) in self._sent_acks.items()
        ]
        for key in self._sent_acks:
            del self._acks[key]
        self._publish(report, retain=state is not None)
        if state and (state != b"online" or now - self._stated_at >= _STATE_S):
            self._outbox.publish(None, self._state_topic, state, retain=True)
            self._stated_at = now
        self._reported_at = now

    def _publish_positions(self, report: dict[str, Any]) -> None:
        self._unreported = ""
        for kind, position in self._positions().items():
            for page in pages_of(kind, position):
                fields = page.as_fields()
                room = MAX_REPORT_BYTES + _PART_BYTES * page.seqs.part_count
                if page.seqs.range_count >= MAX_RANGES or len(json.dumps(fields)) > room:
                    self._unreported = _TOO_SCATTERED
                elif not self._publish(report | fields, retain=False):
                    self._unreported = _TOO_LARGE

    def _publish(self, report: dict[str, Any], retain: bool) -> bool:
        """False if it is too large for the broker."""
        payload = json.dumps(report, separators=(",", ":")).encode()
        if fits := self._link.fits(self._report_topic, payload):
            self._outbox.publish(None, self._report_topic, payload, retain)
        return fits

    def _gateways(self, now: float) -> dict[str, Any]:
        """The highest `seq`s, by which a gateway measures lag where it asks for no receipts."""
        latest = list(self._dedupe.latest())
        is_small = sum(len(gateway.seqs) for gateway in latest) <= _MAX_PARTS
        if is_small or now - self._listed_at > _LISTING_S:
            self._listed_at = now
            for gateway in latest:
                self._changed.setdefault(gateway.node, set()).update(gateway.seqs)
        found = {}
        room = _MAX_PARTS * self._ack_room() // _MAX_ACKS
        for node, epoch, seqs, missing in latest:
            changed = self._changed.pop(node, set())
            parts = [changed.pop() for _ in range(min(room, len(changed)))]
            room -= len(parts)
            reached = {part: seqs[part][-1] for part in parts if part in seqs}
            found[node] = {"epoch": epoch, "missing": missing, "next": reached}
            self._changed |= {node: changed} if changed else {}
        self._changed = {node: parts for node, parts in self._changed.items() if node in found}
        return found
