"""One turn of a receiver: read, keep, commit, acknowledge and confirm. Nothing here blocks."""

import json
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hyperweir._config.receiver import Settings
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.pacing import Pace, Window
from hyperweir._mqtt.session import Session, Subscribed, Terms
from hyperweir._mqtt.topics import node_topic, poll_topic, receiver_client_id, report_topic
from hyperweir._receiver.batch import Batch
from hyperweir._receiver.keeping import Keeping, is_lack_of_room
from hyperweir._receiver.position import Gap
from hyperweir._receiver.reporter import Reporter
from hyperweir._receiver.subscription import Subscription
from hyperweir._remote.connection import REAL, Connection, Outside

log = logging.getLogger(__name__)

_MOST_EVENTS, _MOST_BYTES = 256, 512 << 10  # read in one turn
_MOST_UNCOMMITTED, _MOST_UNCOMMITTED_BYTES = 512, 1 << 20
_COMMIT_S, _TABLE_COMMIT_S = 0.5, 1.0  # apart, in a steady stream
_RETRY_S = 1.0
_IDLE_S = 0.25
ODD = (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError)

OnGap = Callable[[Gap], object]


def log_gap(gap: Gap) -> None:
    log.warning(
        "gap: %d records from seq %d are missing (gateway %r, epoch %r, part %d)",
        *(gap.missing, gap.seq, gap.node, gap.epoch, gap.part),
    )


class Station:
    def __init__(
        self,
        broker: Broker,
        prefix: str,
        settings: Settings,
        on_gap: OnGap = log_gap,
        outside: Outside = REAL,
    ) -> None:
        self.duplicates = 0
        self.problem = ""  # why it keeps no more records for now
        self.is_torn = False  # a turn was interrupted, so the position is ahead of the outputs
        self._name, self._prefix, self._on_gap = settings.name, prefix, on_gap
        name, self._clock = settings.name, outside.clock
        self._link = Connection(
            broker, "receive", name and receiver_client_id(prefix, name), outside
        )
        # A broker may deny the other topics, or hang up over them. That must cost no record.
        will = (report_topic(prefix, name, "state"), b"offline") if name else None
        needed = name or settings.table
        self._side = (
            Connection(broker, "report", None, outside, will=will, optional=True)
            if needed
            else None
        )
        self._keeping = Keeping(settings, outside)
        journal = self._keeping.journal
        self._position = journal.position
        self._subscription = Subscription(
            self._link, prefix, name, settings.parts, journal.session, self._clock
        )
        self._reporter = None
        if name and self._side:
            self._reporter = Reporter(self._side, prefix, name, self._position, self._clock)
        # A batch is read, then written or handed out, then committed.
        self._read: list[Batch] = []
        self._handed_out: list[Batch] = []
        self._written: list[Batch] = []
        self._read_ids: list[tuple[Session, int]] = []
        self._written_ids: list[tuple[Session, int]] = []
        self._pace = Pace(None, _TABLE_COMMIT_S if settings.table else _COMMIT_S)
        self._window = Window()
        self._retry_at, self._more = -math.inf, False

    @property
    def subscribed(self) -> bool:
        return self._subscription.is_up

    @property
    def has_output(self) -> bool:
        return self._keeping.has_output

    def watched(self) -> list[tuple[int, int]]:
        reading = not (self._read or self.problem)
        return self._link.watched(reading) + (self._side.watched() if self._side else [])

    def patience_s(self) -> float:
        if not self.problem and (self._more or self._handed_out or self._is_commit_due()):
            return 0.0
        waits = [_IDLE_S, self._link.patience_s(), self._side.patience_s() if self._side else 1]
        if self._written_ids and not self.problem:
            waits.append(self._commit_at() - self._clock())
        return min(waits)

    def turn(self) -> list[Batch]:
        """The batches that have new records. Without an output, the next turn commits them."""
        self.is_torn = True
        self._hear_side()
        found: list[Batch] = []
        if self._clock() >= self._retry_at:
            try:
                found = self._move()
            except OSError as error:
                if not is_lack_of_room(error):
                    raise
                self._complain(error.strerror if error.errno == 0 else "its disk is full")
        self.is_torn = False
        self._subscription.turn()
        self._link.tick()
        if self._reporter and self.subscribed:
            self._reporter.turn(self._told())
        if self._side:
            self._side.tick()
        return found

    def _told(self) -> dict[str, Any]:
        return {"parts": self._subscription.describe(), "problem": self.problem}

    def _complain(self, problem: str | None) -> None:
        if problem != self.problem:
            log.error("%s; records wait until that is mended", problem)
        self.problem, self._retry_at = str(problem), self._clock() + _RETRY_S

    def _move(self) -> list[Batch]:
        keeping = self._keeping
        if self._handed_out:
            self._write(self._handed_out)
            self._handed_out = []
        if not self._read:
            self._tidy()
            self._take_messages()
        found = [batch for batch in self._read if batch.fresh]
        if found and not keeping.has_output:
            self._handed_out, self._read = self._read, []
        else:
            self._write(self._read)
            self._read = []
        if self.problem:
            log.warning("records are being kept again")
            self.problem = ""
        return found

    def _tidy(self) -> None:
        """Call when all that was read has been written."""
        keeping, session = self._keeping, self._subscription.saved()
        if keeping.is_due or session != keeping.journal.session:
            self._commit()
            had = keeping.journal.session.get("parts")
            if (
                keeping.table
                and self._subscription.map_topic
                and had not in (None, session["parts"])
            ):
                keeping.table.keep_only(self._subscription.takes)
            keeping.journal.session = session
            keeping.turn_over()
        elif self._is_commit_due():
            self._commit()
        if keeping.table and not self._written:
            keeping.table.turn()

    def _write(self, batches: list[Batch]) -> None:
        if fresh := [batch for batch in batches if batch.fresh]:
            self._keeping.write(fresh)
        self._written += batches
        self._written_ids += self._read_ids
        self._read_ids = []

    def _commit_at(self) -> float:
        return min(self._pace.due_at, self._window.stalls_at)

    def _is_commit_due(self) -> bool:
        return bool(self._written_ids) and (
            self._clock() >= self._commit_at()
            or (not self._more and any(batch.again for batch in self._written))  # it waits for us
            or len(self._written_ids) >= _MOST_UNCOMMITTED
            or sum(batch.size for batch in self._written) >= _MOST_UNCOMMITTED_BYTES
        )

    def _commit(self) -> None:
        if not self._written_ids:
            return
        self._keeping.commit(self._written, is_whole=not (self._read or self._handed_out))
        for session, mid in self._written_ids:
            if mid:
                session.acknowledge(mid)
        if self._reporter:
            self._reporter.confirm(self._written)
        if any(batch.fresh for batch in self._written):
            self._pace.committed(self._clock())
        self._window.acknowledged(self._clock())
        self._written, self._written_ids = [], []

    def _take_messages(self) -> None:
        room, self._more = _MOST_BYTES, False
        for _ in range(_MOST_EVENTS):
            event = self._link.take()
            if isinstance(event, Message):
                self._read_ids.append((self._link.session, event.mid))
                self._window.took(self._clock())
                self._take(event)
                room -= event.size
            elif isinstance(event, Terms):
                self._subscription.connected(event)
            elif isinstance(event, Subscribed):
                self._subscription.answered(event)
            elif event is None:
                return
            if room < 0:
                break
        self._more = True

    def _take(self, message: Message) -> None:
        try:
            if message.topic == self._subscription.map_topic:
                return self._subscription.hear_map(bytes(message.payload))
            batch = Batch(bytes(message.payload), self._name)
        except ODD as error:
            return log.warning(
                "skipped a message on %r that is not hyperweir's: %s", message.topic, error
            )
        position, piece = self._position, batch.piece
        # A message without records only tries whether the gateway may publish.
        if piece.start == piece.stop or not self._subscription.wants(batch):
            return None
        piece = batch.piece = piece._replace(node=position.node_of(*piece[:3]))
        if batch.floor is not None and position.is_crowded(piece, batch.floor):
            return None
        batch.fresh = position.fresh(piece)
        self.duplicates += piece.stop - piece.start - batch.count
        self._read.append(batch)
        gap = batch.fresh and position.take(piece, batch.floor, is_latest=not batch.again)
        if gap and (batch.floor is None or self._on_gap is not log_gap):  # else it is sent again
            self._on_gap(gap)
        return None

    def _hear_side(self) -> None:
        while self._side and (event := self._side.take()) is not None:
            if self._reporter:
                self._reporter.hear(event)
            if isinstance(event, Terms):
                self._side.session.subscribe(poll_topic(self._prefix), 0)
                if self._keeping.table:
                    self._side.session.subscribe(node_topic(self._prefix, "+", "stats"), 0)
            elif isinstance(event, Message) and not event.retained:
                with suppress(OSError, *ODD):
                    self._hear(event.topic, bytes(event.payload))

    def _hear(self, topic: str, payload: bytes) -> None:
        if topic == poll_topic(self._prefix):
            if self._reporter:
                self._reporter.hurry()
        elif self._keeping.table:
            stats = json.loads(payload)
            self._keeping.table.follow_history(stats["node"], stats["history"])

    def finish(self, handled: bool) -> None:
        """Commit, and say goodbye. Unless `handled`, what was last handed out will come again."""
        if not self.is_torn:
            with suppress(OSError):
                if handled and self._handed_out:
                    self._write(self._handed_out)
                    self._handed_out = []
                self._commit()
                if not (self._read or self._handed_out):
                    self._keeping.journal.session = self._subscription.saved()
                    self._keeping.finish()
        self._link.tick()

    def sign_off(self) -> bool:
        """Call until it is true, or for as long as you can wait."""
        self._hear_side()
        if not (self._reporter and self._side and self._side.terms):
            return True
        through = self._reporter.sign_off(self._told())
        self._side.tick()
        return through

    def close(self) -> None:
        self._link.close()
        if self._side:
            self._side.close()
        self._keeping.close()
