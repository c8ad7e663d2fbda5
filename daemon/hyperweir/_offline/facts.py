"""Finds out what a plan asks about a hypergraph, with as little reading as it can."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from hyperweir._offline.graph import Block, Hypergraph

# So much of the start may be held in memory, to see whether that is all.
_HEAD_VERTICES = 1 << 16
_HEAD_PINS = 1 << 22


class Reopened:
    """The blocks of a file, which is opened again for each further pass."""

    def __init__(self, unread: Iterator[Block], again: Callable[[], Hypergraph]) -> None:
        self.unread: Iterator[Block] | None = unread
        self._again = again

    def __iter__(self) -> Iterator[Block]:
        unread = self.unread
        self.unread = None
        return unread or iter(self._again().blocks)


def _places(block: Block, in_window: bool) -> int:
    isolated = np.count_nonzero(np.diff(block.indptr) == 0) if in_window else 0
    return len(block.nets) + int(isolated)


class GraphFacts:
    """The `Facts` of plan.py. No block that it reads is lost to the passes that follow."""

    def __init__(self, graph: Hypergraph) -> None:
        self._graph = graph
        self._head_weight: int | None = None
        self._has_weights = False

    def _read_head(self, places: int = 0) -> int:
        """Returns its weight. A hypergraph that is no longer is then all in memory."""
        if self._head_weight is not None:
            return self._head_weight
        graph = self._graph
        blocks = iter(graph.blocks)
        head = []
        vertices = pins = 0
        for block in blocks:
            head.append(block)
            vertices += len(block)
            pins += len(block.nets)
            if vertices > max(_HEAD_VERTICES, places) or pins > max(_HEAD_PINS, places):
                if isinstance(graph.blocks, Reopened):
                    graph.blocks.unread = chain(iter(head), blocks)
                elif not graph.can_repeat:
                    graph.blocks = chain(iter(head), blocks)
                break
        else:
            graph.blocks = head
        self._has_weights = any(block.total_weight != len(block) for block in head)
        self._head_weight = sum(block.total_weight for block in head)
        return self._head_weight

    def can_repeat(self) -> bool:
        if not self._graph.can_repeat:
            self._read_head()
        return self._graph.can_repeat

    def has_weights(self) -> bool:
        """As far as its start shows, unless it has been counted."""
        if self._graph.vertex_count is not None:
            return self._graph.vertex_count != self._graph.total_weight
        self._read_head()
        return self._has_weights

    def weighs_at_least(self, weight: int) -> bool:
        return (self._graph.total_weight or self._read_head()) >= weight

    def weight(self, of_devices: bool) -> int:
        """A device counts only at its first record, as it does under `final`."""
        graph = self._graph
        if not of_devices:
            if graph.total_weight is None:
                graph.count()
            return graph.total_weight or 0
        graph.keep()
        weights: dict[str, int] = {}
        unnamed = 0
        for block in graph.blocks:
            if block.names is None:
                unnamed += block.total_weight
            for name, weight in zip(block.names or (), block.each_weight().tolist(), strict=False):
                weights.setdefault(name, weight)
        return unnamed + sum(weights.values())

    def fits(self, places: int) -> bool:
        self._read_head(places)
        return self._graph.is_in_memory and self.places(in_window=True) <= places

    def places(self, in_window: bool) -> int:
        self._graph.keep()
        return sum(_places(block, in_window) for block in self._graph.blocks)
