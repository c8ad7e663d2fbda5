"""Hears the receivers, records their acks, and has the rest sent again. See docs/design.md."""

import logging
import math
from array import array
from collections import deque
from typing import Any

from hyperweir._config import Config
from hyperweir._gateway.delivery import lag
from hyperweir._gateway.delivery.consumer import Consumer
from hyperweir._gateway.delivery.inexact import FirstReleaseReceivers, ObservedReceivers
from hyperweir._gateway.delivery.messages import Addressees, Records
from hyperweir._gateway.delivery.resending import MessageLimits
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.log.known_store import KnownStore
from hyperweir._mqtt.link import Clock
from hyperweir._mqtt.topics import check_level
from hyperweir._protocol.acks import Ack, Report
from hyperweir._protocol.stores import FOLDER, RETIRED, PositionPage

log = logging.getLogger(__name__)

_MAX_RECEIVERS = 256  # beside those in [nodes], so that strangers cannot fill our memory
_CHECK_S = 0.1  # between looks at the receivers' progress,
_CHECK_S_A_PART = 5e-6  # and longer where that takes longer
_HANDOVER_S = 3.0  # a part's former owner may ack what was on its way to it
_RECONNECT_S = 10.0  # that receivers may take to come back after the broker has


class AckTracker:
    """Enters the receivers' acks in the ack table, and has the rest sent again.

    There is a `Consumer` for each receiver that has offsets in that table, or has reported.
    """

    def __init__(self, config: Config, commit_log: CommitLog, clock: Clock) -> None:
        self._commit_log = commit_log
        self._ack_table = commit_log.ack_table
        self._clock = clock
        self._config = config
        self._consumers: dict[str, Consumer] = {}
        self._of_first_release = FirstReleaseReceivers(self._ack_table)
        self._observed = ObservedReceivers(self._ack_table)
        self._ready: deque[Records] = deque()  # to be sent again
        self._check_at = self._handover_until = -math.inf
        self._deaf_at = clock()  # when we last could not hear the receivers
        self._has_lost_touch = False
        self._follow_ack_table()

    def reconfigure(self, config: Config) -> None:
        """All must have been committed."""
        before = self._config
        self._config = config
        if (config.confirming(), bool(config.nodes)) != (before.confirming(), bool(before.nodes)):
            self._commit_log.assign(config.confirming(), config.unowned_parts())
            self._follow_ack_table()

    def _consumer(self, name: str) -> Consumer:
        if name not in self._consumers:
            self._consumers[name] = Consumer(self._commit_log, self._clock)
        return self._consumers[name]

    def _follow_ack_table(self) -> None:
        table = self._ack_table
        if self._config.nodes:
            table.stop_observing(*table.offsets)
        for name in [*table.offsets, *self._consumers]:
            self._consumer(name).follow(table.offsets.get(name))
        self.addressees = Addressees(self._commit_log)
        self._handover_until = self._clock() + _HANDOVER_S
        self._handing_over = {n for n, c in self._consumers.items() if c.state == "online"}
        self._ready.clear()

    def lost_touch(self) -> None:
        """We cannot hear the receivers, so their silence says nothing."""
        self._deaf_at = self._clock()
        self._has_lost_touch = True

    def hear(self, name: str, leaf: str, payload: bytes, is_live: bool) -> bool:
        """Whether that is news for `stats`. Raises over what is not a report."""
        if not payload or payload == RETIRED:
            return self._forget_reports(name)
        is_known = name in self._consumers
        if not is_known and len(self._consumers) >= _MAX_RECEIVERS + len(self._config.nodes):
            return False
        report = None if leaf == "state" else Report(payload, self._commit_log.name)
        consumer = self._consumer(name)
        before = self._signs(consumer)
        if report is None:
            consumer.announced = "online" if payload == b"online" else "offline"
        elif self._admit(name, consumer, report, is_live):
            self._take(name, consumer, report)
        else:
            return is_live  # the stranger waits for `stats` to tell it whether to stand by
        consumer.heard_at = self._clock()
        if consumer.announced == "offline" and report is None:
            consumer.compared.clear()
        if before[0] != "online" and consumer.state == "online":
            consumer.arrived()
        return before != self._signs(consumer)

    def _signs(self, consumer: Consumer) -> tuple[object, ...]:
        """When one of these changes, `stats` is published at once."""
        stores = self._ack_table.stores
        of_stores = sorted((store.id, bool(store.missing), store.is_unchecked) for store in stores)
        checks = len(consumer.compared), consumer.has_reminders, len(stores.forks)
        troubles = consumer.problem, consumer.alert, consumer.gaps > 0
        return consumer.state, troubles, checks, of_stores

    def _admit(self, name: str, consumer: Consumer, report: Report, is_live: bool) -> bool:
        def admit(known: dict[str, KnownStore]) -> bool:
            return consumer.identity.admit(name, known, report, is_live, self._deaf_at)

        return self._ack_table.stores.identify(name, admit)

    def _compare(self, name: str, consumer: Consumer, page: PositionPage) -> None:
        if not self._ack_table.stores.can_compare(page):
            return
        if page.end is None:
            consumer.compared.add(page.kind)
        if missing := self._ack_table.compare(name, page, self._config.partition.options.parts):
            count = missing.size
            log.error("%d confirmed records are missing from the %s of %r", count, page.kind, name)
            if consumer.holds_spool and self._commit_log.owe_again(name, missing):
                consumer.follow(consumer.offsets)

    def _forget_reports(self, name: str) -> bool:
        if not (consumer := self._consumers.get(name)):
            return False
        consumer.forget_reports()
        if not consumer.offsets:
            del self._consumers[name]
        return True

    def _take(self, name: str, consumer: Consumer, report: Report) -> None:
        has_other_parts = report.parts != consumer.parts
        if report.process != consumer.process:
            consumer.compared.clear()
        consumer.process = report.process
        consumer.has_reminders = bool(report.remembered_runs - {self._commit_log.run})
        consumer.parts = report.parts
        consumer.sends_acks = report.is_exact
        consumer.has_store = FOLDER in report.stores
        consumer.gaps = report.missing
        consumer.problem = report.problem
        consumer.alert = report.alert
        consumer.version = report.version
        consumer.room = report.room
        consumer.set_aside = report.set_aside
        consumer.set_aside_in = report.set_aside_in
        self._ack_table.note_report(name, report.newest_us, report.missing)
        if report.position:
            self._compare(name, consumer, report.position)
        if report.reminder and check_level(report.reminder.receiver):
            self._commit_log.hear_reminder(report.reminder, report.past)
        self._mind_later_seqs(report)
        if not self._config.nodes and (has_other_parts or not consumer.offsets):
            self._observed.begin(name, consumer, report, self._config.partition.options.parts)
        for ack in report.acks:
            self._record_ack(name, ack)
        if consumer.holds_spool:
            self._of_first_release.hear(name, consumer, report)
        elif consumer.offsets:
            self._observed.hear(name, report)
        consumer.follow_resend()

    def _mind_later_seqs(self, report: Report) -> None:
        """This shows a restored state even to a gateway that no receiver can remind."""
        commit_log = self._commit_log
        seqs = commit_log.seqs
        if report.epoch == commit_log.epoch and any(
            part < len(seqs) and seq > seqs[part] for part, seq in report.reached()
        ):
            commit_log.begin_epoch("a receiver has later records than the state does")

    def _record_ack(self, name: str, ack: Ack) -> None:
        _, epoch, run, *_ = ack.records
        table = self._ack_table
        if run == self._commit_log.run or table.made_here(epoch, run, ack.batch):
            table.enter_ack(name, ack.records, name in self._handing_over)

    def retire(self, name: str) -> None:
        """Only one that is not in [nodes] can be forgotten."""
        if name not in dict(self._config.nodes):
            if name in self._consumers:
                self._observed.end(name, self._consumers[name])
            self._forget_reports(name)
            self._ack_table.forget(name)

    def accept_losses(self) -> None:
        table = self._ack_table
        gaps = {name: consumer.gaps for name, consumer in self._consumers.items() if consumer.gaps}
        absent = [
            (name, kind)
            for name, consumer in self._consumers.items()
            for kind in lag.absent_kinds(consumer, table.stores.of(name))
        ]
        table.accept_losses(gaps, absent)

    def sleep_s(self) -> float:
        is_waiting = any(c.has_goal and c.state == "online" for c in self._consumers.values())
        return max(self._check_at - self._clock(), _CHECK_S) if is_waiting else 1.0

    def turn(self, just_committed: bool) -> None:
        now = self._clock()
        table = self._ack_table
        # A goal can be set only when all is committed, and that may be seldom.
        is_nearly_due = just_committed and now > self._check_at - _CHECK_S / 2
        if now < self._check_at and not is_nearly_due:
            return
        self._check_at = now + max(_CHECK_S, _CHECK_S_A_PART * self._config.partition.options.parts)
        if now > self._handover_until:
            table.end_handover()
        for name, consumer in self._consumers.items():
            if offsets := consumer.offsets:
                consumer.follow_resend()
                table.move_cursor(name, consumer.check_goal(offsets))
                if offsets.holds_spool:
                    has_capacity = bool(lag.capacity_of(offsets.parts, self._config))
                    table.note_if_relieved(name, has_capacity, self._commit_log.router.has_pending)
                    consumer.resend_if_needed(offsets)
        may_be_returning = self._has_lost_touch and now - self._deaf_at < _RECONNECT_S
        self._commit_log.retention.expected = {
            name for name, c in self._consumers.items() if may_be_returning or c.state == "online"
        }
        table.forget_settled_epochs()
        table.cache_if_changed(self._commit_log.cache_ack_table)

    @property
    def has_more(self) -> bool:
        """Whether `next_message` has work to do."""
        resends = (consumer.resending for consumer in self._consumers.values())
        return bool(self._ready) or any(resend and resend.can_send for resend in resends)

    def next_message(self, limits: MessageLimits) -> Records | None:
        """Receivers that are catching up take turns, a step each."""
        if not self._ready:
            for name, consumer in self._consumers.items():
                if consumer.resending and consumer.resending.can_send:
                    self._ready += consumer.resending.step(limits, self.addressees)
                    consumer.moved_at = self._clock()
                    consumer.follow_resend()
                    self._consumers[name] = self._consumers.pop(name)
                    break
        return self._ready.popleft() if self._ready else None

    def broker_took(self, records: Records) -> None:
        for name, consumer in self._consumers.items():
            self._of_first_release.broker_took(name, consumer, records)

    def parts_of_receivers(self) -> dict[str, "array[int]"]:
        """As in [nodes], and any that have been removed but are still owed."""
        offsets = self._ack_table.offsets
        return {
            name: offsets[name].parts if name in offsets else remote.part_list()
            for name, remote in self._config.nodes
        }

    def former_receivers(self) -> list[str]:
        """Those that have left [nodes], and still keep records."""
        listed = dict(self._config.nodes)
        return [name for name in self._ack_table.stores.by_name if listed and name not in listed]

    def stats(self) -> dict[str, dict[str, Any]]:
        """Those in [nodes], or else all that have reported; and all that have a history."""
        table = self._ack_table
        listed = self.parts_of_receivers()
        losses = table.losses.counts
        with_losses = [name for name, loss in losses.items() if loss.lost > loss.accepted]
        found = {}
        for name in [*(listed or sorted(self._consumers)), *with_losses, *table.stores.by_name]:
            consumer = self._consumers.get(name) or Consumer(self._commit_log, self._clock)
            now = self._clock()
            found[name] = lag.describe(name, consumer, listed.get(name), table, self._config, now)
        return found
