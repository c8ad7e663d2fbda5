"""The durable middle of the pipeline: commits batches, takes snapshots, frees what was sent.

A batch may be deleted once the broker has it and a snapshot covers it. It stays until its
receivers have confirmed it, or intake needs its room.
"""

import errno
import json
import logging
import os
from array import array
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from itertools import takewhile
from typing import Any

from hyperweir._gateway.log import snapshot
from hyperweir._gateway.log.ack_table import AckTable
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.log.ledger import Mark, new_epoch
from hyperweir._gateway.log.recovery import begin_epoch, recover
from hyperweir._gateway.log.settings import LogSettings
from hyperweir._gateway.log.spool import Batch, DiskFull
from hyperweir._gateway.memory_plan import Plan
from hyperweir._mqtt.link import Clock
from hyperweir._schema import MIB
from hyperweir_core.stream.packing import Packer

log = logging.getLogger(__name__)

UNDELIVERABLE = "undeliverable.jsonl"
_MAX_UNDELIVERABLE_BYTES = 16 * MIB  # past this, sending waits rather than fill the card
_RETRY_S = 1.0  # between tries to write to a full disk
_SAVE_RETRY_S = 300.0  # after a snapshot found no room
_ROW_OVERHEAD_BYTES = 48  # of a batch in SQLite, beside its body
_MAX_OWN_RUNS = 8  # whose stats may still come back to us
_GIVE_UP_STEPS = 32  # a full spool gives up this share of itself at a time
_LAST_CHANCE_S = 5.0  # that intake waits for a receiver that is there, before it loses records
_CACHE_BYTES_PER_S = 4096  # at which the book may be written to its unsynced file


class Saving(Enum):
    """How the snapshot stands."""

    USABLE = auto()  # with the batches after it, it gives the present core
    DUE = auto()  # it describes another core; no batch may be written before the ledger
    NO_ROOM = auto()  # the last one could not be written


class Space(Enum):
    """Whether the disk has room."""

    FREE = auto()
    DISK_FULL = auto()  # the reserve is given up; the spool only reuses its own pages


class CommitLog:
    """Commits the batches that the router makes, and deletes them when nobody needs them."""

    def __init__(
        self,
        disk: Disk,
        settings: LogSettings,
        plan: Plan,
        clock: Clock,
        progress: Callable[[], None],
    ) -> None:
        state = recover(disk, settings, plan, progress)
        self.router = state.router
        self.learnt = state.learnt
        self.damage = state.damage
        self.last, self.sent = state.mark
        self.unsent = state.unsent  # records
        self.capacities_since = self.last  # no later batch has records for a drained part
        # Tells this start's records from others that a restored or cloned state gives their `seq`.
        self.run = os.urandom(4).hex()
        self.own_runs = [self.run]  # the latest of this process
        self.began_at = self.last
        self.epoch_is_new = state.is_new
        self.commits = 0
        self.commit_s = 0.0  # spent in all of them
        self._disk = disk
        self._spool = state.spool
        self._ledger = state.ledger
        self._clock = clock
        self._progress = progress
        self._parts = plan.options.parts
        self.name = settings.name
        copies = [self._spool.get("book") or b"", disk.read_ack_cache()]
        self.ack_table = AckTable(self.epoch, self.seqs, copies, self.last)
        self.expected: set[str] = set()  # the receivers that may confirm at any moment
        self._short_since: float | None = None  # when intake began to wait for one of them
        self._marked_sent = self.sent
        self._cache_at = 0.0
        self._clock_offset_s = state.ledger.stamp_ms / 1000 - clock()
        self._waiting: list[Batch] = []  # decided, and not yet committed
        self._retry_at = self._save_at = 0.0

        self.max_bytes = settings.max_bytes
        self._headroom = 2 * settings.row_bytes
        self._cap = self.max_bytes - settings.wal_bytes - self._headroom
        self._reserve = 2 * settings.wal_bytes
        # A snapshot is taken after this many bytes of batches, so it adds at most half as
        # many writes again, unless the spool is too small to wait that long.
        self._table_bytes = plan.table_bytes
        self._snapshot_after = min(2 * self._table_bytes, self._cap // 2)
        self._unsaved_bytes = state.unsaved_bytes
        self._covered = min(state.snapshot_at or 0, self._ledger.upto)
        self._deleted = self._synced_cursor = 0
        self.saving = Saving.DUE if state.snapshot_at is None else Saving.USABLE
        self.used_bytes, self._free_bytes = self._spool.space()
        for finding in self.damage:
            log.error("%s", finding)
        self.space = Space.FREE if self._disk.hold_reserve(self._reserve) else Space.DISK_FULL
        self.assign(settings.owners)
        if self.saving is Saving.DUE:
            self.checkpoint()

    @property
    def epoch(self) -> str:
        return self._ledger.epoch

    @property
    def blocked(self) -> bool:
        """Whether intake must wait."""
        return bool(self._waiting) or self.saving is Saving.DUE or self._lacks_room

    @property
    def all_committed(self) -> bool:
        return not (self._waiting or self.router.has_row)

    @property
    def _lacks_room(self) -> bool:
        if self.used_bytes >= self._cap:
            return True
        # On a full disk the spool may reuse its own pages, but must leave room to delete.
        growing = self.space is Space.DISK_FULL and self._free_bytes < self._headroom
        return growing and self._disk.free_bytes() < self._reserve + self._headroom

    def _now_ms(self) -> int:
        return int((self._clock() + self._clock_offset_s) * 1000)

    def _queue(self, body: bytes, records: int) -> None:
        batch_id = self.last + len(self._waiting) + 1
        label = f"{self.epoch} {self.run} {self.name}"
        self._waiting.append(
            Batch(batch_id, label, self._now_ms(), self.router.accepted, records, body)
        )

    def commit(self, settle: bool = False) -> bool:
        """Write what the router has decided. True if all of it is now on disk."""
        if self.router.has_row:
            self._queue(*self.router.take_row())
        if settle and self.router.has_pending:
            for body, records in self.router.settle():
                self._queue(body, records)
        if not self._waiting:
            return True
        started = self._clock()
        if not self._attempt(lambda: self._spool.append(self._waiting)):
            return False
        self.commits += 1
        self.commit_s += self._clock() - started
        self.last = self._waiting[-1].id
        for batch in self._waiting:
            self.unsent += batch.records
            self._unsaved_bytes += len(batch.body) + _ROW_OVERHEAD_BYTES
            self._ledger.note_run(batch.origin.run, batch.id)
        self._waiting = []
        self._write_mark()
        return True

    def _write_mark(self) -> None:
        if not self.ack_table.must_sync:  # or a crash would leave sent records that nobody is owed
            self._marked_sent = self.sent
        self._disk.write_mark(Mark(self.last, self._marked_sent).pack())

    def assign(self, owners: Mapping[str, "array[int]"]) -> None:
        """Say which receivers must confirm which parts. All must have been committed."""
        self.ack_table.assign(owners, self._parts, self._scan, self.sent)
        if self.ack_table.must_sync:
            self._attempt(self._sync_ack_table)

    def _scan(self, after: int) -> Iterator[Batch]:
        for batch in self._spool.scan(after):
            self._progress()
            yield batch

    def _sync_ack_table(self) -> None:
        self._spool.put({"book": self.ack_table.pack(self.last)})
        self.ack_table.must_sync = False

    def cache_ack_table(self) -> bool:
        """Keep the book for a restart. False if it is too soon to write it again."""
        if self._clock() < self._cache_at:
            return False
        self._disk.write_ack_cache(note := self.ack_table.pack(self.last))
        self._cache_at = self._clock() + len(note) / _CACHE_BYTES_PER_S
        return True

    def history(self) -> dict[str, object]:
        """The runs that the vertices' present places come from."""
        runs: dict[str, int | None] = {**self._ledger.runs, self.run: None}
        return {"after": self._ledger.runs_after, "runs": runs}

    def _switch_epoch(self) -> None:
        self.ack_table.begin_epoch(epoch := new_epoch(), self.last + len(self._waiting))
        begin_epoch(self._ledger, epoch)

    def begin_epoch(self, cause: str) -> None:
        """For when our `seq`s may have been used for other records. The core goes on as it is."""
        if not self.epoch_is_new:
            self.commit(settle=True)
            self._switch_epoch()
            self.epoch_is_new = True
            self.saving = Saving.DUE
            log.warning("a new epoch begins, %s, as %s", self.epoch, cause)
            self.checkpoint()

    def begin_run(self) -> None:
        """For when the wall clock was set back: no two records of a run have the same time."""
        if self.commit(settle=True):
            self.ack_table.close_run(self.run, self.last)
            self.run = os.urandom(4).hex()
            self.router.last_received_us = 0
            self.own_runs = [*self.own_runs[-_MAX_OWN_RUNS:], self.run]
            log.info("the clock was set back, so a new run begins, %s", self.run)

    @property
    def seqs(self) -> "array[int]":
        return self._ledger.seqs

    def set_strides(self, strides: list[int]) -> None:
        """Change the capacities, at a point that a replay will come to again."""
        if strides != self.learnt.engine.rules.strides():
            self.commit(settle=True)
            self.router.set_strides(strides)
            self.commit()
            self.capacities_since = self.last + len(self._waiting)

    def _attempt(self, write: Callable[[], object]) -> bool:
        """Run a write unless the disk has just refused one."""
        if self._clock() < self._retry_at:
            return False
        try:
            write()
        except DiskFull as error:
            self._retry_at = self._clock() + _RETRY_S
            if self.space is Space.FREE:
                log.error("cannot write the spool (%s); intake waits for room", error)
            self.space = Space.DISK_FULL
            self._disk.release_reserve()  # lets us delete what has been sent
            self._spool.flush_log()
            return False
        self.used_bytes, self._free_bytes = self._spool.space()
        return True

    def batches(self, after: int, max_bytes: int) -> list[Batch]:
        return self._spool.batches(after, max_bytes) if after < self.last else []

    def mark_sent(self, upto: int, records: int) -> None:
        self.sent = upto
        self.unsent = self.unsent - records
        self._write_mark()

    def backlog_age_s(self) -> float:
        stamp_ms = self._spool.stamp_after(self.sent) if self.unsent else None
        return 0.0 if stamp_ms is None else max(self._now_ms() - stamp_ms, 0) / 1000

    def maintain(self) -> bool:
        """Do one piece of housekeeping. True if there is more to do at once."""
        may_write = self._clock() >= self._retry_at
        may_recover = self.space is Space.DISK_FULL and may_write and not self._waiting
        if may_recover and self._disk.hold_reserve(self._reserve):
            self.space = Space.FREE
            log.info("the disk has room again")
        if self.ack_table.must_sync:
            self._attempt(self._sync_ack_table)
        releasable = min(self.sent, self._covered)
        deletable = min(releasable, self.ack_table.cursor)
        if self._deleted < deletable:
            # In large steps, since each is a synced write; at once if intake is waiting.
            if self.blocked or deletable == self._covered or self.used_bytes > self._cap // 2:
                return self._attempt(lambda: self._delete(deletable))
        elif deletable < releasable and self._lacks_room:
            return self._make_room(releasable)
        elif self.blocked and self.sent > self._covered and may_write:
            return self.checkpoint()
        due = self.saving is Saving.DUE or self._unsaved_bytes >= self._snapshot_after
        if may_write and (due or (self.saving is Saving.NO_ROOM and self._has_snapshot_room())):
            return self.checkpoint()
        return False

    def _make_room(self, releasable: int) -> bool:
        """Let the oldest batches go, whether or not they are confirmed."""
        after = self.ack_table.cursor
        now = self._clock()
        upto = self._spool.reach(after, releasable, self.used_bytes // _GIVE_UP_STEPS)

        def batches() -> Iterator[Batch]:
            return takewhile(lambda batch: batch.id <= upto, self._scan(after))

        unacked_by = self.ack_table.unacked_by(batches())
        if not unacked_by & self.expected:
            self._short_since = None
        else:
            self._short_since = now if self._short_since is None else self._short_since
            if now < self._short_since + _LAST_CHANCE_S:
                return False
        if unacked_by and not self._attempt(self._sync_ack_table):  # then deleting would fail too
            return False
        self.ack_table.give_up(batches(), upto)
        return True

    def _has_snapshot_room(self) -> bool:
        return self._clock() >= self._save_at and self._disk.free_bytes() >= self._table_bytes

    def _delete(self, upto: int) -> None:
        if self.ack_table.offsets and self._synced_cursor < upto:
            self._sync_ack_table()
            self._synced_cursor = upto
        if not self._spool.delete(upto):
            self._deleted = upto

    def checkpoint(self) -> bool:
        """Write the ledger and a snapshot, so that the batches so far are needed only to send."""
        if not self.commit(settle=True) or not self._attempt(self._write_ledger):
            return False
        saved = self._save_snapshot()
        if not saved and self.saving is not Saving.NO_ROOM:
            log.error("there is no room for a snapshot")
        self.saving = Saving.USABLE if saved else Saving.NO_ROOM
        # Without one the batches are kept for a replay, until they stand in the way of intake.
        if saved or self.blocked:
            self._covered = self.last
        self._unsaved_bytes = 0
        return True

    def _save_snapshot(self) -> bool:
        if not self._has_snapshot_room():
            return False
        try:
            self.learnt.save(self._disk, self.last)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            self._save_at = self._clock() + _SAVE_RETRY_S  # each vain try wears the card
            return False
        return True

    def _write_ledger(self) -> None:
        ledger = self._ledger
        ledger.upto = self.last
        ledger.sent = self.sent
        ledger.accepted = self.router.accepted
        ledger.stamp_ms, ledger.loads = self._now_ms(), array("Q", self.learnt.engine.loads())
        ledger.write(self._spool, self.ack_table.pack(self.last))
        self.ack_table.must_sync = False

    def recall(self, key: str) -> dict[str, Any]:
        return dict(json.loads(self._spool.get(key) or "{}"))

    def remember(self, key: str, value: Mapping[str, object]) -> None:
        if self.recall(key) != value:
            self._attempt(lambda: self._spool.put({key: json.dumps(value).encode()}))

    def subscriptions(self) -> dict[str, list[str]]:
        """The filters that each persistent session may still hold."""
        return self.recall("subscriptions")

    def keep_subscriptions(self, session: str, filters: list[str]) -> None:
        self.remember("subscriptions", {**self.subscriptions(), session: filters})

    def park(self, message: bytes) -> bool:
        """Keep a message that the broker will never take. False if there is no room."""
        if self._disk.size(UNDELIVERABLE) + len(message) > _MAX_UNDELIVERABLE_BYTES:
            return False
        try:
            self._disk.append(UNDELIVERABLE, message + b"\n")
        except OSError:
            return False
        return True

    def reset(self, discard_unsent: bool) -> int:
        """Begin a new epoch with an empty core, and close. Returns how many were unsent."""
        if not self.commit(settle=True):
            raise DiskFull("the disk is full")
        unsent = self.unsent
        if discard_unsent:
            for batch in self._scan(self.sent):
                for part, start, stop, _ in Packer(batch.body).spans():
                    self.ack_table.skip(batch.origin.epoch, part, start, stop)
            self.mark_sent(self.last, self.unsent)
        ledger = self._ledger
        self._switch_epoch()
        ledger.disown_runs()
        # One past the end, so that a snapshot left by a crash here is seen to be too old.
        ledger.upto = ledger.learn_after = self.last + 1
        ledger.sent = self.sent
        ledger.accepted = self.router.accepted
        ledger.loads = array("Q", bytes(8 * len(ledger.loads)))
        ledger.write(self._spool, self.ack_table.pack(self.last))
        self._disk.remove(snapshot.NAME)
        self._spool.close()
        return unsent

    def close(self) -> None:
        self._retry_at = self._save_at = 0.0
        if self._unsaved_bytes or self.router.has_row or self.router.has_pending:
            self.checkpoint()
        elif self.ack_table.offsets:
            self._attempt(self._sync_ack_table)
        self._spool.close()
