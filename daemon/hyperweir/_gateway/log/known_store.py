"""What a gateway remembers of one receiver's store: what it has acked, and what of that is gone."""

from typing import Any

from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import SETS, PositionPage, Reminder

_MAX_EPOCHS = 64  # the loss of earlier ones goes unnoticed; this keeps `stats` small
_MAX_FOREIGN_EPOCHS = 32  # with more, none is taken from a position, so that ours have room
_SPARE_RANGES = 1024  # beside two for each part


class KnownStore:
    """`missing` and `accepted` are parts of `acked`, and have no record in common."""

    def __init__(self, store_id: str) -> None:
        self.id = store_id  # of the store whose acks count now
        self.home_id = store_id  # of the last one that lacked nothing; it wins over any other
        self.acked = SeqSet()  # all that a store of this name has ever shown or acked
        self.missing = SeqSet()  # of that, what its position no longer shows
        self.accepted = SeqSet()  # and what the operator has given up
        self.newest_us = -1  # no record in `acked` has a later time
        self.newest_missing_us = -1
        self.is_unchecked = False  # a reminder has added to `acked` since the last position
        self.changes = 0

    def saved(self) -> dict[str, Any]:
        fields = {key: value for key, value in vars(self).items() if key != "changes"}
        return fields | {key: getattr(self, key).pack() for key in SETS}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "KnownStore":
        store = cls(saved["id"])
        vars(store).update(saved, **{key: SeqSet.unpack(saved[key]) for key in SETS})
        return store

    def note_ack(self, epoch: str, part: int, start: int, stop: int) -> None:
        self.acked.add(epoch, part, start, stop)
        self.changes += 1

    def compare(self, page: PositionPage, parts: int) -> bool:
        """Take in what the store says that it holds. True if more is missing than before."""
        before = self.acked.size, self.missing, self.accepted, self.is_unchecked
        shown = page.seqs
        if len(self.acked.epochs) >= _MAX_FOREIGN_EPOCHS:
            shown = shown.only(self.acked.epochs.__contains__)
        self.acked |= shown
        self.acked.trim(_MAX_EPOCHS, _SPARE_RANGES + 2 * parts)
        self.accepted = (self.accepted - shown) & self.acked
        elsewhere = self.missing.only(lambda epoch: not page.has_epoch(epoch)) & self.acked
        self.missing = elsewhere | (self.acked.only(page.has_epoch) - shown - self.accepted)
        has_grown = bool(self.missing - before[1])
        if has_grown:
            self.newest_missing_us = self.newest_us
        if page.end is None:
            self.is_unchecked = False
            if not self.missing:
                self.home_id = self.id
        self.changes += before != (self.acked.size, self.missing, self.accepted, self.is_unchecked)
        return has_grown

    def recall(self, reminder: Reminder) -> None:
        """Know again what was acked. The store's next position shows what of that is missing."""
        acked = SeqSet.unpack(reminder.acked)
        forgotten = acked - self.acked
        self.is_unchecked |= bool(forgotten)
        self.accepted |= SeqSet.unpack(reminder.accepted) & forgotten
        self.acked = acked | self.acked  # in this order, as the first epochs are trimmed first
        self.newest_us = max(self.newest_us, reminder.newest_us)
        self.changes += 1

    def accept_loss(self) -> None:
        self.accepted |= self.missing
        self.missing = SeqSet()
        self.home_id = self.id
