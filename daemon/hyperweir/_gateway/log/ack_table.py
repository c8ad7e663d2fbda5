"""Who is owed which records, and what was given up.

An ack that is forgotten costs only a record sent twice. So the table is synced just before
batches are deleted or its receivers change, and is cached in an unsynced file in between.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import takewhile

from hyperweir._gateway.log.book import Book
from hyperweir._gateway.log.inventory import Inventory
from hyperweir._gateway.log.offsets import Offsets, zeros
from hyperweir._gateway.log.reassignment import Owners, Reassignment
from hyperweir._gateway.log.spool import Batch
from hyperweir._protocol.ids import RecordRange, listed_epoch, split_alias
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import FOLDER, PositionPage
from hyperweir_core.stream.packing import Packer

_NO_BATCH = 1 << 62  # later than any


class AckTable(Book):
    """For each receiver, which records it has acked, and which were given up.

    Every record in the spool after a receiver's cursor is either settled or still owed to it.
    Others may read its fields. Only its own methods change them, so it knows when a sync is due.
    """

    def __init__(self, epoch: str, seqs: "array[int]", copies: Iterable[bytes], last: int) -> None:
        """`seqs` are the live counters of `epoch`. The latest of `copies` that fits is read."""
        super().__init__(**vars(Book.latest(copies, last)))
        self._must_sync = False
        self._cached: object = None  # tells whether it has changed since it was cached
        self.inherited_from: dict[str, list[str]] = {}  # by receiver: each part's former owner
        self._last_of_run: dict[tuple[str, str], int] = {}
        self.ends.pop(epoch, None)
        self.ends[epoch] = seqs
        self._epoch = epoch
        self._epoch_began_at = last

    @property
    def cursor(self) -> int:
        """No receiver is owed anything up to this batch."""
        return min(
            (kept.cursor for kept in self.offsets.values() if kept.holds_spool), default=_NO_BATCH
        )

    @property
    def must_sync(self) -> bool:
        return self._must_sync or self.stores.must_sync

    def synced(self) -> None:
        self._must_sync = self.stores.must_sync = False

    def cache_if_changed(self, cache: Callable[[], bool]) -> None:
        """`cache` returns whether it could."""
        state: list[object] = [(o.changes, o.cursor, o.is_relieved) for o in self.offsets.values()]
        state += [store.changes for store in self.stores]
        if state != self._cached and (state or self._cached) and cache():
            self._cached = state

    def _listed_epoch(self, epoch: str, run: str) -> str:
        return listed_epoch(epoch, run, self.stores.forks)

    # What receivers say.

    def enter_ack(self, name: str, records: RecordRange, is_handing_over: bool) -> None:
        """While a receiver is handing over, its ack counts for its successors too."""
        _, epoch, run, part, start, stop = records
        ends = self.ends.get(epoch)
        if not (ends and 0 <= part < len(ends) and 0 <= start < stop <= ends[part]):
            return
        for store in self.stores.of(name).values():
            store.note_ack(listed_epoch(epoch, run, store.forks), part, start, stop)
        if self.losses.given_up.get(name):
            acked = SeqSet()
            acked.add(self._listed_epoch(epoch, run), part, start, stop)
            self._must_sync |= bool(self.losses.take_back(name, acked))
        for acker in (name, *(self.successors_of(name, part) if is_handing_over else ())):
            if offsets := self.offsets.get(acker):
                offsets.settle(epoch, part, start, stop, must=False)

    def settle(self, name: str, epoch: str, part: int, start: int, stop: int) -> None:
        if name in self.offsets and epoch in self.ends:
            self.offsets[name].settle(epoch, part, start, stop)

    def reach(self, name: str, epoch: str, reached: Iterable[tuple[int, int]]) -> None:
        """Settle each of these parts up to its `seq`."""
        ends = self.ends.get(epoch, ())
        for part, seq in reached:
            if part < len(ends):
                self.settle(name, epoch, part, 0, min(seq, ends[part]))

    def move_cursor(self, name: str, batch: int) -> None:
        self.offsets[name].cursor = max(self.offsets[name].cursor, batch)

    def note_if_relieved(self, name: str, has_capacity: bool, has_pending: bool) -> None:
        offsets = self.offsets[name]
        if has_capacity:
            offsets.is_relieved = False
        elif not (offsets.is_relieved or has_pending):
            offsets.is_relieved = not offsets.lag(self.ends)

    def note_report(self, name: str, newest_us: int, gaps: int) -> None:
        if folder := self.stores.of(name).get(FOLDER):
            folder.newest_us = max(folder.newest_us, newest_us)
        if loss := self.losses.counts.get(name):  # it may have forgotten old gaps
            loss.missing_accepted = min(loss.missing_accepted, gaps)

    def compare(self, name: str, page: PositionPage, parts: int) -> SeqSet | None:
        """Take in a store's position. Returns what it lacks, if that is more than before."""
        if not (store := self.stores.of(name).get(page.kind)):
            return None
        for found in self.losses.take_back(name, page.seqs).ranges():
            store.note_ack(*found)  # even a visitor must answer for these, as they end a loss
            self._must_sync = True
        own_parts = len(self.offsets[name].parts) if name in self.offsets else 0
        share = max(own_parts, -(-parts // len(self.stores.by_name)))
        return store.missing if self.stores.compare(name, page, share) else None

    # Receivers that are only observed.

    def observe(
        self, name: str, parts: "array[int]", epoch: str, reached: Iterable[tuple[int, int]]
    ) -> Offsets:
        """All so far is settled for it, except what lies beyond what it has `reached`."""
        offsets = self.offsets[name] = Offsets(parts, False, 0)
        self._settle_all(offsets)
        if epoch in self.ends:
            floors = offsets.floors[epoch]
            for part, seq in reached:
                if (at := offsets.index(part)) is not None:
                    floors[at] = min(seq, floors[at])
        return offsets

    def pass_epochs_before(self, name: str, later: str) -> None:
        if later in self.ends:
            for epoch in takewhile(later.__ne__, self.ends):
                self.offsets[name].settle_all(epoch, self.ends[epoch])

    def stop_observing(self, *names: str) -> None:
        for name in names:
            if not self.offsets[name].holds_spool:
                del self.offsets[name]
                self._cached = None

    def _settle_all(self, offsets: Offsets) -> None:
        for epoch, seqs in self.ends.items():
            offsets.settle_all(epoch, seqs)

    # What the operator orders.

    def forget(self, name: str) -> None:
        self.stores.forget(name)
        self.losses.forget(name)
        self._must_sync = True

    def accept_losses(self, gaps: Mapping[str, int], absent: Iterable[tuple[str, str]]) -> None:
        """With the gaps that receivers report, and the stores that they now run without."""
        for name, count in gaps.items():
            self.losses.of(name).missing_accepted = count
        for name, kind in absent:
            self.stores.retire(name, kind)
        for store in self.stores:
            store.accept_loss()
        self.losses.accept()
        for offsets in self.offsets.values():
            if not offsets.holds_spool:
                self._settle_all(offsets)
        self._must_sync = True

    # Epochs, and who is owed which parts.

    def end_handover(self) -> None:
        self.inherited_from.clear()

    def begin_epoch(self, epoch: str, last: int) -> None:
        """Call just before the live counters start again for a new `epoch`."""
        live = self.ends[self._epoch]
        self.ends[self._epoch] = live[:]
        self.ends[epoch] = live
        self._epoch = epoch
        self._epoch_began_at = last

    def forget_settled_epochs(self) -> None:
        consumers = self.offsets.values()
        if len(self.ends) > 1 and all(
            offsets.cursor >= self._epoch_began_at for offsets in consumers if offsets.parts
        ):
            self.ends = {self._epoch: self.ends[self._epoch]}
            for offsets in consumers:
                offsets.floors = {self._epoch: offsets.floors_of(self._epoch)}
                offsets.above_floor = {
                    k: v for k, v in offsets.above_floor.items() if k[0] == self._epoch
                }

    def successors_of(self, name: str, part: int) -> list[str]:
        """The receivers that have lately taken this part over from `name`."""
        found = []
        for successor, former_owners in self.inherited_from.items():
            at = self.offsets[successor].index(part) if successor in self.offsets else None
            if at is not None and former_owners[at] == name:
                found.append(successor)
        return found

    def made_here(self, epoch: str, run: str, batch: int) -> bool:
        """Whether this state holds that batch of an earlier run. A restored one may not."""
        return batch <= self._last_of_run.get((epoch, run), 0)

    def close_run(self, run: str, last: int) -> None:
        self._last_of_run.update({(epoch, run): last for epoch in self.ends})

    def assign(
        self,
        owners: Owners,
        parts: int,
        batches_after: Callable[[int], Iterator[Batch]],
        sent: int,
        unowned: Sequence[int] = (),
    ) -> None:
        """Make offsets for each of `owners`, with what its parts are owed."""
        inventory = Inventory(batches_after(min(self.cursor, sent)) if owners else (), sent)
        self._last_of_run = inventory.last_of_run
        change = Reassignment(self, self._epoch, inventory, sent, self._lose)
        assigned = change.offsets_for(owners, parts, unowned)
        observed = {
            name: kept for name, kept in self.offsets.items() if not (kept.holds_spool or owners)
        }
        self.offsets = observed | assigned
        self.inherited_from |= change.inherited_from
        self._must_sync |= _parts_of(change.former) != _parts_of(assigned)

    def _lose(
        self, name: str, offsets: Offsets, listed: str, part: int, start: int, stop: int
    ) -> None:
        """`listed` is the records' epoch, or the alias of their fork."""
        epoch, _ = split_alias(listed)
        spans = offsets.unsettled(epoch, part, start, stop)
        offsets.settle(epoch, part, start, stop)
        if offsets.is_relieved:
            return
        for store in self.stores.of(name).values():  # those are counted as missing already
            spans = [rest for span in spans for rest in store.missing.absent(listed, part, *span)]
        for span in spans:
            self.losses.add(name, listed, part, *span)

    def owe_again(self, name: str, missing: SeqSet, batches: Iterable[Batch]) -> bool:
        """Those of the records that `batches` still have are owed to `name`. False if none are."""
        offsets = self.offsets[name]
        owed = SeqSet()
        for batch in batches:
            epoch, run, _ = batch.origin
            listed = self._listed_epoch(epoch, run)
            if listed not in missing.epochs:
                continue
            # A resend joins batches, and its ack names the last one, which may owe nothing.
            self._last_of_run[epoch, run] = max(self._last_of_run.get((epoch, run), 0), batch.id)
            for part, start, stop, _ in Packer(batch.body).spans():
                spans = missing.within(listed, part, start, stop)
                if spans and offsets.index(part) is not None:
                    offsets.cursor = min(offsets.cursor, batch.id - 1)
                    for span in spans:
                        owed.add(epoch, part, *span)
        for epoch, part, _, stop in owed.ranges():
            self._reopen_epoch(epoch, part, stop)
        for again in owed.ranges():
            offsets.unsettle(*again)
        self._must_sync |= bool(owed)
        return bool(owed)

    def _reopen_epoch(self, epoch: str, part: int, stop: int) -> None:
        """Know these `seq`s as settled again, if their epoch was forgotten for being so."""
        if epoch not in self.ends:
            self.ends = {epoch: zeros(len(self.ends[self._epoch])), **self.ends}
        ends = self.ends[epoch]
        if epoch != self._epoch:
            ends.extend(zeros(max(part + 1 - len(ends), 0)))
            for offsets in self.offsets.values():
                offsets.settle(epoch, part, ends[part], stop)
            ends[part] = max(ends[part], stop)

    def _unacked(
        self, batches: Iterable[Batch]
    ) -> Iterator[tuple[str, Offsets, str, int, int, int]]:
        for batch in batches:
            unacked_by = {
                n: kept
                for n, kept in self.offsets.items()
                if kept.holds_spool and kept.cursor < batch.id
            }
            epoch, run, _ = batch.origin
            if epoch in self.ends:
                for part, start, stop, _ in Packer(batch.body).spans():
                    for name, offsets in unacked_by.items():
                        if offsets.unsettled(epoch, part, start, stop):
                            yield name, offsets, self._listed_epoch(epoch, run), part, start, stop

    def unacked_by(self, batches: Iterable[Batch]) -> set[str]:
        """The receivers that have not confirmed all of these."""
        return {name for name, *_ in self._unacked(batches)}

    def give_up(self, batches: Iterable[Batch], upto: int) -> None:
        """`batches` are those from `cursor` up to that batch. What they owe counts as lost."""
        for unacked in self._unacked(batches):
            self._lose(*unacked)
        for offsets in self.offsets.values():
            if offsets.holds_spool:
                offsets.cursor = max(offsets.cursor, upto)

    def skip(self, epoch: str, part: int, start: int, stop: int) -> None:
        """Nobody is to wait for these records, and they are reported in another way."""
        if epoch in self.ends:
            for offsets in self.offsets.values():
                offsets.settle(epoch, part, start, stop)


def _parts_of(offsets: Mapping[str, Offsets]) -> Owners:
    return {name: kept.parts for name, kept in offsets.items()}
