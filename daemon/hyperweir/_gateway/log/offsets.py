"""What one receiver has confirmed."""

from array import array
from bisect import bisect_left
from collections.abc import Mapping

from hyperweir._protocol.ranges import Edges, Span, absent, size_of, with_span, without_span

# Past these, a confirmation beyond a hole is not noted, so its records are sent once more.
_MAX_PARTS_WITH_RANGES = 256
_MAX_RANGES_OF_A_PART = 256  # beyond these bounds, records are merely sent once more
_MAX_RANGES = 1024

Counters = Mapping[str, "array[int]"]  # by epoch: a `seq` for each part


def zeros(count: int) -> "array[int]":
    return array("Q", bytes(8 * count))


class Offsets:
    """A record is *settled* once it is confirmed or given up.

    In each epoch and part, all below a *floor* is settled, and so are some ranges above it.
    """

    def __init__(self, parts: "array[int]", holds_spool: bool, cursor: int) -> None:
        self.parts = parts  # sorted
        self.holds_spool = (
            holds_spool  # whether the spool waits for it; if not, it only measures lag
        )
        self.cursor = cursor  # all its records up to this batch are settled
        # It has no capacity, and is owed only notices of moves. Stats and the book say `drained`.
        self.is_relieved = False
        self.floors: dict[str, array[int]] = {}  # by epoch, in the order of `parts`
        self.above_floor: dict[tuple[str, int], Edges] = {}  # by epoch and part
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
        return absent(self.above_floor.get((epoch, part), ()), start, stop)

    def settle(self, epoch: str, part: int, start: int, stop: int, *, must: bool = True) -> int:
        """Returns how many were not settled before.

        With `must=False`, an out-of-order ack is dropped when the table is full.
        """
        if (at := self.index(part)) is None:
            return 0
        floors = self.floors_of(epoch)
        key = (epoch, part)
        start = max(start, floors[at])
        before = self.above_floor.get(key, ())
        edges = with_span(before, start, stop)
        count = size_of(edges) - size_of(before)
        if not count:
            return 0
        if edges[0] == floors[at]:
            floors[at] = edges[1]
            edges = edges[2:]
        elif len(edges) > len(before) and not (must or self._has_room(before)):
            return 0
        if edges:
            self.above_floor[key] = edges
        elif before:
            del self.above_floor[key]
        self.changes += 1
        return count

    def unsettle(self, epoch: str, part: int, start: int, stop: int) -> None:
        """These records are owed again."""
        at = self.index(part)
        assert at is not None
        floors = self.floors_of(epoch)
        settled = with_span(self.above_floor.pop((epoch, part), ()), 0, floors[at])
        settled = without_span(settled, start, stop)
        floors[at] = 0
        if settled and settled[0] == 0:
            floors[at] = settled[1]
            settled = settled[2:]
        if settled:
            self.above_floor[epoch, part] = settled
        self.changes += 1

    def settle_all(self, epoch: str, seqs: "array[int]") -> None:
        if self.floors.get(epoch) != (floors := self.select(seqs)):
            self.floors[epoch] = floors
            self.changes += 1
            self.above_floor = {
                key: edges for key, edges in self.above_floor.items() if key[0] != epoch
            }

    def _has_room(self, edges: Edges) -> bool:
        return (
            len(edges) < 2 * _MAX_RANGES_OF_A_PART
            and (bool(edges) or len(self.above_floor) < _MAX_PARTS_WITH_RANGES)
            and sum(map(len, self.above_floor.values())) < 2 * _MAX_RANGES
        )

    def select(self, seqs: "array[int]") -> "array[int]":
        """The counters of its parts. An epoch with fewer parts has none for the rest."""
        known = self.parts[: bisect_left(self.parts, len(seqs))]
        return array("Q", map(seqs.__getitem__, known)) + zeros(len(self.parts) - len(known))

    def lag(self, ends: Counters) -> int:
        """How many of its records are not settled."""
        made = sum(sum(self.select(seqs)) for seqs in ends.values())
        settled = sum(map(sum, self.floors.values())) + sum(map(size_of, self.above_floor.values()))
        return made - settled
