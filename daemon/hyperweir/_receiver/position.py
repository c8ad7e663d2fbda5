"""How far a receiver has come in each stream, that is each gateway, epoch and part."""

from typing import Any, NamedTuple

Stream = tuple[str, str, int]
_MOST_GAPS = 256  # of a stream, that may yet be filled


class Gap(NamedTuple):
    """`missing` records from `seq` on have not arrived. If they come later, they are delivered."""

    node: str
    epoch: str
    part: int
    seq: int
    missing: int


class Position:
    def __init__(self, saved: list[Any] | None = None) -> None:
        self._next: dict[Stream, int] = {}
        self._gaps: dict[Stream, list[tuple[int, int]]] = {}
        for node, epoch, part, following, gaps in saved or ():
            self._next[node, epoch, part] = int(following)
            self._gaps[node, epoch, part] = [(int(start), int(stop)) for start, stop in gaps]

    def saved(self) -> list[Any]:
        return [[*stream, seq, [*self._gaps.get(stream, ())]] for stream, seq in self._next.items()]

    def next_of(self, stream: Stream) -> int:
        return self._next.get(stream, 0)

    def begin(self, stream: Stream, seq: int) -> None:
        """Nothing before `seq` is missing from a stream that is new."""
        self._next.setdefault(stream, seq)

    def latest(self) -> dict[str, dict[str, Any]]:
        """For each gateway, its newest epoch and the next `seq` of each part."""
        found: dict[str, dict[str, Any]] = {}
        newest = {node: epoch.partition("_")[0] for node, epoch, _ in self._next}
        for (node, epoch, part), seq in self._next.items():
            if epoch.partition("_")[0] == newest[node]:
                found.setdefault(node, {"epoch": newest[node], "next": {}})["next"][part] = seq
        return found

    def advance(self, stream: Stream, start: int, stop: int) -> tuple[list[range], Gap | None]:
        """Take in `start` up to `stop`. Returns those that are new, and the gap before them."""
        following = self._next.get(stream, 0)
        fresh, gap = [], None
        if start < following and self._gaps.get(stream):
            left = []
            for low, high in self._gaps[stream]:
                fresh.append(range(max(low, start), min(high, stop)))
                left += [(low, min(high, start)), (max(low, stop), high)]
            self._gaps[stream] = [(low, high) for low, high in left if low < high]
        elif start > following:
            gap = Gap(*stream, following, start - following)
            self._gaps[stream] = [*self._gaps.get(stream, ()), (following, start)][-_MOST_GAPS:]
        fresh.append(range(max(start, following), stop))
        self._next[stream] = max(following, stop)
        return [span for span in fresh if span], gap
