"""Puts a hypergraph's vertices in another order."""

import random
from array import array

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._offline.graph import Hypergraph, most_vertices, sizes_of
from hyperweir._offline.text import Text, whole_number
from hyperweir._offline.transposing import Transposer

_STEP = 1 << 18  # vertices


def _dealt(graph: Hypergraph, places: Ints, count: int) -> tuple[Transposer, Ints | None]:
    """The pins and the weights, with each vertex at its place among `count`."""
    pins = None
    weights: Ints | None = None
    for block in graph.numbered("reordering"):
        pins = pins or Transposer(graph.net_count, has_costs=block.costs is not None)
        own = places[block.numbers]
        pins.add(np.repeat(own, sizes_of(block.indptr)), block.nets, block.costs)
        if block.weights is not None:
            weights = np.ones(count, np.uint32) if weights is None else weights
            weights[own] = block.weights
    return pins or Transposer(), weights


def shuffled(graph: Hypergraph, seed: int) -> Hypergraph:
    """As Python's `random.Random(seed).shuffle` has it. The blocks have the old `numbers`."""
    count = graph.count()
    numbers = array("I", range(count))
    random.Random(seed).shuffle(numbers)
    order = np.frombuffer(numbers, np.uint32)
    if graph.is_in_memory:
        block = graph.whole().reordered(order)
        block.numbers = order
        return Hypergraph([block], graph.total_weight, graph.net_count, count)

    places = np.empty(count, np.uint32)
    for start in range(0, count, _STEP):
        own = order[start : start + _STEP]
        places[own] = np.arange(start, start + len(own))
    pins, weights = _dealt(graph, places, count)
    del places
    names = graph.names()
    names = names and [names[number] for number in numbers]
    return pins.hypergraph(count, graph.net_count, weights, names, order)


def by_id(graph: Hypergraph, text: Text) -> Hypergraph:
    """The names are the vertices' numbers: from 0 if one is 0, and else from 1."""
    graph.keep()
    most = most_vertices(sum(len(block.nets) for block in graph.blocks))
    ids = array("I")
    for name in graph.names() or ():
        number = whole_number(name)
        if number is None or number > most:
            cause = f"the id {name[:40]!r} is not a number from 0 to {most}"
            raise text.error(None, f"{cause}; leave out --by-id")
        ids.append(number)
    first = min(min(ids, default=0), 1)
    count = max(ids, default=-1) + 1 - first
    pins, weights = _dealt(graph, np.array(ids, np.uint32) - np.uint32(first), count)
    numbered = pins.hypergraph(count, graph.net_count, weights)
    numbered.first_id = first
    return numbered
