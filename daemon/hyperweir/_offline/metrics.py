"""The exact quality of a partition."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._library.capacities import imbalance_of
from hyperweir._offline.graph import Block


def _distinct(values: Ints) -> Ints:
    values = np.sort(values)
    return values[np.concatenate(([True], values[1:] != values[:-1]))] if len(values) else values


class Scorer:
    """Does once what does not depend on the partition."""

    def __init__(self, block: Block, declared_nets: int | None = None) -> None:
        self._block = block
        self._owners = block.owners()
        nets = block.nets
        if len(nets) and (nets.min() < 0 or nets.max() > 4 * len(nets)):
            nets = np.unique(nets, return_inverse=True)[1]
        self._nets = nets.astype(np.int64)
        self._present = np.bincount(self._nets.astype(np.intp)) > 0
        self._net_count = int(self._present.sum()) if declared_nets is None else declared_nets
        self._pins = len(_distinct(self._owners * len(self._present) + self._nets))
        self._costs = np.ones(len(self._present), np.int64)
        if block.costs is not None:
            self._costs[self._nets[::-1]] = block.costs[::-1]  # a net's first cost stands

    def score(
        self, parts: Ints, k: int, capacities: Sequence[float] | None = None
    ) -> dict[str, Any]:
        pairs = _distinct(self._nets * k + parts[self._owners])
        touched = np.bincount((pairs // k).astype(np.intp), minlength=len(self._present))
        beyond_first = touched - self._present
        loads = np.zeros(k, np.int64)
        np.add.at(loads, parts, 1 if self._block.weights is None else self._block.weights)
        return {
            "vertices": len(self._block),
            "nets": self._net_count,
            "pins": self._pins,
            "parts": k,
            "connectivity": int(beyond_first @ self._costs),
            "cut_nets": int(np.count_nonzero(beyond_first)),
            "imbalance": imbalance_of(loads.tolist(), capacities),
            "min_load": int(loads.min()),
            "max_load": int(loads.max()),
        }
