"""Makes blocks of vertices out of pins that come in any order."""

from collections.abc import Callable, Iterator

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._offline.graph import Block, Hypergraph, edge_ids, first_places
from hyperweir._offline.piles import Pile, Piles, dealt

_SMALL_PILES = 4  # so few are made blocks once, and stay in memory


class Transposer:
    """Add the pins, and then take the hypergraph. A vertex keeps its nets in the order given."""

    def __init__(
        self, highest_net: int | None = None, has_costs: bool = False, sorts_nets: bool = False
    ) -> None:
        """`highest_net` is None where nets are keys of 64 bits."""
        is_narrow = highest_net is not None and highest_net < 1 << 32
        fields: dict[str, type] = {"net": np.uint32 if is_narrow else np.uint64}
        self._piles = Piles(True, **fields, **({"cost": np.uint32} if has_costs else {}))
        self._has_costs = has_costs
        self._warn: Callable[[str], None] | None = None  # of the first edge with two costs
        self._is_graph = False
        self._sorts_nets = sorts_nets
        self._weights: Ints | None = None
        self._names: list[str] | None = None
        self._numbers: Ints | None = None

    @property
    def pins(self) -> int:
        return self._piles.count

    def add(self, vertices: Ints, nets: Ints, costs: Ints | None = None) -> None:
        """Vertices are numbered from 0."""
        self._piles.add(vertices, net=nets, **({} if costs is None else {"cost": costs}))

    def add_edges(
        self, here: Ints, there: Ints, costs: Ints | None, warn: Callable[[str], None]
    ) -> None:
        """Each edge of a graph is a net of its two ends."""
        self._warn = warn
        self._is_graph = True
        ends = np.column_stack((here, there)).ravel()
        self.add(ends, edge_ids(here, there).repeat(2), None if costs is None else costs.repeat(2))

    def hypergraph(
        self,
        vertices: int,
        net_count: int | None = None,
        weights: Ints | None = None,
        names: list[str] | None = None,
        numbers: Ints | None = None,
    ) -> Hypergraph:
        self._piles.finish(vertices)
        self._weights = weights
        self._names = names
        self._numbers = numbers
        total = vertices if weights is None else int(weights.sum(dtype=np.int64))
        blocks = list(self) if len(self._piles) <= _SMALL_PILES else self
        return Hypergraph(blocks, total, net_count, vertices)

    def __iter__(self) -> Iterator[Block]:
        return map(self._block, self._piles)

    def _block(self, pile: Pile) -> Block:
        first, stop, records = pile
        records, ends = dealt(records, records["key"] - np.uint32(first), stop - first)
        nets = np.ascontiguousarray(records["net"])
        costs = np.ascontiguousarray(records["cost"]) if self._has_costs else None
        if costs is not None and self._is_graph:
            costs = self._largest(costs, first_places(nets, records["key"]))
        return Block(
            np.concatenate(([0], ends)),
            _sorted_by_vertex(records["key"], nets) if self._sorts_nets else nets,
            None if self._weights is None else self._weights[first:stop],
            costs,
            None if self._names is None else self._names[first:stop],
            None if self._numbers is None else self._numbers[first:stop],
        )

    def _largest(self, costs: Ints, firsts: Ints) -> Ints:
        """Each pin gets the largest cost that its edge is listed with."""
        if (costs == costs[firsts]).all():
            return costs
        if self._warn:
            self._warn("an edge is listed with different costs, and the largest counts")
            self._warn = None
        largest = costs.copy()
        np.maximum.at(largest, firsts, costs)
        return np.asarray(largest[firsts])


def _sorted_by_vertex(vertices: Ints, nets: Ints) -> Ints:
    if not ((nets[1:] < nets[:-1]) & (vertices[1:] == vertices[:-1])).any():
        return nets
    if nets.itemsize > 4:
        return nets[np.lexsort((nets, vertices))]
    return np.sort(vertices.astype(np.uint64) << np.uint64(32) | nets).astype(np.uint32)
