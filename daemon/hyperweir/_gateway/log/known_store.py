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
_UNSAVED = "changes", "_packed"


class KnownStore:
    """`missing`, `accepted` and `expired` are parts of `acked`, and have no record in common."""

    def __init__(self, store_id: str) -> None:
        self.id = store_id  # of the store whose acks count now
        self.home_id = store_id  # of the last one that lacked nothing; any other is a visitor
        # In `acked`, the first epochs are the first to be forgotten.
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
        self._packed: tuple[int, dict[str, str]] = -1, {}  # the sets, as of so many changes

    def saved(self) -> dict[str, Any]:
        if self._packed[0] != self.changes:
            self._packed = self.changes, {key: getattr(self, key).pack() for key in _SAVED_SETS}
        fields = {key: value for key, value in vars(self).items() if key not in _UNSAVED}
        return fields | self._packed[1]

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

        It answers for so many `parts`. It is not asked for `notices`, which are no readings.
        """
        before = self._signs()
        self._set_forks_apart(page)
        has_grown = self._take_page(page, notices.only(page.has_epoch))
        self.is_trimmed |= self._trim(parts)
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

    def _take_page(self, page: PositionPage, notices: SeqSet) -> bool:
        """Only the page's epochs are worked on, as a copy of all would not fit the budget."""
        acked, was_missing, accepted, expired, foreign = (
            seqs.only(page.has_epoch)
            for seqs in (self.acked, self.missing, self.accepted, self.expired, self.foreign)
        )
        is_home = self.id == self.home_id
        held = page.seqs - page.expired
        if self.id != self.compared_id:
            foreign = SeqSet() if is_home else page.expired
        foreign -= held
        vouched = page.seqs - foreign
        acked |= (vouched | page.lost) if is_home else page.lost
        accepted -= vouched
        expired = (expired - page.lost) | ((vouched | (notices - accepted)) & acked)
        expired -= held
        missing = acked - held - accepted - expired
        self.acked = self.acked.with_epochs(page.has_epoch, acked)
        self.missing = self.missing.with_epochs(page.has_epoch, missing)
        self.accepted = self.accepted.with_epochs(page.has_epoch, accepted)
        self.expired = self.expired.with_epochs(page.has_epoch, expired)
        self.foreign = self.foreign.with_epochs(page.has_epoch, foreign)
        return bool(missing - was_missing)

    def _set_forks_apart(self, page: PositionPage) -> None:
        """Until now, a fork's records were taken for its epoch's. Move them to their own name."""
        for alias in page.forks or ():
            if alias in self.forks or not page.has_epoch(alias):
                continue
            self.forks.append(alias)
            epoch, _ = split_alias(alias)
            shown = page.seqs | page.lost
            of_fork = shown.renamed(alias, epoch)
            self.acked |= (self.acked & of_fork).renamed(epoch, alias)
            self._forget(of_fork - shown - self.recalled)

    def _forget(self, records: SeqSet) -> None:
        for key in _SAVED_SETS:
            setattr(self, key, getattr(self, key) - records)
        self.changes += 1

    def _signs(self) -> tuple[object, ...]:
        sets = [getattr(self, key) for key in _SAVED_SETS]
        return *sets, self.is_unchecked, self.is_trimmed, self.home_id, self.compared_id

    def _trim(self, parts: int) -> bool:
        """Forget the oldest of what is in order, and never a loss. True if any was too much."""
        max_ranges = _SPARE_RANGES + 2 * parts
        if self.acked.is_within(_MAX_EPOCHS, max_ranges):
            return False
        losses = self.missing | self.accepted
        kept = self.acked - losses if losses else SeqSet(self.acked.epochs.items())
        if kept.is_within(_MAX_EPOCHS, max_ranges):
            return False
        if kept.range_count > max_ranges:
            kept = kept.last_ranges(max_ranges // (2 * parts))  # so that any one epoch fits
        kept.trim(_MAX_EPOCHS, max_ranges)
        self.acked = self.acked & (kept | losses) if losses else kept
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
        # A position tells no order, and may have come first. Our latest epoch stays the last.
        latest = list(self.acked.epochs)[-1:]
        self.acked |= acked
        for epoch in [*acked.epochs, *latest]:
            self.acked.epochs[epoch] = self.acked.epochs.pop(epoch)
        self.newest_us = max(self.newest_us, reminder.newest_us)
        self.changes += 1

    def accept_loss(self) -> None:
        self.accepted |= self.missing
        self.missing = SeqSet()
        self.home_id = self.id
        self.changes += 1

    def answers_for(self) -> SeqSet:
        """The records that would be missing if the store were gone."""
        return self.acked - self.accepted - self.expired
