"""What a gateway remembers of one receiver's store: what it has acked, and what of that is gone."""

from typing import Any

from hyperweir._protocol.ids import split_alias
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import SETS, PositionPage, Reminder

# These keep `stats` small.
_MAX_EPOCHS = 64
_SPARE_RANGES = 1024  # beside two for each part
_NONE = SeqSet()
_SAVED_SETS = (*SETS, "lent", "recalled", "foreign")


class KnownStore:
    """`missing`, `accepted` and `expired` are parts of `acked`, and have no record in common."""

    def __init__(self, store_id: str) -> None:
        self.id = store_id  # of the store whose acks count now
        self.home_id = store_id  # of the last one that lacked nothing; any other is a visitor
        self.acked = SeqSet()  # all that was acked under this name, or that its home has shown
        self.missing = SeqSet()  # of that, what its position no longer shows
        self.accepted = SeqSet()  # what the operator has given up
        self.expired = SeqSet()  # and what it has deleted by right; no successor is asked for it
        self.visitor_id = ""
        self.lent = SeqSet()  # what only that visitor has acked
        self.compared_id = ""  # of the store whose position we saw last
        self.foreign = SeqSet()  # what that had expired when it came, which excuses nothing here
        self.newest_us = -1  # no record in `acked` has a later time
        self.newest_missing_us = -1
        self.forks: list[str] = []  # that these sets list apart
        self.is_unchecked = False  # we have learnt of acks or forks since the last position
        self.recalled = SeqSet()  # what reminders have told of since then
        self.reminded_of = ""  # the forgotten run whose reminder has come
        self.is_trimmed = False  # `acked` lacks some of what a position has shown
        self.changes = 0

    def saved(self) -> dict[str, Any]:
        fields = {key: value for key, value in vars(self).items() if key != "changes"}
        return fields | {key: getattr(self, key).pack() for key in _SAVED_SETS}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "KnownStore":
        store = cls(saved["id"])
        vars(store).update(saved, **{key: SeqSet.unpack(saved.get(key, "")) for key in _SAVED_SETS})
        return store

    def note_ack(self, epoch: str, part: int, start: int, stop: int) -> None:
        """`epoch` is as these sets list it."""
        if self.id != self.home_id:
            self.visitor_id = self.id
            for span in self.acked.absent(epoch, part, start, stop):
                self.lent.add(epoch, part, *span)
        self.acked.add(epoch, part, start, stop)
        self.changes += 1

    def compare(
        self, page: PositionPage, parts: int, may_be_home: bool = True, notices: SeqSet = _NONE
    ) -> bool:
        """Take in what the store says that it holds. True if more is missing than before.

        It is not asked for `notices`, which are no readings.
        """
        before = self._signs()
        self._set_forks_apart(page)
        was_missing = self.missing
        is_home = self.id == self.home_id
        held = page.seqs - page.expired
        if self.id != self.compared_id:
            elsewhere = self.foreign.only(lambda epoch: not page.has_epoch(epoch))
            self.foreign = elsewhere if is_home else elsewhere | page.expired
        self.foreign -= held
        expired = page.expired - self.foreign
        told = (held | expired | page.lost) if is_home else page.lost
        # An epoch that we do not know goes in front, where it is the first to be forgotten.
        self.acked = told.only(lambda epoch: epoch not in self.acked.epochs) | self.acked | told
        self.accepted -= held | expired
        self.expired = (self.expired - held - page.lost) | (expired & self.acked)
        self.expired |= (notices.only(page.has_epoch) & self.acked) - held - self.accepted
        elsewhere = self.missing.only(lambda epoch: not page.has_epoch(epoch))
        excused = held | self.accepted | self.expired
        self.missing = elsewhere | (self.acked.only(page.has_epoch) - excused)
        self.is_trimmed |= self._trim(parts)
        has_grown = bool(self.missing - was_missing)
        if has_grown:
            self.newest_missing_us = self.newest_us
        if page.end is None:
            self.is_unchecked = False
            self.compared_id = self.id
            self.recalled = SeqSet()
            if may_be_home and not self.missing:
                self.home_id = self.id
        if self.visitor_id == self.home_id:
            self.lent = SeqSet()
        self.changes += before != self._signs()
        return has_grown

    def _set_forks_apart(self, page: PositionPage) -> None:
        """Until now, a fork's records were taken for its epoch's. Move them to their own name."""
        for alias in page.forks or ():
            if alias in self.forks or not page.has_epoch(alias):
                continue
            self.forks.append(alias)
            epoch, _ = split_alias(alias)
            shown = page.seqs | page.lost
            of_fork = shown.renamed(alias, epoch)
            moved = of_fork - shown - self.recalled
            self.acked |= (self.acked & moved).renamed(epoch, alias)
            self._forget(moved)

    def _forget(self, records: SeqSet) -> None:
        for key in _SAVED_SETS:
            setattr(self, key, getattr(self, key) - records)
        self.changes += 1

    def _signs(self) -> tuple[object, ...]:
        sets = self.acked.size, self.missing, self.accepted, self.expired
        return *sets, self.is_unchecked, self.is_trimmed, self.home_id, self.compared_id

    def _trim(self, parts: int) -> bool:
        """Forget the oldest of what is in order, and never a loss. True if any was too much."""
        max_ranges = _SPARE_RANGES + 2 * parts
        losses = self.missing | self.accepted
        kept = self.acked - losses
        if len(kept.epochs) <= _MAX_EPOCHS and kept.range_count <= max_ranges:
            return False
        if kept.range_count > max_ranges:
            kept = kept.last_ranges(max_ranges // (2 * parts))  # so that any one epoch fits
        kept.trim(_MAX_EPOCHS, max_ranges)
        self.acked &= kept | losses
        self.expired &= self.acked
        self.lent &= self.acked
        return True

    def release_visitor(self, shown: SeqSet) -> None:
        """The visitor shows these records under its own name again, and answers for them there."""
        if released := self.lent & shown:
            self._forget(released)

    def recall(self, reminder: Reminder, forgotten_run: str = "") -> None:
        """Know again what was acked. The store's next position shows what of that is missing."""
        acked = SeqSet.unpack(reminder.acked)
        forgotten = acked - self.acked
        self.is_unchecked |= bool(forgotten)
        self.reminded_of = forgotten_run or self.reminded_of
        self.recalled |= acked if forgotten_run else forgotten
        self.accepted |= SeqSet.unpack(reminder.accepted) & forgotten
        self.acked = acked | self.acked  # in this order, as the first epochs are trimmed first
        self.newest_us = max(self.newest_us, reminder.newest_us)
        self.changes += 1

    def accept_loss(self) -> None:
        self.accepted |= self.missing
        self.missing = SeqSet()
        self.home_id = self.id

    def answers_for(self) -> SeqSet:
        """The records that would be missing if the store were gone."""
        return self.acked - self.accepted - self.expired
