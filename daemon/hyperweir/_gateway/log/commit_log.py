"""The durable middle of the pipeline: commits batches, takes snapshots, frees what was sent.

A batch may be deleted once the broker has it and a snapshot covers it. It stays until its
receivers have confirmed it, or intake needs its room.
"""

import json
import logging
import os
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from hyperweir._gateway.log import snapshot
from hyperweir._gateway.log.ack_table import AckTable
from hyperweir._gateway.log.checkpoint import Checkpoints, Saving
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.log.ledger import Mark, new_epoch
from hyperweir._gateway.log.recovery import begin_epoch, recover
from hyperweir._gateway.log.retention import SpoolRetention
from hyperweir._gateway.log.settings import LogSettings
from hyperweir._gateway.log.space import SpoolSpace
from hyperweir._gateway.log.spool import BATCH_OVERHEAD_BYTES, Batch, DiskFull
from hyperweir._gateway.memory_plan import Plan
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.ids import alias_of
from hyperweir._protocol.past import Past
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import Reminder
from hyperweir._schema import MIB
from hyperweir_core.stream.packing import Packer

log = logging.getLogger(__name__)

UNDELIVERABLE = "undeliverable.jsonl"
_MAX_UNDELIVERABLE_BYTES = 16 * MIB  # past this, sending waits rather than fill the card
_MAX_OWN_RUNS = 8  # whose stats may still come back to us; arbitrary
_CACHE_BYTES_PER_S = 4096  # at which the ack table is cached, which bounds the wear


class CommitLog:
    """Commits the batches that the router makes, and deletes them when nobody needs them.

    Batches are numbered from 1, and four cursors into them are always in this order:

        retention.deleted <= sent <= last
        retention.deleted <= checkpoints.covered <= last

    `last` is on disk, and the broker has taken all up to `sent`.
    """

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
        self._first_epoch = state.ledger.epoch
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
        self._marked_sent = self.sent
        self._cache_at = 0.0
        self._clock_offset_s = state.ledger.stamp_ms / 1000 - clock()
        self._waiting: list[Batch] = []  # decided, and not yet committed
        self.space = SpoolSpace(disk, state.spool, settings, clock)
        self.checkpoints = Checkpoints(disk, state, plan.table_bytes, self.space.cap, clock)
        self.retention = SpoolRetention(
            state.spool, self.space, self.ack_table, self._scan, self._sync_ack_table, clock
        )
        for finding in self.damage:
            log.error("%s", finding)
        self.assign(settings.owners, settings.unowned)
        if self.checkpoints.saving is Saving.DUE:
            self.checkpoint()

    @property
    def epoch(self) -> str:
        return self._ledger.epoch

    @property
    def blocked(self) -> bool:
        """Whether intake must wait."""
        return bool(self._waiting) or self.checkpoints.saving is Saving.DUE or self.space.lacks_room

    @property
    def all_committed(self) -> bool:
        return not (self._waiting or self.router.has_batch)

    def _now_ms(self) -> int:
        return int((self._clock() + self._clock_offset_s) * 1000)

    def _queue(self, body: bytes, records: int) -> None:
        batch_id = self.last + len(self._waiting) + 1
        label = f"{self.epoch} {self.run} {self.name}"
        self._waiting.append(
            Batch(batch_id, label, self._now_ms(), self.router.accepted, records, body)
        )

    def commit(self, flush: bool = False) -> bool:
        """Write what the router has decided. True if all of it is now on disk."""
        if self.router.has_batch:
            self._queue(*self.router.take_batch())
        if flush and self.router.has_pending:
            are_all_sent = not self.router.has_held
            for body, records in self.router.flush():
                self._queue(body, records)
                if are_all_sent:  # so all that a flush publishes are moves
                    self.ack_table.stores.note_notices(self.epoch, Packer(body).spans())
        if not self._waiting:
            return True
        started = self._clock()
        if not self.space.attempt(lambda: self._spool.append(self._waiting)):
            return False
        self.commits += 1
        self.commit_s += self._clock() - started
        self.last = self._waiting[-1].id
        for batch in self._waiting:
            self.unsent += batch.records
            self.checkpoints.unsaved_bytes += len(batch.body) + BATCH_OVERHEAD_BYTES
            self._ledger.note_run(batch)
        self._waiting = []
        self._write_mark()
        return True

    def _write_mark(self) -> None:
        if not self.ack_table.must_sync:  # or a crash would leave sent records that nobody is owed
            self._marked_sent = self.sent
        self._disk.write_mark(Mark(self.last, self._marked_sent).pack())

    def assign(self, owners: Mapping[str, "array[int]"], unowned: Sequence[int]) -> None:
        """Say which receivers must confirm which parts. All must have been committed."""
        self.ack_table.assign(owners, self._parts, self._scan, self.sent, unowned)
        if self.ack_table.must_sync:
            self.space.attempt(self._sync_ack_table)

    def owe_again(self, name: str, missing: SeqSet) -> bool:
        """Have those of the records that are still in the spool sent to `name` again."""
        self.retention.require_sync()
        return self.ack_table.owe_again(name, missing, self._scan(0))

    def _scan(self, after: int) -> Iterator[Batch]:
        for batch in self._spool.scan(after):
            self._progress()
            yield batch

    def _sync_ack_table(self) -> None:
        self._spool.put({"book": self.ack_table.pack(self.last)})
        self.ack_table.synced()

    def cache_ack_table(self) -> bool:
        """Keep the ack table for a restart. False if it is too soon to write it again."""
        if self._clock() < self._cache_at:
            return False
        self._disk.write_ack_cache(note := self.ack_table.pack(self.last))
        self._cache_at = self._clock() + len(note) / _CACHE_BYTES_PER_S
        return True

    def history(self) -> dict[str, object]:
        return self._ledger.history(self.run)

    def past(self) -> Past:
        return Past(self._ledger.runs, self._ledger.runs_after)

    def hear_reminder(self, reminder: Reminder, past: Past | None) -> None:
        """`past` is what a run of this gateway remembered when it gave the reminder's content."""
        stores = self.ack_table.stores
        if not (past and self.past().lacks(past)):
            stores.recall(reminder)
            return
        self.begin_epoch("a receiver remembers a run that the state does not")
        acked = SeqSet.unpack(reminder.acked)
        stores.learn_forks(
            alias_of(epoch, run)
            for run, epoch in self._runs_unknown_to(past).items()
            if epoch in acked.epochs
        )
        stores.recall(reminder, past.latest_run)

    def _runs_unknown_to(self, past: Past) -> dict[str, str]:
        """Our runs since the restore, each with the epoch that it began in."""
        ledger = self._ledger
        earlier = {
            run: epoch
            for run, epoch in ledger.first_epochs.items()
            if run not in past.runs and ledger.runs[run] > past.after
        }
        own = [run for run in self.own_runs if run not in past.runs]
        return earlier | dict.fromkeys(own, self._first_epoch)

    def _switch_epoch(self) -> None:
        self.ack_table.begin_epoch(epoch := new_epoch(), self.last + len(self._waiting))
        begin_epoch(self._ledger, epoch)

    def begin_epoch(self, cause: str) -> None:
        """For when our `seq`s may have been used for other records. The core goes on as it is."""
        if not self.epoch_is_new:
            self.commit(flush=True)
            self._switch_epoch()
            self.epoch_is_new = True
            self.checkpoints.saving = Saving.DUE
            log.warning("a new epoch begins, %s, as %s", self.epoch, cause)
            self.checkpoint()

    def begin_run(self) -> None:
        """For when the wall clock was set back: no two records of a run have the same time."""
        if self.commit(flush=True):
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
            self.commit(flush=True)
            self.router.set_strides(strides)
            self.commit()
            self.capacities_since = self.last + len(self._waiting)

    def add_parts(self, plan: Plan) -> bool:
        """Rebuild the core for the plan's parts, as a restart would. False if it must wait."""
        may_save = self.checkpoints.saving is Saving.USABLE and not self.blocked
        if not (may_save and self.checkpoint() and self.checkpoints.saving is Saving.USABLE):
            return False
        self._parts = plan.options.parts
        self.router.detach()
        if damage := self.learnt.resize(plan, self._disk).damage:
            self.damage.append(f"the snapshot is damaged: {'; '.join(damage)}")
        self.seqs.extend([0] * (self._parts - len(self.seqs)))
        self.router.attach(self.learnt.placer, self.seqs)
        self.router.forget_buffer()
        self.checkpoints.saving = Saving.DUE
        self.checkpoint()
        return True

    def batches(self, after: int, max_bytes: int) -> list[Batch]:
        return self._spool.batches(after, max_bytes) if after < self.last else []

    def mark_sent(self, upto: int, records: int) -> None:
        self.sent = upto
        self.unsent -= records
        self._write_mark()

    def backlog_age_s(self) -> float:
        stamp_ms = self._spool.stamp_after(self.sent) if self.unsent else None
        return 0.0 if stamp_ms is None else max(self._now_ms() - stamp_ms, 0) / 1000

    def maintain(self) -> bool:
        """Do one piece of housekeeping. True if there is more to do at once."""
        space = self.space
        covered = self.checkpoints.covered
        assert self.retention.deleted <= self.sent <= self.last, "the cursors are out of order"
        assert self.retention.deleted <= covered <= self.last, "the cursors are out of order"
        may_write = space.may_write
        if not self._waiting:
            space.take_reserve_back()
        if self.ack_table.must_sync:
            space.attempt(self._sync_ack_table)
        releasable = min(self.sent, covered)
        deletable = min(releasable, self.ack_table.cursor)
        if self.retention.deleted < deletable:
            # In large steps, since each is a synced write; at once if intake is waiting.
            if self.blocked or deletable == covered or space.used_bytes > space.cap // 2:
                return space.attempt(lambda: self.retention.delete(deletable))
        elif deletable < releasable and space.lacks_room:
            return self.retention.give_up_oldest(releasable)
        elif self.blocked and self.sent > covered and may_write:
            return self.checkpoint()
        return may_write and self.checkpoints.is_due and self.checkpoint()

    def checkpoint(self) -> bool:
        """Write the ledger and a snapshot, so that the batches so far are needed only to send."""
        if not self.commit(flush=True) or not self.space.attempt(self._write_ledger):
            return False
        self.checkpoints.save(self.last, self.space.lacks_room)
        return True

    def _write_ledger(self) -> None:
        ledger = self._ledger
        ledger.upto = self.last
        ledger.sent = self.sent
        ledger.accepted = self.router.accepted
        ledger.stamp_ms, ledger.loads = self._now_ms(), array("Q", self.learnt.engine.loads())
        ledger.write(self._spool, self.ack_table.pack(self.last))
        self.ack_table.synced()

    def recall(self, key: str) -> dict[str, Any]:
        return dict(json.loads(self._spool.get(key) or "{}"))

    def remember(self, key: str, value: Mapping[str, object]) -> None:
        if self.recall(key) != value:
            self.space.attempt(lambda: self._spool.put({key: json.dumps(value).encode()}))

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
        if not self.commit(flush=True):
            raise DiskFull("the disk is full")
        unsent = self.unsent
        if discard_unsent:
            for batch in self._scan(self.sent):
                for part, start, stop, _ in Packer(batch.body).spans():
                    self.ack_table.skip(batch.origin.epoch, part, start, stop)
            self.mark_sent(self.last, self.unsent)
        ledger = self._ledger
        self._switch_epoch()
        ledger.forget_places()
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
        self.space.end_backoff()
        self.checkpoints.end_backoff()
        if self.checkpoints.unsaved_bytes or self.router.has_batch or self.router.has_pending:
            self.checkpoint()
        elif self.ack_table.offsets or self.ack_table.stores.by_name:
            self.space.attempt(self._sync_ack_table)
        self._spool.close()
