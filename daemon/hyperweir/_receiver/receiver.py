"""`Receiver`: a receiver."""

import json
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

from hyperweir._config.sections import DEFAULT_PREFIX, check_parts
from hyperweir._errors import ServiceError
from hyperweir._files import Path
from hyperweir._mqtt.broker import DEFAULT_URL, Broker
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.session import Session, Subscribed, Terms
from hyperweir._mqtt.topics import check_level, check_name, part_topic, remote_topic
from hyperweir._receiver.journal import Journal
from hyperweir._receiver.position import Gap
from hyperweir._receiver.record import Record
from hyperweir._receiver.reporter import Reporter
from hyperweir._receiver.table import VertexTable
from hyperweir._remote.connection import Connection
from hyperweir._schema import build, within
from hyperweir_core.text.jsontext import member_items

__all__ = ["Gap", "Receiver", "Record"]
log = logging.getLogger(__name__)

_MAP_WAIT_S = 5.0
_TURN_S = 0.25
_FEW_FILTERS = 7
_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")


def _log_gap(gap: Gap) -> None:
    log.warning(
        "gap: %d records from seq %d are missing (gateway %r, epoch %r, part %d)",
        *(gap.missing, gap.seq, gap.node, gap.epoch, gap.part),
    )


class Receiver:
    """Receives the records of some parts, each once, and reconnects by itself.

    It takes the `parts` given, else those that the gateways' [nodes] table gives to `node`,
    else all. With a `node`, the broker queues records while the receiver is away, and the
    gateways hear how far it has got.

    With `output`, records are appended there, exactly once, before they are returned.
    Without, they count as handled at the next `poll` or at `close`; `state` keeps that
    position. `table` is an SQLite file of the vertices in each part, with moves applied.
    `login` takes the keys of [mqtt] that say how to log in, such as `username` and `ca_file`.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        prefix: str = DEFAULT_PREFIX,
        node: str | None = None,
        parts: Iterable[int] | str | None = None,
        output: Path | None = None,
        state: Path | None = None,
        table: Path | None = None,
        on_gap: Callable[[Gap], object] = _log_gap,
        **login: Any,
    ) -> None:
        self.duplicates = 0
        self._prefix = within("prefix", check_name, prefix)
        self._on_gap = on_gap
        self._gaps: list[Gap] = []
        self._map_topic, self._map_due = "", time.monotonic() + _MAP_WAIT_S
        self._all_parts = part_topic(prefix, "+")
        self._wanted: list[str] | None = [self._all_parts]
        self._spans: tuple[range, ...] | None = None  # None for all
        session_id = node and f"{prefix}-node-{within('node', check_level, node)}".replace("/", "-")
        if parts is not None:
            listed = parts if isinstance(parts, str) else list(parts)
            self._wanted = self._topics(within("parts", check_parts, listed))
        elif node:
            self._map_topic, self._wanted = remote_topic(prefix, node), None
        broker = build(Broker, {"url": url, **login})
        self._link = Connection(broker, "receive", session_id)
        self._reporter = Reporter(broker, prefix, node, self._describe) if node else None
        self._journal = Journal(output, state)
        self._table = VertexTable(table) if table else None
        self._session: Session | None = None
        self._asked: set[int] = set()
        self._unacknowledged: list[tuple[Session, int]] = []
        self._handed_out: list[Record] = []
        self._unread: deque[Record] = deque()
        self._topics_changed = self._interrupted = False
        # Some brokers allow a session only so many filters. It then takes all, and we choose.
        self._sifts = self._journal.topics == [self._all_parts]

    def _describe(self) -> dict[str, Any]:
        spans = self._spans and [f"{span[0]}-{span[-1]}" for span in self._spans]
        return {"parts": spans, "gateways": self._journal.position.latest()}

    def _topics(self, spans: tuple[range, ...]) -> list[str]:
        self._spans = spans
        return [part_topic(self._prefix, p) for p in sorted({p for span in spans for p in span})]

    @property
    def subscribed(self) -> bool:
        """Whether the broker has confirmed the subscriptions. `poll` does the connecting."""
        connected = self._link.terms and self._session is self._link.session
        return bool(connected and self._wanted is not None and not self._asked)

    def poll(self, timeout: float = 1.0) -> list[Record]:
        """The records that are waiting, or the first that come within `timeout` seconds."""
        if self._interrupted:
            raise RuntimeError("an earlier poll was interrupted; close this receiver, open another")
        if self._unread:  # a loop over the receiver was left early
            records, self._unread = list(self._unread), deque()
            return records
        self._commit()
        records = []
        deadline = time.monotonic() + timeout
        while True:
            for event in self._link.events(min(max(deadline - time.monotonic(), 0), _TURN_S)):
                if isinstance(event, Message):
                    self._interrupted = True  # the position is ahead of what was handed out
                    records += self._read(event)
                    self._unacknowledged.append((self._link.session, event.mid))
                    while self._gaps:
                        self._on_gap(self._gaps.pop())
                elif isinstance(event, Terms):
                    self._connected(event)
                elif isinstance(event, Subscribed):
                    self._answered(event)
            self._handed_out, self._interrupted = records, False
            if self._journal.has_output or not records:
                self._commit()
            self._check_map()
            if records or time.monotonic() >= deadline:
                return records

    def __iter__(self) -> Iterator[Record]:
        while True:
            self._unread.extend(self.poll())
            while self._unread:
                yield self._unread.popleft()

    def _commit(self) -> None:
        if self._handed_out and self._table:
            self._table.apply(self._handed_out)
        if self._handed_out:
            self._journal.write(self._handed_out)
        if self._topics_changed:
            self._journal.save()
        for session, mid in self._unacknowledged:
            if mid:
                session.acknowledge(mid)
        handled = bool(self._handed_out)
        self._handed_out, self._unacknowledged, self._topics_changed = [], [], False
        self._link.tick()
        if self._reporter and self.subscribed:
            self._reporter.stale |= handled
            self._reporter.turn()

    def _connected(self, terms: Terms) -> None:
        if self._link.login.persistent and self._journal.topics and not terms.resumed:
            log.warning("the broker has forgotten our session, and what it had queued")
        self._session, self._asked = self._link.session, set()
        if self._map_topic:
            self._session.subscribe(self._map_topic, 1)
        self._subscribe()

    def _subscribe(self) -> None:
        if self._wanted is None:
            return
        self._sifts &= len(self._wanted) > _FEW_FILTERS
        wanted = [self._all_parts] if self._sifts else self._wanted
        dropped = sorted(set(self._journal.topics) - set(wanted))
        if dropped and self._link.login.persistent and not self._sifts:
            more = f" and {len(dropped) - 1} more" if len(dropped) > 1 else ""
            log.warning("the broker will no longer queue %r%s for this receiver", dropped[0], more)
        for topic in dropped:
            self._link.session.unsubscribe(topic)
        self._asked |= {self._link.session.subscribe(topic, 1) for topic in wanted}
        self._topics_changed |= self._journal.topics != wanted
        self._journal.topics = wanted

    def _answered(self, answer: Subscribed) -> None:
        denied = max(answer.codes, default=0) >= 0x80
        if self._sifts and answer.mid not in self._asked:
            return
        self._asked.discard(answer.mid)
        if denied and (self._sifts or len(self._wanted or ()) <= _FEW_FILTERS):
            raise ServiceError(f"the broker denies subscriptions under {self._prefix!r}")
        if denied:
            self._sifts, self._asked = True, set()
            self._subscribe()

    def _check_map(self) -> None:
        if self._wanted is None and time.monotonic() > self._map_due:
            self._map_due = math.inf
            log.warning(
                "no parts yet: %r is empty; is the receiver in a gateway's [nodes]?",
                self._map_topic,
            )

    def _read(self, message: Message) -> list[Record]:
        try:
            if message.topic != self._map_topic:
                unwanted = self._sifts and self._wanted and message.topic not in self._wanted
                return [] if unwanted else self._unpack(bytes(message.payload))
            if message.size:
                self._wanted = self._topics(
                    check_parts(json.loads(bytes(message.payload))["parts"])
                )
                self._subscribe()
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            log.warning("skipped a message on %r that is not hyperweir's: %s", message.topic, error)
        return []

    def _unpack(self, payload: bytes) -> list[Record]:
        envelope, items = member_items(payload, "records")
        head = json.loads(envelope)
        node, epoch, part, first = (head[key] for key in ("node", "epoch", "part", "seq"))
        kinds = [type(value) for value in (node, epoch, part, first)]
        if head["v"] != 1 or kinds != [str, str, int, int] or first < 0:
            raise ValueError("its envelope is not that of version 1")
        if not all(item[:1] == b"{" and item[1:-1].strip() for item in items):
            raise ValueError("a record is not an object")
        if not items:  # a gateway tries whether it may publish
            return []
        if isinstance(run := head.get("run"), str) and run.isalnum():
            stream = node, epoch, part
            _, epoch, _ = self._journal.lineage.place(stream, run, first, first + len(items))
        fresh, gap = self._journal.position.advance((node, epoch, part), first, first + len(items))
        if gap:
            self._gaps.append(gap)
        self.duplicates += len(items) - sum(map(len, fresh))
        start = json.dumps({"node": node, "epoch": epoch, "part": part}, separators=(",", ":"))
        form = start[:-1].encode().replace(b"%", b"%%") + b',"seq":%d,%b'
        return [
            Record(
                node, epoch, part, seq, form % (seq, items[seq - first][1:].translate(_ONE_LINE))
            )
            for span in fresh
            for seq in span
        ]

    def close(self, handled: bool = True) -> None:
        """Disconnect. Unless `handled`, the records last returned will come again."""
        try:
            all_read = self._journal.has_output or not self._unread
            if handled and all_read and not self._interrupted:
                self._commit()
                self._journal.save()
        finally:
            self._link.close()
            if self._reporter:
                self._reporter.close()
            self._journal.close()
            if self._table:
                self._table.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.close(handled=kind is None)
