"""A hypergraph as a stream of blocks of vertices."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._offline import progress
from hyperweir._offline.scratch import IN_MEMORY_BYTES, Scratch
from hyperweir_core.files import dealing

_STEP = 1 << 19  # pins, between two looks for Ctrl-C


@dataclass
class Block:
    """Vertices in CSR form; `indptr` starts at 0."""

    indptr: Ints
    nets: Ints
    weights: Ints | None = None  # one a vertex
    costs: Ints | None = None  # one a pin
    names: list[str] | None = None
    numbers: Ints | None = None  # of the vertices, in the source's order

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @property
    def total_weight(self) -> int:
        return len(self) if self.weights is None else int(self.weights.sum(dtype=np.int64))

    def each_weight(self) -> Ints:
        return np.ones(len(self), np.int64) if self.weights is None else self.weights

    def owners(self) -> Ints:
        """The vertex of each pin."""
        return np.repeat(np.arange(len(self), dtype=np.int64), sizes_of(self.indptr))

    def pin_numbers(self) -> Ints:
        """The number of each pin's vertex."""
        assert self.numbers is not None
        return np.repeat(self.numbers.astype(np.int64), sizes_of(self.indptr))

    def distinct_pins(self) -> int:
        """A net that a vertex names twice counts once."""
        falls = np.flatnonzero(self.nets[1:] <= self.nets[:-1]) + 1
        if (self.indptr[np.searchsorted(self.indptr, falls)] == falls).all():
            return len(self.nets)  # every row rises
        return int(np.count_nonzero(are_first(self.nets, self.owners())))

    def between(self, start: int, stop: int) -> "Block":
        pins = slice(self.indptr[start], self.indptr[stop])
        return Block(
            self.indptr[start : stop + 1] - self.indptr[start],
            self.nets[pins],
            None if self.weights is None else self.weights[start:stop],
            None if self.costs is None else self.costs[pins],
            self.names and self.names[start:stop],
            None if self.numbers is None else self.numbers[start:stop],
        )

    def pieces(self, size: int) -> Iterator["Block"]:
        """Each has at most so many vertices, and so many pins unless it is a single vertex."""
        start = 0
        while start < len(self):
            fitting = int(np.searchsorted(self.indptr, self.indptr[start] + size, "right")) - 1
            stop = min(max(fitting, start + 1), start + size)
            yield self if stop - start == len(self) else self.between(start, stop)
            start = stop

    def reordered(self, order: Ints) -> "Block":
        """`order` may leave vertices out."""
        degrees = sizes_of(self.indptr)[order]
        indptr = indptr_of(degrees)
        pins = np.repeat(self.indptr[:-1][order] - indptr[:-1], degrees) + np.arange(indptr[-1])
        return Block(
            indptr,
            self.nets[pins],
            None if self.weights is None else self.weights[order],
            None if self.costs is None else self.costs[pins],
            self.names and [self.names[i] for i in order.tolist()],
            None if self.numbers is None else self.numbers[order],
        )


class _KeptBlocks:
    """Blocks that can be read again and again. Only their names stay in memory."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.scratch = Scratch()
        self._places = [
            ([self._keep(a) for a in (b.indptr, _narrowed(b.nets), b.weights, b.costs)], b.names)
            for b in blocks
        ]
        self.scratch.finish()

    def _keep(self, array: Ints | None) -> tuple[int, int, str] | None:
        return None if array is None else (self.scratch.append(array), len(array), array.dtype.str)

    def __iter__(self) -> Iterator[Block]:
        for places, names in self._places:
            indptr, nets, weights, costs = (p and self.scratch.read(*p) for p in places)
            assert indptr is not None and nets is not None
            yield Block(indptr, nets, weights, costs, names)


def _narrowed(nets: Ints) -> Ints:
    return nets.astype(np.uint32) if len(nets) and 0 <= nets.min() <= nets.max() < 1 << 32 else nets


@dataclass
class Hypergraph:
    """A hypergraph, as a stream of blocks of vertices."""

    blocks: Iterable[Block]  # a list if it is all in memory; an iterator can be read only once
    total_weight: int | None = None  # if known before reading
    net_count: int | None = None  # as declared, empty nets included
    vertex_count: int | None = None  # if it has been counted
    first_id: int = 0  # of vertices without names

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.blocks, list)

    @property
    def can_repeat(self) -> bool:
        return not isinstance(self.blocks, Iterator)

    def keep(self) -> None:
        """Let the blocks be read again, from memory or from a temporary file."""
        if not self.can_repeat:
            kept = _KeptBlocks(self.blocks)
            self.blocks = list(kept) if kept.scratch.size <= IN_MEMORY_BYTES else kept

    def count(self) -> int:
        """The vertices. The blocks are kept, unless they can be read again as they are."""
        self.keep()
        if self.vertex_count is None:
            sizes = [(len(block), block.total_weight) for block in self.blocks]
            self.vertex_count = sum(count for count, _ in sizes)
            self.total_weight = sum(weight for _, weight in sizes)
        return self.vertex_count

    def names(self) -> list[str] | None:
        """In the order of the blocks, which must be kept."""
        names: list[str] = []
        for block in self.blocks:
            if block.names is None:
                return None
            names += block.names
        return names or None

    def ids(self) -> Sequence[str | int]:
        """The vertices' names, or else their numbers."""
        count = self.count()
        return self.names() or range(self.first_id, self.first_id + count)

    def numbered(self, label: str, size: int = _STEP) -> Iterator[Block]:
        """A pass that shows its progress, in blocks of limited size that have their `numbers`."""
        done = 0
        for block in self.blocks:
            for piece in block.pieces(size):
                if self.vertex_count:
                    progress.report(label, done, self.vertex_count)
                if piece.numbers is None:
                    piece = replace(piece, numbers=np.arange(done, done + len(piece)))
                done += len(piece)
                yield piece

    def whole(self) -> Block:
        self.blocks = blocks = list(self.blocks)
        if len(blocks) != 1:
            self.blocks = blocks = [_joined(blocks)]
        return blocks[0]


def most_vertices(pins: int) -> int:
    """Where a vertex needs no line, a large number alone must not take the memory."""
    return min((1 << 31) - 1, (1 << 20) + 16 * pins)


def sizes_of(indptr: Ints) -> Ints:
    """As `intp`: on a 32-bit CPU numpy refuses wider counts."""
    return np.diff(indptr).astype(np.intp, copy=False)


def indptr_of(degrees: Ints) -> Ints:
    return np.concatenate(([0], np.cumsum(degrees, dtype=np.int64)))


def join(arrays: list[Ints]) -> Ints:
    return np.concatenate(arrays) if arrays else np.zeros(0, np.int64)


def _joined(blocks: list[Block]) -> Block:
    nets = [block.nets for block in blocks]
    if len({own.dtype for own in nets}) > 1:  # numpy would make floats of some mixtures
        nets = [own.astype(np.uint64) for own in nets]
    joined = Block(indptr_of(join([np.diff(block.indptr) for block in blocks])), join(nets))
    if any(block.weights is not None for block in blocks):
        joined.weights = join([block.each_weight() for block in blocks])
    if blocks and blocks[0].costs is not None:
        joined.costs = join([block.costs for block in blocks if block.costs is not None])
    if blocks and blocks[0].names is not None:
        joined.names = [name for block in blocks for name in block.names or ()]
    return joined


def first_places(wide: Ints, narrow: Ints) -> Ints:
    """For each pair of a 64-bit and a 32-bit number, the index at which it first occurs."""
    pairs = np.ascontiguousarray(wide, np.uint64), np.ascontiguousarray(narrow, np.uint32)
    return np.frombuffer(dealing.first_places(*pairs), np.int32)


def are_first(wide: Ints, narrow: Ints) -> Ints:
    return np.equal(first_places(wide, narrow), np.arange(len(wide), dtype=np.int32))


def edge_ids(here: Ints, there: Ints) -> Ints:
    """The same for both directions of an edge."""
    ends = np.minimum(here, there).astype(np.int64), np.maximum(here, there).astype(np.int64)
    return np.asarray(ends[0] << 32 | ends[1])


def asymmetry_of(here: Ints, there: Ints) -> int:
    """A checksum modulo 2**64 in which an edge's two directions cancel."""
    mixed = edge_ids(here, there).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xD1342543DE82EF95)
    return int(mixed[here < there].sum()) - int(mixed[here >= there].sum())
