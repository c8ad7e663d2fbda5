"""A hypergraph as a stream of blocks of vertices."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir_core.files.numbers import deal

_STEP = 1 << 20  # pins, between two looks for Ctrl-C


@dataclass
class Block:
    """Vertices in CSR form; `indptr` starts at 0."""

    indptr: Ints
    nets: Ints
    weights: Ints | None = None  # one a vertex
    costs: Ints | None = None  # one a pin
    names: list[str] | None = None

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @property
    def total_weight(self) -> int:
        return len(self) if self.weights is None else int(self.weights.sum(dtype=np.int64))

    def owners(self) -> Ints:
        """The vertex of each pin."""
        return np.repeat(np.arange(len(self), dtype=np.int64), sizes_of(self.indptr))

    def reordered(self, order: Ints) -> "Block":
        degrees = sizes_of(self.indptr)[order]
        indptr = indptr_of(degrees)
        pins = np.repeat(self.indptr[:-1][order] - indptr[:-1], degrees) + np.arange(indptr[-1])
        return Block(
            indptr,
            self.nets[pins],
            None if self.weights is None else self.weights[order],
            None if self.costs is None else self.costs[pins],
            self.names and [self.names[i] for i in order.tolist()],
        )


@dataclass
class Hypergraph:
    """A hypergraph, as a stream of blocks of vertices."""

    blocks: Iterable[Block]  # a list if it is all in memory; else it can be read once
    total_weight: int | None = None  # if known before reading
    net_count: int | None = None  # as declared, empty nets included

    def whole(self) -> Block:
        self.blocks = blocks = list(self.blocks)
        if len(blocks) != 1:
            self.blocks = blocks = [_joined(blocks)]
        return blocks[0]


def sizes_of(indptr: Ints) -> Ints:
    """As `intp`: on a 32-bit CPU numpy refuses wider counts."""
    return np.diff(indptr).astype(np.intp, copy=False)


def indptr_of(degrees: Ints) -> Ints:
    return np.concatenate(([0], np.cumsum(degrees, dtype=np.int64)))


def join(arrays: list[Ints]) -> Ints:
    return np.concatenate(arrays) if arrays else np.zeros(0, np.int64)


def _joined(blocks: list[Block]) -> Block:
    joined = Block(
        indptr_of(join([np.diff(b.indptr) for b in blocks])), join([b.nets for b in blocks])
    )
    if any(block.weights is not None for block in blocks):
        ones = np.ones(max(map(len, blocks)), np.int64)
        joined.weights = join([ones[: len(b)] if b.weights is None else b.weights for b in blocks])
    if blocks and blocks[0].costs is not None:
        joined.costs = join([block.costs for block in blocks if block.costs is not None])
    if blocks and blocks[0].names is not None:
        joined.names = [name for block in blocks for name in block.names or ()]
    return joined


def from_pins(count: int, vertices: Ints, nets: Ints, costs: Ints | None = None) -> Block:
    """Transpose pins given in any order. Vertices are 0-based and below `count`."""
    indptr = indptr_of(np.bincount(vertices.astype(np.intp), minlength=count))
    order = np.empty(len(vertices), np.int64)
    free = indptr[:-1].copy()
    for start in range(0, len(vertices), _STEP):
        deal(vertices[start : start + _STEP].astype(np.int64), start, free, order)
    return Block(indptr, nets[order], costs=None if costs is None else costs[order])


def distinct_pairs(first: Ints, second: Ints) -> Ints:
    """The index of one occurrence, the earliest, of each pair; sorted by `first`."""
    order = np.lexsort((second, first))
    a = first[order]
    b = second[order]
    fresh = np.ones(len(order), bool)
    fresh[1:] = (a[1:] != a[:-1]) | (b[1:] != b[:-1])
    return order[fresh]


def asymmetry_of(here: Ints, there: Ints) -> int:
    """A checksum modulo 2**64 in which an edge's two directions cancel."""
    edges = np.minimum(here, there) << 32 | np.maximum(here, there)
    mixed = edges.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xD1342543DE82EF95)
    return int(mixed[here < there].sum()) - int(mixed[here >= there].sum())
