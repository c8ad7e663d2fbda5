"""Works out what each receiver is owed, at a start and when parts change hands."""

from array import array
from bisect import insort
from collections.abc import Callable, Mapping, Sequence

from hyperweir._gateway.log.book import Book
from hyperweir._gateway.log.inventory import Inventory
from hyperweir._gateway.log.offsets import Offsets, zeros

Owners = Mapping[str, "array[int]"]  # the parts of each receiver
# Gives up the records of an epoch and a part, from one `seq` up to another, for a receiver.
Lose = Callable[[str, Offsets, str, int, int, int], None]


class Reassignment:
    """A part goes on from its former offsets. Where it had none, the unsent records are owed."""

    def __init__(self, book: Book, epoch: str, inventory: Inventory, sent: int, lose: Lose) -> None:
        """`inventory` is of the batches that anyone may be owed. `epoch` is the live one."""
        self._book = book
        self._epoch = epoch
        self._inventory = inventory
        self._sent = sent
        self._lose = lose
        self.former = {name: kept for name, kept in book.offsets.items() if kept.holds_spool}
        self.inherited_from: dict[str, list[str]] = {}  # by receiver: each part's former owner

    def offsets_for(self, owners: Owners, parts: int, unowned: Sequence[int]) -> dict[str, Offsets]:
        self._take_ends(parts)
        assigned = self._with_removed_parts(owners, parts, unowned)
        return {name: self._inherit(name, assigned) for name in assigned}

    def _take_ends(self, parts: int) -> None:
        """Make the counters of the earlier epochs cover every part, and all that the spool has."""
        ends = self._book.ends
        inventory = self._inventory
        live = ends.pop(self._epoch)
        for epoch in inventory.epochs:
            if epoch != self._epoch:
                ends.setdefault(epoch, array("Q"))
        owned = (kept.parts[-1] + 1 for kept in self._book.offsets.values() if kept.parts)
        held = (len(contents.ends) for contents in inventory.epochs.values())
        width = max(parts, len(live), *owned, *held, *map(len, ends.values()))
        for epoch, seqs in ends.items():
            inventory.of(epoch).widen(width)
            ends[epoch] = array("Q", map(max, seqs + zeros(width), inventory.of(epoch).ends))
        inventory.of(self._epoch).widen(width)
        ends[self._epoch] = live

    def _with_removed_parts(self, owners: Owners, parts: int, unowned: Sequence[int]) -> Owners:
        """A part that is gone, or is in `unowned`, still has an owner until it is settled."""
        inventory = self._inventory
        assigned = {name: held_parts[:] for name, held_parts in owners.items()}
        if not owners:
            return assigned
        for part in [*unowned, *range(parts, len(inventory.of(self._epoch).ends))]:
            ends = {e: seqs[part] for e, seqs in self._book.ends.items() if part < len(seqs)}
            unacked_by = [
                name
                for name, offsets in self.former.items()
                if any(offsets.unsettled(epoch, part, 0, end) for epoch, end in ends.items())
                and not offsets.is_relieved
            ]
            has_unsent = any(inventory.of(e).first_unsent[part] < end for e, end in ends.items())
            if unacked_by or has_unsent:
                owner = next(name for name in (*unacked_by, *assigned) if name in assigned)
                insort(assigned[owner], part)
        return assigned

    def _inherit(self, name: str, assigned: Owners) -> Offsets:
        former = self.former
        offsets = Offsets(assigned[name], True, self._sent)
        same = name in former and former[name].parts == offsets.parts
        offsets.is_relieved = same and former[name].is_relieved
        # Its own offsets count first, then those of a receiver that has left.
        names = sorted(former, key=lambda other: (other != name, other in assigned))
        sources = self.inherited_from[name] = []
        for part in offsets.parts:
            source = next((other for other in names if former[other].index(part) is not None), "")
            sources.append(source)
            for epoch, ends in self._book.ends.items():
                end = ends[part] if part < len(ends) else 0
                held = self._inventory.of(epoch)
                if not source:
                    offsets.settle(epoch, part, 0, min(held.first_unsent[part], end))
                    continue
                offsets.cursor = min(offsets.cursor, former[source].cursor)
                settled = 0
                for start, stop in (*former[source].unsettled(epoch, part, 0, end), (end, end)):
                    offsets.settle(epoch, part, settled, start)
                    settled = stop
                self._lose(name, offsets, epoch, part, 0, min(held.first[part], end))
                self._lose(name, offsets, epoch, part, held.ends[part], end)
        for epoch, held in self._inventory.epochs.items():
            for gap in held.gaps:
                self._lose(name, offsets, epoch, *gap)
        return offsets
