"""One pass of a hypergraph through a `Partitioner`."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._library.partitioner import Partitioner
from hyperweir._offline.empty_parts import Placed, without_empty_parts
from hyperweir._offline.evenness import Limits
from hyperweir._offline.graph import Block
from hyperweir_core.engine.sample import CutSample

ANY_PART = -1


def read_ahead(blocks: Iterable[Block]) -> Iterator[Block]:
    """Unpack and parse the next block on another core, while this one is being placed."""
    remaining = iter(blocks)
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(lambda: next(remaining, None))
        while (block := coming.result()) is not None:
            coming = reader.submit(lambda: next(remaining, None))
            yield block


class OnePass:
    """Some vertices may be placed `early`. The others are then given to `stream`."""

    def __init__(self, options: dict[str, Any], sample: CutSample | None) -> None:
        self._movable = _Movable()
        self.partitioner = Partitioner(**options, on_move=self._movable.move)
        self.partitioner._warn_from_nets = math.inf  # it is told at the end, with the whole count
        self.engine = self.partitioner._engine
        self.engine.sample = sample
        self.options = self.partitioner._options
        self.heaviest = 1
        self.fixed_loads: list[int] = []
        self.too_heavy: set[int] = set()  # the parts with an early vertex that no part could hold
        self._names_repeat = "repeat" in options
        self._sizes = np.zeros(self.partitioner.parts, np.int64)
        self._early = {"vertices": 0, "pins": 0}

    def early(self, block: Block, parts: Ints, limits: Limits | None) -> Ints:
        """Place vertices for good, each in its part or in ANY_PART. No buffer holds them."""
        self._look_at(block)
        ends = block.indptr.tolist()
        nets = block.nets.astype(np.uint64)
        costs = None if block.costs is None else block.costs.astype(np.uint32)
        chosen = parts.tolist()
        room = limits.of_parts - self.engine.loads() if limits else None
        for i, weight in enumerate(block.each_weight().tolist()):
            pins = slice(ends[i], ends[i + 1])
            own_costs = None if costs is None else costs[pins]
            is_free = chosen[i] == ANY_PART
            chosen[i] = self.engine.place_one(nets[pins], weight, own_costs, chosen[i], False)
            if limits is None or room is None:
                continue
            if is_free and weight > room[chosen[i]]:  # the core takes the lightest, however small
                roomiest = int(room.argmax())
                self.engine.move_one(nets[pins], weight, chosen[i], roomiest)
                chosen[i] = roomiest
            room[chosen[i]] -= weight
            if weight > limits.largest:
                self.too_heavy.add(chosen[i])
        self._early["vertices"] += len(block)
        self._early["pins"] += block.distinct_pins()
        np.add.at(self._sizes, found := np.array(chosen, np.intp), 1)
        return found

    def stream(self, blocks: Iterable[Block]) -> Iterator[Placed]:
        """Each block with its final parts."""
        if self._names_repeat and self.options.repeat != "new":
            return self._flushed(blocks)  # a device's records must stay together
        return without_empty_parts(self._flushed(blocks), self.engine, self._sizes)

    def _flushed(self, blocks: Iterable[Block]) -> Iterator[Placed]:
        for block in blocks:
            self._look_at(block)
            names = block.names if self._names_repeat else None
            arrays = block.indptr, block.nets, block.weights, block.costs
            self._movable.add(block, self.partitioner.assign_many(*arrays, vertices=names))
            yield from self._movable.before(
                self.engine.first_movable() if self.engine.refines else math.inf
            )
        self.partitioner.flush()
        yield from self._movable.before(math.inf)

    def _look_at(self, block: Block) -> None:
        if block.weights is not None and len(block):
            self.heaviest = max(self.heaviest, int(block.weights.max()))
        if block.costs is not None:
            self.engine.sample = None  # it knows no costs

    def stats(self) -> dict[str, Any]:
        stats = self.partitioner.stats()
        return stats | {key: stats[key] + count for key, count in self._early.items()}


class _Movable:
    """The blocks whose vertices a refinement may still move."""

    def __init__(self) -> None:
        self._blocks: deque[Block] = deque()
        self._parts: Ints = np.zeros(0, np.int32)
        self._first = 0  # the number of the first vertex

    def add(self, block: Block, parts: Ints) -> None:
        self._blocks.append(block)
        self._parts = np.concatenate((self._parts, parts))

    def move(self, vertex: int, _old: int, new: int) -> None:
        self._parts[vertex - self._first] = new

    def before(self, vertex: float) -> Iterator[Placed]:
        while self._blocks and self._first + len(self._blocks[0]) <= vertex:
            block = self._blocks.popleft()
            parts, self._parts = np.split(self._parts, [len(block)])
            self._first += len(block)
            yield block, parts
