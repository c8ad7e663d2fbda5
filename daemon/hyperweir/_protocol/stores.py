"""What a receiver says of its stores, and what a gateway says that it knows of them.

A *store*, here, is anything that keeps records and has an id and a position: the folder of
`store`, or the table of `postgres`. A receiver has at most one of each kind.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hyperweir._protocol.ids import split_alias
from hyperweir._protocol.past import with_forks
from hyperweir._protocol.seqs import SeqSet

FOLDER, POSTGRES = KINDS = "store", "postgres"
SETS = "acked", "missing", "accepted", "expired"  # that a gateway lists for each store
RETIRED = b"retired"  # as a receiver's state: all else that the broker retains of it is void
UNKNOWN_ID = ""  # of a store that cannot be reached yet
_EPOCHS_A_PAGE = 64  # so that a page fits a small packet,
_RANGES_A_PAGE = 4096  # and a page ends with the epoch that brings it to this many
MAX_REPORT_BYTES = 64 << 10  # that every gateway can read
_MAX_ID_CHARACTERS = 32


class Position(NamedTuple):
    """What a store says of its records."""

    seqs: SeqSet  # those that it holds, and the expired ones
    expired: SeqSet = SeqSet()
    lost: SeqSet = SeqSet()  # in files of its own that are damaged or gone
    forks: Sequence[str] = ()  # that these sets list apart


class PositionPage(NamedTuple):
    """A position, for the epochs whose names are from `first` up to `end`."""

    kind: str
    first: str
    end: str | None  # None on the last page
    seqs: SeqSet
    expired: SeqSet = SeqSet()
    lost: SeqSet = SeqSet()
    forks: Sequence[str] | None = None  # None from release 0.5.0, which knows of none

    def has_epoch(self, epoch: str) -> bool:
        return self.first <= epoch and (self.end is None or epoch < self.end)

    def as_fields(self) -> dict[str, Any]:
        """For a report. Earlier gateways take a `position` of just four items."""
        position = [self.kind, self.first, self.end, self.seqs.pack()]
        sets = {"expired": self.expired.pack(), "lost": self.lost.pack()}
        return {"position": position, **sets, "forks": self.forks}

    @classmethod
    def read(cls, report: Any) -> "PositionPage":
        kind, first, end, seqs = report["position"]
        expired, lost = (SeqSet.unpack(report.get(key, "")) for key in ("expired", "lost"))
        forks = with_forks([], report["forks"]) if "forks" in report else None
        return cls(
            str(kind), str(first), end and str(end), SeqSet.unpack(seqs), expired, lost, forks
        )


class Reminder(NamedTuple):
    """What a gateway once knew of a store, as another receiver has kept it. The sets are packed."""

    gateway: str
    receiver: str
    kind: str
    acked: str
    accepted: str
    newest_us: int

    @classmethod
    def read(cls, fields: Any) -> "Reminder":
        gateway, receiver, kind, acked, accepted, newest_us = fields
        return cls(
            str(gateway), str(receiver), str(kind), str(acked), str(accepted), int(newest_us)
        )


def pages_of(kind: str, position: Position) -> Iterator[PositionPage]:
    starts = [""]
    previous = ""
    epochs = ranges = 0
    for epoch, edges in sorted((position.seqs | position.lost).epochs.items()):
        plain, _ = split_alias(epoch)  # an epoch and its forks are on one page
        if (epochs >= _EPOCHS_A_PAGE or ranges >= _RANGES_A_PAGE) and plain > previous:
            starts.append(plain)
            epochs = ranges = 0
        previous = epoch
        epochs += 1
        ranges += len(edges) // 2
    for first, end in zip(starts, [*starts[1:], None], strict=True):
        page = PositionPage(kind, first, end, SeqSet())
        seqs, expired, lost = (whole.only(page.has_epoch) for whole in position[:3])
        yield PositionPage(kind, first, end, seqs, expired, lost, position.forks)


def read_ids(fields: Any) -> dict[str, str]:
    """By kind."""
    return {kind: str(fields[kind])[:_MAX_ID_CHARACTERS] for kind in KINDS if kind in fields}


def differing_kinds(known: dict[str, str], reported: dict[str, str]) -> list[str]:
    """The kinds for which a receiver does not have the known store."""
    return [kind for kind in known if reported.get(kind) not in (known[kind], UNKNOWN_ID)]
