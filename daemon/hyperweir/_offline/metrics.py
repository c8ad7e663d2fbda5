"""The exact quality of a partition, in memory that does not grow with the pins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._library.capacities import imbalance_of
from hyperweir._offline import progress
from hyperweir._offline.graph import Hypergraph, are_first, first_places
from hyperweir._offline.piles import PILE_RECORDS, Piles

_HASH_BITS = 16  # of a net, that say which pile it goes to


def _pile_keys(nets: Ints) -> Ints:
    return (nets * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _HASH_BITS)


def score(
    graph: Hypergraph, parts: Ints, k: int, capacities: Sequence[float] | None = None
) -> dict[str, Any]:
    """Each pair of a net and a part goes to a pile that has all the pairs of that net."""
    piles = None
    loads = np.zeros(k, np.int64)
    pins = 0
    for block in graph.numbered("measuring", PILE_RECORDS // 2):
        own = parts[block.numbers]
        if block.weights is None:
            loads += np.bincount(own.astype(np.intp), minlength=k)
        else:
            np.add.at(loads, own, block.weights)
        owners = block.owners()
        nets = block.nets.astype(np.uint64)
        pins += block.distinct_pins()
        pin_parts = own[owners]
        kept = are_first(nets, pin_parts)
        fields = {"net": nets[kept], "part": pin_parts[kept]}
        fields |= {} if block.costs is None else {"cost": block.costs[kept]}
        if piles is None:
            kinds = {name: np.uint64 if name == "net" else np.uint32 for name in fields}
            piles = Piles(not graph.is_in_memory, **kinds)
        piles.add(_pile_keys(fields["net"]), **fields)
    volumes = np.zeros(k, np.int64)
    net_count, connectivity, cut_nets = (0, 0, 0) if piles is None else _totals(piles, volumes)
    return {
        "vertices": len(parts),
        "nets": net_count if graph.net_count is None else graph.net_count,
        "pins": pins,
        "parts": k,
        "connectivity": connectivity,
        "cut_nets": cut_nets,
        "max_volume": int(volumes.max()),
        "imbalance": imbalance_of(loads.tolist(), capacities),
        "min_load": int(loads.min()),
        "max_load": int(loads.max()),
    }


def _totals(piles: Piles, volumes: Ints) -> tuple[int, int, int]:
    """The nets, the connectivity, and the nets that are cut.

    Each part's volume gets the cost of the cut nets that it is on.
    """
    net_count = connectivity = cut_nets = 0
    piles.finish(1 << _HASH_BITS)
    for number, (_, _, records) in enumerate(piles):
        progress.report("counting the cut", number, len(piles))
        pairs = records[are_first(records["net"], records["part"])]
        firsts = first_places(pairs["net"], np.zeros(len(pairs), np.uint32))
        beyond_first = np.bincount(firsts, minlength=len(pairs))
        net_count += int(np.count_nonzero(beyond_first))
        beyond_first -= beyond_first > 0
        cut_nets += int(np.count_nonzero(beyond_first))
        costs = (beyond_first > 0).astype(np.int64)
        if "cost" in (pairs.dtype.names or ()):  # a net's first cost stands
            costs *= pairs["cost"]
        connectivity += int((beyond_first * costs).sum(dtype=np.int64))
        by_part = np.bincount(pairs["part"].astype(np.intp), costs[firsts], len(volumes))
        volumes += by_part.astype(np.int64)
    return net_count, connectivity, cut_nets
