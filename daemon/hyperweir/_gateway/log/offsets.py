"""What one receiver has confirmed."""

from array import array
from bisect import bisect_left
from collections.abc import Mapping

from hyperweir._protocol.ranges import Edges, Span, absent, size_of, with_span

# Past these, a confirmation beyond a hole is not noted, so its records are sent once more.
_MAX_PARTS_WITH_ISLANDS = 256
_MAX_ISLANDS_OF_A_PART = 256  # beyond these bounds, records are merely sent once more
_MAX_ISLANDS = 1024

Counters = Mapping[str, "array[int]"]  # by epoch: a `seq` for each part


def zeros(count: int) -> "array[int]":
    return array("Q", bytes(8 * count))


class Account:
    """A record is *settled* once it is confirmed or given up.

    In each epoch and part, all below a *floor* is settled, and so are some *islands* above it.
    """

    def __init__(self, parts: "array[int]", binding: bool, cursor: int) -> None:
        self.parts = parts  # sorted
        self.binding = binding  # whether the spool waits for it; if not, it only measures lag
        self.cursor = cursor  # all its records up to this batch are settled
        self.drained = False  # all that it is still owed are notices of moves
        self.floors: dict[str, array[int]] = {}  # by epoch, in the order of `parts`
        self.islands: dict[tuple[str, int], Edges] = {}  # by epoch and part
        self.changes = 0  # tells whether what was worked out from it still holds

    def index(self, part: int) -> int | None:
        at = bisect_left(self.parts, part)
        return at if at < len(self.parts) and self.parts[at] == part else None

    def floors_of(self, epoch: str) -> "array[int]":
        if epoch not in self.floors:
            self.floors[epoch] = zeros(len(self.parts))
        return self.floors[epoch]

    def unsettled(self, epoch: str, part: int, start: int, stop: int) -> list[Span]:
        if (at := self.index(part)) is None:
            return []
        start = max(start, self.floors_of(epoch)[at])
        return absent(self.islands.get((epoch, part), ()), start, stop)

    def settle(self, epoch: str, part: int, start: int, stop: int, *, must: bool = True) -> int:
        """Returns how many were not settled before. Unless it `must`, it may note nothing."""
        if (at := self.index(part)) is None:
            return 0
        floors, key = self.floors_of(epoch), (epoch, part)
        start, before = max(start, floors[at]), self.islands.get(key, ())
        edges = with_span(before, start, stop)
        count = size_of(edges) - size_of(before)
        if not count:
            return 0
        if edges[0] == floors[at]:
            floors[at], edges = edges[1], edges[2:]
        elif len(edges) > len(before) and not (must or self._has_room(before)):
            return 0
        if edges:
            self.islands[key] = edges
        elif before:
            del self.islands[key]
        self.changes += 1
        return count

    def settle_all(self, epoch: str, seqs: "array[int]") -> None:
        if self.floors.get(epoch) != (floors := self.own_of(seqs)):
            self.floors[epoch], self.changes = floors, self.changes + 1
            self.islands = {key: edges for key, edges in self.islands.items() if key[0] != epoch}

    def _has_room(self, own: Edges) -> bool:
        return (
            len(own) < 2 * _MAX_ISLANDS_OF_A_PART
            and (bool(own) or len(self.islands) < _MAX_PARTS_WITH_ISLANDS)
            and sum(map(len, self.islands.values())) < 2 * _MAX_ISLANDS
        )

    def own_of(self, seqs: "array[int]") -> "array[int]":
        """The counters of its parts. An epoch with fewer parts has none for the rest."""
        known = self.parts[: bisect_left(self.parts, len(seqs))]
        return array("Q", map(seqs.__getitem__, known)) + zeros(len(self.parts) - len(known))

    def lag(self, ends: Counters) -> int:
        """How many of its records are not settled."""
        made = sum(sum(self.own_of(seqs)) for seqs in ends.values())
        settled = sum(map(sum, self.floors.values())) + sum(map(size_of, self.islands.values()))
        return made - settled
