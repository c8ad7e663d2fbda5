"""Hears the receivers, books what they confirm, and has the rest sent again."""

import logging
import math
from array import array
from collections import deque
from dataclasses import dataclass
from typing import Any

from hyperweir._config import Config
from hyperweir._config.sections import part_list, show_parts
from hyperweir._gateway.delivery.consumer import Consumer
from hyperweir._gateway.delivery.messages import Addressees, Records
from hyperweir._gateway.delivery.resending import MessageLimits
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.log.offsets import Offsets
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.acks import Ack, Report

log = logging.getLogger(__name__)

_MAX_RECEIVERS = 256  # beside those in [nodes]
_SPARE_OBSERVED_PARTS = 4096  # without [nodes], lag is measured for K parts and this many more
_CHECK_S = 0.1  # between looks at the receivers' progress,
_CHECK_S_A_PART = 5e-6  # and longer where that takes longer
_HANDOVER_S = 3.0  # a part's former owner may confirm what was on its way to it
_SILENCE_S = 45.0  # a receiver reports every few seconds
_RECONNECT_S = 10.0  # that receivers may take to come back after the broker has
_MIN_BEHIND_S = 10.0  # before a receiver counts as behind
_MAX_NAMED_SPANS = 8  # of parts in `stats`, which must stay small


@dataclass
class _Peer:
    """A receiver, as its own messages show it."""

    heard_at: float
    state: str = "unknown"
    parts: tuple[range, ...] | None = None  # None for all
    is_exact: bool = True
    missing: int = 0
    problem: str = ""


class AckTracker:
    """Enters the receivers' acks in the ack table, and has the rest sent again.

    There is one `Consumer` for each entry of the ack table's `offsets`.
    """

    def __init__(self, config: Config, commit_log: CommitLog, clock: Clock) -> None:
        self._commit_log = commit_log
        self._ack_table = commit_log.ack_table
        self._clock = clock
        self._peers: dict[str, _Peer] = {}
        self._progress: dict[str, Consumer] = {}
        self._ready: deque[Records] = deque()
        self._check_at = self._handover_until = self._deaf_at = -math.inf
        self._noted: object = None
        self._config = config
        self._follow_ack_table()

    def reconfigure(self, config: Config) -> None:
        """All must have been committed."""
        before = self._config
        self._config = config
        if (config.confirming(), bool(config.nodes)) != (before.confirming(), bool(before.nodes)):
            self._commit_log.assign(config.confirming())
            self._follow_ack_table()

    def _follow_ack_table(self) -> None:
        now = self._clock()
        ack_table = self._ack_table
        if self._config.nodes:
            ack_table.offsets = {name: a for name, a in ack_table.offsets.items() if a.holds_spool}
        self._progress = {
            name: Consumer(a, self._commit_log, now) for name, a in ack_table.offsets.items()
        }
        self.addressees = Addressees(self._commit_log)
        self._handover_until = now + _HANDOVER_S
        self._handing_over = {name for name in self._peers if self._state(name) == "online"}
        self._ready.clear()

    def lost_touch(self) -> None:
        """We cannot hear the receivers, so their silence says nothing."""
        self._deaf_at = self._clock()

    def hear(self, name: str, leaf: str, payload: bytes) -> bool:
        """Whether that is news for `stats`. Raises over what is not a report."""
        if not payload:  # it has been cleared away
            return self._peers.pop(name, None) is not None
        known = name in self._peers or name in self._ack_table.offsets
        if not known and len(self._peers) >= _MAX_RECEIVERS:
            return False
        now = self._clock()
        peer = self._peers.setdefault(name, _Peer(now))
        before = self._state(name), peer.problem, peer.missing > 0
        if leaf == "state":
            peer.state = "online" if payload == b"online" else "offline"
        else:
            self._take(name, peer, Report(payload, self._commit_log.name))
        peer.heard_at = now
        if before[0] != self._state(name) == "online" and name in self._progress:
            self._progress[name].arrived(now)
        return before != (self._state(name), peer.problem, peer.missing > 0)

    def _state(self, name: str) -> str:
        peer = self._peers.get(name)
        if peer and peer.state == "online" and self._clock() - peer.heard_at > _SILENCE_S:
            return "offline"  # a broker that is killed sends no will
        return peer.state if peer else "unknown"

    def _take(self, name: str, peer: _Peer, report: Report) -> None:
        changed = report.parts != peer.parts
        peer.parts = report.parts
        peer.is_exact = report.is_exact
        peer.missing = report.missing
        peer.problem = report.problem
        if loss := self._ack_table.losses.get(name):  # it may have forgotten old gaps
            loss.missing_accepted = min(loss.missing_accepted, report.missing)
        if not self._config.nodes and (changed or name not in self._progress):
            self._observe(name, report)
        for ack in report.acks:
            self._record_ack(name, ack)
        progress = self._progress.get(name)
        if progress is None:
            return
        # A report without holes is believed only once the receiver has been sent all it missed.
        believed = not report.is_exact and progress.resends and not progress.resending
        if not progress.offsets.holds_spool or believed:
            self._record_position(progress.offsets, report)
        progress.follow_resend(self._clock())

    def _record_ack(self, name: str, ack: Ack) -> None:
        (_, epoch, run, part, start, stop), batch = ack
        ack_table = self._ack_table
        ends = self._ack_table.ends.get(epoch)
        ours = run == self._commit_log.run or ack_table.made_here(epoch, run, batch)
        if not (ours and ends and 0 <= part < len(ends) and 0 <= start < stop <= ends[part]):
            return
        if offsets := ack_table.offsets.get(name):
            offsets.settle(epoch, part, start, stop, must=False)
        for successor, sources in (
            ack_table.inherited_from.items() if name in self._handing_over else ()
        ):
            at = (
                ack_table.offsets[successor].index(part) if successor in ack_table.offsets else None
            )
            if at is not None and sources[at] == name:
                ack_table.offsets[successor].settle(epoch, part, start, stop, must=False)

    def _record_position(self, offsets: Offsets, report: Report) -> None:
        if (ends := self._ack_table.ends.get(report.epoch)) is None:
            return
        for part, seq in report.reached():
            if part < len(ends):
                offsets.settle(report.epoch, part, 0, min(seq, ends[part]))
        if not offsets.holds_spool:
            for epoch, seqs in self._ack_table.ends.items():
                if epoch == report.epoch:
                    break
                offsets.settle_all(epoch, seqs)  # it has gone on to a later one

    def _observe(self, name: str, report: Report) -> None:
        """Without [nodes], a receiver is owed what comes from its first report on."""
        count = self._config.partition.options.parts
        ack_table = self._ack_table
        spans = report.parts or (range(count),)
        parts = part_list(range(span.start, min(span.stop, count)) for span in spans)
        if name in ack_table.offsets and ack_table.offsets[name].parts == parts:
            return
        self.forget(name)
        observed = sum(len(offsets.parts) for offsets in ack_table.offsets.values())
        if observed + len(parts) > count + _SPARE_OBSERVED_PARTS:
            return
        offsets = ack_table.offsets[name] = Offsets(parts, False, 0)
        for epoch, seqs in ack_table.ends.items():
            offsets.settle_all(epoch, seqs)
        if report.epoch in ack_table.ends:
            for part, seq in report.reached():
                if (at := offsets.index(part)) is not None:
                    offsets.floors[report.epoch][at] = min(seq, offsets.floors[report.epoch][at])
        self._progress[name] = Consumer(offsets, self._commit_log, self._clock())

    def forget(self, name: str) -> None:
        """Only one that is not in [nodes] can be forgotten."""
        if name in self._progress and not self._progress[name].offsets.holds_spool:
            del self._progress[name], self._ack_table.offsets[name]
            self._noted = None

    def retire(self, name: str) -> None:
        if name not in dict(self._config.nodes):
            self.forget(name)
            self._peers.pop(name, None)
            self._ack_table.losses.pop(name, None)
            self._ack_table.must_sync = True

    def accept_losses(self) -> None:
        for name, peer in self._peers.items():
            if peer.missing:
                self._ack_table.loss(name).missing_accepted = peer.missing
        for loss in self._ack_table.losses.values():
            loss.accepted = loss.lost
        for offsets in self._ack_table.offsets.values():
            if not offsets.holds_spool:
                for epoch, seqs in self._ack_table.ends.items():
                    offsets.settle_all(epoch, seqs)
        self._ack_table.must_sync = True

    def sleep_s(self) -> float:
        waiting = any(p.has_goal and self._state(n) == "online" for n, p in self._progress.items())
        return max(self._check_at - self._clock(), _CHECK_S) if waiting else 1.0

    def turn(self, just_committed: bool) -> None:
        now = self._clock()
        ack_table = self._ack_table
        commit_log = self._commit_log
        # A goal can be set only when all is committed, and that may be seldom.
        seldom = just_committed and now - self._check_at > -_CHECK_S / 2
        if now < self._check_at and not seldom:
            return
        self._check_at = now + max(_CHECK_S, _CHECK_S_A_PART * self._config.partition.options.parts)
        if now > self._handover_until:
            ack_table.inherited_from.clear()
        for name, progress in self._progress.items():
            progress.follow_resend(now)
            progress.check(now)
            if progress.offsets.holds_spool:
                self._chase(name, progress, now)
        doubtful = now - self._deaf_at < _RECONNECT_S
        commit_log.retention.expected = {
            n for n in self._progress if doubtful or self._state(n) == "online"
        }
        ack_table.forget_settled_epochs()
        state = [(a.changes, a.cursor, a.drained) for a in ack_table.offsets.values()]
        if state != self._noted and (state or self._noted) and commit_log.cache_ack_table():
            self._noted = state

    def _chase(self, name: str, progress: Consumer, now: float) -> None:
        offsets = progress.offsets
        commit_log = self._commit_log
        if self._capacity(offsets.parts):
            offsets.drained = False
        elif not (offsets.drained or commit_log.router.has_pending):
            offsets.drained = not offsets.lag(self._ack_table.ends)
        if self._state(name) != "online":
            progress.resending = None
        elif self._peers[name].is_exact or progress.resends or progress.resending:
            if not self._peers[name].problem:
                progress.resend_if_stuck(now, self._peers[name].heard_at)
        else:
            progress.begin_resend(now)

    @property
    def has_more(self) -> bool:
        """Whether `next_message` has work to do."""
        resends = (progress.resending for progress in self._progress.values())
        return bool(self._ready) or any(resend and resend.can_send for resend in resends)

    def next_message(self, limits: MessageLimits) -> Records | None:
        """Receivers that are catching up take turns, a step each."""
        if not self._ready:
            for name, progress in self._progress.items():
                if progress.resending and progress.resending.can_send:
                    self._ready += progress.resending.step(limits, self.addressees)
                    progress.moved_at = self._clock()
                    progress.follow_resend(progress.moved_at)
                    self._progress[name] = self._progress.pop(name)
                    break
        return self._ready.popleft() if self._ready else None

    def broker_took(self, records: Records) -> None:
        """For a receiver of an earlier release, that is all we can know of a record sent again."""
        for name, progress in self._progress.items():
            if progress.resending and name in self._peers and not self._peers[name].is_exact:
                stop = records.seq + records.count
                if records.group.epoch in self._ack_table.ends:
                    progress.offsets.settle(records.group.epoch, records.part, records.seq, stop)

    def _capacity(self, parts: "array[int]") -> float:
        if (capacities := self._config.capacities) is None:
            return len(parts)
        return sum(capacities[part] for part in parts if part < len(capacities))

    def parts_of_receivers(self) -> dict[str, "array[int]"]:
        """As in [nodes], and any that have been removed but are still owed."""
        offsets = self._ack_table.offsets
        return {
            name: offsets[name].parts if name in offsets else remote.part_list()
            for name, remote in self._config.nodes
        }

    def stats(self) -> dict[str, dict[str, Any]]:
        """With a [nodes] table, those in it; else all that have reported."""
        listed = self.parts_of_receivers()
        unsettled = [
            name for name, loss in self._ack_table.losses.items() if loss.lost > loss.accepted
        ]
        names = [*(listed or sorted({*self._peers, *self._progress})), *unsettled]
        return {name: self._describe(name, listed.get(name)) for name in names}

    def _describe(self, name: str, listed: "array[int] | None") -> dict[str, Any]:
        now = self._clock()
        peer = self._peers.get(name) or _Peer(0)
        progress = self._progress.get(name)
        loss = self._ack_table.losses.get(name)
        offsets = progress and progress.offsets
        confirms = bool(offsets and offsets.holds_spool)
        missing = 0 if confirms and peer.is_exact else peer.missing
        parts = listed if listed is not None else offsets.parts if offsets else array("H")
        taken = part_list(peer.parts) if confirms and peer.parts is not None else parts
        untaken = [] if taken == parts else show_parts(_without(parts, taken))
        behind_s = max(3 * self._config.monitor.interval, _MIN_BEHIND_S)
        return {
            "state": self._state(name),
            "confirms": confirms,
            "exact": peer.is_exact,
            "lag": offsets.lag(self._ack_table.ends) if offsets else None,
            "behind": bool(progress and now - progress.goal_at > behind_s),
            "catching_up": bool(progress and progress.resending and not progress.failed_resends),
            "unreached": bool(progress and progress.failed_resends > 1),
            "drained": bool(offsets and offsets.drained),
            "lost": loss.lost if loss else 0,
            "missing": missing,
            "unaccepted": (loss.lost - loss.accepted if loss else 0)
            + max(missing - (loss.missing_accepted if loss else 0), 0),
            "parts_not_taken": untaken[:_MAX_NAMED_SPANS],
            "problem": peer.problem,
            "capacity": self._capacity(parts),
        }


def _without(parts: "array[int]", taken: "array[int]") -> "array[int]":
    is_taken = bytearray(1 << 16)
    for part in taken:
        is_taken[part] = True
    return array("H", (part for part in parts if not is_taken[part]))
