"""Hears the receivers, books what they confirm, and has the rest sent again."""

import logging
import math
from array import array
from collections import deque
from dataclasses import dataclass
from typing import Any

from hyperweir._config import Config
from hyperweir._config.sections import part_list, show_parts
from hyperweir._gateway.delivery.consumer import Progress
from hyperweir._gateway.delivery.messages import Addressees, Records
from hyperweir._gateway.delivery.resending import Limits
from hyperweir._gateway.log.commit_log import Store
from hyperweir._gateway.log.offsets import Account
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.acks import Receipt, Report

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


class Confirmations:
    def __init__(self, config: Config, store: Store, clock: Clock) -> None:
        self._store, self._book, self._clock = store, store.book, clock
        self._peers: dict[str, _Peer] = {}
        self._progress: dict[str, Progress] = {}
        self._ready: deque[Records] = deque()
        self._check_at = self._handover_until = self._deaf_at = -math.inf
        self._noted: object = None
        self._config = config
        self._follow_book()

    def reconfigure(self, config: Config) -> None:
        """All must have been committed."""
        before, self._config = self._config, config
        if (config.confirming(), bool(config.nodes)) != (before.confirming(), bool(before.nodes)):
            self._store.assign(config.confirming())
            self._follow_book()

    def _follow_book(self) -> None:
        now, book = self._clock(), self._book
        if self._config.nodes:
            book.accounts = {name: a for name, a in book.accounts.items() if a.binding}
        self._progress = {name: Progress(a, self._store, now) for name, a in book.accounts.items()}
        self.addressees, self._handover_until = Addressees(self._store), now + _HANDOVER_S
        self._handing_over = {name for name in self._peers if self._state(name) == "online"}
        self._ready.clear()

    def lost_touch(self) -> None:
        """We cannot hear the receivers, so their silence says nothing."""
        self._deaf_at = self._clock()

    def hear(self, name: str, leaf: str, payload: bytes) -> bool:
        """Whether that is news for `stats`. Raises over what is not a report."""
        if not payload:  # it has been cleared away
            return self._peers.pop(name, None) is not None
        known = name in self._peers or name in self._book.accounts
        if not known and len(self._peers) >= _MAX_RECEIVERS:
            return False
        now = self._clock()
        peer = self._peers.setdefault(name, _Peer(now))
        before = self._state(name), peer.problem, peer.missing > 0
        if leaf == "state":
            peer.state = "online" if payload == b"online" else "offline"
        else:
            self._take(name, peer, Report(payload, self._store.name))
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
        peer.parts, peer.is_exact = report.parts, report.is_exact
        peer.missing, peer.problem = report.missing, report.problem
        if loss := self._book.losses.get(name):  # it may have forgotten old gaps
            loss.missing_accepted = min(loss.missing_accepted, report.missing)
        if not self._config.nodes and (changed or name not in self._progress):
            self._observe(name, report)
        for receipt in report.receipts:
            self._book_receipt(name, receipt)
        progress = self._progress.get(name)
        if progress is None:
            return
        # A report without holes is believed only once the receiver has been sent all it missed.
        believed = not report.is_exact and progress.passes and not progress.resending
        if not progress.account.binding or believed:
            self._book_position(progress.account, report)
        progress.follow_pass(self._clock())

    def _book_receipt(self, name: str, receipt: Receipt) -> None:
        epoch, run, batch, part, start, stop = receipt
        book, ends = self._book, self._book.ends.get(epoch)
        ours = run == self._store.run or book.made_here(epoch, run, batch)
        if not (ours and ends and 0 <= part < len(ends) and 0 <= start < stop <= ends[part]):
            return
        if account := book.accounts.get(name):
            account.settle(epoch, part, start, stop, must=False)
        for heir, sources in book.inherited_from.items() if name in self._handing_over else ():
            at = book.accounts[heir].index(part) if heir in book.accounts else None
            if at is not None and sources[at] == name:
                book.accounts[heir].settle(epoch, part, start, stop, must=False)

    def _book_position(self, account: Account, report: Report) -> None:
        if (ends := self._book.ends.get(report.epoch)) is None:
            return
        for part, seq in report.reached():
            if part < len(ends):
                account.settle(report.epoch, part, 0, min(seq, ends[part]))
        for epoch, seqs in self._book.ends.items() if not account.binding else ():
            if epoch == report.epoch:
                break
            account.settle_all(epoch, seqs)  # it has gone on to a later one

    def _observe(self, name: str, report: Report) -> None:
        """Without [nodes], a receiver is owed what comes from its first report on."""
        count, book = self._config.partition.options.parts, self._book
        spans = report.parts or (range(count),)
        parts = part_list(range(span.start, min(span.stop, count)) for span in spans)
        if name in book.accounts and book.accounts[name].parts == parts:
            return
        self.forget(name)
        observed = sum(len(account.parts) for account in book.accounts.values())
        if observed + len(parts) > count + _SPARE_OBSERVED_PARTS:
            return
        account = book.accounts[name] = Account(parts, False, 0)
        for epoch, seqs in book.ends.items():
            account.settle_all(epoch, seqs)
        for part, seq in report.reached() if report.epoch in book.ends else ():
            if (at := account.index(part)) is not None:
                account.floors[report.epoch][at] = min(seq, account.floors[report.epoch][at])
        self._progress[name] = Progress(account, self._store, self._clock())

    def forget(self, name: str) -> None:
        """Only one that is not in [nodes] can be forgotten."""
        if name in self._progress and not self._progress[name].account.binding:
            del self._progress[name], self._book.accounts[name]
            self._noted = None

    def retire(self, name: str) -> None:
        if name not in dict(self._config.nodes):
            self.forget(name)
            self._peers.pop(name, None)
            self._book.losses.pop(name, None)
            self._book.must_sync = True

    def accept_losses(self) -> None:
        for name, peer in self._peers.items():
            if peer.missing:
                self._book.loss(name).missing_accepted = peer.missing
        for loss in self._book.losses.values():
            loss.accepted = loss.lost
        for account in self._book.accounts.values():
            for epoch, seqs in self._book.ends.items() if not account.binding else ():
                account.settle_all(epoch, seqs)
        self._book.must_sync = True

    def sleep_s(self) -> float:
        waiting = any(p.has_goal and self._state(n) == "online" for n, p in self._progress.items())
        return max(self._check_at - self._clock(), _CHECK_S) if waiting else 1.0

    def turn(self, just_committed: bool) -> None:
        now, book, store = self._clock(), self._book, self._store
        # A goal can be set only when all is committed, and that may be seldom.
        seldom = just_committed and now - self._check_at > -_CHECK_S / 2
        if now < self._check_at and not seldom:
            return
        self._check_at = now + max(_CHECK_S, _CHECK_S_A_PART * self._config.partition.options.parts)
        if now > self._handover_until:
            book.inherited_from.clear()
        for name, progress in self._progress.items():
            progress.follow_pass(now)
            progress.check(now)
            if progress.account.binding:
                self._chase(name, progress, now)
        doubtful = now - self._deaf_at < _RECONNECT_S
        store.expected = {n for n in self._progress if doubtful or self._state(n) == "online"}
        book.forget_settled_epochs()
        state = [(a.changes, a.cursor, a.drained) for a in book.accounts.values()]
        if state != self._noted and (state or self._noted) and store.note_book():
            self._noted = state

    def _chase(self, name: str, progress: Progress, now: float) -> None:
        account, store = progress.account, self._store
        if self._capacity(account.parts):
            account.drained = False
        elif not (account.drained or store.router.has_pending):
            account.drained = not account.lag(self._book.ends)
        if self._state(name) != "online":
            progress.resending = None
        elif self._peers[name].is_exact or progress.passes or progress.resending:
            if not self._peers[name].problem:
                progress.resend_if_stuck(now, self._peers[name].heard_at)
        else:
            progress.begin_pass(now)

    @property
    def has_more(self) -> bool:
        """Whether `next_message` has work to do."""
        passes = (progress.resending for progress in self._progress.values())
        return bool(self._ready) or any(own and own.can_send for own in passes)

    def next_message(self, limits: Limits) -> Records | None:
        """Receivers that are catching up take turns, a step each."""
        for name, progress in self._progress.items() if not self._ready else ():
            if progress.resending and progress.resending.can_send:
                self._ready += progress.resending.step(limits, self.addressees)
                progress.moved_at = self._clock()
                progress.follow_pass(progress.moved_at)
                self._progress[name] = self._progress.pop(name)
                break
        return self._ready.popleft() if self._ready else None

    def broker_took(self, records: Records) -> None:
        """For a receiver of an earlier release, that is all we can know of a record sent again."""
        for name, progress in self._progress.items():
            if progress.resending and name in self._peers and not self._peers[name].is_exact:
                stop = records.seq + records.count
                if records.group.epoch in self._book.ends:
                    progress.account.settle(records.group.epoch, records.part, records.seq, stop)

    def _capacity(self, parts: "array[int]") -> float:
        if (capacities := self._config.capacities) is None:
            return len(parts)
        return sum(capacities[part] for part in parts if part < len(capacities))

    def parts_of_receivers(self) -> dict[str, "array[int]"]:
        """As in [nodes], and any that have been removed but are still owed."""
        accounts = self._book.accounts
        return {
            name: accounts[name].parts if name in accounts else remote.part_list()
            for name, remote in self._config.nodes
        }

    def stats(self) -> dict[str, dict[str, Any]]:
        """With a [nodes] table, those in it; else all that have reported."""
        listed = self.parts_of_receivers()
        unsettled = [name for name, loss in self._book.losses.items() if loss.lost > loss.accepted]
        names = [*(listed or sorted({*self._peers, *self._progress})), *unsettled]
        return {name: self._describe(name, listed.get(name)) for name in names}

    def _describe(self, name: str, listed: "array[int] | None") -> dict[str, Any]:
        now, peer = self._clock(), self._peers.get(name) or _Peer(0)
        progress, loss = self._progress.get(name), self._book.losses.get(name)
        account = progress and progress.account
        confirms = bool(account and account.binding)
        missing = 0 if confirms and peer.is_exact else peer.missing
        parts = listed if listed is not None else account.parts if account else array("H")
        taken = part_list(peer.parts) if confirms and peer.parts is not None else parts
        untaken = [] if taken == parts else show_parts(_without(parts, taken))
        behind_s = max(3 * self._config.monitor.interval, _MIN_BEHIND_S)
        return {
            "state": self._state(name),
            "confirms": confirms,
            "exact": peer.is_exact,
            "lag": account.lag(self._book.ends) if account else None,
            "behind": bool(progress and now - progress.goal_at > behind_s),
            "catching_up": bool(progress and progress.resending and not progress.vain_passes),
            "unreached": bool(progress and progress.vain_passes > 1),
            "drained": bool(account and account.drained),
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
