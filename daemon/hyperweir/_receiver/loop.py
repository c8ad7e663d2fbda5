"""One turn of a receiver: read, keep, commit, acknowledge and confirm. Nothing here blocks."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from hyperweir import __version__
from hyperweir._config.receiver import ReceiverSettings
from hyperweir._errors import ODD_MESSAGE
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.connection import REAL, Outside, make_link
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.pacing import Pace, Window
from hyperweir._mqtt.session import Session, Subscribed, Terms
from hyperweir._mqtt.topics import receiver_client_id
from hyperweir._protocol.stores import FOLDER, Position
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.broker_queue import BrokerQueue
from hyperweir._receiver.control import ReceiverControl
from hyperweir._receiver.dedupe import Gap
from hyperweir._receiver.sinks.local import LocalSinks, is_lack_of_room
from hyperweir._receiver.sinks.remote import RemoteSinks
from hyperweir._receiver.sinks.store.room import room_of
from hyperweir._receiver.subscription import Subscription

log = logging.getLogger(__name__)

# Read in one turn.
_MAX_EVENTS = 256
_MAX_BYTES = 512 << 10
# Before a commit is due, which bounds the memory.
_MAX_UNCOMMITTED = 512
_MAX_UNCOMMITTED_BYTES = 1 << 20
# Apart, in a steady stream.
_COMMIT_S = 0.5
_TABLE_COMMIT_S = 1.5
_RETRY_S = 1.0  # between tries on a full disk, and between the store's chores
_FULL_DISK_S = 30.0  # between tries to compress a file on a full disk
_ROOM_S = 60.0  # between looks at the disk's free space
_MINUTE_US = 60 * 10**6
_IDLE_S = 0.25  # the longest sleep, so that a stop is seen soon

OnGap = Callable[[Gap], object]


def log_gap(gap: Gap) -> None:
    log.warning(
        "gap: %d records from seq %d are missing (gateway %r, epoch %r, part %d)",
        gap.missing,
        gap.seq,
        gap.node,
        gap.epoch,
        gap.part,
    )


class ReceiverLoop:
    """Drives a receiver, a turn at a time. A record is acked once every sink has it for good."""

    def __init__(
        self,
        broker: Broker,
        prefix: str,
        settings: ReceiverSettings,
        on_gap: OnGap = log_gap,
        outside: Outside = REAL,
    ) -> None:
        self.duplicates = 0
        self._trouble = ""  # with its disk
        self.is_torn = False  # a turn was interrupted, so the position is ahead of the outputs
        self._name = settings.name
        self._prefix = prefix
        self._on_gap = on_gap
        name = settings.name
        self._clock = outside.clock
        self._link = make_link(
            broker, "receive", name and receiver_client_id(prefix, name), outside
        )
        with ExitStack() as stack:
            self._sinks = LocalSinks(settings, outside)
            stack.callback(self._sinks.close)
            self._remote = RemoteSinks(settings, prefix, outside)
            stack.pop_all()
        state_file = self._sinks.state_file
        self._dedupe = state_file.dedupe
        self._subscription = Subscription(
            self._link, prefix, name, settings.parts, state_file.session, self._clock
        )
        was_needless = bool(state_file.session.get("no_queue"))
        self._queue = BrokerQueue(self._link, name, was_needless, self._clock)
        needs_control = name or settings.table or settings.republish
        self._control = (
            ReceiverControl(
                broker, prefix, settings, self._sinks, self._positions, self._hear_stats, outside
            )
            if needs_control
            else None
        )
        # A batch is read, then written or handed out, then committed.
        self._read: list[Incoming] = []
        self._handed_out: list[Incoming] = []
        self._written: list[Incoming] = []
        self._read_ids: list[tuple[Session, int]] = []
        self._written_ids: list[tuple[Session, int]] = []
        self._pace = Pace(None, _TABLE_COMMIT_S if settings.table else _COMMIT_S)
        self._window = Window()
        self._retry_at = self._work_at = -math.inf
        self._more = False
        self._count_id = ""  # the store's, as the gateways were last told
        self._room: dict[str, int | None] = {}
        self._room_at = -math.inf

    @property
    def subscribed(self) -> bool:
        return self._subscription.is_up

    @property
    def has_output(self) -> bool:
        return self._sinks.has_output or bool(self._remote)

    @property
    def problem(self) -> str:
        """Why it takes no more records for now."""
        return self._trouble or self._remote.problem

    @property
    def link_error(self) -> str:
        """Why the broker is out of reach; else empty."""
        return self._link.error

    @property
    def summary(self) -> str:
        trouble = self.standby_reason or self.problem or self._link.error
        return trouble or ("receiving" if self.subscribed else "starting")

    @property
    def standby_reason(self) -> str:
        return self._control.standby.reason if self._control else ""

    def _store_ids(self) -> dict[str, str]:
        store = self._sinks.store
        return ({FOLDER: store.id} if store else {}) | self._remote.store_ids()

    def _positions(self) -> dict[str, Position]:
        positions = self._remote.positions()
        if store := self._sinks.store:
            positions[FOLDER] = Position(store.position, store.expired, store.lost, store.forks)
        return positions

    def _hear_stats(self, stats: dict[str, Any]) -> None:
        self._queue.hear_stats(stats, self._subscription.own_parts)
        forks = stats.get("forks", ())
        self._remote.learn_forks(forks)
        if self._sinks.store:
            self._sinks.store.learn_forks(forks)

    def _session(self) -> dict[str, Any]:
        """What the state file keeps of the session at the broker."""
        return self._subscription.saved() | ({"no_queue": True} if self._queue.is_needless else {})

    @property
    def _may_receive(self) -> bool:
        return (self._control is None or self._control.may_receive) and not self._queue.is_stuck

    def watched(self) -> list[tuple[int, int]]:
        others = self._remote.watched() + (self._control.link.watched() if self._control else [])
        return self._link.watched(not (self._read or self._trouble)) + others

    def sleep_s(self) -> float:
        waits = [
            _IDLE_S,
            self._link.sleep_s() if self._may_receive else _IDLE_S,
            self._remote.sleep_s(),
        ]
        waits += [self._control.sleep_s()] if self._control else []
        waits += [self._work_at - self._clock()] if self._sinks.store else []
        if not self._trouble:
            if (self._more and not self._read) or self._handed_out or self._is_commit_due():
                return 0.0
            waits += [self._commit_at() - self._clock()] if self._written_ids else []
        return min(waits)

    def turn(self) -> list[Incoming]:
        """The batches that have new records. Without an output, the next turn commits them."""
        self.is_torn = True
        found = []
        if self._control:
            self._control.listen(self._store_ids())
        try:
            self._remote.turn()
            if self._clock() >= self._retry_at:
                found = self._move()
        except OSError as error:
            if not is_lack_of_room(error):
                raise
            self._complain(error.strerror if error.errno == 0 else "its disk is full")
        self.is_torn = False
        self._queue.turn(is_blocked=bool(self._read or self._trouble))
        if self._may_receive:
            self._subscription.turn()
            self._link.tick()
        else:  # one that stands by has the other receiver's client id, and would evict that
            self._link.close()
        if self._control:
            republisher = self._remote.republisher
            if republisher and republisher.wants_probe and self._control.ask_for_probes():
                republisher.probed()
            self._speak(self._control)
        self._tend_store()
        return found

    def _speak(self, control: ReceiverControl) -> None:
        store = self._sinks.store
        if store and control.reporter and store.count_id != self._count_id:
            self._count_id = store.count_id
            control.reporter.drop_acks()
        has_news = self.problem or self.standby_reason or self._queue.is_stuck
        has_news = has_news or bool(store and self._subscription.has_no_map)
        control.speak(self._status() if self.subscribed or has_news else None)

    def _tend_store(self) -> None:
        """On a full disk too, as this may make room."""
        if self._sinks.store and self._clock() >= self._work_at:
            self._work_at = self._clock() + _RETRY_S
            try:
                is_stuck = self._trouble and not (self._written or self._sinks.is_mid_write)
                if is_stuck and self._sinks.store.is_due:  # so that it too can expire
                    self._sinks.store.turn_over()
                if self._sinks.store.work():
                    self._work_at = -math.inf
            except OSError as error:
                if not is_lack_of_room(error):
                    raise
                self._work_at += min(_FULL_DISK_S, self._sinks.store.limits.file_s)

    def _status(self) -> dict[str, Any]:
        store = self._sinks.store
        set_aside = self._remote.set_aside
        refused = set_aside.count() if self._remote else 0
        if store and self._clock() >= self._room_at:
            self._room_at = self._clock() + _ROOM_S
            with suppress(OSError):  # its disk may have been pulled out
                self._room = room_of(store)._asdict()
        return {
            "version": __version__,
            **self._room,
            "parts": self._subscription.describe(),
            "problem": self.problem,
            "alert": (store.auditor.problem if store else "") or set_aside.problem,
            **({"set_aside": refused, "set_aside_in": set_aside.path} if refused else {}),
            "stores": self._store_ids(),
            "process": self._control.standby.process if self._control else "",
            # Rounded up, so that it is no news at each record.
            "newest": (store.newest_us // _MINUTE_US + 1) * _MINUTE_US if store else -1,
        }

    def _complain(self, problem: str | None) -> None:
        if problem != self._trouble:
            log.error("%s; records wait until that is mended", problem)
        self._trouble = str(problem)
        self._retry_at = self._clock() + _RETRY_S

    def _move(self) -> list[Incoming]:
        if self._handed_out:
            self._write(self._handed_out)
            self._handed_out = []
        if not self._read:
            self._queue.has_moved()
            self._tidy()
            self._take_messages()
        found = [batch for batch in self._read if batch.fresh]
        if not self._may_keep(found):
            if self._is_commit_due():
                self._commit()
            return []
        if found and not self.has_output:
            self._handed_out = self._read
            self._read = []
        else:
            self._write(self._read)
            self._read = []
            self._remote.next_batches()
        if self._trouble:
            log.warning("records are being kept again")
            self._trouble = ""
        return found

    def _may_keep(self, found: list[Incoming]) -> bool:
        """What is kept here never comes again, so the other servers must have it first."""
        wanted = self._read if self._remote.wants_copies else found
        if wanted and not self._remote.is_through(wanted):
            return False
        return not found or self._control is None or self._control.may_write()

    def _tidy(self) -> None:
        """Call when all that was read has been written."""
        sinks = self._sinks
        session = self._session()
        if sinks.is_due or session != sinks.state_file.session:
            self._commit()
            had = sinks.state_file.session.get("parts")
            if sinks.table and self._subscription.map_topic and had not in (None, session["parts"]):
                sinks.table.keep_only(self._subscription.takes)
            sinks.state_file.session = session
            sinks.turn_over()
            self._work_at = -math.inf
        elif self._is_commit_due():
            self._commit()
        if sinks.table and not self._written:
            sinks.table.turn()

    def _write(self, batches: list[Incoming]) -> None:
        if fresh := [batch for batch in batches if batch.fresh]:
            self._sinks.write(fresh)
        self._written += batches
        self._written_ids += self._read_ids
        self._read_ids = []

    def _commit_at(self) -> float:
        return min(self._pace.due_at, self._window.stalls_at)

    def _is_commit_due(self) -> bool:
        return bool(self._written_ids) and (
            self._clock() >= self._commit_at()
            or (not self._more and any(batch.again for batch in self._written))  # it waits for us
            or len(self._written_ids) >= _MAX_UNCOMMITTED
            or sum(batch.size for batch in self._written) >= _MAX_UNCOMMITTED_BYTES
        )

    def _commit(self) -> None:
        if not self._written_ids:
            return
        self._sinks.commit(self._written, is_whole=not (self._read or self._handed_out))
        for session, mid in self._written_ids:
            if mid:
                session.acknowledge(mid)
        if self._control and self._control.reporter:
            self._control.reporter.confirm(self._written)
        if any(batch.fresh for batch in self._written):
            self._pace.committed(self._clock())
        self._window.acknowledged(self._clock())
        self._written = []
        self._written_ids = []

    def _take_messages(self) -> None:
        room = _MAX_BYTES
        self._more = False
        for _ in range(_MAX_EVENTS):
            event = self._link.take()
            if isinstance(event, Message):
                self._read_ids.append((self._link.session, event.mid))
                self._window.took(self._clock())
                self._take(event)
                room -= event.size
            elif isinstance(event, Terms):
                self._subscription.connected(event)
                self._queue.connected(event)
                if self._control:
                    self._control.expect_back()
            elif isinstance(event, Subscribed):
                self._subscription.answered(event)
            elif event is None and self._link.is_caught_up:
                return
            if room < 0:
                break
        self._more = True

    def _take(self, message: Message) -> None:
        try:
            if message.topic == self._subscription.map_topic:
                return self._subscription.hear_map(bytes(message.payload))
            batch = Incoming(bytes(message.payload), self._name)
        except ODD_MESSAGE as error:
            return log.warning(
                "skipped a message on %r that is not hyperweir's: %s", message.topic, error
            )
        dedupe = self._dedupe
        ids = batch.ids
        # A message without records only tries whether the gateway may publish.
        if ids.start == ids.stop or not self._subscription.wants(batch):
            return None
        self._queue.hear_batch(batch)
        ids = batch.ids = ids._replace(node=dedupe.node_of(*ids[:3]))
        if batch.floor is not None and dedupe.is_crowded(ids, batch.floor):
            return None
        batch.fresh = dedupe.fresh(ids)
        self.duplicates += ids.stop - ids.start - batch.count
        self._read.append(batch)
        gap = batch.fresh and dedupe.take(ids, batch.floor, is_latest=not batch.again)
        if gap and (batch.floor is None or self._on_gap is not log_gap):  # else it is sent again
            self._on_gap(gap)
        return None

    def finish(self, handled: bool) -> None:
        """Commit, and say goodbye. Unless `handled`, what was last handed out will come again."""
        if not self.is_torn:
            with suppress(OSError):
                if handled and self._handed_out:
                    self._write(self._handed_out)
                    self._handed_out = []
                self._commit()
                if not (self._read or self._handed_out):
                    self._sinks.state_file.session = self._session()
                    self._sinks.finish()
        if self._may_receive:
            self._link.tick()

    def sign_off(self) -> bool:
        """Call until it is true, or for as long as you can wait."""
        return self._control is None or self._control.sign_off(self._status())

    def close(self) -> None:
        self._link.close()
        if self._control:
            self._control.close()
        self._remote.close()
        self._sinks.close()
