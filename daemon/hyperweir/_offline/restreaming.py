"""Leads the passes of `refine = "restream"`, and keeps their result only if it is better."""

import math
from collections.abc import Iterator

import numpy as np

from hyperweir._errors import OptionError
from hyperweir._library.arrays import Ints, as_amounts, as_ids
from hyperweir._library.capacities import strides_of
from hyperweir._library.options import MAX_PARTS, Options
from hyperweir._offline.empty_parts import Placed, without_empty_parts
from hyperweir._offline.graph import Hypergraph
from hyperweir._offline.metrics import score
from hyperweir._offline.partfile import NO_PART
from hyperweir._schema import show_size
from hyperweir_core.base.arena import TooSmall
from hyperweir_core.engine.sample import CutSample
from hyperweir_core.restream.restream import PINNED, UNPLACED, Restreamer

_SHRINK = 0.85  # a sample that did not fit shrinks by at least so much
_STEP_PINS = 1 << 16  # between two looks at whether the counts still fit


class Restreaming:
    """`parts` has one for each vertex, by its number, and is changed in place.

    With `initial`, it begins from those instead. They may have NO_PART, or a part that is gone.
    """

    def __init__(
        self,
        graph: Hypergraph,
        parts: Ints,
        options: Options,
        fixed: Ints | None,
        initial: Ints | None,
    ) -> None:
        self._graph = graph
        self._parts = parts
        self._options = options
        self._fixed = fixed
        self._origins = initial
        self._share = 1.0  # of the nets, whose pins are counted
        self._exists = np.zeros(MAX_PARTS + 1, bool)  # by part; the last is for NO_PART
        self._exists[: options.parts] = np.greater(options.capacities or 1, 0)
        self._has_unplaced = False
        if initial is not None:
            given = initial if fixed is None else np.where(fixed >= 0, fixed, initial)
            np.maximum(given, 0, out=parts, casting="unsafe")
            self._has_unplaced = not self._exists[given].all()
        self._begin_engine()
        self.engine.begin_counts(self._share, 1)
        self._count_pins(to_the_end=True)
        self.engine.end_loads()

    def run(self, max_moves: float | None, sample: CutSample | None) -> dict[str, int]:
        """Returns the counts for the summary."""
        passes = self._options.passes
        if self._origins is not None:
            self._begin_steering(max_moves)
        counts = {key: self.engine.stats()[key] for key in ("vertices", "pins")}
        first = self._parts.copy()
        overweight = self.engine.overweight()
        cut_change = self.engine.cut_change
        for number in range(1, passes + 1):
            self._move(number, passes - number, f"pass {number} of {passes}")
        is_better = self._is_better(first, overweight, cut_change)
        if not is_better:
            self._parts[:] = first
        if sample or not is_better:
            self._begin_engine()
            self.engine.sample = sample
            for _ in self._pass("weighing"):
                pass
        if 0 in self.engine.loads():
            self._fill_empty_parts()
        before = first if self._origins is None else self._origins
        has_moved = (self._parts != before) & (before != NO_PART)
        return counts | {"moves": int(np.count_nonzero(has_moved))}

    def _move(self, salt: int, passes_left: int, label: str) -> None:
        if self._share < 1 or self.engine.is_full:  # each pass has a sample of its own
            self._count_a_sample(salt)
        self.engine.begin_moves(passes_left, self._options.passes)
        for _ in self._pass(label):
            pass

    def _begin_steering(self, max_moves: float | None) -> None:
        """The vertices that have no part are placed first, while all others stay."""
        options = self._options
        count = len(self._parts)
        total = self._graph.total_weight or 0
        over, under = options.imbalance
        # Loads are weights times strides, so every part's share is the same load.
        even_load = total / sum(1 / stride for stride in self.engine.rules.strides() if stride)
        floor = min(math.ceil(even_load * (under - over) / under), math.floor(even_load))
        self.engine.steer(max(floor, 0), total / max(count, 1))
        if self._has_unplaced:
            self._move(0, 0, "placing")
            self._has_unplaced = False
        free = count if self._fixed is None else np.count_nonzero(self._fixed < 0)
        allowed = None if max_moves is None else int(max_moves * count)
        self.engine.allow_moves(allowed, int(free) * options.passes)

    def _begin_engine(self) -> None:
        self.__dict__.pop("engine", None)  # freed first: there is no room for two
        options = self._options
        try:
            self.engine = Restreamer(options)
        except TooSmall:
            cause = f"is too small for restreaming with {options.parts} parts"
            raise OptionError("memory", f"{show_size(options.memory)} {cause}") from None
        if len(set(options.capacities or ())) > 1:
            self.engine.rules.set_strides(strides_of(options.capacities, options.parts))

    def _count_a_sample(self, salt: int) -> None:
        """Begins again with fewer nets, until they fit."""
        while True:
            self.engine.begin_counts(self._share, salt)
            self._count_pins(to_the_end=False)
            if not self.engine.is_full:
                return

    def _count_pins(self, to_the_end: bool) -> None:
        """If the counts do not fit, the next sample is made smaller."""
        steps = self._pass("counting")
        if (done := next((done for done in steps if self.engine.is_full), None)) is not None:
            # New nets come ever more seldom, so the share is not simply that of the vertices done.
            self._share *= _SHRINK * (done / len(self._parts)) ** 0.5
        if to_the_end:
            for _ in steps:
                pass

    def _pass(self, label: str) -> Iterator[int]:
        """Yields how many vertices are done."""
        done = 0
        for block in self._graph.numbered(label, _STEP_PINS):
            parts = self._parts[block.numbers].astype(np.int32)
            if self._origins is not None:
                origins = self._origins[block.numbers]
                self.engine.expect_origins(origins)
                if self._has_unplaced:
                    parts |= np.where(self._exists[origins], PINNED, UNPLACED).astype(np.int32)
            if self._fixed is not None:
                is_fixed = self._fixed[block.numbers] >= 0
                parts[is_fixed] = parts[is_fixed] % PINNED | PINNED
            if block.costs is not None:
                self.engine.sample = None  # it knows no costs
            ids = as_ids(block.nets)
            amounts = as_amounts("weights", block.weights), as_amounts("costs", block.costs)
            self.engine.check_rows(block.indptr, len(ids))
            self.engine.place_rows(
                block.indptr, ids, ids.dtype.kind == "i", *amounts, parts, 0, len(block)
            )
            self._parts[block.numbers] = parts % PINNED
            done += len(block)
            yield done

    def _is_better(self, first: Ints, overweight: int, cut_change: int) -> bool:
        """Balance comes first. Where the counts were not exact, the cut is counted anew."""
        if self.engine.overweight() != overweight:
            return self.engine.overweight() < overweight
        if self.engine.is_exact:
            return self.engine.cut_change < cut_change
        k = self._options.parts
        old, new = (score(self._graph, parts, k)["connectivity"] for parts in (first, self._parts))
        return bool(new < old)

    def _fill_empty_parts(self) -> None:
        sizes = np.zeros(self._options.parts, np.int64)

        def free_vertices() -> Iterator[Placed]:
            for block in self._graph.numbered("filling empty parts"):
                if self._fixed is not None:
                    given = self._fixed[block.numbers]
                    np.add.at(sizes, given[given >= 0], 1)
                    block = block.reordered(np.flatnonzero(given < 0))
                yield block, self._parts[block.numbers]

        for block, parts in without_empty_parts(free_vertices(), self.engine, sizes):
            self._parts[block.numbers] = parts
