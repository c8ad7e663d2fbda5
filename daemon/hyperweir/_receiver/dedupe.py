"""Which records a receiver has had.

What is forgotten to keep this small can only let a very old record in twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.ranges import Edges, absent, size_of, spans_of, with_span, without_span
from hyperweir._protocol.seqs import SeqSet
from hyperweir._public import public

_MAX_HOLES = 256  # in a part
_MAX_DETAILED_RUNS = 8  # of an epoch; of earlier ones only the names are kept,
_MAX_RUNS = 1024  # and only so many
# Of a gateway.
_MAX_DETAILED_EPOCHS = 4
_MAX_EPOCHS = 128
_MAX_ENTRIES = 1 << 16  # parts, over all epochs and runs but the latest of each gateway
_MAX_GATEWAYS = 256  # that are remembered, so that the position stays small

Seqs = dict[int, Edges]  # by part


@public
class Gap(NamedTuple):
    """`missing` records from `seq` on have not arrived. If they come later, they are delivered."""

    node: str
    epoch: str
    part: int
    seq: int
    missing: int


class Latest(NamedTuple):
    """A gateway's latest epoch."""

    node: str
    epoch: str
    seqs: Seqs
    missing: int  # over all its epochs


@dataclass
class _Epoch:
    """The records that have come in one epoch of one gateway."""

    seqs: Seqs = field(default_factory=dict)  # of all runs
    unnamed: Seqs = field(default_factory=dict)  # those whose run is not known
    runs: dict[str, Seqs | None] = field(default_factory=dict)  # None if `seqs` stands in
    missing: int = 0  # in holes that no gateway has promised to fill
    promised: bool = True  # whether the gateway now sends again what we do not confirm


def _holes(edges: Edges) -> int:
    return edges[-1] - size_of(edges) if edges else 0


def _bounded(edges: Edges, floor: int | None) -> Edges:
    """Fills the oldest hole if there are too many, unless it is still to be sent."""
    crowded = len(edges) > 2 * _MAX_HOLES and (floor is None or edges[2] <= floor)
    return edges[:1] + edges[3:] if crowded else edges


class Deduplicator:
    """Tells new records from those that the receiver has had, in bounded memory."""

    def __init__(self) -> None:
        self._gateways: dict[str, dict[str, _Epoch]] = {}  # both with the latest last

    def node_of(self, node: str, epoch: str, run: str) -> str:
        """The name that this run first came under. A gateway may be renamed with records unsent."""
        known = self._gateways.get(node, {}).get(epoch)
        if run and not (known and run in known.runs):
            for other, epochs in self._gateways.items():
                if epoch in epochs and run in epochs[epoch].runs:
                    return other
        return node

    def _epoch(self, node: str, name: str, is_latest: bool) -> _Epoch:
        epochs = self._gateways[node] = self._gateways.pop(node, {})
        if name not in epochs:
            latest = next(reversed(epochs), name)
            epochs[name] = _Epoch()
            if not is_latest:
                epochs[latest] = epochs.pop(latest)
            self._prune()
        elif is_latest:
            epochs[name] = epochs.pop(name)
        return epochs[name]

    def fresh(self, ids: RecordRange) -> list[RecordRange]:
        """Those of the records that are new, each with the epoch that the output gives it."""
        epoch = self._gateways.get(ids.node, {}).get(ids.epoch) or _Epoch()
        taken = epoch.seqs.get(ids.part, ())
        of_run = epoch.runs.get(ids.run, {}) if ids.run else None
        if of_run is None or not taken or ids.start >= taken[-1]:
            return [ids.between(*span) for span in absent(taken, ids.start, ids.stop)]
        had = of_run.get(ids.part, ())
        for span in spans_of(epoch.unnamed.get(ids.part, ())):
            had = with_span(had, *span)
        found = []
        for start, stop in absent(had, ids.start, ids.stop):
            for free_start, free_stop in absent(taken, start, stop):
                found.append(ids.between(start, free_start).aliased())
                found.append(ids.between(free_start, free_stop))
                start = free_stop
            found.append(ids.between(start, stop).aliased())
        return [records for records in found if records.size]

    def is_crowded(self, ids: RecordRange, floor: int) -> bool:
        """Whether this would leave one hole too many. It is then better sent again later."""
        epoch = self._gateways.get(ids.node, {}).get(ids.epoch)
        edges = epoch.seqs.get(ids.part, ()) if epoch else ()
        if len(edges) < 2 * _MAX_HOLES or ids.start <= floor:
            return False
        return len(_bounded(with_span(edges, ids.start, ids.stop), floor)) > len(edges)

    def take(self, ids: RecordRange, floor: int | None, is_latest: bool = True) -> Gap | None:
        """A `floor` promises that the gateway will send all from there on that we lack."""
        epoch = self._epoch(ids.node, ids.epoch, is_latest)
        epoch.promised = floor is not None
        expected = max(epoch.seqs.get(ids.part, (0,))[-1], floor or 0)
        self._add(epoch, ids, floor)
        missing = ids.start - expected
        return Gap(ids.node, ids.epoch, ids.part, expected, missing) if missing > 0 else None

    def retake(self, ids: RecordRange, promised: bool | None = None) -> None:
        """What was taken before a restart."""
        epoch = self._epoch(ids.node, ids.epoch, True)
        epoch.promised = epoch.promised if promised is None else promised
        self._add(epoch, ids, 0 if epoch.promised else None)

    def _add(self, epoch: _Epoch, ids: RecordRange, floor: int | None) -> None:
        part = ids.part
        before = epoch.seqs.get(ids.part, ())
        after = with_span(before, ids.start, ids.stop)
        if (more := _holes(after) - _holes(before)) < 0 or not epoch.promised:
            epoch.missing = max(epoch.missing + more, 0)
        after = epoch.seqs[part] = _bounded(after, floor)
        if ids.run and ids.run not in epoch.runs:
            epoch.runs[ids.run] = {}
            self._prune()
        if not ids.run:
            for span in absent(before, ids.start, ids.stop):
                epoch.unnamed[part] = _bounded(with_span(epoch.unnamed.get(part, ()), *span), floor)
        elif (of_run := epoch.runs[ids.run]) is not None:
            edges = _bounded(with_span(of_run.get(part, ()), ids.start, ids.stop), floor)
            of_run[part] = after if edges == after else edges

    def _prune(self) -> None:
        for node in list(self._gateways)[:-_MAX_GATEWAYS]:
            del self._gateways[node]
        room = _MAX_ENTRIES
        for epochs in reversed(self._gateways.values()):
            for age, (name, epoch) in enumerate(list(reversed(epochs.items()))):
                detailed = _MAX_DETAILED_RUNS if age < _MAX_DETAILED_EPOCHS else 1
                for run_age, (run, of_run) in enumerate(list(reversed(epoch.runs.items()))):
                    room -= len(of_run or ()) if run_age else 0
                    if run_age >= _MAX_RUNS:
                        del epoch.runs[run]
                    elif run_age >= detailed or (run_age and room < 0):
                        epoch.runs[run] = None
                room -= len(epoch.seqs) if age > 1 else 0
                if age >= _MAX_EPOCHS or (age > 1 and room < 0):
                    del epochs[name]

    def seqs(self) -> SeqSet:
        """All that it takes for copies."""
        found = SeqSet()
        for epochs in self._gateways.values():
            for name, epoch in epochs.items():
                for part, edges in epoch.seqs.items():
                    for span in spans_of(edges):
                        found.add(name, part, *span)
        return found

    def forget(self, lost: SeqSet) -> None:
        """Take these records as new if they come again."""
        for name, part, start, stop in lost.ranges():
            for epochs in self._gateways.values():
                if not (epoch := epochs.get(name)):
                    continue
                for table in filter(None, [epoch.seqs, epoch.unnamed, *epoch.runs.values()]):
                    if edges := without_span(table.pop(part, ()), start, stop):
                        table[part] = edges

    def latest(self) -> Iterator[Latest]:
        for node, epochs in self._gateways.items():
            name = next(reversed(epochs))
            missing = sum(epoch.missing for epoch in epochs.values())
            yield Latest(node, name, epochs[name].seqs, missing)

    def saved(self) -> Iterator[dict[str, Any]]:
        for node, epochs in self._gateways.items():
            for name, epoch in epochs.items():
                runs = [
                    [run, of_run] if of_run is not None else run
                    for run, of_run in epoch.runs.items()
                ]
                yield {"node": node, "epoch": name, **vars(epoch), "runs": runs}

    def restore(self, saved: dict[str, Any]) -> None:
        """One of those that `saved` gave, after a trip through JSON."""

        def seqs(table: dict[str, list[int]]) -> Seqs:
            return {int(part): tuple(map(int, edges)) for part, edges in table.items()}

        epoch = _Epoch(seqs(saved["seqs"]), seqs(saved["unnamed"]))
        epoch.missing = int(saved["missing"])
        epoch.promised = bool(saved["promised"])
        for run in saved["runs"]:
            epoch.runs.update({run: None} if isinstance(run, str) else {run[0]: seqs(run[1])})
        self._gateways.setdefault(saved["node"], {})[saved["epoch"]] = epoch
