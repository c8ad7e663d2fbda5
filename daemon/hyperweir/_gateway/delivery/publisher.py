"""Sends the spool to the part topics, and the gateway's status messages beside it.

The spool is the only queue. After a lost connection, everything
that was not acknowledged is read from the spool again.
"""

import logging
from collections import deque
from dataclasses import dataclass

from hyperweir._config.sections import OutputSettings
from hyperweir._gateway.delivery.acks import AckTracker
from hyperweir._gateway.delivery.disconnects import DisconnectDiagnosis, Verdict
from hyperweir._gateway.delivery.messages import Group, Records
from hyperweir._gateway.delivery.resending import MessageLimits
from hyperweir._gateway.intake.rejects import Rejects
from hyperweir._gateway.log.commit_log import UNDELIVERABLE, CommitLog
from hyperweir._gateway.memory_plan import WINDOW_BYTES
from hyperweir._library.options import MAX_PARTS
from hyperweir._mqtt.link import Clock, Link, Lost
from hyperweir._mqtt.outbox import Outbox
from hyperweir._mqtt.session import Acked, Terms
from hyperweir._mqtt.topics import part_topic

log = logging.getLogger(__name__)

_MAX_IN_FLIGHT = 256  # messages; arbitrary, as WINDOW_BYTES is what bounds the memory
_MIN_MESSAGE_BYTES = 256  # that messages shrink to; the envelope needs about half
# After a denial; it doubles, to spare the broker.
_FIRST_BACKOFF_S = 0.5
_LAST_BACKOFF_S = 10.0
_SHRUNK_S = 3600.0  # before large messages are tried again, as the limit may have been raised
_PACKET_TOO_LARGE = 0x95


@dataclass(slots=True)
class _Outgoing:
    """A message for the broker: records, a status message, or an empty probe."""

    topic: str
    payload: bytes
    records: Records | None = None  # None for a status message
    retain: bool = False
    is_probe: bool = False
    sent_at: float = 0.0


class Publisher:
    """Publishes the batches in order. One counts as sent once the broker has all its messages."""

    def __init__(
        self,
        output: OutputSettings,
        group_bytes: int,
        commit_log: CommitLog,
        acks: AckTracker,
        link: Link,
        rejects: Rejects,
        clock: Clock,
    ) -> None:
        self.link = link
        self.connections = 0
        self.published = 0  # records that the broker acknowledged
        self.problem = ""
        self.denied_topics: set[str] = set()
        self.resent = 0
        self._output = output
        self._acks = acks
        self._commit_log = commit_log
        self._rejects = rejects
        self._clock = clock
        self._max_bytes = self._output.max_bytes
        self._read_upto = commit_log.sent
        self._group_bytes = group_bytes
        self._groups: deque[Group] = deque()  # each counts as sent when all its messages are
        self._outbox: Outbox[_Outgoing] = Outbox(link, _MAX_IN_FLIGHT)
        self._in_flight_bytes = 0
        self._denied: deque[_Outgoing] = deque()
        self._retained: dict[str, bytes] = {}  # a newer one replaces one that is still waiting
        self._backoff_s = _FIRST_BACKOFF_S
        self._resume_at = 0.0
        self._next_at = 0.0
        self._diagnosis = DisconnectDiagnosis()
        self._probe = b""  # the last message of records that was lost, without them
        self._regrow_at = 0.0
        self._status_denied = self._records_next = self._resend_next = self._paused_step = False

    @property
    def idle(self) -> bool:
        return (
            not (self._outbox.in_flight or self._retained)
            and self._commit_log.sent >= self._commit_log.last
        )

    @property
    def quiet(self) -> bool:
        """Whether all status messages are through."""
        return not self._retained and all(m.records for m in self._outbox.in_flight.values())

    def announce(self, topic: str, payload: bytes) -> None:
        self._retained[topic] = payload

    def sleep_s(self) -> float:
        if self._paused_step:
            return 0.0
        due = max(self._next_at, 0.0 if self._retained else self._resume_at) - self._clock()
        return due if due > 0 else 1.0

    def turn(self, records: bool = True) -> None:
        while (event := self.link.take()) is not None:
            if isinstance(event, Acked):
                self._acknowledged(event)
            elif isinstance(event, Terms):
                self.connections += 1
                self._diagnosis.connected(self._clock())
                if event.qos < 1:
                    self._complain("the broker allows only QoS 0, so records stay in the spool")
            elif isinstance(event, Lost):
                self._lost()
        self._check_answers()
        self._send(records)
        self.link.tick()

    def _check_answers(self) -> None:
        # A broker that answers pings and not publishes would hold the window for ever.
        oldest = next(iter(self._outbox.in_flight.values()), None)
        if oldest and self._clock() - oldest.sent_at > max(4 * self.link.broker.keepalive, 120):
            self.link.drop("the broker does not acknowledge our messages")

    def _send(self, records: bool) -> None:
        terms = self.link.terms
        now = self._clock()
        diagnosis = self._diagnosis
        self._paused_step = False
        one_at_a_time = diagnosis.probe_topic or diagnosis.one_at_a_time(now)
        while (
            terms
            and terms.qos
            and self._outbox.has_room
            and not (one_at_a_time and self._outbox.in_flight)
            and self._in_flight_bytes < WINDOW_BYTES
            and now >= self._next_at
        ):
            # The two kinds take turns, so that neither starves the other under a rate limit.
            message = None if self._records_next else self._next_status()
            message = message or (self._next_records(now) if records else None)
            message = message or self._next_status()
            if message is None:
                break
            self._records_next = message.records is None
            if not self.link.fits(message.topic, message.payload):
                self._give_up(message)
                continue
            if diagnosis.is_muted(message.topic, now):
                continue
            retain = message.retain = message.retain and terms.retain and diagnosis.retains
            message.sent_at = now
            self._outbox.publish(message, message.topic, message.payload, retain)
            self._in_flight_bytes += len(message.payload)
            if self._output.max_rate:
                self._next_at = now + 1 / self._output.max_rate

    def _next_status(self) -> _Outgoing | None:
        if self._retained:
            topic = next(iter(self._retained))
            return _Outgoing(topic, self._retained.pop(topic), retain=True)
        if self._rejects.reports:
            return _Outgoing(self._rejects.topic, self._rejects.reports.popleft())
        return None

    def _next_records(self, now: float) -> _Outgoing | None:
        if now < self._resume_at:
            return None
        if self._diagnosis.probe_topic:
            return _Outgoing(self._diagnosis.probe_topic, self._probe, is_probe=True)
        if self._denied:
            return self._denied.popleft()
        if now >= self._regrow_at:
            self._max_bytes = self._output.max_bytes
        prefix = self._output.prefix
        packet_room = self.link.max_payload(part_topic(prefix, MAX_PARTS))
        limits = MessageLimits(self._output.max_records, min(self._max_bytes, packet_room))
        # Live records and those that are sent again take turns.
        records = None if self._resend_next else self._next_live(limits)
        records = records or self._next_again(limits) or self._next_live(limits)
        if records is None:
            return None
        self._resend_next = not records.group.again
        return _Outgoing(part_topic(prefix, records.part), records.payload, records)

    def _next_again(self, limits: MessageLimits) -> Records | None:
        if self._paused_step or not self._acks.has_more:
            return None
        records = self._acks.next_message(limits)
        self._paused_step = records is None  # it only read; the rest of the loop gets a turn
        return records

    def _next_live(self, limits: MessageLimits) -> Records | None:
        while not (self._groups and (packer := self._groups[-1].packer)):
            if not self._read_group():
                return None
        records = self._groups[-1].take(*limits, self._acks.addressees)
        if packer.empty:
            records.group.packer = None
        return records

    def _read_group(self) -> bool:
        batches = self._commit_log.batches(self._read_upto, self._group_bytes)
        if not batches:
            if (
                not self._groups and self._commit_log.sent < self._commit_log.last
            ):  # ids with no batch
                self._commit_log.mark_sent(self._commit_log.last, 0)
            return False
        self._read_upto = batches[-1].id
        self._groups.append(Group(batches, self._commit_log.name))
        self._retire()
        return True

    def _retire(self) -> None:
        while self._groups and not (self._groups[0].packer or self._groups[0].unacknowledged):
            group = self._groups.popleft()
            self._commit_log.mark_sent(group.last, group.records)

    def _acknowledged(self, ack: Acked) -> None:
        message = self._outbox.answered(ack)
        if message is None:
            return
        self._in_flight_bytes -= len(message.payload)
        self._diagnosis.acknowledged(message.topic, message.is_probe)
        if message.records is None:
            if not ack.reason:
                self.denied_topics.discard(message.topic)
            if ack.reason and not message.is_probe:
                self._note_denied_status(message.topic, ack.reason)
        elif ack.code == _PACKET_TOO_LARGE:
            if message.records.count == 1:
                self._give_up(message)
            else:
                self._shrink(message)
                self.link.drop("")  # starts again from the spool, in order
        elif ack.reason:
            self._hold(message, f"the broker denied a publish ({ack.reason})", message.topic)
        else:
            if message.records.group.again:
                self.resent += message.records.count
                self._acks.broker_took(message.records)
            else:
                self.published += message.records.count
            self._done(message.records.group)

    def _note_denied_status(self, topic: str, reason: str) -> None:
        if topic.endswith("/config"):  # Home Assistant's discovery; nothing else would show that
            self.denied_topics.add(topic)
        if not self._status_denied:
            self._status_denied = True
            log.warning("the broker denied a publish to %r (%s)", topic, reason)

    def _done(self, group: Group) -> None:
        group.unacknowledged -= 1
        self._retire()
        if self.problem and not self._denied and not self._groups:
            self.problem = ""
            self._backoff_s = _FIRST_BACKOFF_S
            log.info("publishing works again")

    def _hold(self, message: _Outgoing, cause: str, topic: str) -> None:
        self._denied.append(message)
        self._pause(cause, topic)

    def _pause(self, cause: str, topic: str) -> None:
        self._complain(f"{cause}; records stay in the spool", f" (topic {topic!r})")
        if self._resume_at <= self._clock():
            self._resume_at = self._clock() + self._backoff_s
            self._backoff_s = min(2 * self._backoff_s, _LAST_BACKOFF_S)

    def _complain(self, problem: str, detail: str = "") -> None:
        if problem != self.problem:
            self.problem = problem
            log.error("%s%s", problem, detail)

    def _give_up(self, message: _Outgoing) -> None:
        """A single record is over the broker's limit. It must not stop all those behind it."""
        if (records := message.records) is None:
            return
        if not self._commit_log.park(message.payload):
            cause = f"a record is too large for the broker and {UNDELIVERABLE} is full"
            self._hold(message, cause, message.topic)
            return
        cause = f"too large for the broker ({len(message.payload)} bytes); kept in {UNDELIVERABLE}"
        self._rejects.add("output", "undeliverable", cause, message.payload)
        stop = records.seq + records.count
        self._commit_log.ack_table.skip(records.group.epoch, records.part, records.seq, stop)
        self._done(records.group)

    def _shrink(self, message: _Outgoing) -> None:
        self._max_bytes = max(min(self._max_bytes, len(message.payload) // 2), _MIN_MESSAGE_BYTES)
        self._regrow_at = self._clock() + _SHRUNK_S
        log.warning(
            "the broker refuses messages of %d bytes; for an hour they will have at most %d. "
            "Set mqtt.max_bytes below its limit",
            len(message.payload),
            self._max_bytes,
        )

    def _lost(self) -> None:
        self._diagnosis.lost(self._clock())
        unanswered = self._outbox.take_back()
        if len(unanswered) == 1:
            self._blame(unanswered[0])
        self._groups.clear()
        self._denied.clear()
        self._in_flight_bytes = 0
        self._read_upto = self._commit_log.sent

    def _blame(self, message: _Outgoing) -> None:
        if records := message.records:
            self._probe = records.group.envelope(records.part, records.seq)
        verdict = self._diagnosis.lost_at(
            message.topic,
            records=bool(records or message.is_probe),
            retained=message.retain,
            now=self._clock(),
        )
        if verdict is Verdict.DENIED:
            cause = "the broker denied a publish by closing the connection: check its ACL"
            self._pause(cause, message.topic)
        elif verdict is Verdict.STATUS_DENIED:
            self._note_denied_status(message.topic, "it closes the connection")
        elif verdict is Verdict.TOO_LARGE and records and records.count > 1:
            self._shrink(message)
        elif verdict is Verdict.TOO_LARGE:
            cause = f"a record of {len(message.payload)} bytes is over the broker's limit"
            self._pause(cause, message.topic)
        self.link.hurry()
