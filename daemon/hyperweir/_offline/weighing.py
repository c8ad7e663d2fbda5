"""Gives the vertices of any hypergraph the weights that the option `weights` names."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._offline.graph import Block, Hypergraph, are_first
from hyperweir._offline.partfile import Given, read_weights

PINS = "pins"


class _Weighed:
    """Blocks that can be read again. Without `weights`, a vertex weighs as much as it has nets."""

    def __init__(self, blocks: Iterable[Block], weights: Ints | None) -> None:
        self._blocks = blocks
        self._weights = weights

    def __iter__(self) -> Iterator[Block]:
        done = 0
        for block in self._blocks:
            if self._weights is None:
                owners = block.owners()
                distinct = owners[are_first(block.nets, owners)].astype(np.intp)
                yield replace(block, weights=np.bincount(distinct, minlength=len(block)))
            else:
                yield replace(block, weights=self._weights[done : done + len(block)])
            done += len(block)


def weighed(graph: Hypergraph, given: Given | None) -> Hypergraph:
    """Any weights of its own are replaced."""
    if given is None:
        return graph
    graph.keep()
    by_pins = isinstance(given, str) and given == PINS
    blocks = _Weighed(graph.blocks, None if by_pins else read_weights(given, graph))
    found = replace(graph, blocks=list(blocks) if graph.is_in_memory else blocks, vertex_count=None)
    found.count()
    return found
