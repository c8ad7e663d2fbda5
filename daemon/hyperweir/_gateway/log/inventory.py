"""Which records the spool really holds, found by reading it."""

from array import array
from collections.abc import Iterable

from hyperweir._gateway.log.offsets import zeros
from hyperweir._gateway.log.spool import Batch
from hyperweir_core.stream.packing import Packer

NO_SEQ = (1 << 64) - 1  # above every real one


class EpochContents:
    """The `seq`s of one epoch, by part."""

    def __init__(self) -> None:
        self.first = array("Q")
        self.first_unsent = array("Q")
        self.ends = array("Q")
        self.gaps: list[tuple[int, int, int]] = []  # part, start and stop; only damage leaves any

    def widen(self, parts: int) -> None:
        more = max(parts - len(self.ends), 0)
        self.ends += zeros(more)
        self.first += array("Q", [NO_SEQ]) * more
        self.first_unsent += array("Q", [NO_SEQ]) * more

    def note(self, part: int, start: int, stop: int, sent: bool) -> None:
        if part >= len(self.ends):
            self.widen(part + 1)
        if self.first[part] == NO_SEQ:
            self.first[part] = start
        elif start > self.ends[part]:
            self.gaps.append((part, self.ends[part], start))
        if not sent and self.first_unsent[part] == NO_SEQ:
            self.first_unsent[part] = start
        self.ends[part] = stop


class Inventory:
    """The `seq`s in some batches, by epoch, and the last batch of each run."""

    def __init__(self, batches: Iterable[Batch], sent: int) -> None:
        self.epochs: dict[str, EpochContents] = {}
        self.last_of_run: dict[tuple[str, str], int] = {}  # the batch, by epoch and run
        for batch in batches:
            epoch, run, _ = batch.origin
            self.last_of_run[epoch, run] = batch.id
            contents = self.of(epoch)
            for part, start, stop, _ in Packer(batch.body).spans():
                contents.note(part, start, stop, batch.id <= sent)

    def of(self, epoch: str) -> EpochContents:
        if epoch not in self.epochs:
            self.epochs[epoch] = EpochContents()
        return self.epochs[epoch]
