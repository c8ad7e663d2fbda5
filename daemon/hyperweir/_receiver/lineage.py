"""Tells a record that is sent again from a new one that got the same `seq`.

A gateway whose state was restored or cloned uses `seq`s again, and may not know it. But each
start of it is a *run* with a random name, and a record always carries the run that made it.
Where a run uses `seq`s that another has had, its records are given an epoch of their own.
"""

from typing import Any

from hyperweir._receiver.position import Position, Stream

_MOST_RUNS = 32  # of a stream


class Lineage:
    def __init__(self, position: Position, saved: list[Any] | None = None) -> None:
        self.changed = False  # for the caller to clear, once it has saved
        self._position = position
        # For each run, oldest first: the epoch that it is handed out under, and its first `seq`.
        self._runs: dict[Stream, dict[str, tuple[str, int]]] = {
            (node, epoch, part): {run: (alias, int(first)) for run, alias, first in runs}
            for node, epoch, part, runs in saved or ()
        }

    def saved(self) -> list[Any]:
        return [
            [*stream, [[run, *place] for run, place in runs.items()]]
            for stream, runs in self._runs.items()
        ]

    def place(self, stream: Stream, run: str, start: int, stop: int) -> Stream:
        """The stream that these records belong to."""
        node, epoch, part = stream
        runs = self._runs.setdefault(stream, {})
        if run in runs:
            alias, first = runs[run]
            successors = [seq for other, seq in runs.values() if other == alias and seq > first]
            if stop <= min(successors, default=stop):
                return node, alias, part
            alias = ""
        else:
            alias = next(reversed(runs.values()))[0] if runs else epoch
        if not alias or start < self._position.next_of((node, alias, part)):
            alias = f"{epoch}_{run}"
            self._position.begin((node, alias, part), start)
        runs.pop(run, None)
        runs[run], self.changed = (alias, start), True
        if len(runs) > _MOST_RUNS:
            del runs[next(iter(runs))]
        return node, alias, part
