"""The records that were given up before a receiver had acked them."""

from dataclasses import dataclass

from hyperweir._protocol.seqs import SeqSet

_MAX_LOST_EPOCHS = 64  # whose lost records are listed; the count has them all
_MAX_LOST_RANGES = 4096  # that are listed, as they must fit the budget


@dataclass
class Loss:
    """The counts of one receiver."""

    lost: int = 0  # records that were given up, ever
    accepted: int = 0  # of those, by the operator
    missing_accepted: int = 0  # of the gaps that the receiver itself reports, by the operator


class Losses:
    """By receiver."""

    def __init__(self) -> None:
        self.counts: dict[str, Loss] = {}
        self.given_up: dict[str, SeqSet] = {}  # the lost records that are not yet accepted

    def of(self, name: str) -> Loss:
        return self.counts.setdefault(name, Loss())

    def add(self, name: str, epoch: str, part: int, start: int, stop: int) -> None:
        self.of(name).lost += stop - start
        given_up = self.given_up.setdefault(name, SeqSet())
        given_up.add(epoch, part, start, stop)
        given_up.trim(_MAX_LOST_EPOCHS, _MAX_LOST_RANGES)

    def take_back(self, name: str, arrived: SeqSet) -> SeqSet:
        """Returns those of the records that were counted as lost, and no longer are."""
        found = self.given_up.get(name, SeqSet()) & arrived
        if found:
            self.given_up[name] -= found
            self.of(name).lost -= found.size
        return found

    def accept(self) -> None:
        self.given_up.clear()
        for loss in self.counts.values():
            loss.accepted = loss.lost

    def forget(self, name: str) -> None:
        self.counts.pop(name, None)
        self.given_up.pop(name, None)
