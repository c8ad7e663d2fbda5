"""Sets of records, by epoch, part and `seq`. A store's *position* is such a set.

Each epoch has one sorted array of edges, as in ranges.py, in which a record is the number
`part << 48 | seq`. So a set takes 16 bytes for each unbroken range, at any number of parts.
"""

import json
import zlib
from array import array
from binascii import a2b_base64, b2a_base64
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import chain

from hyperweir._protocol.ids import split_alias
from hyperweir._protocol.ranges import Span, absent
from hyperweir_core.base import edges as core

_SEQ_BITS = 48  # nine years at a million records a second
MAX_SEQ = (1 << _SEQ_BITS) - 1
MAX_RANGES = 1 << 18  # of a set in a message, whatever it claims: four in each of the most parts
ANY_SIZE = 1 << 26  # as the most ranges, for a set in a file of our own
_RANGE_BYTES = 16
_RANGES_AN_ADD = 200  # a pass over so many ranges takes as long as adding one
_WINDOW_BITS = 9  # zlib's least, so that packing fits a gateway's budget
_EMPTY = array("Q")


class SeqSet:
    """No epoch is listed without records, so equal sets compare equal."""

    def __init__(self, epochs: Iterable[tuple[str, "array[int]"]] = ()) -> None:
        self.epochs = {epoch: edges for epoch, edges in epochs if edges}  # the oldest first

    def __bool__(self) -> bool:
        return bool(self.epochs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SeqSet) and self.epochs == other.epochs

    def __repr__(self) -> str:
        return f"SeqSet({list(self.ranges())})"

    @property
    def size(self) -> int:
        return sum(map(core.size_of, self.epochs.values()))

    @property
    def range_count(self) -> int:
        return sum(map(len, self.epochs.values())) // 2

    @property
    def part_count(self) -> int:
        """Up to the highest part that has a record."""
        return max(((edges[-1] >> _SEQ_BITS) + 1 for edges in self.epochs.values()), default=0)

    def add(self, epoch: str, part: int, start: int, stop: int) -> None:
        if not 0 <= start < stop <= MAX_SEQ:
            return
        edges = self.epochs.setdefault(epoch, array("Q"))
        start |= part << _SEQ_BITS
        stop |= part << _SEQ_BITS
        low = bisect_left(edges, start)
        high = bisect_right(edges, stop)
        edges[low:high] = array("Q", [start] * (low % 2 == 0) + [stop] * (high % 2 == 0))

    def absent(self, epoch: str, part: int, start: int, stop: int) -> list[Span]:
        """The ranges from `start` up to `stop` that are not in the set."""
        base = part << _SEQ_BITS
        spans = absent(self.epochs.get(epoch, _EMPTY), base + start, base + stop)
        return [(first - base, end - base) for first, end in spans]

    def within(self, epoch: str, part: int, start: int, stop: int) -> list[Span]:
        """The ranges from `start` up to `stop` that are in the set."""
        edges = [start, *chain.from_iterable(self.absent(epoch, part, start, stop)), stop]
        return [span for span in zip(edges[::2], edges[1::2], strict=True) if span[0] < span[1]]

    def ranges(self) -> Iterator[tuple[str, int, int, int]]:
        """Each as its epoch, its part, its first `seq` and the one after its last."""
        for epoch, edges in self.epochs.items():
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                yield epoch, start >> _SEQ_BITS, start & MAX_SEQ, stop & MAX_SEQ

    def _with(self, other: "SeqSet", operation: int) -> "SeqSet":
        ours = self.epochs
        theirs = other.epochs
        return SeqSet(
            (name, core.combined(ours.get(name, _EMPTY), theirs.get(name, _EMPTY), operation))
            for name in ours | theirs
        )

    def __or__(self, other: "SeqSet") -> "SeqSet":
        return self._with(other, core.UNION)

    def __and__(self, other: "SeqSet") -> "SeqSet":
        return self._with(other, core.INTERSECTION)

    def __sub__(self, other: "SeqSet") -> "SeqSet":
        return self._with(other, core.DIFFERENCE)

    def update(self, other: "SeqSet") -> None:
        """Like `|`, but in place, and quick where `other` is small."""
        for epoch, edges in other.epochs.items():
            ours = self.epochs.get(epoch, _EMPTY)
            if len(edges) * _RANGES_AN_ADD > len(ours):
                self.epochs[epoch] = core.combined(ours, edges, core.UNION)
            else:
                for added in SeqSet([(epoch, edges)]).ranges():
                    self.add(*added)

    def only(self, has_epoch: Callable[[str], bool]) -> "SeqSet":
        return SeqSet((name, edges) for name, edges in self.epochs.items() if has_epoch(name))

    def with_epochs(self, has_epoch: Callable[[str], bool], other: "SeqSet") -> "SeqSet":
        """With `other` in place of those epochs. One that is new to the set goes in front."""
        new = [name for name in other.epochs if name not in self.epochs]
        return SeqSet(
            (name, other.epochs.get(name, _EMPTY) if has_epoch(name) else self.epochs[name])
            for name in [*new, *self.epochs]
        )

    def is_within(self, max_epochs: int, max_ranges: int) -> bool:
        return len(self.epochs) <= max_epochs and self.range_count <= max_ranges

    def renamed(self, epoch: str, name: str) -> "SeqSet":
        """The `seq`s of that one epoch, under another name."""
        return SeqSet([(name, self.epochs.get(epoch, _EMPTY))])

    def without_runs(self, forks: Container[str] = ()) -> "SeqSet":
        """Of a set whose epochs are aliases. Only the `forks` keep theirs."""
        plain = SeqSet()
        for alias, edges in self.epochs.items():
            plain.update(SeqSet([(alias if alias in forks else split_alias(alias)[0], edges)]))
        return plain

    def last_ranges(self, count: int) -> "SeqSet":
        """Just so many of each part's ranges, the highest ones."""
        return SeqSet(
            (epoch, core.last_of_groups(edges, _SEQ_BITS, count))
            for epoch, edges in self.epochs.items()
        )

    def trim(self, max_epochs: int, max_ranges: int) -> None:
        """Forget the oldest epochs, and then the lowest ranges, to keep within these bounds."""
        excess = 2 * (self.range_count - max_ranges)
        for epoch, edges in list(self.epochs.items()):
            if len(self.epochs) > max_epochs or excess >= len(edges):
                excess -= len(self.epochs.pop(epoch))
            elif excess > 0:
                self.epochs[epoch] = edges[excess:]
                excess = 0

    def pack(self) -> str:
        """As text: a line of JSON that lists the epochs, and then the steps between the edges."""
        if not self.epochs:
            return ""
        packer = zlib.compressobj(6, wbits=_WINDOW_BITS, memLevel=2)
        listed = [[epoch, len(edges)] for epoch, edges in self.epochs.items()]
        pieces = [packer.compress(json.dumps(listed, separators=(",", ":")).encode() + b"\n")]
        for edges in self.epochs.values():
            pieces.append(packer.compress(core.to_steps(edges)))
        return b2a_base64(b"".join(pieces) + packer.flush(), newline=False).decode()

    @classmethod
    def unpack(cls, text: str, max_ranges: int = MAX_RANGES) -> "SeqSet":
        """Raises ValueError, TypeError or OverflowError over what `pack` did not write."""
        if not text:
            return cls()
        unpacker = zlib.decompressobj(_WINDOW_BITS)
        try:
            data = unpacker.decompress(a2b_base64(text), max_ranges * _RANGE_BYTES)
        except zlib.error as error:
            raise ValueError(f"a set of records is damaged: {error}") from None
        at = data.index(b"\n") + 1
        epochs = []
        for epoch, count in json.loads(data[:at]):
            steps = memoryview(data)[at : at + 8 * count]
            if not unpacker.eof or len(steps) != 8 * count:
                raise ValueError("a set of records is damaged")
            epochs.append((str(epoch), core.from_steps(steps)))
            at += 8 * count
        return cls(epochs)
